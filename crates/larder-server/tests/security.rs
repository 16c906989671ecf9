//! Passwords, TLS and other origins.

mod common;

use std::io::Read;

use common::http::{receive, send};
use common::{Server, complaint, larder};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

#[test]
fn a_password_guards_every_route_but_the_health_check() {
    let mut server =
        Server::from(larder("serve --log-level trace").env("LARDER_PASSWORD", "sesame"));
    let routes = [
        "GET /api/v1/cache/k",
        "PUT /api/v1/cache/k",
        "POST /api/v1/cache/clear",
        "POST /cache",
        "GET /metrics",
        "GET /api/v1/stats",
        "GET /openapi.json",
        "GET /other",
    ];
    for route in routes {
        for wrong in
            ["", "Bearer", "Bearer sesam", "Bearer sesamesesame", "Bearer Sesame", "Basic sesame"]
        {
            let reply = server.ask(&format!("{route}\nauthorization: {wrong}"), "");
            reply.expect_error(401, "unauthorized");
            assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
        }
        assert_ne!(server.status(&format!("{route}\nauthorization: bearer  sesame"), ""), 401);
    }
    assert_eq!(server.status("GET /healthz", ""), 200);
    server.signal("KILL");
    assert!(!(server.rest_of_log() + &server.banner).contains("sesame"));
}

#[test]
fn a_password_file_is_read_as_editors_write_it() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("password");
    let with_file = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        let mut command = larder("serve --password-file");
        command.arg(&file);
        command
    };
    for bytes in [&b"a b\n"[..], b"\xef\xbb\xbfa b\r\n", b"\xff\xfea\0 \0b\0\r\0\n\0"] {
        let server = Server::from(&mut with_file(bytes));
        assert_eq!(server.status("GET /api/v1/stats\nauthorization: Bearer a b", ""), 200);
    }
    assert!(complaint(&mut with_file(b"\n")).contains("empty"));
    assert!(complaint(&mut with_file(b"one\ntwo\n")).contains("line break"));
}

#[test]
fn an_open_address_needs_a_password_or_an_opt_out() {
    assert!(complaint(&mut larder("serve --bind 0.0.0.0")).contains("--allow-no-password"));
    // With either, the start gets as far as its next check, before anything listens.
    for consent in ["--allow-no-password", "--password p"] {
        let mut command =
            larder(&format!("serve --bind 0.0.0.0 {consent} --tls-cert none --tls-key none"));
        assert!(complaint(&mut command).contains("cannot read certificates"));
    }
}

#[test]
fn a_page_from_another_origin_can_change_nothing() {
    let server = Server::start("");
    server.ask("PUT /api/v1/cache/k", "1");
    let pages = [
        "origin: https://site.example",
        "origin: null",
        "origin: http://127.0.0.1:1",
        "origin: http://site.example\nhost: site.example",
        "sec-fetch-site: cross-site",
    ];
    for page in pages {
        for request in
            ["POST /api/v1/cache/clear", "POST /cache/k", "PUT /api/v1/cache/k", "DELETE /cache/k"]
        {
            server.ask(&format!("{request}\n{page}"), "2").expect_error(403, "cross_origin");
        }
    }
    assert_eq!(server.ask("GET /cache/k", "").text(), "1");
    assert_eq!(server.status("POST /cache/k\norigin: http://127.0.0.1", "2"), 201);
}

#[test]
fn with_a_certificate_it_speaks_only_tls() {
    let folder = tempfile::tempdir().unwrap();
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    std::fs::write(folder.path().join("cert"), made.cert.pem()).unwrap();
    std::fs::write(folder.path().join("key"), made.signing_key.serialize_pem()).unwrap();
    let server = Server::from(larder("serve --tls-cert cert --tls-key key").current_dir(&folder));

    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = std::sync::Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let secure = |scheme| {
        let session = ClientConnection::new(config.clone(), "localhost".try_into().unwrap());
        StreamOwned::new(session.unwrap(), server.connect(scheme))
    };
    let (mut stream, value) = (secure("https"), vec![7; 1 << 20]);
    send(&mut stream, "PUT /api/v1/cache/k", &value);
    assert_eq!(receive(&mut stream).status, 201);
    send(&mut stream, "GET /api/v1/cache/k", b"");
    assert!(receive(&mut stream).body == value);

    assert_eq!(common::resp::Client::over(secure("rediss")).ask("STRLEN k"), ":1048576");

    let mut answer = Vec::new();
    let _ = server.begin("GET /healthz", "").read_to_end(&mut answer);
    assert!(!answer.starts_with(b"HTTP"));
    let mut swapped = larder("serve --tls-cert cert --tls-key cert");
    assert!(complaint(swapped.current_dir(&folder)).contains("private key"));
}
