//! Clients that send many requests before they read, and the time limits on each request.

mod common;

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use common::http::{receive, send};
use common::resp::set;
use common::{Server, eventually};

const PAUSE: Duration = Duration::from_millis(10);

#[test]
fn a_pipeline_whose_replies_exceed_every_buffer_completes() {
    let server = Server::start("--max-memory 256MiB");
    let mut client = server.redis();
    client.send(
        set("k", 1000)
            + "INCR n\r\n"
            + &"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n".repeat(400_000)
            + "INCR n\r\n",
    );
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!([client.reply(), client.reply()], ["+OK", ":1"]);
    assert!((0..400_000).all(|_| client.reply().len() == 1000));
    assert_eq!([client.reply(), client.reply()], [":2", "closed"]);
}

#[test]
fn past_the_limit_each_command_that_did_not_run_gets_an_error() {
    let server = Server::start("--max-buffered 1MiB");
    let mut client = server.redis();
    // 1,024 bytes, so that the server's reads often end between two commands.
    let (pair, mut sent) = (format!("INCR n\r\nECHO {}\r\n", "x".repeat(1009)), 0);
    // How much the sockets take before the server has to refuse depends on the kernel.
    while sent < 400_000 && server.incidents("resp", "pipeline_too_long") == 0.0 {
        client.send(pair.repeat(5000));
        sent += 10_000;
    }
    let replies: Vec<_> = (0..sent).map(|_| client.reply()).collect();
    let ran = replies.iter().take_while(|reply| !reply.starts_with('-')).count();
    assert!(ran < sent);
    assert_eq!(replies[ran..].iter().find(|reply| !reply.starts_with("-OOM not run")), None);
    assert_eq!(client.reply(), "closed");
    assert_eq!(server.redis().ask("GET n"), ran.div_ceil(2).to_string());
    assert_eq!(server.incidents("resp", "pipeline_too_long"), 1.0);
}

#[test]
fn a_client_that_reads_while_it_writes_has_no_limit() {
    let server = Server::start("--max-buffered 1MiB");
    let mut client = server.redis();
    let (mut writer, word) = (client.0.get_ref().try_clone().unwrap(), "x".repeat(1000));
    std::thread::scope(|scope| {
        scope.spawn(|| writer.write_all(format!("ECHO {word}\r\n").repeat(50_000).as_bytes()));
        eventually(|| server.metric("larder_buffered_bytes") > 250_000.0);
        assert!((0..50_000).all(|_| client.reply() == word));
    });
}

#[test]
fn a_client_can_finish_writing_after_its_connection_has_been_told_to_close() {
    let server = Server::start("");
    let mut client = server.redis();
    client.send(set("k", 16 << 20) + "GET k\r\nQUIT\r\n" + &"PING\r\n".repeat(5_000_000));
    assert_eq!(client.reply(), "+OK");
    assert_eq!(client.reply().len(), 16 << 20);
}

#[test]
fn unread_pipelines_leave_room_for_other_clients() {
    let server = Server::start("--max-memory 128MiB");
    let mut fourth = server.redis();
    fourth.send(set("k", 100_000) + &set("largest", 32 << 20));
    assert_eq!([fourth.reply(), fourth.reply()], ["+OK"; 2]);
    let mut stalled = [(); 8].map(|()| server.redis());
    stalled.iter_mut().for_each(|client| client.send("GET k\r\n".repeat(400)));
    eventually(|| fourth.ask("CLIENT LIST").matches("events=rw").count() == 8);
    assert_eq!([fourth.ask("GET k").len(), fourth.ask("GET largest").len()], [100_000, 32 << 20]);
    for mut client in stalled {
        assert!((0..400).all(|_| client.reply().len() == 100_000));
    }
}

/// The system would otherwise take a dozen replies at once, and show no progress until most are read.
#[cfg(target_os = "linux")]
#[test]
fn a_slow_reader_is_seen_to_read() {
    let server = Server::start("--request-timeout 4s");
    server.ask("PUT /api/v1/cache/k", vec![b'x'; 100_000]);
    let mut client = server.redis();
    // A buffer that the system has grown would tell the server of room only in large steps.
    socket2::SockRef::from(client.0.get_ref()).set_recv_buffer_size(128 << 10).unwrap();
    client.send("GET k\r\n".repeat(400));
    for round in 0..400 {
        sleep(Duration::from_millis(if round < 20 { 400 } else { 0 }));
        assert_eq!(client.try_reply().len(), 100_000);
    }
}

#[test]
fn steady_traffic_outlasts_the_request_timeout_in_every_state() {
    let server = Server::start("--request-timeout 2s");
    server.ask("PUT /api/v1/cache/k", vec![b'x'; 100_000]);
    let rounds = || (0..300).inspect(|_| sleep(PAUSE));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = server.redis();
            client.send("GET k\r\n".repeat(400));
            rounds().for_each(|_| assert_eq!(client.ask("GET k").len(), 100_000));
        });
        scope.spawn(|| {
            let mut client = server.redis();
            client.send("INCR");
            for round in rounds() {
                client.send(" n\r\nINCR");
                assert_eq!(client.reply(), format!(":{}", round + 1));
            }
        });
        scope.spawn(|| {
            let mut stream = server.connect("http");
            (0..400).for_each(|_| send(&mut stream, "GET /api/v1/cache/k", b""));
            for _ in rounds() {
                send(&mut stream, "GET /api/v1/cache/k", b"");
                assert_eq!(receive(&mut stream).body.len(), 100_000);
            }
        });
        let mut stream = server.connect("http");
        stream.write_all(b"GET /healthz").unwrap();
        for _ in rounds() {
            stream.write_all(b" HTTP/1.1\r\n\r\nGET /healthz").unwrap();
            assert_eq!(receive(&mut stream).status, 200);
        }
    });
}

#[test]
fn a_client_that_stalls_in_any_state_is_closed_and_counted() {
    let server = Server::start("--request-timeout 1s --idle-timeout none");
    eventually(|| server.status("PUT /api/v1/cache/k", vec![0; 16 << 20]) == 201);
    let mut idle = server.begin("GET /healthz", "");
    receive(&mut idle);
    let put = "PUT /api/v1/cache/a HTTP/1.1\r\ncontent-length: 5\r\n";
    let stalls = [
        ("resp", "request_timeout", "PING\r\nGET".into()),
        ("resp", "reply_timeout", "GET k\r\n".into()),
        ("http", "request_timeout", "GET /healthz HTTP/1.1\r\n\r\nGET /hea".into()),
        ("http", "request_timeout", format!("GET /healthz HTTP/1.1\r\n\r\n{put}\r\n1")),
        ("http", "request_timeout", format!("{put}expect: 100-continue\r\n\r\n")),
        ("http", "reply_timeout", "GET /api/v1/cache/k HTTP/1.1\r\n\r\n".into()),
    ];
    for (protocol, cause, bytes) in stalls {
        let before = server.incidents(protocol, cause);
        let mut stream = server.connect(if protocol == "resp" { "redis" } else { "http" });
        stream.write_all(bytes.as_bytes()).unwrap();
        eventually(|| server.incidents(protocol, cause) == before + 1.0);
        assert!(stream.read_to_end(&mut Vec::new()).unwrap() < 16 << 20);
    }
    send(&mut idle, "GET /healthz", b"");
    assert_eq!(receive(&mut idle).status, 200);
}

#[test]
fn redis_clients_have_an_idle_timeout_only_if_one_is_given() {
    assert_eq!(Server::start("").redis().ask("CONFIG GET timeout"), "[timeout 0]");
    let server = Server::start("--idle-timeout 3s --request-timeout 1s");
    let mut stream = server.begin("GET /healthz", "");
    receive(&mut stream);
    assert_eq!(server.redis().reply(), "closed");
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    assert_eq!(
        ["http", "resp"].map(|protocol| server.incidents(protocol, "idle_timeout")),
        [1.0; 2]
    );
}

#[cfg(target_os = "linux")]
#[test]
fn the_system_probes_an_idle_peer() {
    let server = Server::start("");
    let mut client = server.redis();
    client.ask("PING");
    let ports = [server.port("redis"), client.0.get_ref().local_addr().unwrap().port()];
    let [ours, theirs] = ports.map(|port| format!("0100007F:{port:04X}"));
    // The sixth field names the socket's running timer, and 2 is keepalive.
    eventually(|| {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let line = sockets.lines().find(|line| line.contains(&format!("{ours} {theirs}")));
        line.is_some_and(|line| line.split_whitespace().nth(5).unwrap().starts_with("02:"))
    });
}
