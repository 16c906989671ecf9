//! Past a limit comes a clear refusal, and other clients carry on.

mod common;

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use common::http::{receive, receive_head, send};
use common::resp::set;
use common::{Server, eventually};

const MIB: usize = 1 << 20;

#[test]
fn a_value_too_large_is_refused_before_its_body_and_the_old_value_stays() {
    let server = Server::start("--max-value-size 1000");
    assert_eq!(server.status("PUT /api/v1/cache/k", [1; 1000]), 201);
    let chunk = format!("3e9\r\n{}\r\n", "x".repeat(1001));
    let requests = [
        ("PUT /api/v1/cache/k\ncontent-length: 1001", Vec::new()),
        ("PUT /api/v1/cache/k\ncontent-length: 99999999999999\nexpect: 100-continue", Vec::new()),
        ("PUT /api/v1/cache/k\ntransfer-encoding: chunked", chunk.into()),
        ("PUT /api/v1/cache/k", vec![0; 8 * MIB]),
        ("POST /cache", format!(r#"{{"id":"k","entry":{}}}"#, "1".repeat(1001)).into()),
    ];
    for (request, body) in requests {
        assert!(server.ask(request, body).expect_error(413, "value_too_large").contains("1000"));
    }
    assert_eq!(server.ask("GET /api/v1/cache/k", "").body, [1; 1000]);
}

#[test]
fn headers_too_large_are_refused() {
    let server = Server::start("--max-header-size 1KiB");
    let ask = |len| server.ask(&format!("GET /healthz\npadding: {}", "x".repeat(len)), "");
    assert_eq!(ask(900).status, 200);
    ask(1100).expect_error(431, "headers_too_large");
    assert_eq!(ask(MIB).status, 431);
}

#[test]
fn what_is_at_a_limit_works_and_one_byte_more_is_refused() {
    let server = Server::start("--max-header-size 1000 --max-buffered 2MiB");
    for (len, status) in [(1000, 200), (1001, 431)] {
        let (mut stream, start) = (server.connect("http"), "GET /healthz HTTP/1.1\r\nx: ");
        write!(stream, "{start}{}\r\n\r\n", "x".repeat(len - start.len() - 4)).unwrap();
        assert_eq!(receive(&mut stream).status, status);
    }
    assert_eq!(server.status("PUT /api/v1/cache/k", vec![0; 2 * MIB + 1]), 413);
    assert_eq!(server.status("PUT /api/v1/cache/k", vec![0; 2 * MIB]), 201);
    let mut client = server.redis();
    client.send(set("k", 2 * MIB));
    assert_eq!(client.reply(), "+OK");
    client.send("GET k\r\n".repeat(10));
    assert!((0..10).all(|_| client.reply().len() == 2 * MIB));
    // Three words, of 4 bytes besides the value, and 32 more for each.
    for (len, reply) in [(MIB - 100, "+QUEUED"), (MIB - 99, "-OOM")] {
        client.send(format!("MULTI\r\n{}DISCARD\r\n", set("k", len)));
        assert!([(); 3].map(|()| client.reply())[1].starts_with(reply));
    }
    client.send(set("k", 2 * MIB + 1));
    assert!(client.reply().contains("the limit is 2097152 bytes"));
}

#[test]
fn an_aborted_upload_stores_nothing() {
    let server = Server::start("");
    for (header, part) in
        [("content-length: 10", "12345"), ("transfer-encoding: chunked", "2\r\nab\r\n")]
    {
        let mut stream = server.begin(&format!("PUT /api/v1/cache/k\n{header}"), part);
        stream.shutdown(Shutdown::Write).unwrap();
        receive(&mut stream).expect_error(400, "bad_body");
    }
    assert_eq!(server.status("GET /api/v1/cache/k", ""), 404);
}

#[test]
fn a_connection_over_the_limit_is_told_so() {
    let server = Server::start("--max-connections 2");
    let mut held = [(); 2].map(|()| server.begin("GET /healthz", ""));
    assert!(held.iter_mut().all(|stream| receive(stream).status == 200));
    server.ask("GET /api/v1/stats", "").expect_error(503, "too_many_connections");
    send(&mut held[0], "GET /healthz", b"");
    assert_eq!(receive(&mut held[0]).status, 200);
    drop(held);
    eventually(|| server.status("GET /api/v1/stats", "") == 200);
}

#[test]
fn idle_and_slow_clients_are_closed() {
    let server = Server::start("--idle-timeout 100ms");
    assert_eq!(server.connect("http").read(&mut [0]).unwrap(), 0);

    let server = Server::start("--idle-timeout none --request-timeout 100ms");
    let mut idle = server.connect("http");
    let mut dripping = server.connect("http");
    dripping.write_all(b"GET /healthz HTTP/1.1\r\nx: ").unwrap();
    dripping.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    eventually(|| dripping.write_all(b"x").is_err() || dripping.read(&mut [0]).is_ok());
    server.ask("PUT /api/v1/cache/k\ncontent-length: 10", "1").expect_error(408, "timeout");
    send(&mut idle, "GET /api/v1/cache/k", b"");
    assert_eq!(receive(&mut idle).status, 404);
}

#[test]
fn a_reply_that_is_not_read_holds_its_buffer_only_until_the_timeout() {
    let server = Server::start("--request-timeout 2s");
    eventually(|| server.status("PUT /api/v1/cache/k", vec![0; 16 * MIB]) == 201);
    let mut stalled = server.begin("GET /api/v1/cache/k", "");
    assert_eq!(receive_head(&mut stalled).status, 200);
    eventually(|| server.metric("larder_buffered_bytes") == 0.0);
    assert!(stalled.read_exact(&mut vec![0; 16 * MIB]).is_err());
}

#[test]
fn large_transfers_share_one_budget_and_small_ones_carry_on() {
    let server = Server::start("--max-buffered 3MiB");
    assert_eq!(server.status("PUT /api/v1/cache/large", vec![0; 2 * MIB]), 201);
    let request = format!("PUT /api/v1/cache/k\ncontent-length: {}", 2 * MIB);
    let only_declared = server.begin(&request, "x");
    let stalled = server.begin(&request, vec![0; 2 * MIB - 1]);
    eventually(|| server.metric("larder_buffered_bytes") > 1.9 * MIB as f64);
    server.ask(&request, "").expect_error(503, "buffers_full");
    server.ask("GET /api/v1/cache/large", "").expect_error(503, "buffers_full");
    assert_eq!(server.status("PUT /api/v1/cache/small", [0; 1000]), 201);
    drop(stalled);
    eventually(|| server.status("GET /api/v1/cache/large", "") == 200);
    drop(only_declared);
}

#[cfg(unix)]
#[test]
fn running_out_of_file_descriptors_does_not_end_the_server() {
    let mut server = Server::from(&mut common::larder_after("ulimit -n 40", "serve"));
    let crowd: Vec<_> = (0..80).map(|_| server.connect("http")).collect();
    assert!(server.line().contains("cannot accept connections"));
    drop(crowd);
    assert_eq!(server.status("GET /healthz", ""), 200);
}
