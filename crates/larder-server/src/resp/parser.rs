//! From bytes to commands. It does no I/O, copies nothing, and looks at each byte a bounded number
//! of times however the input is split.

use std::ops::Range;

/// The longest inline command or length line.
const LONGEST_LINE: usize = 64 << 10;
const MOST_ARGUMENTS: i64 = 1 << 20;
const LONGEST_BULK: i64 = 512 << 20;

pub type Span = Range<usize>;

#[derive(Clone, Copy)]
pub struct Limits {
    pub is_authenticated: bool,
    pub longest_argument: usize,
}

#[derive(Debug, PartialEq)]
pub enum Fault {
    /// The text that follows "Protocol error: ".
    Protocol(String),
    /// The same, for a command that is well formed and past a limit.
    TooLarge(String),
    NoMemory,
    /// An HTTP request, such as a web page can make a browser send.
    Http,
}

fn fault<T>(text: &str) -> Result<T, Fault> {
    Err(Fault::Protocol(text.into()))
}

/// The progress through one command, counted from its first byte.
#[derive(Default)]
pub struct Parser {
    at: usize,
    /// Bytes after `at` that are known to hold no line end.
    searched: usize,
    /// Arguments still to come.
    missing: usize,
    /// The length of the argument at `at`, once its length line has been read.
    bulk: Option<usize>,
}

impl Parser {
    /// `input` starts at the command's first byte, and is passed again, with more at its end, until
    /// this returns the command's length. Each argument's place in it is added to `arguments`. An
    /// empty command has none. An inline command is unquoted in place.
    #[inline(always)]
    pub fn parse(
        &mut self,
        input: &mut [u8],
        arguments: &mut Vec<Span>,
        limits: Limits,
    ) -> Result<Option<usize>, Fault> {
        if self.at == 0 && self.searched == 0 && limits.is_authenticated {
            let before = arguments.len();
            match plain_command(input, arguments, limits.longest_argument) {
                Some(len) => return Ok(Some(len)),
                None => arguments.truncate(before),
            }
        }
        self.parse_any(input, arguments, limits)
    }

    #[inline(never)]
    fn parse_any(
        &mut self,
        input: &mut [u8],
        arguments: &mut Vec<Span>,
        limits: Limits,
    ) -> Result<Option<usize>, Fault> {
        if self.at == 0 {
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.inline(input, arguments),
            }
            let Some(line) = self.line(input, "too big mbulk count string")? else {
                return Ok(None);
            };
            self.missing = match integer(&line[1..]) {
                None | Some(0x8000_0000..) => return fault("invalid multibulk length"),
                Some(11..) if !limits.is_authenticated => {
                    return fault("unauthenticated multibulk length");
                }
                Some(count) if count > MOST_ARGUMENTS => {
                    return Err(Fault::TooLarge(format!(
                        "invalid multibulk length (the limit is {MOST_ARGUMENTS})"
                    )));
                }
                Some(count) => count.max(0) as usize,
            };
        }
        while self.missing > 0 {
            if self.bulk.is_none() {
                let marker = input.get(self.at).copied().unwrap_or_default();
                let Some(line) = self.line(input, "too big bulk count string")? else {
                    return Ok(None);
                };
                self.bulk = Some(bulk_length(marker, line, limits)?);
            }
            let Some(len) = self.bulk.take_if(|len| input.len() - self.at >= *len + 2) else {
                return Ok(None);
            };
            arguments.try_reserve(1).map_err(|_| Fault::NoMemory)?;
            arguments.push(self.at..self.at + len);
            // Like Redis, it skips the two bytes after an argument unseen.
            self.at += len + 2;
            self.missing -= 1;
        }
        Ok(Some(std::mem::take(self).at))
    }

    /// The length of the argument that is arriving, if that is known.
    pub fn arriving_len(&self) -> usize {
        self.bulk.unwrap_or(0)
    }

    /// How long the command is known to be.
    pub fn known_len(&self) -> usize {
        self.at + self.bulk.map_or(0, |len| len + 2)
    }

    #[inline(always)]
    fn line<'a>(&mut self, input: &'a [u8], too_long: &str) -> Result<Option<&'a [u8]>, Fault> {
        let rest = &input[self.at..];
        let Some(end) = self.find(rest, b'\r', too_long)?.filter(|end| end + 1 < rest.len()) else {
            return Ok(None);
        };
        (self.at, self.searched) = (self.at + end + 2, 0);
        Ok(Some(&rest[..end]))
    }

    #[inline(always)]
    fn find(&mut self, rest: &[u8], end: u8, too_long: &str) -> Result<Option<usize>, Fault> {
        let unsearched = &rest[self.searched..rest.len().min(LONGEST_LINE + 1)];
        let found = unsearched.iter().position(|&byte| byte == end);
        self.searched += found.unwrap_or(unsearched.len());
        if self.searched > LONGEST_LINE {
            fault(too_long)
        } else {
            Ok(found.map(|_| self.searched))
        }
    }

    #[cold]
    fn inline(
        &mut self,
        input: &mut [u8],
        arguments: &mut Vec<Span>,
    ) -> Result<Option<usize>, Fault> {
        let Some(end) = self.find(input, b'\n', "too big inline request")? else { return Ok(None) };
        if is_http(&input[..end]) {
            return Err(Fault::Http);
        }
        *self = Self::default();
        let split = split_words(&mut input[..end], arguments);
        split.map_or_else(|| fault("unbalanced quotes in request"), |()| Ok(Some(end + 1)))
    }
}

/// The usual command: it has arrived whole, and each of its lengths is from 1 to 999.
#[inline(always)]
fn plain_command(input: &[u8], arguments: &mut Vec<Span>, longest: usize) -> Option<usize> {
    let (count, mut at) = plain_length(input, 0, b'*')?;
    for _ in 0..count {
        let (len, start) = plain_length(input, at, b'$').filter(|&(len, _)| len <= longest)?;
        arguments.push(start..start + len);
        at = start + len + 2;
    }
    (at <= input.len()).then_some(at)
}

/// The length on the line at `at`, and where the next line starts.
#[inline(always)]
fn plain_length(input: &[u8], at: usize, marker: u8) -> Option<(usize, usize)> {
    let line: &[u8; 6] = input.get(at..)?.first_chunk().filter(|line| line[0] == marker)?;
    let digit = |at: usize| usize::from(line[at] - b'0');
    match line[1..] {
        [b'1'..=b'9', b'\r', ..] => Some((digit(1), at + 4)),
        [b'1'..=b'9', b'0'..=b'9', b'\r', ..] => Some((10 * digit(1) + digit(2), at + 5)),
        [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9', b'\r', _] => {
            Some((100 * digit(1) + 10 * digit(2) + digit(3), at + 6))
        }
        _ => None,
    }
}

#[inline(always)]
fn bulk_length(marker: u8, line: &[u8], limits: Limits) -> Result<usize, Fault> {
    if marker != b'$' {
        return fault(&format!("expected '$', got '{}'", char::from(marker)));
    }
    match integer(&line[1..]).filter(|len| (0..=LONGEST_BULK).contains(len)).map(|len| len as usize)
    {
        None => fault("invalid bulk length"),
        Some(16_385..) if !limits.is_authenticated => fault("unauthenticated bulk length"),
        Some(len) if len > limits.longest_argument => Err(Fault::TooLarge(format!(
            "invalid bulk length (the limit is {} bytes)",
            limits.longest_argument
        ))),
        Some(len) => Ok(len),
    }
}

/// Plain decimal only: no plus sign, spaces or leading zeroes.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        [b'1'..=b'9', ..] => (1, text),
        _ => return None,
    };
    digits.iter().try_fold(0_i64, |sum, &byte| {
        let digit = byte.is_ascii_digit().then(|| i64::from(byte - b'0'))?;
        sum.checked_mul(10)?.checked_add(sign * digit)
    })
}

fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let (method, target, version) = (words.next().unwrap_or_default(), words.next(), words.next());
    let is_target =
        |target: &[u8]| target.starts_with(b"/") || target.starts_with(b"http") || target == b"*";
    let is_request = (method == b"CONNECT" || target.is_some_and(is_target))
        && version.is_some_and(|word| word.starts_with(b"HTTP/"));
    is_request || method.eq_ignore_ascii_case(b"POST") || method.eq_ignore_ascii_case(b"Host:")
}

/// Each word is written back over its own quoted form, which is never shorter.
fn split_words(line: &mut [u8], words: &mut Vec<Span>) -> Option<()> {
    let is_space = |byte: u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let mut at = 0;
    loop {
        at += line[at..].iter().take_while(|&&byte| is_space(byte)).count();
        if at == line.len() {
            return Some(());
        }
        let (start, mut end, mut quote) = (at, at, None);
        loop {
            let (byte, taken) = match (quote, &line[at..]) {
                (None, [] | [b' ' | b'\t' | b'\r', ..]) => break,
                (Some(_), []) => return None,
                (None, &[opening @ (b'"' | b'\''), ..]) => {
                    (quote, at) = (Some(opening), at + 1);
                    continue;
                }
                (Some(quote), &[closing, ref after @ ..]) if closing == quote => {
                    after.first().is_none_or(|&next| is_space(next)).then_some(())?;
                    at += 1;
                    break;
                }
                (Some(b'"'), [b'\\', escape @ ..]) => unescape(escape)?,
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, &[byte, ..]) => (byte, 1),
            };
            line[end] = byte;
            (end, at) = (end + 1, at + taken);
        }
        words.push(start..end);
    }
}

/// The byte for what follows a backslash, and the length of the whole escape.
fn unescape(escape: &[u8]) -> Option<(u8, usize)> {
    let digit = |at: usize| char::from(*escape.get(at)?).to_digit(16);
    Some(match (*escape.first()?, digit(1).zip(digit(2))) {
        (b'x', Some((high, low))) => ((high << 4 | low) as u8, 4),
        (b'n', _) => (b'\n', 2),
        (b'r', _) => (b'\r', 2),
        (b't', _) => (b'\t', 2),
        (b'b', _) => (8, 2),
        (b'a', _) => (7, 2),
        (other, _) => (other, 2),
    })
}

/// The commands in `bytes` when they arrive `step` at a time, and the fault that ends them.
#[cfg(any(test, fuzzing))]
pub fn parse_all(bytes: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<Fault>) {
    let limits = Limits { is_authenticated: true, longest_argument: 1 << 20 };
    let (mut parser, mut input, mut spans, mut commands) =
        (Parser::default(), Vec::new(), Vec::new(), Vec::new());
    for piece in bytes.chunks(step) {
        input.extend_from_slice(piece);
        loop {
            match parser.parse(&mut input, &mut spans, limits) {
                Err(fault) => return (commands, Some(fault)),
                Ok(None) => break,
                Ok(Some(len)) => {
                    commands.push(spans.drain(..).map(|span| input[span].to_vec()).collect());
                    input.drain(..len);
                }
            }
        }
    }
    (commands, None)
}

#[cfg(test)]
mod tests {
    use super::parse_all;

    const SAMPLE: &[u8] =
        b"*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n\r\n*0\r\nSET \"\\x41\\n \" k'\\'s'\n*1\r\n$0\r\n\r\n";

    #[test]
    fn commands_are_the_same_however_the_bytes_are_split() {
        let expected: [&[&[u8]]; 5] =
            [&[b"GET", b"a\r\nb"], &[], &[], &[b"SET", b"A\n ", b"k's"], &[b""]];
        for step in 1..=SAMPLE.len() {
            let (commands, fault) = parse_all(SAMPLE, step);
            assert!(commands == expected && fault.is_none(), "{step}");
        }
    }

    #[test]
    fn arguments_of_every_short_length_are_read_whole() {
        for len in 0..1100 {
            let command = format!("*2\r\n$4\r\nECHO\r\n${len}\r\n{}\r\n", "7".repeat(len));
            let expected = vec![vec![b"ECHO".to_vec(), vec![b'7'; len]]; 2];
            assert_eq!(parse_all(command.repeat(2).as_bytes(), usize::MAX), (expected, None));
        }
    }

    #[test]
    fn faults_are_the_same_however_the_bytes_are_split() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut bytes = SAMPLE.to_vec();
            for _ in 0..3 {
                bytes[rng.usize(..SAMPLE.len())] = SAMPLE[rng.usize(..SAMPLE.len())];
            }
            assert_eq!(parse_all(&bytes, rng.usize(1..9)), parse_all(&bytes, usize::MAX));
        }
    }
}
