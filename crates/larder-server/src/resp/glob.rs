//! Redis's patterns. Only the latest star is ever retried, so the time is at most the product of
//! the two lengths.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern, mut text, mut retry) = (pattern, text, None);
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
            continue;
        }
        let Some((&byte, after)) = text.split_first() else { return pattern.is_empty() };
        (pattern, text) = match (step(pattern, byte), &mut retry) {
            (Some(rest), _) => (rest, after),
            (None, Some((rest, from))) => {
                *from = &from[1..];
                (*rest, *from)
            }
            (None, None) => return false,
        };
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', set @ ..] => {
            Some(in_set(set, byte)).filter(|found| !found.0).map(|found| found.1)
        }
        [b'[', set @ ..] => Some(in_set(set, byte)).filter(|found| found.0).map(|found| found.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn in_set(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match set {
            [b'\\', only, rest @ ..] => (only, only, rest),
            [b']', rest @ ..] | rest @ [] => return (found, rest),
            [one, b'-', other, rest @ ..] => (one.min(other), one.max(other), rest),
            [only, rest @ ..] => (only, only, rest),
        };
        (found, set) = (found || (low..=high).contains(&&byte), rest);
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_redis_and_many_stars_are_not_exponential() {
        let cases = [
            ("h?l*o", "hello", true),
            ("*a*b", "aab", true),
            ("*a", "ab", false),
            ("[^a-c]", "b", false),
            ("[c-a]\\*", "b*", true),
            ("[ab", "b", true),
            ("", "a", false),
            ("a\\", "a\\", true),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern}");
        }
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 10_000]));
    }
}
