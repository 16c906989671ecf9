//! Hashes, sets and sorted sets. `interop/test_collections.py` compares their replies with Redis's.

mod common;

use std::collections::BTreeSet;
use std::ops::Range;

use common::Server;
use common::resp::Client;

const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";
const TOO_LARGE: &str = "-ERR collection exceeds maximum allowed size (--max-value-size)";

/// `command` with `pattern` after it for each number, which replaces its `#`.
fn with(command: &str, pattern: &str, numbers: Range<usize>) -> String {
    numbers.fold(command.into(), |all, n| all + " " + &pattern.replace('#', &n.to_string()))
}

/// Sends that in parts, and adds up the replies.
fn in_parts(client: &mut Client, command: &str, pattern: &str, numbers: Range<usize>) -> usize {
    let parts = numbers.clone().step_by(1000).map(|from| from..numbers.end.min(from + 1000));
    parts.map(|part| number(client, &with(command, pattern, part))).sum()
}

#[track_caller]
fn number(client: &mut Client, command: &str) -> usize {
    let reply = client.ask(command);
    reply[1..].parse().expect(&reply)
}

fn words(reply: &str) -> impl Iterator<Item = &str> {
    reply.split(['[', ']', ' ']).filter(|word| !word.is_empty())
}

#[test]
fn each_kind_answers_its_own_commands_and_refuses_the_others() {
    let server = Server::start("");
    server.redis().expect(&[
        ("HSET h a 1 b 2 a 3", ":2"),
        ("HINCRBYFLOAT h a 0.1", "3.1"),
        ("HGETALL h", "[a 3.1 b 2]"),
        ("SADD s 3 1 2 1", ":3"),
        ("SMEMBERS s", "[1 2 3]"),
        ("ZADD z 0.1 1 -inf low 1e20 2", ":3"),
        ("ZRANGE z 0 -1 WITHSCORES", "[low -inf 1 0.10000000000000001 2 1e+20]"),
        ("ZINTER 2 z s AGGREGATE MIN WITHSCORES", "[1 0.10000000000000001 2 1]"),
        ("ZRANGE z (1e20 -inf BYSCORE REV LIMIT 1 5", "[low]"),
        ("TYPE z", "+zset"),
        ("GET h", WRONG_TYPE),
        ("HGET s a", WRONG_TYPE),
        ("SUNION s z", WRONG_TYPE),
        ("ZADD h 1 a", WRONG_TYPE),
        ("SMOVE s h 1", WRONG_TYPE),
        ("SCARD s", ":3"),
    ]);
}

#[test]
fn an_edit_keeps_the_deadline_a_store_clears_it_and_an_empty_collection_loses_its_key() {
    let server = Server::start("--ttl 1h");
    server.redis().expect(&[
        ("SADD s a", ":1"),
        ("TTL s", ":-1"),
        ("EXPIREAT s 4000000000", ":1"),
        ("SADD s b c", ":2"),
        (&with("SADD s", "m#", 0..200), ":200"),
        (&with("SADD s", "m#", 0..900), ":700"),
        (&with("SREM s", "m#", 0..900), ":900"),
        ("EXPIRETIME s", ":4000000000"),
        ("SUNIONSTORE s s", ":3"),
        ("TTL s", ":-1"),
        ("SREM s a b c", ":3"),
        ("ZADD z XX 1 a", ":0"),
        ("SET text x", "+OK"),
        ("ZRANGESTORE text z 0 -1", ":0"),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn only_a_change_trips_a_watch() {
    let server = Server::start("");
    let (mut watcher, mut other) = (server.redis(), server.redis());
    for size in [3, 300] {
        for (command, reply) in [
            ("SADD s 1", "[]"),
            ("SADD s 1 2", "[]"),
            ("SREM s x y", "[]"),
            ("SPOP s 0", "[]"),
            ("SMOVE s s 1", "[]"),
            ("HSETNX h 1 x", "[]"),
            ("ZADD z 1 1 2 2", "[]"),
            ("ZADD z XX 1 x 2 y", "[]"),
            ("ZREMRANGEBYSCORE z -inf (0", "[]"),
            ("SADD s 1 x", "*-1"),
            ("HSET h 1 1", "*-1"),
            ("ZINCRBY z 1 1", "*-1"),
            ("ZPOPMIN z", "*-1"),
        ] {
            other.expect(&[("FLUSHALL", "+OK")]);
            for (fill, pattern) in [("SADD s", "#"), ("HSET h", "# #"), ("ZADD z", "# #")] {
                assert_eq!(in_parts(&mut other, fill, pattern, 0..size), size);
            }
            watcher.expect(&[("WATCH s h z", "+OK"), ("MULTI", "+OK")]);
            assert!(!other.ask(command).starts_with('-'));
            assert_eq!(watcher.ask("EXEC"), reply, "{command} with {size}");
        }
    }
}

#[test]
fn a_large_set_can_be_scanned_away_and_gives_back_its_memory() {
    let server = Server::start("");
    let mut client = server.redis();
    assert_eq!(in_parts(&mut client, "SADD tag", "key:#", 0..100_000), 100_000);
    assert!((1_500_000..3_000_000).contains(&number(&mut client, "MEMORY USAGE tag")));
    client.expect(&[("SISMEMBER tag key:99999", ":1"), ("SISMEMBER tag key:100000", ":0")]);
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    while cursor != "0" || seen.is_empty() {
        let reply = client.ask(&format!("SSCAN tag {cursor} COUNT 500"));
        let mut words = words(&reply).map(str::to_owned);
        cursor = words.next().unwrap();
        let page: Vec<_> = words.collect();
        let doomed = page.iter().filter(|&key| key != "key:7");
        number(&mut client, &doomed.fold("SREM tag none".to_owned(), |all, key| all + " " + key));
        seen.extend(page);
    }
    assert_eq!(seen.len(), 100_000);
    client.expect(&[("SMEMBERS tag", "[key:7]")]);
    assert!(number(&mut client, "MEMORY USAGE tag") < 200);
}

#[test]
fn a_command_that_would_pass_the_size_limit_changes_nothing() {
    let server = Server::start("--max-value-size 64KiB");
    let (mut client, large) = (server.redis(), "x".repeat(25_000));
    let batch = |at: usize| with("HSET h first 1", "field:# value", 20 * at..20 * at + 20);
    let batches = (0..).find(|&at| client.ask(&batch(at)) == TOO_LARGE).unwrap();
    assert!(20 * batches * "field:1000value".len() > 32 << 10);
    assert_eq!(number(&mut client, "HLEN h"), 20 * batches + 1);
    client.expect(&[
        (&format!("HSET h first 2 large {large}"), TOO_LARGE),
        ("HGET h first", "1"),
        (&format!("SADD a a{large} b{large}"), ":2"),
        (&format!("SADD b c{large}"), ":1"),
        (&format!("SMOVE b a c{large}"), TOO_LARGE),
        ("SUNIONSTORE b a b", TOO_LARGE),
        ("SCARD b", ":1"),
        // The old value need not fit beside the new one.
        (&format!("HSET one field {large}{large}"), ":1"),
        (&format!("HSET one field {large}{large}y"), ":0"),
        ("HSTRLEN one field", ":50001"),
    ]);
    assert_eq!(words(&client.ask("SUNION a b")).count(), 3);
}

#[test]
fn work_that_has_no_room_is_refused_and_loses_no_member() {
    let server = Server::start("--max-buffered 1MiB");
    let mut client = server.redis();
    assert_eq!(in_parts(&mut client, "SADD s", "#", 0..70_000), 70_000);
    assert_eq!(in_parts(&mut client, "ZADD z", "# #", 0..20_000), 20_000);
    for command in ["SRANDMEMBER s -9223372036854775807", "SPOP s 69000", "ZPOPMAX z 20000"] {
        assert!(client.ask(command).starts_with("-OOM too many"), "{command}");
    }
    client.expect(&[
        (&with("SUNION", "s", 0..5000), "-ERR the repeated input keys hold more than 1 GiB"),
        ("SCARD s", ":70000"),
        ("ZCARD z", ":20000"),
        ("ZREVRANGE z 0 2", "[19999 19998 19997]"),
        ("ZRANGE z -2 -1", "[19998 19999]"),
    ]);
}

#[test]
fn a_sliding_window_stays_in_order_and_keeps_its_size() {
    let server = Server::start("");
    let mut client = server.redis();
    assert_eq!(in_parts(&mut client, "ZADD hits", "# hit:#", 0..1000), 1000);
    let size = number(&mut client, "MEMORY USAGE hits");
    for now in (1000..20_000).step_by(50) {
        client.expect(&[
            (&format!("ZREMRANGEBYSCORE hits -inf ({}", now - 951), ":49"),
            ("ZPOPMIN hits", &format!("[hit:{0} {0}]", now - 951)),
            (&with("ZADD hits", "# hit:#", now..now + 50), ":50"),
            (&format!("ZCOUNT hits {now} +inf"), ":50"),
            (&format!("ZRANK hits hit:{now}"), ":950"),
        ]);
    }
    assert!(number(&mut client, "MEMORY USAGE hits") < 2 * size);
}

#[test]
fn collections_come_back_from_a_snapshot_and_damaged_ones_give_errors() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache");
    let cache = larder::Cache::builder().build().unwrap();
    let damaged = b"\x01\x09\x01a";
    cache.update("bad", |entry| entry.set_with_kind(damaged, 2, larder::Expiry::Never)).unwrap();
    cache.save(std::fs::File::create(&path).unwrap()).unwrap();
    let flags = format!("--snapshot {}", path.display());

    let server = Server::start(&flags);
    let mut client = server.redis();
    assert_eq!(in_parts(&mut client, "ZADD z", "-# m#", 0..5000), 5000);
    client.expect(&[("HSET h a 1", ":1"), ("SAVE", "+OK")]);
    drop(server);

    let server = Server::start(&flags);
    server.redis().expect(&[
        ("HGETALL h", "[a 1]"),
        ("ZSCORE z m77", "-77"),
        ("ZPOPMIN z 2", "[m4999 -4999 m4998 -4998]"),
        ("SMEMBERS bad", "-ERR the stored collection is damaged"),
        ("SADD bad b", "-ERR the stored collection is damaged"),
        ("DEL bad", ":1"),
    ]);
}
