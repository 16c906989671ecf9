//! BigCache's routes, and what we add to them.

mod common;

use common::{Server, eventually};

#[test]
fn a_value_is_stored_read_and_deleted_with_bigcaches_statuses() {
    let server = Server::start("");
    server.ask("GET /api/v1/cache/k", "").expect_error(404, "not_found");
    for body in [&b"<script>\xff\0"[..], b""] {
        assert_eq!(server.status("PUT /api/v1/cache/k\ncontent-type: text/html", body), 201);
        let reply = server.ask("GET /api/v1/cache/k", "");
        assert_eq!((reply.status, &reply.body[..]), (200, body));
        assert_eq!(reply.header("content-type"), Some("application/octet-stream"));
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
    }
    assert_eq!([(); 2].map(|()| server.status("DELETE /api/v1/cache/k", "")), [200, 404]);
    let stats = server.ask("GET /api/v1/stats", "").json();
    let counts = ["hits", "misses", "delete_hits", "delete_misses", "collisions", "entries"];
    assert_eq!(counts.map(|name| stats[name].as_u64().unwrap()), [2, 1, 1, 1, 0, 0]);
}

#[test]
fn a_chunked_body_is_stored_whole_and_head_gives_its_length() {
    let server = Server::start("");
    let chunks = "3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n";
    assert_eq!(server.status("PUT /api/v1/cache/k\ntransfer-encoding: chunked", chunks), 201);
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "abcde");
    assert_eq!(server.ask("HEAD /api/v1/cache/k", "").header("content-length"), Some("5"));
    assert_eq!(server.status("HEAD /api/v1/cache/other", ""), 404);
}

#[test]
fn the_key_is_the_rest_of_the_path_decoded_to_bytes() {
    let server = Server::start("");
    let same = [
        ("a/b%20c", "a%2Fb%20c"),
        ("x+y", "x%2By"),
        ("%ff%00", "%FF%00"),
        ("q?z=1", "q"),
        ("a//../b/", "a%2f%2f..%2fb%2f"),
        ("é", "%C3%A9"),
    ];
    for (written, read) in same {
        assert_eq!(server.status(&format!("PUT /api/v1/cache/{written}"), written), 201);
        assert_eq!(server.ask(&format!("GET /api/v1/cache/{read}"), "").text(), written);
    }
    assert_eq!(server.status("GET /api/v1/cache/x%20y", ""), 404);
    for broken in ["100%", "%zz", "%f"] {
        server.ask(&format!("PUT /api/v1/cache/{broken}"), "").expect_error(400, "bad_key");
    }
    let empty = ["GET", "PUT", "DELETE"]
        .map(|method| server.status(&format!("{method} /api/v1/cache/"), ""));
    assert_eq!(empty, [400, 400, 404]);
}

#[test]
fn only_delete_and_post_clear_the_cache_and_unknown_methods_are_refused() {
    let server = Server::start("");
    for method in ["DELETE", "POST"] {
        server.ask("PUT /api/v1/cache/k", "v");
        let refused = [
            "GET /api/v1/cache/clear",
            "PUT /api/v1/cache/%63lear",
            "PATCH /api/v1/cache/k",
            "BREW /api/v1/cache/k",
            "POST /api/v1/stats",
        ];
        for request in refused {
            let reply = server.ask(request, "");
            reply.expect_error(405, "method_not_allowed");
            assert!(reply.header("allow").is_some());
        }
        assert_eq!(server.status("GET /api/v1/cache/k", ""), 200);
        assert_eq!(server.status(&format!("{method} /api/v1/cache/clear"), ""), 200);
        assert_eq!(server.status("GET /api/v1/cache/k", ""), 404);
    }
    server.ask("GET /api/v1/cachex", "").expect_error(404, "no_route");
}

#[test]
fn a_write_may_set_its_ttl_and_a_read_shows_what_is_left() {
    let server = Server::start("");
    let minutes_left = |query: &str| {
        assert_eq!(server.status(&format!("PUT /api/v1/cache/k{query}"), "v"), 201);
        let reply = server.ask("GET /api/v1/cache/k", "");
        reply.header("larder-ttl-ms").map(|ms| ms.parse::<u64>().unwrap().div_ceil(60_000))
    };
    let queries = ["", "?ttl=1h30m", "?a=b&ttl=2+hours", "?ttl=none"];
    assert_eq!(queries.map(minutes_left), [Some(10), Some(90), Some(120), None]);
    for query in ["ttl=0", "ttl=", "ttl", "ttl=-1s", "ttl=soon", "ttl=1s&ttl=2s", "ttl=%ff"] {
        server.ask(&format!("PUT /api/v1/cache/k?{query}"), "other").expect_error(400, "bad_ttl");
    }
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "v");
    server.ask("PUT /api/v1/cache/k?ttl=1ms", "v");
    eventually(|| server.status("GET /api/v1/cache/k", "") == 404);
}

#[test]
fn a_conditional_write_that_fails_changes_nothing() {
    let server = Server::start("");
    let put = |condition, value| server.ask(&format!("PUT /api/v1/cache/k\n{condition}"), value);
    put("if-match: *", "1").expect_error(412, "precondition_failed");
    assert_eq!(put("if-none-match: *", "2").status, 201);
    put("if-none-match: *", "3").expect_error(412, "precondition_failed");
    put("if-match: \"tag\"", "4").expect_error(412, "precondition_failed");
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "2");
    assert_eq!(put("if-match: *", "5").status, 201);
}

#[test]
fn metrics_count_requests_and_keep_no_label_that_a_client_invents() {
    let server = Server::start("");
    server.ask("PUT /api/v1/cache/k", "v");
    server.ask("INVENTED /api/v1/cache/k", "");
    assert_eq!(server.metric(r#"larder_http_requests_total{code="201",method="PUT"}"#), 1.0);
    assert_eq!(server.metric(r#"larder_http_requests_total{code="405",method="other"}"#), 1.0);
    assert_eq!(server.metric("larder_http_request_duration_seconds_count"), 4.0);
    assert_eq!((server.metric("larder_entries"), server.metric("larder_writes_total")), (1.0, 1.0));
    assert_eq!(server.ask("GET /openapi.json", "").json()["info"]["title"], "Larder");
}
