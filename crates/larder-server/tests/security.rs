//! Passwords, TLS and other origins.

mod common;

use std::io::Read;

use common::http::{receive, send};
use common::{Server, complaint, larder};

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
    let identity = common::tls::Identity::write(folder.path());
    let server = Server::from(larder("serve --tls-cert cert --tls-key key").current_dir(&folder));
    let secure = |scheme| identity.connect(&server, scheme);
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

#[test]
fn certificate_files_are_read_as_people_save_them_and_a_bad_one_is_explained() {
    let folder = tempfile::tempdir().unwrap();
    common::tls::Identity::write(folder.path());
    let [cert, key] =
        ["cert", "key"].map(|name| std::fs::read_to_string(folder.path().join(name)).unwrap());
    let with_file = |bytes: &[u8]| {
        std::fs::write(folder.path().join("both"), bytes).unwrap();
        let mut command = larder("serve --tls-key both");
        command.current_dir(&folder).env("LARDER_TLS_CERT", "both\r");
        command
    };
    let both = format!("\u{feff}{}{key}", cert.trim_end()).replace('\n', "\r\n  ");
    for bytes in [both.encode_utf16().flat_map(u16::to_le_bytes).collect(), both.into_bytes()] {
        assert!(Server::from(&mut with_file(&bytes)).banner.contains("https://"));
    }
    // The start of a certificate with no version field: two sequences, and then a serial number.
    let version_1 =
        "-----BEGIN CERTIFICATE-----\nMAswAwIBATAAAwIAAA==\n-----END CERTIFICATE-----\n";
    for (text, cause) in [
        (format!("{version_1}{key}"), "X.509 version 1"),
        (cert + &key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "passphrase"),
        (
            "0\u{82}".into(),
            "not PEM; DER and PKCS #12 must be converted; --tls-cert is from LARDER_TLS_CERT",
        ),
    ] {
        let line = complaint(&mut with_file(text.as_bytes()));
        assert!(line.contains(cause), "{line}");
    }
}
