//! Arguments and replies that several families of commands share.

use super::packed::Scored;
use crate::resp::call::{Failure, Outcome};
use crate::resp::output::Output;
use crate::resp::parser;

/// What a member and its score take in a reply at most, beyond the member's bytes.
pub const FRAMING: usize = 64;

fn at_least(least: usize, word: &[u8], error: &'static str) -> Outcome<usize> {
    let number = parser::integer(word).and_then(|number| u64::try_from(number).ok());
    let number = number.map(|number| usize::try_from(number).unwrap_or(usize::MAX));
    number.filter(|&number| number >= least).ok_or(Failure::fixed(error))
}

pub fn pop_count(word: &[u8]) -> Outcome<usize> {
    at_least(0, word, "ERR value is out of range, must be positive")
}

pub fn positive_count(word: &[u8]) -> Outcome<usize> {
    at_least(1, word, "ERR count should be greater than 0")
}

pub fn key_count(word: &[u8]) -> Outcome<usize> {
    at_least(1, word, "ERR numkeys should be greater than 0")
}

pub fn limit(word: &[u8]) -> Outcome<usize> {
    at_least(0, word, "ERR LIMIT can't be negative")
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
pub enum Listing {
    Members,
    /// Each is followed by its value or score.
    Flat,
    /// Each is in an array with its value or score.
    Nested,
}

impl Listing {
    pub fn new(out: &Output, has_values: bool) -> Self {
        match (has_values, out.is_resp3) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Nested,
        }
    }

    pub fn begin(self, out: &mut Output, len: usize) {
        out.array(if self == Self::Flat { 2 * len } else { len });
    }

    pub fn item(self, out: &mut Output, member: &[u8], value: impl FnOnce(&mut Output)) {
        if self == Self::Nested {
            out.array(2);
        }
        out.bulk(member);
        if self != Self::Members {
            value(out);
        }
    }

    pub fn scored(self, out: &mut Output, members: &[Scored<'_>]) {
        self.begin(out, members.len());
        for scored in members {
            self.item(out, scored.member, |out| out.double(scored.score));
        }
    }
}
