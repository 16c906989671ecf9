//! Starting and stopping the real binary.

mod common;

use std::io::Write;
use std::net::TcpStream;

use common::http::{receive, receive_head};
use common::{Server, complaint, eventually, larder};

#[track_caller]
fn assert_in_force(server: &Server, settings: &str) {
    for setting in settings.split(' ') {
        assert!(
            server.banner.split_whitespace().any(|word| word == setting),
            "{setting}: {}",
            server.banner
        );
    }
}

#[test]
fn flags_come_before_variables_and_one_line_says_what_is_in_force() {
    let mut command = larder("serve --max-memory 1GiB");
    let mut server =
        Server::from(command.env("LARDER_MAX_MEMORY", "2GiB").env("LARDER_TTL", "None\r"));
    assert_in_force(&server, "max-memory=1GiB ttl=none max-value-size=256MiB password=none");
    assert!(server.banner.contains("http://127.0.0.1:") && server.banner.lines().count() == 1);
    server.ask("PUT /api/v1/cache/k", "v");
    assert_eq!(server.ask("GET /api/v1/cache/k", "").header("larder-ttl-ms"), None);
    server.signal("KILL");
    assert_eq!(server.rest_of_log(), "");
}

#[test]
fn bigcaches_command_lines_start_it() {
    let lines = [
        ("", "ttl=600s"),
        (
            "-port 0 -max 8192 -lifetime 10m0s -shards 1024 -maxInWindow 600000 -maxShardEntrySize 500 -v",
            "max-memory=8GiB ttl=600s shards=1024",
        ),
        ("-port=0 --max=0 -lifetime=1h30m -v=false -logfile=", "max-memory=none ttl=5400s"),
        (
            "-max 1 -shards 1048576 -maxInWindow 9000000000 -lifetime 0s",
            "max-memory=1MiB shards=4 ttl=none",
        ),
    ];
    for (line, settings) in lines {
        let server = Server::from(larder(line).env_remove("LARDER_RESP_PORT"));
        assert!(!server.banner.contains("redis://"));
        assert_in_force(&server, settings);
        assert_eq!(server.status("PUT /api/v1/cache/k", "v"), 201);
    }
    for flag in ["-version", "--version", "-V"] {
        let output = larder(flag).output().unwrap();
        assert_eq!(output.stdout, concat!("larder ", env!("CARGO_PKG_VERSION"), "\n").as_bytes());
    }
}

#[test]
fn the_log_can_go_to_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("log");
    std::fs::write(&file, "earlier\n").unwrap();
    let _server = Server::spawn(larder("-logfile").arg(&file));
    let log = || std::fs::read_to_string(&file).unwrap();
    eventually(|| log().contains(" serves http://"));
    assert!(log().starts_with("earlier\n"));
}

#[test]
fn a_bad_value_or_a_taken_port_gives_one_clear_line() {
    let server = Server::start("");
    let taken = format!("serve --port {}", server.port("http"));
    let cases = [
        (&*taken, "in use"),
        ("serve --max-memory 512", "1MiB"),
        ("serve --max-memory lots", "--max-memory"),
        ("serve --ttl 0", "or none"),
        ("serve --port 70000", "--port"),
        ("serve --bind 127.0.0.1:80", "no port"),
        ("serve --shards 0", "shards"),
        ("serve --tls-cert c", "--tls-key"),
        ("serve --prot 1", "--port"),
        ("serve --log-file /no/such/folder/log", "log file"),
        ("-max -1", "'-max'"),
        ("-max", "needs a value"),
        ("--max-memory 1GiB", "larder serve"),
    ];
    for (arguments, cause) in cases {
        let line = complaint(&mut larder(arguments));
        assert!(line.contains(cause), "{line}");
    }
    assert!(!complaint(larder("-max").arg("1\n\x1b[2J")).contains('\x1b'));
}

#[cfg(unix)]
#[test]
fn a_signal_lets_the_request_in_flight_finish() {
    for signal in ["TERM", "INT"] {
        let mut server = Server::start("--shutdown-timeout 10m");
        let mut idle = server.begin("GET /healthz", "");
        receive(&mut idle);
        let _silent = server.connect("http");
        let mut upload =
            server.begin("PUT /api/v1/cache/k\ncontent-length: 1\nexpect: 100-continue", "");
        assert_eq!(receive_head(&mut upload).status, 100);
        server.signal(signal);
        eventually(|| TcpStream::connect(("127.0.0.1", server.port("http"))).is_err());
        upload.write_all(b"v").unwrap();
        assert_eq!(receive(&mut upload).status, 201);
        assert!(server.wait().success());
    }
}

#[cfg(unix)]
#[test]
fn a_request_that_never_finishes_delays_the_stop_only_until_the_deadline() {
    let mut server = Server::start("--shutdown-timeout 100ms --request-timeout 10m");
    let mut upload =
        server.begin("PUT /api/v1/cache/k\ncontent-length: 1\nexpect: 100-continue", "");
    assert_eq!(receive_head(&mut upload).status, 100);
    server.signal("TERM");
    assert!(server.wait().success());
    assert!(server.rest_of_log().contains("did not finish"));
}

#[test]
fn variables_are_read_as_people_save_them() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("password"), "from-file").unwrap();
    let mut command = larder("serve --password-file password");
    command.current_dir(&folder).envs([
        ("\u{feff}LARDER_MAX_MEMORY", "\"32 MiB\"\r"),
        ("LARDER_SNAPSHOT", "cache\r"),
        ("LARDER_PASSWORD", "from-variable"),
        ("LARDER_ALLOW_NO_PASSWORD", "False\r"),
        ("LARDER_SHARDS", ""),
        ("LARDER_TLS_CERT", "\r"),
        ("LARDER_MAXMEMORY", "secret"),
        ("LARDER_SERVICE_HOST", "127.0.0.1"),
        ("LARDER_PORT_9090_TCP_PORT", "9090"),
    ]);
    let server = Server::from(&mut command);
    assert_in_force(&server, "max-memory=32MiB");
    assert!(server.banner.contains(
        "LARDER_MAXMEMORY is not a setting, and is ignored; did you mean LARDER_MAX_MEMORY?"
    ));
    assert!(server.banner.matches("WARN").count() == 1 && !server.banner.contains("secret"));
    server.redis().expect(&[("AUTH from-file", "+OK"), ("SAVE", "+OK")]);
    assert!(folder.path().join("cache").exists());
}

#[test]
fn the_address_that_kubernetes_puts_in_a_port_variable_is_ignored() {
    let server = Server::from(larder("").env("LARDER_RESP_PORT", "tcp://127.0.0.1:7788"));
    assert!(server.banner.contains("WARN LARDER_RESP_PORT=tcp://127.0.0.1:7788 is ignored"));
    assert!(!server.banner.contains("redis://"));
}

#[test]
fn an_error_says_which_variable_its_value_came_from() {
    for (name, value, cause) in [
        ("LARDER_PORT", "http", "invalid value 'http'"),
        ("LARDER_BIND", "0.0.0.0", "set a password"),
        ("LARDER_SNAPSHOT", "/no/such/folder/cache", "cannot write"),
        ("LARDER_PASSWORD_FILE", "/no/such/file", "password file"),
        ("LARDER_SNAPSHOT_EVERY", "1m", "needs --snapshot"),
    ] {
        let line = complaint(larder("serve").env(name, value));
        assert!(line.contains(cause) && line.contains(&format!("is from {name}\n")), "{line}");
    }
    let help = larder("serve --help").env("LARDER_PASSWORD", "sesame").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    assert!(help.contains("LARDER_UNIX_SOCKET_MODE") && !help.contains("sesame"));
}
