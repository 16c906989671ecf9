//! The status page shows names but no values, and only to those who may see them.

mod common;

use common::{Server, eventually};
use serde_json::{Value, json};

fn status(server: &Server) -> Value {
    let reply = server.ask("GET /api/v1/status", "");
    assert_eq!((reply.status, reply.header("cache-control")), (200, Some("no-store")));
    reply.json()
}

fn column(rows: &Value, name: &str) -> Vec<Value> {
    rows.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

#[test]
fn the_page_needs_no_password_and_runs_only_its_own_code() {
    let server = Server::start("--password sesame");
    let page = server.ask("GET /\nhost: cache.example", "");
    assert_eq!((page.status, page.header("content-type")), (200, Some("text/html; charset=utf-8")));
    let policy = page.header("content-security-policy").unwrap();
    for rule in ["default-src 'none'", "script-src 'sha256-", "frame-ancestors 'none'"] {
        assert!(policy.contains(rule) && !policy.contains("unsafe"), "{policy}");
    }
    server.ask("POST /", "").expect_error(405, "method_not_allowed");
}

#[test]
fn a_password_guards_the_data_and_only_a_wrong_one_is_an_incident() {
    let server = Server::start("--password sesame");
    let ask = |path, password| {
        server
            .ask(&format!("GET {path}\nhost: cache.example\nauthorization: Bearer {password}"), "")
    };
    server.ask("GET /api/v1/status", "").expect_error(401, "unauthorized");
    ask("/api/v1/status", "barley").expect_error(401, "unauthorized");
    let metrics = ask("/metrics", "sesame");
    assert!(metrics.text().contains(r#"{cause="no_password",protocol="http"} 0"#));
    assert!(metrics.text().contains(r#"{cause="wrong_password",protocol="http"} 1"#));
    let mut stranger = server.redis();
    (0..5).for_each(|_| assert!(stranger.ask("GET graffiti").starts_with("-NOAUTH")));
    assert_eq!(ask("/api/v1/status", "sesame").json()["hot_keys"], json!([]));
}

#[test]
fn without_a_password_the_data_goes_only_to_hosts_that_no_site_can_claim() {
    let server = Server::start("");
    let ask = |host| server.ask(&format!("GET /api/v1/status\nhost: {host}"), "");
    for host in ["localhost", "localhost:9090", "127.0.0.1:1", "[::1]:9090"] {
        assert_eq!(ask(host).status, 200, "{host}");
    }
    for host in ["cache.example", "localhost.example", "127.0.0.1.example:9090", "", "é"] {
        assert!(ask(host).expect_error(403, "untrusted_host").contains("password"));
    }
    server.ask("PUT /api/v1/status", "").expect_error(405, "method_not_allowed");
}

#[test]
fn hot_keys_come_from_both_protocols_escaped_and_cut_short() {
    let server = Server::start("");
    let (mut client, long) = (server.redis(), "k".repeat(5000));
    for _ in 0..20 {
        client.ask(&format!("GET {long}"));
        client.ask("SET written 1");
        server.ask("GET /api/v1/cache/%FF%0A%E2%80%AE%22%5C%C3%A9", "");
        server.ask("POST /cache", r#"{"id": "posted", "entry": 1}"#);
    }
    let mut keys = column(&status(&server)["hot_keys"], "key");
    keys.sort_by_key(|key| key.as_str().map(String::from));
    assert_eq!(keys, [r#"\xff\n\u{202e}"\\é"#, &format!("{}…", &long[..128]), "posted", "written"]);
}

#[test]
fn slow_commands_show_their_key_and_no_other_argument() {
    let server = Server::start("");
    let mut client = server.redis();
    client.expect(&[
        ("CLIENT SETNAME worker", "+OK"),
        ("CONFIG SET slowlog-log-slower-than 0", "+OK"),
        ("SET a secret", "+OK"),
        ("HSET b secret secret", ":1"),
        ("ECHO secret", "secret"),
        ("EVAL return(ARGV[1]) 0 secret", "secret"),
        ("EVAL return(ARGV[1]) 1 d secret", "secret"),
    ]);
    assert!(client.ask("LPUSH c secret").starts_with("-ERR"));
    let status = status(&server);
    assert!(!status.to_string().contains("secret"), "{status}");
    let slow = &status["slow_commands"];
    assert_eq!(column(slow, "command")[..5], ["eval", "eval", "echo", "hset", "set"]);
    assert_eq!(json!(column(slow, "key")[..5]), json!(["d", null, null, "b", "a"]));
    assert_eq!(status["unsupported"], json!([{"command": "lpush", "calls": 1}]));
    assert_eq!(column(&status["clients"], "name"), ["worker"]);
}

#[test]
fn the_history_counts_traffic_and_not_those_who_watch_it() {
    let server = Server::start("");
    let total = |name| -> u64 {
        column(&status(&server)["history"], name).iter().map(|count| count.as_u64().unwrap()).sum()
    };
    eventually(|| total("millis") > 0);
    assert_eq!(server.metric(r#"larder_http_requests_total{code="200",method="GET"}"#), 0.0);
    server.ask("PUT /api/v1/cache/a", "1");
    server.ask("GET /cache/a", "");
    server.redis().ask("GET b");
    eventually(|| total("resp_commands") == 1 && total("misses") == 1);
    assert_eq!([total("http_requests"), total("hits")], [2, 1]);
}
