//! What a comparison with Redis cannot show: the other protocol, limits and concurrency.

mod common;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use common::resp::set;
use common::{Server, eventually};

const MIB: usize = 1 << 20;

#[test]
fn both_protocols_share_the_cache_but_not_the_default_ttl() {
    let server = Server::start("");
    server.ask("PUT /api/v1/cache/http", "1");
    server.redis().expect(&[
        ("INCRBYFLOAT http 0.1", "1.1"),
        ("SET 'a b' \"\\x41\"", "+OK"),
        ("TTL 'a b'", ":-1"),
        ("PERSIST http", ":1"),
        ("PEXPIREAT http 9223372036854775807", ":1"),
        ("PEXPIRETIME http", ":9223372036854775807"),
        ("INFO keyspace", "# Keyspace\r\ndb0:keys=2,expires=1,avg_ttl=0\r\n"),
        (
            "LPUSH \"a\\r\\n+OK\"",
            "-ERR unknown command 'LPUSH', with args beginning with: 'a  +OK'",
        ),
        ("SELECT 16", "-ERR DB index is out of range"),
        ("QUIT", "+OK"),
        ("PING", "closed"),
    ]);
    assert_eq!(server.ask("GET /api/v1/cache/a%20b", "").text(), "A");
    assert_eq!(server.metric("larder_resp_errors_total"), 2.0);
}

#[test]
fn a_watch_notices_http_writes_expiry_eviction_and_flushes() {
    let server = Server::start("--max-memory 1MiB");
    let acts: [(&str, &dyn Fn()); 4] = [
        ("SET k v", &|| _ = server.ask("PUT /api/v1/cache/k", "v")),
        ("SET k v", &|| _ = server.ask("POST /api/v1/cache/clear", "")),
        ("SET k v", &|| {
            (0..3000).for_each(|id| _ = server.ask(&format!("PUT /api/v1/cache/{id}"), [0; 500]))
        }),
        ("SET k v PX 2000", &|| eventually(|| server.redis().ask("EXISTS k") == ":0")),
    ];
    for (setup, act) in acts {
        let mut client = server.redis();
        client.send(format!("{setup}\r\nWATCH k\r\n"));
        assert_eq!([client.reply(), client.reply()], ["+OK"; 2]);
        act();
        client.expect(&[("MULTI", "+OK"), ("SET k new", "+QUEUED"), ("EXEC", "*-1")]);
    }
}

#[test]
fn no_client_sees_half_of_an_exec_or_an_mset() {
    let (server, done) = (Server::start("--threads 4"), AtomicBool::new(false));
    let writes = [
        "MSET a 1 b 1 c 1\r\n",
        "MULTI\r\nINCR a\r\nINCR b\r\nINCR c\r\nEXEC\r\n",
        "MULTI\r\nFLUSHALL\r\nMSET a 5 b 5 c 5\r\nEXEC\r\n",
    ];
    server.redis().ask("MSET a 0 b 0 c 0");
    let replies: Vec<_> = std::thread::scope(|scope| {
        for commands in writes {
            let (mut client, done) = (server.redis(), &done);
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    client.send(commands);
                    commands.lines().for_each(|_| _ = client.reply());
                }
            });
        }
        let mut client = server.redis();
        let replies = (0..2000).map(|_| client.ask("MGET a b c")).collect();
        done.store(true, Relaxed);
        replies
    });
    for reply in replies {
        let first = reply[1..].split(' ').next().unwrap();
        assert!(first != "$-1" && reply == format!("[{first} {first} {first}]"), "{reply}");
    }
}

#[test]
fn an_http_request_is_closed_before_any_line_of_it_runs() {
    let server = Server::start("");
    for start in
        ["POST / HTTP/1.1", "GET /\" HTTP/1.1", "OPTIONS * HTTP/1.1", "PUT http://a/ HTTP/1.0"]
    {
        assert_eq!(
            server.redis().ask(&format!("{start}\r\nSET k v\r\nHost: a\r\n\r\nSET k v")),
            "closed"
        );
    }
    assert_eq!(server.redis().ask("DBSIZE"), ":0");
}

#[test]
fn lengths_are_checked_first_and_more_tightly_before_auth() {
    let server = Server::start("--password sesame");
    let frames = [
        ("*11", "unauthenticated multibulk length"),
        ("*1\r\n$16385", "unauthenticated bulk length"),
        ("*1\r\n$-1", "invalid bulk length"),
        ("*1\r\n+OK", "expected '$', got '+'"),
        ("GET \"a", "unbalanced quotes in request"),
        (&"a".repeat(70_000), "too big inline request"),
    ];
    for (frame, cause) in frames {
        let mut client = server.redis();
        assert_eq!(
            [client.ask(frame), client.reply()],
            [&format!("-ERR Protocol error: {cause}"), "closed"]
        );
    }
    let mut client = server.redis();
    client.expect(&[
        ("GET k", "-NOAUTH Authentication required."),
        ("AUTH other sesame", "-WRONGPASS invalid username-password pair or user is disabled."),
    ]);
    client.send(format!("AUTH sesame\r\n{}", set("k", MIB)));
    assert_eq!([client.reply(), client.reply()], ["+OK"; 2]);
    assert!(client.ask("*2\r\n$3\r\nGET\r\n$100000000").contains("the limit is 16777216 bytes"));
}

#[test]
fn a_long_pipeline_may_be_sent_whole_before_any_reply_is_read() {
    let server = Server::start("");
    let (mut client, word) = (server.redis(), "x".repeat(1000));
    client.send(format!("ECHO {word}\r\n").repeat(14_000));
    assert!((0..14_000).all(|_| client.reply() == word));
}

#[test]
fn a_client_that_never_reads_or_queues_without_end_is_bounded() {
    let server = Server::start("--max-buffered 8MiB");
    let mut client = server.redis();
    client.send(set("k", MIB));
    assert_eq!(client.reply(), "+OK");
    assert!(client.ask(&format!("MGET{}", " k".repeat(100))).starts_with("-OOM"));

    client.send(format!("MULTI\r\n{}", set("queued", MIB).repeat(20)));
    let replies: Vec<_> = (0..21).map(|_| client.reply()).collect();
    assert!(replies[4].starts_with("-OOM the transaction is larger"), "{replies:?}");
    assert!(client.ask("EXEC").starts_with("-EXECABORT"));

    client.send("GET k\r\n".repeat(200));
    eventually(|| server.metric("larder_buffered_bytes") > MIB as f64);
    assert_eq!(server.redis().ask("GET k").len(), MIB);
    assert!((0..200).all(|_| client.reply().len() == MIB));
    eventually(|| server.metric("larder_buffered_bytes") == 0.0);
}

#[test]
fn a_refused_mset_stores_none_of_its_pairs() {
    let server = Server::start("--max-value-size 10");
    let mut client = server.redis();
    assert!(client.ask("MSET a 1 b 12345678901").contains("exceeds maximum"));
    client.expect(&[("DBSIZE", ":0"), ("APPEND a 1234567890", ":10")]);
    for command in ["APPEND a 1", "SETRANGE a 10 1", "SETRANGE a 9223372036854775807 1"] {
        assert!(client.ask(command).contains("exceeds maximum"));
    }
}

#[cfg(unix)]
#[test]
fn it_shares_the_limit_on_connections_and_the_stop() {
    let mut server = Server::start("--max-connections 1 --shutdown-timeout 10m");
    let mut client = server.redis();
    assert_eq!(client.ask("PING"), "+PONG");
    assert_eq!(server.redis().reply(), "-ERR max number of clients reached");
    assert_eq!(server.status("GET /api/v1/stats", ""), 503);
    server.signal("TERM");
    assert_eq!(client.reply(), "closed");
    assert!(server.wait().success());
}

#[test]
fn redis_rs_works_in_both_versions_of_the_protocol() {
    let server = Server::start("--password sesame");
    for version in [2, 3] {
        let url = format!("redis://:sesame@127.0.0.1:{}/?protocol={version}", server.port("redis"));
        let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
        let replies = redis::pipe()
            .atomic()
            .set("n", 1)
            .ignore()
            .incr("n", 2)
            .get("none")
            .query(&mut connection);
        assert_eq!(replies, Ok((3, None::<String>)));
    }
}

#[test]
fn others_are_served_by_a_lone_thread_while_keys_runs() {
    let server = Server::start("--threads 1");
    let (mut slow, mut other) = (server.redis(), server.redis());
    // Each key takes the pattern millions of steps, so the reply would take minutes.
    let (key, pattern) = ("a".repeat(20_000), format!("*{}b", "a".repeat(10_000)));
    (0..1000).for_each(|id| slow.expect(&[(&format!("SET {key}{id} v"), "+OK")]));
    slow.send(format!("SET started 1\r\nKEYS {pattern}\r\nSET ended 1\r\n"));
    eventually(|| other.ask("EXISTS started") == ":1");
    other.expect(&[("SET k v", "+OK"), ("GET k", "v"), ("EXISTS ended", ":0")]);
}

#[test]
fn an_empty_line_does_not_start_the_time_limit_of_a_request() {
    let server = Server::start("--request-timeout 100ms");
    let mut client = server.redis();
    client.send("\r\n");
    // These time out one after the other, which shows that the limit has passed.
    for _ in 0..2 {
        let mut stalled = server.redis();
        stalled.send("GET");
        assert_eq!(stalled.reply(), "closed");
    }
    client.expect(&[("PING", "+PONG")]);
}
