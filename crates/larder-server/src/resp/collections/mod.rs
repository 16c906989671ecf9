//! Hashes, sets and sorted sets. Each is one entry, in the form that [`packed`] describes. Replies,
//! the order of checks and error texts are those of Redis 7.0.
#![allow(clippy::unit_arg, reason = "a handler ends with `Ok(write the reply)`")]

mod access;
mod algebra;
mod hashes;
mod leased;
mod order;
mod packed;
mod random;
mod ranges;
mod scan;
mod sets;
mod sorted_sets;
mod storage;
mod words;

use larder::EntryView;
use packed::Shape;

use super::call::Kind;
use super::table::{ALL, BRIEF, Command, Keys, NONE, ONE, READ, TWO, WRITE, table};

/// A number of keys, and those keys.
const COUNTED: Keys = Keys { count_at: 1, ..NONE };
/// The same after a destination.
const STORE: Keys = Keys { count_at: 2, ..ONE };

pub const ROWS: &[Command] = table! {
    "hset" -4 ONE WRITE => hashes::set;
    "hmset" -4 ONE WRITE => hashes::set;
    "hsetnx" 4 ONE WRITE => hashes::set_if_absent;
    "hget" 3 ONE READ | BRIEF => hashes::get;
    "hmget" -3 ONE READ => hashes::get_many;
    "hgetall" 2 ONE READ => hashes::all;
    "hkeys" 2 ONE READ => hashes::all;
    "hvals" 2 ONE READ => hashes::all;
    "hstrlen" 3 ONE READ | BRIEF => hashes::value_length;
    "hincrby" 4 ONE WRITE => hashes::add;
    "hincrbyfloat" 4 ONE WRITE => hashes::add_float;
    "hexists" 3 ONE READ | BRIEF => access::contains;
    "hlen" 2 ONE READ | BRIEF => access::length;
    "hdel" -3 ONE WRITE => access::remove;
    "hrandfield" -2 ONE READ => random::sample;
    "hscan" -3 ONE READ => scan::scan;

    "sadd" -3 ONE WRITE => sets::add;
    "smembers" 2 ONE READ => sets::members;
    "smismember" -3 ONE READ => sets::contains_many;
    "smove" 4 TWO WRITE => sets::move_member;
    "sismember" 3 ONE READ | BRIEF => access::contains;
    "scard" 2 ONE READ | BRIEF => access::length;
    "srem" -3 ONE WRITE => access::remove;
    "srandmember" -2 ONE READ => random::sample;
    "spop" -2 ONE WRITE => random::pop;
    "sscan" -3 ONE READ => scan::scan;
    "sunion" -2 ALL READ => algebra::combine;
    "sinter" -2 ALL READ => algebra::combine;
    "sdiff" -2 ALL READ => algebra::combine;
    "sunionstore" -3 ALL WRITE => algebra::combine;
    "sinterstore" -3 ALL WRITE => algebra::combine;
    "sdiffstore" -3 ALL WRITE => algebra::combine;
    "sintercard" -3 COUNTED READ => algebra::combine;

    "zadd" -4 ONE WRITE => sorted_sets::add;
    "zincrby" 4 ONE WRITE => sorted_sets::add;
    "zscore" 3 ONE READ | BRIEF => sorted_sets::scores;
    "zmscore" -3 ONE READ => sorted_sets::scores;
    "zrank" 3 ONE READ => sorted_sets::rank;
    "zrevrank" 3 ONE READ => sorted_sets::rank;
    "zpopmin" -2 ONE WRITE => sorted_sets::pop;
    "zpopmax" -2 ONE WRITE => sorted_sets::pop;
    "zmpop" -4 COUNTED WRITE => sorted_sets::pop_first;
    "zcard" 2 ONE READ | BRIEF => access::length;
    "zrem" -3 ONE WRITE => access::remove;
    "zrandmember" -2 ONE READ => random::sample;
    "zscan" -3 ONE READ => scan::scan;
    "zrange" -4 ONE READ => ranges::list;
    "zrevrange" -4 ONE READ => ranges::list;
    "zrangebyscore" -4 ONE READ => ranges::list;
    "zrevrangebyscore" -4 ONE READ => ranges::list;
    "zrangebylex" -4 ONE READ => ranges::list;
    "zrevrangebylex" -4 ONE READ => ranges::list;
    "zrangestore" -5 TWO WRITE => ranges::store;
    "zcount" 4 ONE READ => ranges::count;
    "zlexcount" 4 ONE READ => ranges::count;
    "zremrangebyrank" 4 ONE WRITE => ranges::remove;
    "zremrangebyscore" 4 ONE WRITE => ranges::remove;
    "zremrangebylex" 4 ONE WRITE => ranges::remove;
    "zunion" -3 COUNTED READ => algebra::combine;
    "zinter" -3 COUNTED READ => algebra::combine;
    "zdiff" -3 COUNTED READ => algebra::combine;
    "zunionstore" -4 STORE WRITE => algebra::combine;
    "zinterstore" -4 STORE WRITE => algebra::combine;
    "zdiffstore" -4 STORE WRITE => algebra::combine;
    "zintercard" -3 COUNTED READ => algebra::combine;
};

/// Redis's word for how it would store a collection of this size. `None` for any other value.
pub fn encoding(entry: EntryView<'_>) -> Option<&'static str> {
    let open = |shape| access::view(Some(entry), shape).ok();
    Some(match Kind::of(entry) {
        Kind::Hash if open(Shape::Hash)?.is_list() => "listpack",
        Kind::SortedSet if open(Shape::SortedSet)?.is_list() => "listpack",
        Kind::Set if sets::as_integers(open(Shape::Set)?).is_some() => "intset",
        Kind::Hash | Kind::Set => "hashtable",
        Kind::SortedSet => "skiplist",
        Kind::String | Kind::Unknown => return None,
    })
}
