//! Living under a supervisor: signals, probes, sockets and limits set from outside.
#![cfg(unix)]

mod common;

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use common::http::receive;
use common::resp::{Client, set};
use common::{Server, complaint, eventually, larder, larder_after};

fn start_in(folder: &Path, flags: &str) -> Server {
    Server::from(larder(&format!("serve --max-memory 256MiB {flags}")).current_dir(folder))
}

fn ping(server: &Server) -> bool {
    let mut command = larder("ping --timeout 1m");
    command.env("LARDER_PORT", server.port("http").to_string()).output().unwrap().status.success()
}

fn save_entries(path: &Path, count: u32) {
    let cache = larder::Cache::builder().build().unwrap();
    (0..count).for_each(|id| cache.set(id.to_string(), "v").unwrap());
    cache.save_file(path).unwrap();
}

#[test]
fn sighup_reloads_the_password_and_the_certificate_unless_they_are_bad() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let first = common::tls::Identity::write(folder.path());
    write("password", "old");
    let mut server =
        start_in(folder.path(), "--password-file password --tls-cert cert --tls-key key");
    let mut earlier = Client::over(first.connect(&server, "rediss"));
    earlier.expect(&[("AUTH old", "+OK")]);

    let second = common::tls::Identity::write(folder.path());
    write("password", "new\r\n");
    server.signal("HUP");
    server.await_line("reloaded on SIGHUP: certificate, password");
    write("password", "");
    write("key", &rcgen::KeyPair::generate().unwrap().serialize_pem());
    server.signal("HUP");
    assert!(server.await_line("ERROR").contains("is not that of the first certificate"));
    assert!(server.await_line("ERROR").contains("the password is empty"));

    let mut later = Client::over(second.connect(&server, "rediss"));
    assert!(later.ask("AUTH old").starts_with("-WRONGPASS"));
    assert_eq!([later.ask("AUTH new"), earlier.ask("SET k v")], ["+OK"; 2]);
    assert!(ping(&server));
}

#[test]
fn sighup_reopens_the_log_and_no_other_signal_ends_the_server() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Server::spawn(larder("serve --log-file log").current_dir(&folder));
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap_or_default();
    eventually(|| read("log").contains(" serves "));
    fs::rename(folder.path().join("log"), folder.path().join("log.1")).unwrap();
    ["USR1", "USR2", "ALRM", "PIPE", "XFSZ", "HUP"]
        .into_iter()
        .for_each(|name| server.signal(name));
    eventually(|| read("log").contains("reloaded"));
    server.signal("TERM");
    assert!(server.wait().success());
    assert!(read("log").contains("stopping") && read("log.1").lines().count() == 1);
}

#[test]
fn every_acknowledged_write_is_in_the_last_snapshot() {
    for flags in ["--shutdown-timeout 1ms", "--shutdown-timeout 10m"] {
        let folder = tempfile::tempdir().unwrap();
        save_entries(&folder.path().join("cache"), 200_000);
        let mut server = start_in(folder.path(), &format!("--snapshot cache {flags}"));
        let (mut client, mut late) = (server.redis(), server.redis());
        late.send("PING\r\nSET late");
        late.reply();
        client.send("INCR");
        let mut acknowledged = 0;
        while client.0.get_mut().write_all(b" n\r\nINCR").is_ok()
            && client.try_reply().starts_with(':')
        {
            acknowledged += 1;
            if acknowledged == 100 {
                server.signal("TERM");
            }
        }
        let _ = late.0.get_mut().write_all(b" 1\r\n");
        let is_late_stored = late.try_reply() == "+OK";
        assert!(server.wait().success() && (is_late_stored || flags.ends_with("1ms")));
        let server = start_in(folder.path(), "--snapshot cache");
        let mut client = server.redis();
        assert!(client.ask("GET n").parse::<u64>().unwrap() >= acknowledged);
        assert!(!is_late_stored || client.ask("GET late") == "1");
    }
}

#[test]
fn probes_answer_while_a_snapshot_loads_and_requests_for_data_wait() {
    let folder = tempfile::tempdir().unwrap();
    save_entries(&folder.path().join("cache"), 1_000_000);
    // It starts again if the load was quicker than the probe.
    eventually(|| {
        let mut server =
            Server::spawn(larder("serve --snapshot cache --log-level debug").current_dir(&folder));
        server.banner = server.await_line("listening on");
        let (mut read, mut client) = (server.begin("GET /api/v1/cache/999999", ""), server.redis());
        client.send("DBSIZE\r\n");
        assert_eq!(server.status("GET /livez", ""), 200);
        assert_eq!(server.status("GET /", ""), 200);
        let status = server.ask("GET /api/v1/status", "");
        let (is_ready, health) = (ping(&server), server.ask("GET /healthz", ""));
        assert_eq!((receive(&mut read).text(), &*client.reply()), ("v", ":1000000"));
        assert!(ping(&server));
        health.status != 200
            && health.expect_error(503, "loading").contains("snapshot")
            && status.expect_error(503, "loading").contains("snapshot")
            && !is_ready
    });
}

#[test]
fn probes_answer_with_every_connection_taken_and_a_crowd_waiting() {
    let server = Server::start("--max-connections 1");
    let mut held = server.redis();
    held.ask("PING");
    let crowd: Vec<_> = (0..300).map(|_| server.connect("http")).collect();
    assert!(server.status("GET /livez", "") == 200 && ping(&server));
    receive(&mut &crowd[299]).expect_error(503, "too_many_connections");
    let port = server.port("http");
    drop(server);
    assert!(complaint(&mut larder(&format!("ping --port {port}"))).contains("no answer"));
}

#[test]
fn saves_that_wait_share_one_and_a_warm_start_knows_the_files_time() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache");
    save_entries(&path, 10);
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(1_700_000_000);
    fs::File::open(&path).unwrap().set_modified(time).unwrap();
    let server = start_in(folder.path(), "--snapshot cache --threads 1");
    assert_eq!(server.metric("larder_snapshot_timestamp_seconds"), 1.7e9);
    assert_eq!(server.redis().ask("LASTSAVE"), ":1700000000");

    // A save waits for whoever has its temporary file locked.
    let obstacle = fs::File::create(folder.path().join("cache.tmp")).unwrap();
    obstacle.lock().unwrap();
    assert!(server.redis().ask("BGSAVE").starts_with('+'));
    let mut waiting = [(); 8].map(|()| server.begin("POST /api/v1/snapshot", ""));
    server.redis().ask("SET after 1");
    assert_eq!(server.metric(r#"larder_connections{protocol="http"}"#), 9.0);
    drop(obstacle);
    assert!(waiting.iter_mut().all(|stream| receive(stream).json()["entries"] == 11));
    assert_eq!(server.metric("larder_snapshot_saves_total"), 2.0);
}

#[test]
fn it_listens_on_each_address_and_by_default_on_both_loopbacks() {
    let has_ipv6 = TcpListener::bind("[::1]:0").is_ok();
    let reaches = |server: &Server, ip: &str| {
        ["http", "redis"].map(|scheme| TcpStream::connect((ip, server.port(scheme))).is_ok())
            == [true; 2]
    };
    let server = Server::start("");
    assert!(reaches(&server, "127.0.0.1") && reaches(&server, "::1") == has_ipv6);
    if cfg!(target_os = "linux") {
        for list in ["127.0.0.2,127.0.0.3,127.0.0.2", "127.0.0.2 127.0.0.3"] {
            let server = Server::start(&format!("--bind {list}"));
            assert!(reaches(&server, "127.0.0.2") && reaches(&server, "127.0.0.3"));
            assert!(server.banner.contains(" bind=127.0.0.2,127.0.0.3 "));
        }
    }
    assert!(complaint(&mut larder("serve --bind 127.0.0.1,0.0.0.0")).contains("password"));
}

#[test]
fn a_unix_socket_is_its_owners_alone_and_replaces_only_an_abandoned_one() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    let refusal = || complaint(larder("serve --unix-socket socket").current_dir(&folder));
    let server = start_in(folder.path(), "--unix-socket socket --resp-port none");
    assert!(mode() == 0o600 && refusal().contains("in use"));
    assert!(
        Client::over(UnixStream::connect(&path).unwrap()).ask("CLIENT INFO").contains("flags=U")
    );
    drop(server);

    let mut server = start_in(folder.path(), "--unix-socket socket --unix-socket-mode 660");
    assert_eq!(mode(), 0o660);
    server.signal("TERM");
    assert!(server.wait().success() && !path.exists());
    fs::write(&path, "precious").unwrap();
    assert!(refusal().contains("not a socket") && fs::read(&path).unwrap() == b"precious");
}

#[cfg(target_os = "linux")]
#[test]
fn systemd_hears_when_it_is_ready_and_when_it_stops() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(common::PATIENCE)).unwrap();
    let server = Server::from(larder("serve").env("NOTIFY_SOCKET", &path));
    let hear = || {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        message[..len].to_vec()
    };
    assert_eq!(hear(), b"READY=1");
    server.signal("TERM");
    assert_eq!(hear(), b"STOPPING=1");
}

#[cfg(target_os = "linux")]
#[test]
fn when_the_system_refuses_memory_it_evicts_and_no_command_aborts() {
    let flags = "serve --max-memory 2GiB --threads 2";
    let mut server = Server::from(&mut larder_after("ulimit -v 512000", flags));
    assert!(server.banner.contains("500MiB that ulimit allows"), "{}", server.banner);
    let mut client = server.redis();
    client.send(set("large", 70_000_000));
    assert_eq!(client.reply(), "+OK");
    for id in 0..6000 {
        client.send(set(&id.to_string(), 100_000));
        assert_eq!(client.reply(), "+OK");
        if id % 500 == 0 {
            for command in
                ["RENAME large other", "COPY other large", "SETRANGE large 70000000 x", "KEYS l*"]
            {
                assert_ne!(client.ask(command), "closed", "{command}");
            }
        }
    }
    server.await_line("the system refused memory");
    let _ = client
        .0
        .get_mut()
        .write_all(format!("MULTI\r\n{}", set("k", 10_000_000).repeat(30)).as_bytes());
    // The server closes once it has let go of what was queued.
    let _ = client.0.get_ref().shutdown(std::net::Shutdown::Write);
    let _ = std::io::copy(&mut client.0, &mut std::io::sink());
    assert!(
        server.redis().ask("FLUSHALL") == "+OK" && server.metric("larder_evictions_total") > 0.0
    );
}
