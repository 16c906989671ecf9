//! Numbered databases, with the real binary.
#![cfg(unix)]

mod common;

use common::{Server, complaint, larder};

#[test]
fn each_has_its_own_keys_and_http_sees_the_first() {
    let server = Server::start("");
    server.redis().expect(&[
        ("SET key zero", "+OK"),
        ("SELECT 15", "+OK"),
        ("GET key", "$-1"),
        ("MSET key fifteen other 1", "+OK"),
        ("EXPIRE other 1000", ":1"),
        ("MOVE key 0", ":0"),
        ("MOVE other 1", ":1"),
        ("COPY key copy DB 1", ":1"),
        ("KEYS *", "[key]"),
        ("RANDOMKEY", "key"),
        ("SCAN 0 COUNT 1000", "[0 [key]]"),
        (
            "INFO keyspace",
            "# Keyspace\r\ndb0:keys=1,expires=0,avg_ttl=0\r\ndb1:keys=2,expires=1,avg_ttl=0\r\n\
             db15:keys=1,expires=0,avg_ttl=0\r\n",
        ),
        ("FLUSHDB", "+OK"),
        ("DBSIZE", ":0"),
        ("SELECT 1", "+OK"),
        ("MGET copy other", "[fifteen 1]"),
        ("RESET", "+RESET"),
        ("GET key", "zero"),
    ]);
    assert_eq!(server.ask("GET /api/v1/cache/copy", "").status, 404);
    server.ask("DELETE /api/v1/cache/clear", "");
    server.redis().expect(&[
        ("DBSIZE", ":0"),
        ("SELECT 1", "+OK"),
        ("DBSIZE", ":2"),
        ("SELECT 0", "+OK"),
        ("FLUSHALL", "+OK"),
        ("INFO keyspace", "# Keyspace\r\n"),
    ]);
}

#[test]
fn a_watch_is_of_one_database_and_a_transaction_may_change_database() {
    let server = Server::start("");
    let (mut watcher, mut writer) = (server.redis(), server.redis());
    for (database, reply) in [(2, "[+OK +OK]"), (0, "*-1")] {
        watcher.expect(&[("SELECT 0", "+OK"), ("WATCH key", "+OK"), ("MULTI", "+OK")]);
        writer.expect(&[(&format!("SELECT {database}"), "+OK"), ("SET key theirs", "+OK")]);
        watcher.expect(&[("SELECT 2", "+QUEUED"), ("SET key ours", "+QUEUED"), ("EXEC", reply)]);
    }
    watcher.expect(&[("GET key", "theirs"), ("SELECT 2", "+OK"), ("GET key", "ours")]);
}

#[test]
fn a_pipeline_changes_database_between_its_commands() {
    let server = Server::start("");
    let mut client = server.redis();
    client.send("SET k 0\r\nSELECT 1\r\nSET k 1\r\nGET k\r\nSELECT 0\r\nGET k\r\n");
    assert_eq!([(); 6].map(|()| client.reply()), ["+OK", "+OK", "+OK", "1", "+OK", "0"]);
}

#[test]
fn their_number_is_a_setting_and_a_snapshot_keeps_them_all() {
    assert!(complaint(&mut larder("serve --databases 0")).contains("--databases"));
    assert!(complaint(&mut larder("serve --databases 257")).contains("--databases"));
    let folder = tempfile::tempdir().unwrap();
    let start = |count: usize| {
        let flags = format!("serve --max-memory 16MiB --snapshot cache --databases {count}");
        Server::from(larder(&flags).current_dir(&folder))
    };
    let last = [("SELECT 255", "+OK"), ("GET key", "value")];
    start(256).redis().expect(&[last[0], ("SET key value", "+OK"), last[1], ("SAVE", "+OK")]);
    let fewer = start(2);
    assert!(fewer.banner.contains("--databases"), "{}", fewer.banner);
    fewer.redis().expect(&[
        ("CONFIG GET databases", "[databases 2]"),
        ("SELECT 2", "-ERR DB index is out of range"),
        ("SAVE", "+OK"),
    ]);
    drop(fewer);
    start(256).redis().expect(&last);
}

#[test]
fn moving_a_large_value_needs_no_more_room() {
    let server = Server::start("");
    let mut client = server.redis();
    for (key, len) in (0..420).map(|id| (id.to_string(), 100_000)).chain([("big".into(), 15 << 20)])
    {
        client.send(common::resp::set(&key, len));
        assert_eq!(client.reply(), "+OK");
    }
    client.send(format!("*3\r\n$6\r\nRENAME\r\n$3\r\nbig\r\n$70000\r\n{}\r\n", "k".repeat(70_000)));
    assert!(client.reply().starts_with("-ERR the key"));
    client.expect(&[("RENAME big other", "+OK"), ("MOVE other 1", ":1"), ("DBSIZE", ":420")]);
}
