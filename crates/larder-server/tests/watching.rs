//! What an operator can see: clients, slow commands, counts and the log.

mod common;

use std::io::{Read, Write};

use common::{Server, eventually};

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    let mut values = text
        .split_whitespace()
        .filter_map(|word| word.strip_prefix(name)?.strip_prefix([':', '=']));
    values.next().unwrap_or_else(|| panic!("no {name} in {text}"))
}

#[test]
fn clients_are_listed_and_can_be_killed() {
    let server = Server::start("");
    let (mut admin, mut worker) = (server.redis(), server.redis());
    worker.expect(&[
        ("CLIENT SETNAME worker", "+OK"),
        ("CLIENT SETINFO lib-name mine", "+OK"),
        ("MULTI", "+OK"),
        ("GET k", "+QUEUED"),
    ]);
    let address = worker.0.get_ref().local_addr().unwrap().to_string();
    let mut line = String::new();
    eventually(|| {
        line =
            admin.ask("CLIENT LIST").lines().find(|line| line.contains("worker")).unwrap().into();
        field(&line, "cmd") == "get"
    });
    let fields = ["addr", "flags", "multi", "lib-name", "resp"].map(|name| field(&line, name));
    assert_eq!(fields, [&*address, "x", "1", "mine", "2"]);
    let (id, own) = (field(&line, "id"), admin.ask("CLIENT INFO"));
    assert_eq!((field(&own, "cmd"), field(&own, "flags")), ("client|info", "N"));
    assert_eq!(admin.ask(&format!("CLIENT LIST ID {id} 999")).lines().count(), 1);
    admin.expect(&[
        ("CLIENT LIST TYPE pubsub", ""),
        ("CLIENT KILL 127.0.0.1:1", "-ERR No such client"),
        (&format!("CLIENT KILL ID {id} ADDR 127.0.0.1:1"), ":0"),
        (&format!("CLIENT KILL ID {id} MAXAGE 1000"), ":0"),
        (&format!("CLIENT KILL ADDR {address}"), ":1"),
        ("CLIENT KILL TYPE normal", ":0"),
    ]);
    assert_eq!(worker.reply(), "closed");
    admin.expect(&[("CLIENT KILL USER default SKIPME no", ":1"), ("PING", "closed")]);
}

#[test]
fn the_slow_log_keeps_the_latest_commands_shortened_and_without_passwords() {
    let server = Server::start("--password sesame");
    let mut client = server.redis();
    client.send("AUTH sesame\r\nCLIENT SETNAME me\r\nCONFIG SET slowlog-log-slower-than 0 slowlog-max-len 3\r\n");
    client.send(format!(
        "HELLO 2 AUTH default sesame\r\nSET k {}\r\nDEL{}\r\n",
        "v".repeat(130),
        " k".repeat(40)
    ));
    (0..6).for_each(|_| _ = client.reply());
    let log = client.ask("SLOWLOG GET -1");
    let parts =
        ["k k ... (10 more arguments)]", "vvv... (2 more bytes)]", "[HELLO (redacted)", " me]]"];
    assert!(
        parts.map(|part| log.find(part).expect(part)).is_sorted() && !log.contains("sesame"),
        "{log}"
    );
    client.expect(&[
        ("SLOWLOG LEN", ":3"),
        ("CONFIG SET slowlog-log-slower-than -1", "+OK"),
        ("SLOWLOG RESET", "+OK"),
        ("SLOWLOG GET", "[]"),
    ]);
    assert!(client.ask("CONFIG SET slowlog-max-len 5 maxmemory 1").starts_with("-ERR"));
    assert_eq!(client.ask("CONFIG GET slowlog-max-len"), "[slowlog-max-len 3]");
}

#[test]
fn info_and_metrics_count_each_command_and_only_info_is_reset() {
    let server = Server::start("--threads 3");
    let commands = "SET k v\r\nINCR k\r\nINCR\r\nMULTI\r\nINCR n\r\nEXEC\r\nGET k\r\n";
    let replies = 2 * "+OK\r\n".len()
        + "-ERR value is not an integer or out of range\r\n".len()
        + "-ERR wrong number of arguments for 'incr' command\r\n+QUEUED\r\n*1\r\n:1\r\n$1\r\nv\r\n"
            .len();
    for _ in 0..3 {
        let mut client = server.redis();
        client.send(commands);
        commands.lines().for_each(|_| _ = client.reply());
    }
    let sent = || server.metric(r#"larder_sent_bytes_total{protocol="resp"}"#);
    eventually(|| sent() == 3.0 * replies as f64);
    let mut client = server.redis();
    let info = client.ask("INFO all");
    let incr = field(&info, "cmdstat_incr");
    assert!(
        incr.starts_with("calls=6,") && incr.ends_with("rejected_calls=3,failed_calls=3"),
        "{incr}"
    );
    for (name, value) in [
        ("errorstat_ERR", "count=6".into()),
        ("total_net_input_bytes", (3 * commands.len() + 10).to_string()),
        ("total_net_output_bytes", (3 * replies).to_string()),
        ("tcp_port", server.port("redis").to_string()),
        ("rdb_changes_since_last_save", "6".into()),
        ("keyspace_hits", "3".into()),
    ] {
        assert_eq!(field(&info, name), value, "{name}");
    }
    assert_eq!(field(&info, "run_id").len(), 40);
    assert_ne!(field(&info, "run_id"), field(&Server::start("").redis().ask("INFO"), "run_id"));
    eventually(|| field(&client.ask("INFO"), "instantaneous_ops_per_sec") != "0");
    assert!(!client.ask("INFO").contains("cmdstat"));

    client.ask("CONFIG RESETSTAT");
    let info = client.ask("INFO all");
    assert!(
        !info.contains("cmdstat_incr")
            && !info.contains("errorstat_")
            && field(&info, "keyspace_hits") == "0"
    );
    assert_eq!(server.metric(r#"larder_resp_command_calls_total{command="incr"}"#), 6.0);
    assert!(server.metric(r#"larder_resp_command_seconds_total{command="incr"}"#) > 0.0);
    assert_eq!(server.metric(r#"larder_resp_error_replies_total{code="ERR"}"#), 6.0);
}

#[cfg(target_os = "linux")]
#[test]
fn resident_memory_and_processor_time_are_the_systems_figures() {
    let server = Server::start("");
    let mut client = server.redis();
    let mut read = |name| field(&client.ask("INFO"), name).parse::<f64>().unwrap();
    let before = read("used_memory_rss");
    (0..40).for_each(|id| _ = server.ask(&format!("PUT /api/v1/cache/{id}"), vec![1; 1 << 20]));
    assert!((38e6..60e6).contains(&(read("used_memory_rss") - before)));
    eventually(|| read("used_cpu_user") > 0.0 && read("used_cpu_sys") > 0.0);
}

#[test]
fn a_command_that_only_redis_has_is_counted_and_logged_once() {
    let mut server = Server::start("");
    let mut client = server.redis();
    for command in
        ["LPUSH a b", "lpush a b", "CLIENT TRACKING on", "INVENTED", "CLIENT invented", "client|id"]
    {
        assert!(client.ask(command).starts_with("-ERR unknown"));
    }
    let lines = "unsupportedstat_client|tracking:count=1\r\nunsupportedstat_lpush:count=2\r\n";
    assert_eq!(client.ask("INFO unsupportedstats"), format!("# Unsupportedstats\r\n{lines}"));
    assert_eq!(server.metric(r#"larder_resp_unsupported_total{command="lpush"}"#), 2.0);
    server.signal("KILL");
    let log = server.rest_of_log();
    assert!(
        log.lines().count() == 2 && log.contains("LPUSH") && log.contains("CLIENT TRACKING"),
        "{log}"
    );
}

#[test]
fn each_refusal_is_counted_by_its_cause_and_logged_at_a_bounded_rate() {
    let mut server = Server::start("--password sesame --max-value-size 10");
    let put =
        "PUT /api/v1/cache/k HTTP/1.1\r\nauthorization: Bearer sesame\r\nconnection: close\r\n";
    let cases = [
        ("resp", "no_password", "GET k\r\nQUIT\r\n".into()),
        ("resp", "wrong_password", "AUTH guess\r\nQUIT\r\n".into()),
        ("resp", "protocol_error", "*1\r\n\x1b\r\n".into()),
        ("resp", "too_large", "AUTH sesame\r\nSET k 12345678901\r\nQUIT\r\n".into()),
        ("http", "no_password", "GET /metrics HTTP/1.0\r\n\r\n".into()),
        (
            "http",
            "wrong_password",
            "GET /metrics HTTP/1.0\r\nauthorization: Bearer guess\r\n\r\n".into(),
        ),
        ("http", "protocol_error", "*1\r\n$4\r\nPING\r\n".into()),
        ("http", "too_large", format!("{put}content-length: 11\r\n\r\n")),
        ("http", "cross_origin", format!("{put}origin: null\r\n\r\n")),
    ];
    for (protocol, cause, bytes) in &cases {
        for _ in 0..20 {
            let mut stream = server.connect(if *protocol == "resp" { "redis" } else { "http" });
            stream.write_all(bytes.as_bytes()).unwrap();
            stream.read_to_end(&mut Vec::new()).unwrap();
        }
        let page = server.ask("GET /metrics\nauthorization: Bearer sesame", "");
        let line =
            format!("larder_incidents_total{{cause=\"{cause}\",protocol=\"{protocol}\"}} 20\n");
        assert!(page.text().contains(&line), "{line}");
    }
    server.signal("KILL");
    let log = server.rest_of_log();
    for (protocol, cause, _) in cases {
        let is_it = |line: &&str| {
            line.contains(&format!("={protocol} client=127.0.0.1:")) && line.contains(cause)
        };
        assert!((1..10).contains(&log.lines().filter(is_it).count()), "{cause}: {log}");
    }
    assert!(!log.contains("guess") && !log.contains('\x1b'));
}
