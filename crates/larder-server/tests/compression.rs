//! `--compress`, with the real binary.

mod common;

use common::{Server, eventually};

fn record(id: usize) -> String {
    let roles = ["customer", "administrator", "accountant"];
    format!("{{id:{id},status:active,role:{},newsletter:weekly,language:en-GB}}", roles[id % 3])
}

#[test]
fn clients_see_the_original_and_operators_see_the_savings() {
    let server = Server::start("--compress");
    let mut client = server.redis();
    // In one step, so that the pass that follows training misses none.
    client.expect(&[("MULTI", "+OK")]);
    for id in 0..2000 {
        client.expect(&[(&format!("SET {id} {}", record(id)), "+QUEUED")]);
    }
    assert_eq!(client.ask("EXEC").matches("+OK").count(), 2000);
    eventually(|| server.metric("larder_compressed_entries") == 2000.0);
    let original: usize = (0..2000).map(|id| record(id).len()).sum();
    assert_eq!(server.metric("larder_compressed_original_bytes"), original as f64);
    let stored = server.metric("larder_compressed_stored_bytes");
    assert!(stored < original as f64 / 2.0);
    assert!(client.ask("INFO memory").contains(&format!("compressed_stored_bytes:{stored}\r\n")));
    assert_eq!(server.ask("GET /api/v1/stats", "").json()["compression"]["entries"], 2000);
    assert!(client.ask("MEMORY USAGE 7")[1..].parse::<usize>().unwrap() < record(7).len());

    assert_eq!(server.ask("GET /api/v1/cache/7", "").text(), record(7));
    client.expect(&[
        ("STRLEN 7", &format!(":{}", record(7).len())),
        ("GETRANGE 7 1 4", "id:7"),
        ("RENAME 7 seven", "+OK"),
        ("SETRANGE 8 4 9", &format!(":{}", record(8).len())),
        ("MGET seven 8", &format!("[{} {}]", record(7), record(8).replace('8', "9"))),
        ("FLUSHALL", "+OK"),
    ]);
    eventually(|| server.metric("larder_compression_dictionaries") == 0.0);
}
