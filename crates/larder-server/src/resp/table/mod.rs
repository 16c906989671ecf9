//! The table of commands, with what dispatch, EXEC and COMMAND need to know of each.

mod lookup;
mod rows;
mod unsupported;

pub use lookup::{find, named, resolve};
pub use rows::COMMANDS;
pub use unsupported::unsupported;

use super::call::{Args, Call, Outcome};
use crate::stats::{Counter, MOST_COMMANDS, Measure, Names};

pub const READ: u16 = 1;
pub const WRITE: u16 = 1 << 1;
/// Allowed before AUTH.
pub const NO_AUTH: u16 = 1 << 2;
/// Runs at once inside MULTI.
pub const UNQUEUED: u16 = 1 << 3;
/// Refused inside MULTI.
pub const NO_MULTI: u16 = 1 << 4;
/// Makes an EXEC lock the whole cache.
pub const WHOLE: u16 = 1 << 5;
/// Its second word names a subcommand.
pub const CONTAINER: u16 = 1 << 6;
/// Its arguments may hold a password.
pub const SECRET: u16 = 1 << 7;
/// Takes well under a microsecond if its arguments and reply are short.
pub const BRIEF: u16 = 1 << 8;

pub struct Command {
    /// A subcommand's is "command|subcommand".
    pub name: &'static str,
    /// The number of words, or if negative the least number.
    pub arity: i8,
    /// The first key, the last (-1 for the last word) and the step; or zeroes.
    pub keys: [i8; 3],
    pub flags: u16,
    pub run: fn(&mut Call<'_, '_>) -> Outcome,
    /// Its place in the table.
    id: u16,
    pub is_subcommand: bool,
}

pub fn names() -> Names {
    let commands = COMMANDS.iter().map(|command| command.name).collect();
    Names { commands, unsupported: unsupported::NAMES.clone() }
}

impl Command {
    const fn numbered<const N: usize>(mut rows: [Self; N]) -> [Self; N] {
        assert!(N <= MOST_COMMANDS);
        let mut id = 0;
        while id < N {
            rows[id].id = id as u16;
            let mut name = rows[id].name.as_bytes();
            while let [letter, rest @ ..] = name {
                (rows[id].is_subcommand, name) = (rows[id].is_subcommand || *letter == b'|', rest);
            }
            id += 1;
        }
        rows
    }

    #[inline(always)]
    pub fn counter(&self, measure: Measure) -> Counter {
        Counter::Command(self.id.into(), measure)
    }

    /// Each with the last word of its name.
    pub fn subcommands(&self) -> impl Iterator<Item = (&'static str, &'static Self)> + Clone {
        COMMANDS
            .iter()
            .filter_map(|row| Some((row.name.strip_prefix(self.name)?.strip_prefix('|')?, row)))
    }

    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let [first, last, step] = self.keys;
        let count =
            if first == 0 { 0 } else { usize::try_from(last - first + 1).unwrap_or(usize::MAX) };
        args.from(first as usize).take(count).step_by(step.max(1) as usize)
    }

    #[inline]
    pub fn first_key<'a>(&self, args: Args<'a>) -> Option<&'a [u8]> {
        args.get(self.keys[0] as usize).filter(|_| self.keys[0] != 0)
    }
}
