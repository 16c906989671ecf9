//! One node of a fixed cluster. It never contacts the others, so they need not exist.

mod common;

use common::{Server, complaint, larder};

/// The middle node has slots 5461 to 10922. Key "b" is in slot 3300, "c" in 7365 and "a" in 15495.
const MIDDLE: &str =
    "--cluster-nodes 127.0.0.1:1,127.0.0.1:2,127.0.0.1:3 --cluster-self 127.0.0.1:2";
const CROSSSLOT: &str = "-CROSSSLOT Keys in request don't hash to the same slot";

#[test]
fn a_node_serves_its_own_slots_and_names_the_owner_of_the_rest() {
    let server = Server::start(MIDDLE);
    let mut client = server.redis();
    client.expect(&[
        ("SET c 1", "+OK"),
        ("SET b 1", "-MOVED 3300 127.0.0.1:1"),
        ("GET a", "-MOVED 15495 127.0.0.1:3"),
        ("WATCH a", "-MOVED 15495 127.0.0.1:3"),
        ("MEMORY USAGE a", "-MOVED 15495 127.0.0.1:3"),
        ("MSET {c}1 a {c}2 b", "+OK"),
        ("RENAME c a", CROSSSLOT),
        ("CLUSTER KEYSLOT x{c}y", ":7365"),
        ("COPY c {c}3 DB 1", "-ERR Copying to another database is not allowed in cluster mode"),
        ("READONLY", "+OK"),
        ("DBSIZE", ":3"),
    ]);
    let id = client.ask("CLUSTER MYID");
    assert!(
        client.ask("CLUSTER SLOTS").contains(&format!("[:5461 :10922 [127.0.0.1 :2 {id} []]]"))
    );
    assert!(client.ask("CLUSTER NODES").contains(&format!("{id} 127.0.0.1:2@0 myself,master")));
    assert!(client.ask("INFO cluster").contains("cluster_enabled:1"));
}

#[test]
fn a_transaction_that_strays_from_one_slot_changes_nothing() {
    let server = Server::start(MIDDLE);
    let mut client = server.redis();
    let start = [("MULTI", "+OK"), ("SET c 1", "+QUEUED")];
    client.expect(&start);
    client.expect(&[("SET a 1", "-MOVED 15495 127.0.0.1:3")]);
    assert!(client.ask("EXEC").starts_with("-EXECABORT"));
    client.expect(&start);
    client.expect(&[("SET g 1", "+QUEUED"), ("EXEC", CROSSSLOT), ("DBSIZE", ":0")]);
}

#[test]
fn http_refuses_the_key_of_another_node_on_every_route() {
    let server = Server::start(MIDDLE);
    for (request, body) in [
        ("PUT /api/v1/cache/a", "1"),
        ("GET /api/v1/cache/%61", ""),
        ("DELETE /api/v1/cache/a", ""),
        ("POST /cache/a", "1"),
        ("POST /cache", r#"{"id": "a", "entry": 1}"#),
        ("GET /cache/a", ""),
    ] {
        let message = server.ask(request, body).expect_error(421, "wrong_node");
        assert!(message.ends_with("127.0.0.1:3"), "{message}");
    }
    assert_eq!(server.status("PUT /api/v1/cache/c", "1"), 201);
    assert_eq!(server.redis().ask("KEYS *"), "[c]");
}

#[test]
fn keys_that_a_new_list_gives_to_others_do_not_come_back_from_a_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let snapshot = format!("--snapshot {}", folder.path().join("cache").display());
    Server::start(&snapshot).redis().expect(&[("MSET a 1 b 2 c 3", "+OK"), ("SAVE", "+OK")]);
    let server = Server::start(&format!("{snapshot} {MIDDLE}"));
    assert!(server.banner.contains("dropped 2 entries"), "{}", server.banner);
    server.redis().expect(&[("KEYS *", "[c]"), ("GET c", "3")]);
    assert_eq!(server.metric("larder_remove_hits_total"), 0.0);
}

#[test]
fn a_list_that_cannot_work_is_refused_with_its_cause() {
    for (flags, cause) in [
        ("127.0.0.1:1,127.0.0.1:2", "name it with --cluster-self"),
        ("127.0.0.1:1,127.0.0.1:1", "listed twice"),
        ("no..name:1 --resp-port 1", "no..name does not resolve"),
        ("127.0.0.1", "not a host and port"),
        ("0.0.0.0:1", "that clients can reach"),
        ("127.0.0.1:1 --cluster-self 127.0.0.1:2", "is not one of"),
        ("127.0.0.1:1 --resp-port none", "needs a --resp-port"),
    ] {
        let line = complaint(&mut larder(&format!("serve --cluster-nodes {flags}")));
        assert!(line.contains(cause), "{line}");
    }
}
