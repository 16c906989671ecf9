//! Checking JSON bodies. It borrows from the text and builds no tree.

use std::borrow::Cow;

use larder::Cache;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::reply::Problem;
use crate::stats::Cause;

/// The longest id that could be a key, if each byte were written as a six-byte escape.
const LONGEST_ID: usize = 6 * Cache::MAX_KEY_LEN + 2;
/// The parser takes a byte of memory for each level, so it is not given anything deeper.
const DEEPEST: usize = 1 << 20;

fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Problem> {
    if text.trim_ascii().is_empty() {
        return Err(Problem::bad("bad_json", "the body is empty, and must be JSON"));
    } else if text.len() > DEEPEST {
        shallow(text, DEEPEST)?;
    }
    serde_json::from_str(text).map_err(|error| broken(text, &error))
}

/// The JSON value that is all of `text`, without the space around it.
pub fn whole(text: &str, max_depth: usize) -> Result<&str, Problem> {
    let value: &RawValue = parse(text)?;
    shallow(value.get(), max_depth)
}

/// The key and the entry of `{"id": ..., "entry": ...}`.
pub fn envelope(text: &str, max_depth: usize) -> Result<(Cow<'_, str>, &str), Problem> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        #[serde(borrow)]
        id: &'a RawValue,
        entry: &'a RawValue,
    }

    // Serde would also take an array of two.
    if !text.trim_ascii_start().starts_with('{') {
        whole(text, usize::MAX)?;
        return Err(Problem::bad(
            "bad_envelope",
            r#"the body must be an object with "id" and "entry""#,
        ));
    }
    let Envelope { id, entry } = parse(text)?;
    Ok((key(id.get())?, shallow(entry.get(), max_depth)?))
}

/// An integer keeps its digits, however many: it never passes through a float.
fn key(id: &str) -> Result<Cow<'_, str>, Problem> {
    let is_integer =
        id != "-0" && id.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
    let message = match id {
        r#""""# => "the id is empty".into(),
        _ if id.len() > LONGEST_ID => {
            let message =
                format!("the id is longer than the limit of {} bytes", Cache::MAX_KEY_LEN);
            return Err(Problem::bad("key_too_long", message).caused_by(Cause::TooLarge));
        }
        _ if is_integer => return Ok(id.into()),
        _ if id.starts_with('"') => match serde_json::from_str(id) {
            Ok(key) => return Ok(Cow::Owned(key)),
            Err(error) => format!("the id is not valid text: {error}"),
        },
        _ => "the id must be a string, or an integer with no fraction or exponent".into(),
    };
    Err(Problem::bad("bad_id", message))
}

fn broken(text: &str, error: &serde_json::Error) -> Problem {
    if error.is_data() {
        return Problem::bad("bad_envelope", format!("the body has a {error}"));
    }
    let hint = match text.trim_ascii_start().as_bytes() {
        [b'\'', ..] | [b'{', b'a'..=b'z', ..] => " (did the shell change the quotes?)",
        _ => "",
    };
    Problem::bad("bad_json", format!("the body is not valid JSON: {error}{hint}"))
}

fn shallow(json: &str, max_depth: usize) -> Result<&str, Problem> {
    // Counting is many times quicker than following the strings.
    if json.bytes().filter(|byte| matches!(byte, b'[' | b'{')).count() <= max_depth {
        return Ok(json);
    }
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) if depth == max_depth => {
                let message = format!("the JSON nests deeper than the limit of {max_depth}");
                return Err(Problem::bad("json_too_deep", message).caused_by(Cause::TooLarge));
            }
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(json)
}

pub fn is_json(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok_and(|text| parse::<IgnoredAny>(text).is_ok())
}
