//! Every command, with what dispatch, EXEC and COMMAND need to know of it.

use super::call::{Args, Call, Outcome, fail, is, quoted, wrong_arity};
use super::commands::{cluster, connection, expiry, info, keys, server, strings};
use super::session::transaction;

pub const READ: u8 = 1;
pub const WRITE: u8 = 1 << 1;
/// Allowed before AUTH.
pub const NO_AUTH: u8 = 1 << 2;
/// Runs at once inside MULTI.
pub const UNQUEUED: u8 = 1 << 3;
/// Refused inside MULTI.
pub const NO_MULTI: u8 = 1 << 4;
/// Makes an EXEC lock the whole cache.
pub const WHOLE: u8 = 1 << 5;

pub struct Command {
    /// A subcommand's is "command|subcommand".
    pub name: &'static str,
    /// The number of words, or if negative the least number.
    pub arity: i8,
    /// The first key, the last (-1 for the last word) and the step; or zeroes.
    pub keys: [i8; 3],
    pub flags: u8,
    pub run: fn(&mut Call<'_, '_>) -> Outcome,
    pub subcommands: &'static [Self],
}

const NONE: [i8; 3] = [0, 0, 0];
const ONE: [i8; 3] = [1, 1, 1];
const TWO: [i8; 3] = [1, 2, 1];
const ALL: [i8; 3] = [1, -1, 1];
const PAIRS: [i8; 3] = [1, -1, 2];

macro_rules! table {
    ($($name:literal $arity:literal $keys:tt $flags:expr => $run:expr $(, $more:tt)?;)*) => {
        &[$(Command {
            name: $name,
            arity: $arity,
            keys: $keys,
            flags: $flags,
            run: $run,
            subcommands: table!(@under $($more)?),
        }),*]
    };
    (@under) => { &[] };
    (@under { $($rows:tt)* }) => {
        table!($($rows)*)
    };
}

/// It is searched in order, so the commonest come first.
pub const COMMANDS: &[Command] = table! {
    "get" 2 ONE READ => strings::get;
    "set" -3 ONE WRITE => strings::set;
    "setex" 4 ONE WRITE => strings::set_expiring;
    "del" -2 ALL WRITE => keys::delete;
    "mget" -2 ALL READ => strings::get_many;
    "exists" -2 ALL READ => keys::exists;
    "incr" 2 ONE WRITE => strings::add;
    "ping" -1 NONE 0 => connection::ping;
    "psetex" 4 ONE WRITE => strings::set_expiring;
    "setnx" 3 ONE WRITE => strings::set_many;
    "getex" -2 ONE WRITE => strings::get_and_touch;
    "getdel" 2 ONE WRITE => strings::take;
    "getset" 3 ONE WRITE => strings::swap;
    "mset" -3 PAIRS WRITE => strings::set_many;
    "msetnx" -3 PAIRS WRITE => strings::set_many;
    "append" 3 ONE WRITE => strings::append;
    "strlen" 2 ONE READ => strings::length;
    "getrange" 4 ONE READ => strings::get_range;
    "substr" 4 ONE READ => strings::get_range;
    "setrange" 4 ONE WRITE => strings::set_range;
    "decr" 2 ONE WRITE => strings::add;
    "incrby" 3 ONE WRITE => strings::add;
    "decrby" 3 ONE WRITE => strings::add;
    "incrbyfloat" 3 ONE WRITE => strings::add_float;
    "expire" -3 ONE WRITE => expiry::expire;
    "pexpire" -3 ONE WRITE => expiry::expire;
    "expireat" -3 ONE WRITE => expiry::expire;
    "pexpireat" -3 ONE WRITE => expiry::expire;
    "ttl" 2 ONE READ => expiry::time;
    "pttl" 2 ONE READ => expiry::time;
    "expiretime" 2 ONE READ => expiry::time;
    "pexpiretime" 2 ONE READ => expiry::time;
    "persist" 2 ONE WRITE => expiry::persist;
    "unlink" -2 ALL WRITE => keys::delete;
    "touch" -2 ALL READ => keys::touch;
    "type" 2 ONE READ => keys::kind;
    "rename" 3 TWO WRITE => keys::rename;
    "renamenx" 3 TWO WRITE => keys::rename;
    "copy" -3 TWO WRITE => keys::copy;
    "randomkey" 1 NONE READ | WHOLE => keys::random;
    "keys" 2 NONE READ | WHOLE => keys::all;
    "scan" -2 NONE READ | WHOLE => keys::scan;
    "dbsize" 1 NONE READ | WHOLE => keys::count;
    "flushdb" -1 NONE WRITE | WHOLE => keys::flush;
    "flushall" -1 NONE WRITE | WHOLE => keys::flush;
    "multi" 1 NONE UNQUEUED => transaction::multi;
    "exec" 1 NONE UNQUEUED => transaction::exec;
    "discard" 1 NONE UNQUEUED => transaction::discard;
    "watch" -2 ALL UNQUEUED => transaction::watch;
    "unwatch" 1 NONE 0 => transaction::unwatch;
    "hello" -1 NONE NO_AUTH => connection::hello;
    "auth" -2 NONE NO_AUTH => connection::auth;
    "quit" -1 NONE NO_AUTH | UNQUEUED => connection::quit;
    "reset" 1 NONE NO_AUTH | UNQUEUED => connection::reset;
    "echo" 2 NONE 0 => connection::ping;
    "select" 2 NONE 0 => connection::select;
    "time" 1 NONE 0 => server::time;
    "info" -1 NONE WHOLE => info::info;
    "save" 1 NONE NO_MULTI => server::save;
    "bgsave" -1 NONE 0 => server::save_in_background;
    "lastsave" 1 NONE 0 => server::last_save;
    "client" -2 NONE 0 => server::help, {
        "client|id" 2 NONE 0 => connection::id;
        "client|setname" 3 NONE 0 => connection::set_name;
        "client|getname" 2 NONE 0 => connection::name;
        "client|setinfo" 4 NONE 0 => connection::set_info;
    };
    "command" -1 NONE 0 => server::describe, {
        "command|count" 2 NONE 0 => server::count;
        "command|info" -2 NONE 0 => server::describe;
    };
    "config" -2 NONE 0 => server::help, {
        "config|get" -3 NONE 0 => server::get_config;
        "config|set" -4 NONE NO_MULTI => server::set_config;
    };
    "function" -2 NONE 0 => server::help, {
        "function|flush" -2 NONE WRITE => server::flush_functions;
    };
    "readonly" 1 NONE 0 => cluster::choose_replicas;
    "readwrite" 1 NONE 0 => cluster::choose_replicas;
    "cluster" -2 NONE 0 => server::help, {
        "cluster|slots" 2 NONE 0 => cluster::slots;
        "cluster|shards" 2 NONE 0 => cluster::shards;
        "cluster|nodes" 2 NONE 0 => cluster::nodes;
        "cluster|info" 2 NONE 0 => cluster::info;
        "cluster|myid" 2 NONE 0 => cluster::own_id;
        "cluster|keyslot" 3 NONE 0 => cluster::key_slot;
    };
    "memory" -2 NONE 0 => server::help, {
        "memory|usage" -3 [2, 2, 1] READ => keys::memory_usage;
    };
};

const HELP: &[Command] = table! { "help" 2 NONE 0 => server::help; };

impl Command {
    #[inline]
    pub fn keys<'a>(&self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let [first, last, step] = self.keys;
        let count =
            if first == 0 { 0 } else { usize::try_from(last - first + 1).unwrap_or(usize::MAX) };
        args.from(first as usize).take(count).step_by(step.max(1) as usize)
    }

    #[inline]
    pub fn first_key<'a>(&self, args: Args<'a>) -> Option<&'a [u8]> {
        args.get(self.keys[0] as usize).filter(|_| self.keys != NONE)
    }

    /// The last word of the name.
    pub fn word(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or(self.name)
    }
}

#[inline]
pub fn named(name: &[u8]) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| is(name, command.name))
}

/// As [`named`], and subcommands too.
pub fn described(name: &[u8]) -> Option<&'static Command> {
    let mut subcommands = COMMANDS.iter().flat_map(|command| command.subcommands);
    named(name).or_else(|| subcommands.find(|command| is(name, command.name)))
}

/// The command that `args` call, if they are enough for it.
#[inline(always)]
pub fn find(args: Args<'_>) -> Outcome<&'static Command> {
    let Some(mut command) = named(&args[0]) else { return unknown(args) };
    if !command.subcommands.is_empty() && args.len() > 1 {
        command = subcommand(command, &args[1])?;
    }
    let (given, needed) = (args.len(), usize::from(command.arity.unsigned_abs()));
    if given == needed || given > needed && command.arity < 0 {
        Ok(command)
    } else {
        wrong_arity(command.name)
    }
}

#[cold]
fn subcommand(command: &Command, word: &[u8]) -> Outcome<&'static Command> {
    match command.subcommands.iter().chain(HELP).find(|found| is(word, found.word())) {
        Some(found) => Ok(found),
        None => {
            let (word, name) = (quoted(word), command.name.to_uppercase());
            fail(format!("ERR unknown subcommand '{word}'. Try {name} HELP."))
        }
    }
}

#[cold]
fn unknown<T>(args: Args<'_>) -> Outcome<T> {
    let mut start = String::new();
    for word in args.from(1) {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", quoted(&word[..word.len().min(room)]));
    }
    fail(format!("ERR unknown command '{}', with args beginning with: {start}", quoted(&args[0])))
}
