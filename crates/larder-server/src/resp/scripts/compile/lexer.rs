//! The tokens of Lua 5.1.

use std::ops::Range;

use crate::resp::call::quoted;

/// A part of the source, and what to put in its place.
pub type Edit = (Range<usize>, &'static str);

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];
/// Each comes before those that it starts with.
const SYMBOLS: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", "+", "-", "*", "/", "%", "^", "#", "<", ">", "=", "(",
    ")", "{", "}", "[", "]", ";", ":", ",", ".",
];

// A token's kind is one of these, or else its own text.
pub const NAME: &str = "<name>";
pub const NUMBER: &str = "<number>";
pub const STRING: &str = "<string>";
pub const END: &str = "<eof>";
const STRAY_BYTE: &str = "<byte>";

#[derive(Clone, Copy)]
pub struct Token {
    pub kind: &'static str,
    pub start: usize,
    pub end: usize,
}

pub struct Lexer<'a> {
    source: &'a [u8],
    at: usize,
    pub edits: Vec<Edit>,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a [u8]) -> Self {
        Self { source, at: 0, edits: Vec::new() }
    }

    pub fn line_at(&self, position: usize) -> usize {
        1 + memchr::memchr_iter(b'\n', &self.source[..position]).count()
    }

    pub fn error(&self, what: &str, near: Token) -> String {
        let text =
            if near.kind == END { END.into() } else { quoted(&self.source[near.start..near.end]) };
        format!("{}: {what} near '{text}'", self.line_at(near.end))
    }

    /// An error in the token that began at `start`.
    fn fail<T>(&self, what: &str, kind: &'static str, start: usize) -> Result<T, String> {
        Err(self.error(what, Token { kind, start, end: self.at }))
    }

    fn rest(&self) -> &'a [u8] {
        &self.source[self.at..]
    }

    fn skip(&mut self, is_skipped: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let len = rest.iter().take_while(|&&byte| is_skipped(byte)).count();
        self.at += len;
        &rest[..len]
    }

    pub fn next(&mut self) -> Result<Token, String> {
        self.skip_blanks()?;
        let start = self.at;
        let kind = match self.rest() {
            [] => END,
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number()?,
            [first, ..] if is_in_name(*first) => {
                let word = self.skip(is_in_name);
                KEYWORDS.into_iter().find(|keyword| keyword.as_bytes() == word).unwrap_or(NAME)
            }
            [quote @ (b'"' | b'\''), ..] => self.string(*quote)?,
            _ if self.long_bracket("unfinished long string")? => STRING,
            rest => {
                let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol.as_bytes()));
                self.at += symbol.map_or(1, str::len);
                symbol.unwrap_or(STRAY_BYTE)
            }
        };
        Ok(Token { kind, start, end: self.at })
    }

    fn skip_blanks(&mut self) -> Result<(), String> {
        loop {
            self.skip(|byte| matches!(byte, b' ' | b'\t'..=b'\r'));
            if !self.rest().starts_with(b"--") {
                return Ok(());
            }
            self.at += 2;
            let start = self.at;
            if self.rest().starts_with(b"!") {
                // Luau would take it for an option of the compiler.
                self.edits.push((start..start, " "));
            }
            if !self.long_bracket("unfinished long comment")? {
                self.skip(|byte| !matches!(byte, b'\n' | b'\r'));
            }
            // Luau would take a zero for the end of the source.
            let zeroes = memchr::memchr_iter(0, &self.source[start..self.at]);
            self.edits.extend(zeroes.map(|at| (start + at..start + at + 1, " ")));
        }
    }

    /// Skips `[==[ ... ]==]`, and returns whether there was one.
    fn long_bracket(&mut self, if_unfinished: &str) -> Result<bool, String> {
        let [b'[', rest @ ..] = self.rest() else { return Ok(false) };
        let level = rest.iter().take_while(|&&byte| byte == b'=').count();
        if rest.get(level) != Some(&b'[') {
            return Ok(false);
        }
        let closing = [b"]", &rest[..level], b"]"].concat();
        let Some(at) = memchr::memmem::find(rest, &closing) else {
            self.at = self.source.len();
            return self.fail(if_unfinished, END, self.at);
        };
        self.at += 1 + at + closing.len();
        Ok(true)
    }

    fn number(&mut self) -> Result<&'static str, String> {
        let start = self.at;
        self.skip(|byte| byte.is_ascii_digit() || byte == b'.');
        if let [b'e' | b'E', b'+' | b'-', ..] = self.rest() {
            self.at += 2;
        }
        self.skip(is_in_name);
        let is_valid = match &self.source[start..self.at] {
            [b'0', b'x' | b'X', digits @ ..] => {
                !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit)
            }
            text => str::from_utf8(text).is_ok_and(|text| text.parse::<f64>().is_ok()),
        };
        if is_valid { Ok(NUMBER) } else { self.fail("malformed number", NUMBER, start) }
    }

    fn string(&mut self, quote: u8) -> Result<&'static str, String> {
        let start = self.at;
        self.at += 1;
        loop {
            let at = self.at;
            self.at += match self.rest() {
                [] => return self.fail("unfinished string", END, at),
                [b'\n' | b'\r', ..] => return self.fail("unfinished string", STRING, start),
                [b'\\', b'x' | b'u' | b'z' | 0, ..] => {
                    self.edits.push((at..at + 1, ""));
                    1
                }
                [0, ..] => {
                    self.edits.push((at..at + 1, r"\000"));
                    1
                }
                [b'\\', b'\r', b'\n', ..] => 3,
                [b'\\', _, ..] => 2,
                [byte, ..] if *byte == quote => break,
                _ => 1,
            };
        }
        self.at += 1;
        Ok(STRING)
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}
