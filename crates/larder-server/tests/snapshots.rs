//! Warm restarts and resizing, with the real binary.
#![cfg(unix)]

mod common;

use std::fs;
use std::path::Path;

use common::{Server, complaint, eventually, larder, larder_after};

fn start(folder: &Path, flags: &str) -> Server {
    Server::from(
        larder(&format!("serve --max-memory 256MiB --snapshot cache {flags}")).current_dir(folder),
    )
}

fn files(folder: &Path) -> Vec<String> {
    let names =
        folder.read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_clean_stop_saves_and_the_next_start_loads() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = start(folder.path(), "");
    server.ask("PUT /api/v1/cache/k?ttl=1h", "value");
    server.signal("TERM");
    assert!(server.wait().success());
    assert_eq!(files(folder.path()), ["cache"]);

    let report = larder("snapshot inspect cache").current_dir(&folder).output().unwrap().stdout;
    let report = String::from_utf8(report).unwrap();
    assert!(
        report.starts_with("version: 1\nage: 0h")
            && report.contains("entries: 1\nkey bytes: 1\nvalue bytes: 5\n")
    );
    let reply = start(folder.path(), "").ask("GET /api/v1/cache/k", "");
    assert_eq!(reply.text(), "value");
    assert!(
        (3_000_000..=3_600_000).contains(&reply.header("larder-ttl-ms").unwrap().parse().unwrap())
    );
}

#[test]
fn a_kill_during_a_save_leaves_a_whole_snapshot_and_no_pile_of_files() {
    let folder = tempfile::tempdir().unwrap();
    let server = start(folder.path(), "");
    server.ask("PUT /api/v1/cache/k", vec![7; 30 << 20]);
    assert_eq!(server.ask("POST /api/v1/snapshot", "").json()["entries"], 1);
    drop(server);
    for _ in 0..3 {
        let server = start(folder.path(), "--snapshot-every 1ms");
        assert!(server.banner.contains("loaded 1 entries"), "{}", server.banner);
        eventually(|| server.metric("larder_snapshot_saves_total") > 0.0);
        eventually(|| folder.path().join("cache.tmp").exists());
        drop(server);
        assert!(files(folder.path()).len() <= 2);
    }
}

#[test]
fn a_save_that_runs_out_of_disk_is_reported_and_keeps_the_earlier_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = larder_after("trap '' XFSZ; ulimit -f 100", "serve --snapshot cache");
    let mut server = Server::from(command.current_dir(&folder));
    assert_eq!(server.status("POST /api/v1/snapshot", ""), 200);
    let earlier = fs::read(folder.path().join("cache")).unwrap();
    server.ask("PUT /api/v1/cache/k", vec![7; 1 << 20]);
    server.ask("POST /api/v1/snapshot", "").expect_error(500, "save_failed");
    assert_eq!(server.metric("larder_snapshot_failures_total"), 1.0);
    assert!(server.redis().ask("SAVE").starts_with("-ERR cannot save"));
    assert!(server.redis().ask("INFO persistence").contains("rdb_last_bgsave_status:err"));
    server.signal("TERM");
    assert!(!server.wait().success());
    assert!(server.rest_of_log().contains("ERROR cannot save"));
    assert_eq!(fs::read(folder.path().join("cache")).unwrap(), earlier);
    assert_eq!(files(folder.path()), ["cache"]);
}

#[test]
fn a_file_that_cannot_be_loaded_is_set_aside_loudly() {
    let folder = tempfile::tempdir().unwrap();
    for (bytes, cause) in [(&b"precious"[..], "not a Larder snapshot"), (b"\x89LAR", "truncated")] {
        fs::write(folder.path().join("cache"), bytes).unwrap();
        assert!(complaint(larder("snapshot inspect cache").current_dir(&folder)).contains(cause));
        let server = start(folder.path(), "");
        assert!(server.banner.contains("ERROR") && server.banner.contains(cause));
        assert_eq!(server.status("POST /api/v1/snapshot", ""), 200);
        assert_eq!(
            fs::read(folder.path().join(files(folder.path()).pop().unwrap())).unwrap(),
            bytes
        );
    }
    assert_eq!(files(folder.path()).len(), 3);
}

#[test]
fn a_path_that_cannot_be_written_is_reported_at_the_start() {
    assert!(
        complaint(&mut larder("serve --snapshot /no/such/folder/cache")).contains("cannot write")
    );
    assert!(complaint(&mut larder("serve --snapshot .")).contains("not a regular file"));
    assert!(complaint(&mut larder("serve --snapshot-every 1m")).contains("--snapshot"));
    Server::start("").ask("POST /api/v1/snapshot", "").expect_error(409, "no_snapshot_file");
}

#[test]
fn the_memory_limit_can_be_read_and_changed() {
    let server = Server::start("");
    (0..40).for_each(|id| _ = server.ask(&format!("PUT /api/v1/cache/{id}"), vec![0; 1 << 20]));
    for (body, limit) in
        [("none", "null"), ("\"1 GiB\"", "1073741824"), ("null", "null"), ("8MiB\n", "8388608")]
    {
        assert_eq!(server.metric("larder_entries"), 40.0);
        assert_eq!(server.ask("PUT /api/v1/max-memory", body).text(), limit);
    }
    assert_eq!(server.metric("larder_entries"), 7.0);
    for body in ["0", "512", "lots"] {
        server.ask("PUT /api/v1/max-memory", body).expect_error(400, "bad_size");
    }
    assert_eq!(server.ask("GET /api/v1/max-memory", "").text(), "8388608");
}

#[test]
fn redis_clients_can_save_and_resize() {
    let folder = tempfile::tempdir().unwrap();
    let server = start(folder.path(), "");
    let mut client = server.redis();
    client.expect(&[
        ("SET k v", "+OK"),
        ("SAVE", "+OK"),
        ("BGSAVE SCHEDULE", "+Background saving started"),
    ]);
    eventually(|| server.metric("larder_snapshot_saves_total") == 2.0);
    assert_eq!(
        client.ask("LASTSAVE"),
        format!(":{}", server.metric("larder_snapshot_timestamp_seconds"))
    );
    for (size, bytes) in [("0", "0"), ("1g", "1000000000"), ("8MB", "8388608")] {
        assert_eq!(client.ask(&format!("CONFIG SET maxmemory {size}")), "+OK");
        assert_eq!(client.ask("CONFIG GET maxmemory"), format!("[maxmemory {bytes}]"));
    }
    assert!(client.ask("CONFIG SET maxmemory 100").contains("at least 1 MiB"));
    assert_eq!(client.ask("GET k"), "v");
}
