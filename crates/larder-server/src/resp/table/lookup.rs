//! From a client's words to a row of the table, by a hash table that is built at compile time.

use super::{COMMANDS, CONTAINER, Command};
use crate::resp::call::{Args, Outcome, fail, is, quoted, wrong_arity};
use crate::stats::MOST_COMMANDS;

/// At most an eighth of the slots are used, so the first probe nearly always decides.
const SLOT_BITS: u32 = (8 * MOST_COMMANDS).ilog2();
const EMPTY: u16 = u16::MAX;
const LONGEST_NAME: usize = 32;

static SLOTS: [u16; 1 << SLOT_BITS] = {
    let (mut slots, mut id) = ([EMPTY; 1 << SLOT_BITS], 0);
    while id < COMMANDS.len() {
        assert!(COMMANDS[id].name.len() <= LONGEST_NAME);
        let mut slot = home(COMMANDS[id].name.as_bytes());
        while slots[slot] != EMPTY {
            slot = (slot + 1) % slots.len();
        }
        slots[slot] = id as u16;
        id += 1;
    }
    slots
};

/// It ignores case.
#[inline(always)]
const fn home(mut name: &[u8]) -> usize {
    let mut hash = 0_u32;
    while let [byte, rest @ ..] = name {
        (hash, name) = (hash.rotate_left(5) ^ (*byte | 0x20) as u32, rest);
    }
    (hash.wrapping_mul(0x9e37_79b1) >> (32 - SLOT_BITS)) as usize
}

/// A subcommand's name is "command|subcommand".
#[inline(always)]
pub fn named(name: &[u8]) -> Option<&'static Command> {
    if name.len() > LONGEST_NAME {
        return None;
    }
    let mut slot = home(name);
    loop {
        let command = COMMANDS.get(usize::from(SLOTS[slot]))?;
        if is(name, command.name) {
            return Some(command);
        }
        slot = (slot + 1) % SLOTS.len();
    }
}

/// The command that `args` name.
#[inline(always)]
pub fn resolve(args: Args<'_>) -> Outcome<&'static Command> {
    match named(&args[0]).filter(|command| !command.is_subcommand) {
        Some(command) if command.flags & CONTAINER != 0 && args.len() > 1 => {
            subcommand(command, &args[1])
        }
        Some(command) => Ok(command),
        None => unknown(args),
    }
}

/// The command that `args` call, if they are enough for it.
#[inline(always)]
pub fn find(args: Args<'_>) -> Outcome<&'static Command> {
    let command = resolve(args)?;
    let (given, needed) = (args.len(), usize::from(command.arity.unsigned_abs()));
    if given == needed || given > needed && command.arity < 0 {
        Ok(command)
    } else {
        wrong_arity(command.name)
    }
}

#[cold]
fn subcommand(command: &Command, word: &[u8]) -> Outcome<&'static Command> {
    let start = &word[..word.len().min(LONGEST_NAME)];
    named(&[command.name.as_bytes(), b"|", start].concat()).map_or_else(
        || {
            let (word, name) = (quoted(word), command.name.to_uppercase());
            fail(format!("ERR unknown subcommand '{word}'. Try {name} HELP."))
        },
        Ok,
    )
}

#[cold]
pub fn unknown<T>(args: Args<'_>) -> Outcome<T> {
    let mut start = String::new();
    for word in args.from(1) {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", quoted(&word[..word.len().min(room)]));
    }
    fail(format!("ERR unknown command '{}', with args beginning with: {start}", quoted(&args[0])))
}

#[cfg(test)]
mod tests {
    use super::{COMMANDS, EMPTY, SLOTS, named};

    #[test]
    fn every_name_is_found_in_any_case_and_no_search_is_long() {
        for command in COMMANDS {
            let found = named(command.name.to_uppercase().as_bytes()).unwrap();
            assert_eq!(found.id, command.id, "{}", command.name);
            assert!(named(format!("{} ", command.name).as_bytes()).is_none());
        }
        assert!(SLOTS.split(|&slot| slot == EMPTY).all(|run| run.len() <= 4));
    }
}
