//! JSON goes out as it came in, however it was wrapped.

mod common;

use common::Server;

const ENTRY: &str = r#"{"b": [1.10, 1e400, 12345678901234567890123], "a": "é😀\u00e9", "a": null}"#;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn bodies_as_people_send_them_all_store_the_same_text() {
    let server = Server::start("");
    let texts = [
        ("/cache", format!(r#"{{"id":7,"entry":{ENTRY}}}"#)),
        (
            "/cache",
            format!(
                "{{\r\n \"extra\": {{\"id\": 1}},\r\n \"entry\": {ENTRY} ,\r\n \"id\": \"\\u0037\"\r\n}}\r\n"
            ),
        ),
        ("/cache/7", format!(" {ENTRY}\r\n")),
    ];
    for (path, text) in texts {
        let marked = format!("\u{feff}{text}");
        for text in [text, marked] {
            for body in
                [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()]
            {
                let request =
                    format!("POST {path}\ncontent-type: application/x-www-form-urlencoded");
                assert_eq!(server.status(&request, body), 201);
                let reply = server.ask("GET /cache/7", "");
                assert_eq!(
                    (reply.text(), reply.header("content-type")),
                    (ENTRY, Some("application/json"))
                );
                assert_eq!(server.status("DELETE /cache/7", ""), 200);
            }
        }
    }
    server.ask("POST /cache/7\ncontent-type: application/json; charset=ISO-8859-1", b"\"\xe9\"");
    assert_eq!(server.ask("GET /cache/7", "").text(), "\"é\"");
}

#[test]
fn any_json_is_an_entry_and_any_integer_or_text_an_id() {
    let server = Server::start("");
    let huge = "123456789012345678901234567890";
    let cases = [
        ("-5", "-5", "null"),
        (huge, huge, "\"\""),
        (r#""a/b c""#, "a%2Fb%20c", "0"),
        (r#""clear""#, "clear", "[]"),
    ];
    for (id, path, entry) in cases {
        assert_eq!(server.status("POST /cache", format!(r#"{{"id":{id},"entry":{entry}}}"#)), 201);
        assert_eq!(server.ask(&format!("GET /cache/{path}"), "").text(), entry);
    }
}

#[test]
fn both_kinds_of_route_share_their_keys() {
    let server = Server::start("");
    server.ask("POST /cache/k", "[1]");
    assert_eq!(server.ask("GET /api/v1/cache/k", "").text(), "[1]");
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    for (value, is_json) in
        [("{}", true), (&deep, true), ("{} x", false), ("", false), ("<html>", false)]
    {
        server.ask("PUT /api/v1/cache/k", value);
        let reply = server.ask("GET /cache/k", "");
        assert_eq!(
            (reply.text(), reply.header("content-type") == Some("application/json")),
            (value, is_json)
        );
    }
}

#[test]
fn what_is_ambiguous_or_broken_names_its_cause_and_changes_nothing() {
    let server = Server::start("--max-json-depth 3");
    assert_eq!(server.status("POST /cache", r#"{"id":1,"entry":[[["[[[\"["]]]}"#), 201);
    let long = format!(r#"{{"id":"{}","entry":1}}"#, "k".repeat(65_536));
    let cases: [(&[u8], _, _); 18] = [
        (b"", "bad_json", "empty"),
        (br#"{"id":1,"entry":"#, "bad_json", "EOF"),
        (br#"{"id":1,"entry":1}{"id":1,"entry":2}"#, "bad_json", "trailing"),
        (br#"{"id":1,"entry":NaN}"#, "bad_json", "column 17"),
        (b"'{id:1,entry:2}'", "bad_json", "quotes"),
        (b"[1,2]", "bad_envelope", "object"),
        (br#"{"id":1}"#, "bad_envelope", "missing field `entry`"),
        (br#"{"entry":1}"#, "bad_envelope", "missing field `id`"),
        (br#"{"id":1,"id":2,"entry":1}"#, "bad_envelope", "duplicate field `id`"),
        (br#"{"id":1,"entry":1,"entry":2}"#, "bad_envelope", "duplicate field `entry`"),
        (br#"{"id":1.0,"entry":1}"#, "bad_id", "integer"),
        (br#"{"id":null,"entry":1}"#, "bad_id", "string"),
        (br#"{"id":"","entry":1}"#, "bad_id", "empty"),
        (br#"{"id":"\ud800","entry":1}"#, "bad_id", "text"),
        (long.as_bytes(), "key_too_long", "65535"),
        (br#"{"id":1,"entry":[[[[]]]]}"#, "json_too_deep", "3"),
        (b"{\"id\":1,\"entry\":\"\xe9\"}", "bad_encoding", "UTF-8 at byte 17"),
        (b"\xff\xfe{\0}", "bad_encoding", "odd"),
    ];
    for (body, code, cause) in cases {
        let message = server.ask("POST /cache", body).expect_error(400, code);
        assert!(message.contains(cause), "{message}");
    }
    server.ask("POST /cache/1", "1 2").expect_error(400, "bad_json");
    server.ask("POST /cache/1\ncontent-encoding: gzip", "1").expect_error(415, "bad_encoding");
    assert_eq!(server.ask("GET /api/v1/stats", "").json()["writes"], 1);
}
