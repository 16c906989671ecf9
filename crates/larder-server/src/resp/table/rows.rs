//! Every command: its name, arity, keys, flags and handler.

use super::{BRIEF, CONTAINER, Command, NO_AUTH, NO_MULTI, READ, SECRET, UNQUEUED, WHOLE, WRITE};
use crate::resp::commands::{
    clients, cluster, config, connection, expiry, info, keys, server, slowlog, strings,
};
use crate::resp::session::transaction;

const NONE: [i8; 3] = [0, 0, 0];
const ONE: [i8; 3] = [1, 1, 1];
const TWO: [i8; 3] = [1, 2, 1];
const ALL: [i8; 3] = [1, -1, 1];
const PAIRS: [i8; 3] = [1, -1, 2];

macro_rules! table {
    ($($name:literal $arity:literal $keys:tt $flags:expr => $run:expr;)*) => {
        &Command::numbered([$(Command {
            name: $name,
            arity: $arity,
            keys: $keys,
            flags: $flags,
            run: $run,
            id: 0,
            is_subcommand: false,
        }),*])
    };
}

pub static COMMANDS: &[Command] = table! {
    "get" 2 ONE READ | BRIEF => strings::get;
    "set" -3 ONE WRITE | BRIEF => strings::set;
    "setex" 4 ONE WRITE | BRIEF => strings::set_expiring;
    "del" -2 ALL WRITE | BRIEF => keys::delete;
    "mget" -2 ALL READ => strings::get_many;
    "exists" -2 ALL READ | BRIEF => keys::exists;
    "incr" 2 ONE WRITE | BRIEF => strings::add;
    "ping" -1 NONE 0 => connection::ping;
    "psetex" 4 ONE WRITE | BRIEF => strings::set_expiring;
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
    "hello" -1 NONE NO_AUTH | SECRET => connection::hello;
    "auth" -2 NONE NO_AUTH | SECRET => connection::auth;
    "quit" -1 NONE NO_AUTH | UNQUEUED => connection::quit;
    "reset" 1 NONE NO_AUTH | UNQUEUED => connection::reset;
    "echo" 2 NONE 0 => connection::ping;
    "select" 2 NONE 0 => connection::select;
    "time" 1 NONE 0 => server::time;
    "info" -1 NONE WHOLE => info::info;
    "save" 1 NONE NO_MULTI => server::save;
    "bgsave" -1 NONE 0 => server::save_in_background;
    "lastsave" 1 NONE 0 => server::last_save;
    "client" -2 NONE CONTAINER => server::help;
    "client|help" 2 NONE 0 => server::help;
    "client|id" 2 NONE 0 => clients::id;
    "client|setname" 3 NONE 0 => clients::set_name;
    "client|getname" 2 NONE 0 => clients::name;
    "client|setinfo" 4 NONE 0 => clients::set_info;
    "client|info" 2 NONE 0 => clients::info;
    "client|list" -2 NONE 0 => clients::list;
    "client|kill" -3 NONE 0 => clients::kill;
    "command" -1 NONE CONTAINER => server::describe;
    "command|help" 2 NONE 0 => server::help;
    "command|count" 2 NONE 0 => server::count;
    "command|info" -2 NONE 0 => server::describe;
    "config" -2 NONE CONTAINER => server::help;
    "config|help" 2 NONE 0 => server::help;
    "config|get" -3 NONE 0 => config::get;
    "config|set" -4 NONE NO_MULTI => config::set;
    "config|resetstat" 2 NONE WHOLE => config::reset_stats;
    "function" -2 NONE CONTAINER => server::help;
    "function|help" 2 NONE 0 => server::help;
    "function|flush" -2 NONE WRITE => server::flush_functions;
    "readonly" 1 NONE 0 => cluster::choose_replicas;
    "readwrite" 1 NONE 0 => cluster::choose_replicas;
    "cluster" -2 NONE CONTAINER => server::help;
    "cluster|help" 2 NONE 0 => server::help;
    "cluster|slots" 2 NONE 0 => cluster::slots;
    "cluster|shards" 2 NONE 0 => cluster::shards;
    "cluster|nodes" 2 NONE 0 => cluster::nodes;
    "cluster|info" 2 NONE 0 => cluster::info;
    "cluster|myid" 2 NONE 0 => cluster::own_id;
    "cluster|keyslot" 3 NONE 0 => cluster::key_slot;
    "memory" -2 NONE CONTAINER => server::help;
    "memory|help" 2 NONE 0 => server::help;
    "memory|usage" -3 [2, 2, 1] READ => keys::memory_usage;
    "object" -2 NONE CONTAINER => server::help;
    "object|help" 2 NONE 0 => server::help;
    "object|encoding" 3 [2, 2, 1] READ => keys::encoding;
    "role" 1 NONE 0 => server::role;
    "slowlog" -2 NONE CONTAINER => server::help;
    "slowlog|help" 2 NONE 0 => server::help;
    "slowlog|get" -2 NONE 0 => slowlog::get;
    "slowlog|len" 2 NONE 0 => slowlog::len;
    "slowlog|reset" 2 NONE 0 => slowlog::reset;
    "latency" -2 NONE CONTAINER => server::help;
    "latency|help" 2 NONE 0 => server::help;
    "latency|latest" 2 NONE 0 => slowlog::latest_latencies;
    "latency|histogram" -2 NONE 0 => slowlog::latency_histograms;
};
