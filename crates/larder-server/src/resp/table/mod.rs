//! The table of commands, with what dispatch, EXEC and COMMAND need to know of each.

mod lookup;
mod rows;
mod unsupported;

pub use lookup::{find, named, resolve, unknown};
pub use unsupported::unsupported;

use super::call::{Args, Call, Outcome, integer};
use super::{collections, scripts};
use crate::service::Service;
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
/// Refused inside a script.
pub const NO_SCRIPT: u16 = 1 << 9;
/// Removed by `--scripts off`.
pub const SCRIPTING: u16 = 1 << 10;

/// Which of a command's words are keys.
#[derive(Clone, Copy)]
pub struct Keys {
    /// The first, the last (-1 for the last word) and the step; or zeroes.
    pub fixed: [i8; 3],
    /// The word that gives a number of further keys, which follow it; or zero.
    pub count_at: u8,
}

pub const NONE: Keys = Keys { fixed: [0, 0, 0], count_at: 0 };
pub const ONE: Keys = Keys { fixed: [1, 1, 1], ..NONE };
pub const TWO: Keys = Keys { fixed: [1, 2, 1], ..NONE };
pub const SECOND: Keys = Keys { fixed: [2, 2, 1], ..NONE };
pub const ALL: Keys = Keys { fixed: [1, -1, 1], ..NONE };
pub const PAIRS: Keys = Keys { fixed: [1, -1, 2], ..NONE };

/// Rows of a name, an arity, keys, flags and a handler.
macro_rules! table {
    ($($name:literal $arity:literal $keys:tt $flags:expr => $run:expr;)*) => {
        &[$(Command::new($name, $arity, $keys, $flags, $run)),*]
    };
}
pub(super) use table;

const FAMILIES: [&[Command]; 3] = [rows::ROWS, collections::ROWS, scripts::ROWS];
const COUNT: usize = FAMILIES[0].len() + FAMILIES[1].len() + FAMILIES[2].len();

pub static COMMANDS: &[Command] = &{
    assert!(COUNT <= MOST_COMMANDS);
    let (mut all, mut id, mut family, mut row) = ([FAMILIES[0][0]; COUNT], 0, 0, 0);
    while id < COUNT {
        while row == FAMILIES[family].len() {
            (family, row) = (family + 1, 0);
        }
        all[id] = Command { id: id as u16, ..FAMILIES[family][row] };
        (id, row) = (id + 1, row + 1);
    }
    all
};

#[derive(Clone, Copy)]
pub struct Command {
    /// A subcommand's is "command|subcommand".
    pub name: &'static str,
    /// The number of words, or if negative the least number.
    pub arity: i8,
    pub keys: Keys,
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
    pub const fn new(
        name: &'static str,
        arity: i8,
        keys: Keys,
        flags: u16,
        run: fn(&mut Call<'_, '_>) -> Outcome,
    ) -> Self {
        let (mut rest, mut is_subcommand) = (name.as_bytes(), false);
        while let [letter, after @ ..] = rest {
            (is_subcommand, rest) = (is_subcommand || *letter == b'|', after);
        }
        Self { name, arity, keys, flags, run, id: 0, is_subcommand }
    }

    #[inline(always)]
    pub fn counter(&self, measure: Measure) -> Counter {
        Counter::Command(self.id.into(), measure)
    }

    /// Whether this server acts as if it had no such command.
    #[inline(always)]
    pub fn is_removed(&self, service: &Service) -> bool {
        self.flags & SCRIPTING != 0 && !service.scripts.are_on
    }

    /// Each with the last word of its name.
    pub fn subcommands(&self) -> impl Iterator<Item = (&'static str, &'static Self)> + Clone {
        COMMANDS
            .iter()
            .filter_map(|row| Some((row.name.strip_prefix(self.name)?.strip_prefix('|')?, row)))
    }

    /// A number of keys that is not valid gives none of them, and the handler then refuses it.
    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let (Keys { fixed: [first, last, step], .. }, at) =
            (self.keys, usize::from(self.keys.count_at));
        let count =
            if first == 0 { 0 } else { usize::try_from(last - first + 1).unwrap_or(usize::MAX) };
        let more = args
            .get(at)
            .filter(|_| at > 0)
            .and_then(|word| usize::try_from(integer(word).ok()?).ok());
        let counted =
            args.from(at + 1).take(more.filter(|&more| more < args.len() - at).unwrap_or(0));
        args.from(first as usize).take(count).step_by(step.max(1) as usize).chain(counted)
    }

    /// For prefetching, so it need not be right.
    #[inline]
    pub fn first_key<'a>(&self, args: Args<'a>) -> Option<&'a [u8]> {
        match self.keys {
            Keys { fixed: [0, ..], count_at: 0 } => None,
            Keys { fixed: [0, ..], count_at } => args.get(usize::from(count_at) + 1),
            Keys { fixed: [first, ..], .. } => args.get(first as usize),
        }
    }
}
