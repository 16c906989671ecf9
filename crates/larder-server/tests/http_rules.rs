//! What RFC 9110, RFC 9112 and the WHATWG's encoding labels ask of every route.

mod common;

use std::io::Write;

use common::Server;
use common::http::{receive, receive_head, send};

#[test]
fn a_reply_that_leaves_a_body_unread_says_that_the_connection_closes() {
    let server = Server::start("");
    for request in [
        "PUT /api/v1/cache/k?ttl=0",
        "PUT /nowhere",
        "GET /healthz",
        "DELETE /cache/k",
        "POST /api/v1/cache/clear",
    ] {
        for length in ["content-length: 5", "transfer-encoding: chunked"] {
            let reply = server.ask(&format!("{request}\n{length}"), "");
            assert_eq!(reply.header("connection"), Some("close"), "{request}");
        }
    }
    let mut stream = server.connect("http");
    for (request, body) in [
        ("POST /cache\ntransfer-encoding: chunked", "1\r\n{\r\n0\r\n\r\n"),
        ("POST /cache", "{"),
        ("PUT /nowhere", ""),
    ] {
        send(&mut stream, request, body.as_bytes());
        assert_eq!(receive(&mut stream).header("connection"), None);
    }
}

#[test]
fn no_header_that_changes_what_a_body_means_is_ignored() {
    let server = Server::start("");
    server.ask("PUT /api/v1/cache/k", "whole");
    for route in ["PUT /api/v1/cache/k", "POST /cache/k", "PUT /api/v1/max-memory"] {
        server
            .ask(&format!("{route}\ncontent-range: bytes 5-9/10"), "12345")
            .expect_error(400, "bad_body");
        for codings in ["gzip, chunked", "gzip\ntransfer-encoding: chunked"] {
            let reply = server
                .ask(&format!("{route}\ntransfer-encoding: {codings}"), "1\r\n1\r\n0\r\n\r\n");
            reply.expect_error(501, "bad_encoding");
        }
        if !route.contains("v1/cache") {
            let request = format!("{route}\ncontent-encoding: identity\ncontent-encoding: br");
            server.ask(&request, "1").expect_error(415, "bad_encoding");
        }
    }
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "whole");
    assert_eq!(server.status("POST /cache/k\ncontent-encoding: Identity", "1"), 201);
    assert_eq!(server.status("PUT /api/v1/cache/k\ncontent-encoding: gzip", "opaque"), 201);
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "opaque");
}

#[test]
fn conditions_hold_on_every_method() {
    let server = Server::start("");
    // The statuses of GET and HEAD, of a write and of DELETE, with a value and then without.
    let cases = [
        ("if-match: \"x\"", [412, 412, 412], [404, 412, 404]),
        ("if-match: \"a,*\"", [412, 412, 412], [404, 412, 404]),
        ("if-match: *", [200, 201, 200], [404, 412, 404]),
        ("if-none-match: *", [304, 412, 412], [404, 201, 404]),
        ("if-none-match: \"x\"\nif-none-match: *", [304, 412, 412], [404, 201, 404]),
        ("if-match: *\nif-none-match: \"x\"", [200, 201, 200], [404, 412, 404]),
        ("if-match: *\nif-none-match: *", [304, 412, 412], [404, 412, 404]),
        ("if-unmodified-since: Sat, 01 Jan 2000 00:00:00 GMT", [200, 201, 200], [404, 201, 404]),
    ];
    for (headers, with, without) in cases {
        for (exists, [read, write, delete]) in [(true, with), (false, without)] {
            let requests = [
                ("GET /api/v1/cache/k", read),
                ("HEAD /cache/k", read),
                ("PUT /api/v1/cache/k", write),
                ("POST /cache/k", write),
                ("DELETE /cache/k", delete),
            ];
            for (request, status) in requests {
                let mut client = server.redis();
                client.ask(if exists { "SET k 1" } else { "DEL k" });
                let mut stream = server.begin(
                    &format!("{request}\n{headers}"),
                    if request.starts_with('P') { "2" } else { "" },
                );
                assert_eq!(
                    receive_head(&mut stream).status,
                    status,
                    "{request} {headers} {exists}"
                );
                assert!(status < 300 || client.ask("GET k") == if exists { "1" } else { "$-1" });
            }
        }
    }
    for request in ["DELETE /api/v1/cache/clear", "PUT /api/v1/max-memory", "GET /api/v1/stats"] {
        server
            .ask(&format!("{request}\nif-match: \"x\""), "1GiB")
            .expect_error(412, "precondition_failed");
    }
}

#[test]
fn charsets_are_known_by_all_their_labels_or_refused_by_name() {
    let server = Server::start("");
    let post = |parameters: &str, text: &[u8]| {
        let request = format!("POST /cache/k\ncontent-type: application/json; {parameters}");
        server.ask(&request, [b"\"", text, b"\""].concat())
    };
    let cases: [(_, &[u8], _); 12] = [
        ("charset=iso-8859-15", b"5 \xa4", "5 €"),
        ("CHARSET = \"L9\"", b"\xa4", "€"),
        ("note=\"a;charset=l9\"; charset=latin1", b"\xa4\x80", "¤€"),
        ("charset=windows-1251", b"\xe4\xe0", "да"),
        ("charset=Shift_JIS", b"\x95\x5c", "表"),
        ("charset=gb2312", b"\xd2\xbb", "一"),
        ("charset=CP936", b"\xcd\xbc", "图"),
        ("charset=EUC_KR", b"\xc7\xa5", "표"),
        ("charset=iso-2022-jp", b"\x1b$BF|\x1b(B", "日"),
        ("charset=iso-8859-1", "é".as_bytes(), "é"),
        ("charset=utf8mb4", "é".as_bytes(), "é"),
        ("charset=euc-kr", "€".as_bytes(), "€"),
    ];
    for (parameters, bytes, text) in cases {
        assert_eq!(post(parameters, bytes).status, 201, "{parameters}");
        assert_eq!(server.ask("GET /cache/k", "").text(), format!("\"{text}\""), "{parameters}");
    }
    for (label, bytes) in [("ibm850", &b"\x82"[..]), ("utf-7", b"+AOk-"), ("hz-gb-2312", b"~{R;~}")]
    {
        assert!(
            post(&format!("charset={label}"), bytes)
                .expect_error(415, "bad_encoding")
                .contains(label)
        );
    }
    assert!(post("charset=euc-jp", b"\xff").expect_error(400, "bad_encoding").contains("euc-jp"));
}

#[test]
fn a_request_whose_host_or_body_is_in_doubt_is_refused() {
    let server = Server::start("");
    for head in ["HTTP/1.0\r\n", "HTTP/1.1\r\nhost: a\r\nhost: b\r\ncontent-length: 5\r\n"] {
        let mut stream = server.connect("http");
        write!(stream, "PUT /api/v1/cache/k {head}\r\nhello").unwrap();
        receive(&mut stream).expect_error(400, "bad_request");
    }
    assert_eq!(server.ask("GET /api/v1/cache/k", "").status, 404);
}
