//! A client that sends exactly the bytes that it is given.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::Server;

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| &*header.1)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.header("content-type"), Some("application/json"));
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Checks that it is an error of the one shape, and returns the message.
    #[track_caller]
    pub fn expect_error(&self, status: u16, code: &str) -> String {
        let error = &self.json()["error"];
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{error}");
        error["message"].as_str().unwrap().to_owned()
    }
}

/// `request` is a method and a target, and then any headers, each after a newline.
pub fn send(stream: &mut impl Write, request: &str, body: &[u8]) {
    let mut lines = request.lines();
    let mut head = format!("{} HTTP/1.1\r\n", lines.next().unwrap());
    lines.for_each(|line| head += &format!("{line}\r\n"));
    if !request.contains("host:") {
        head += "host: 127.0.0.1\r\n";
    }
    if !request.contains("content-length:") && !request.contains("transfer-encoding:") {
        head += &format!("content-length: {}\r\n", body.len());
    }
    stream.write_all(&[head.as_bytes(), b"\r\n", body].concat()).unwrap();
}

/// Reads a reply's status line and headers, and no more.
pub fn receive_head(stream: &mut impl Read) -> Reply {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut parsed = httparse::Response::new(&mut headers);
    parsed.parse(&head).unwrap();
    let headers =
        parsed.headers.iter().map(|h| (h.name.into(), String::from_utf8_lossy(h.value).into()));
    Reply { status: parsed.code.unwrap(), headers: headers.collect(), body: Vec::new() }
}

pub fn receive(stream: &mut impl Read) -> Reply {
    let mut reply = receive_head(stream);
    reply.body.resize(reply.header("content-length").map_or(0, |len| len.parse().unwrap()), 0);
    stream.read_exact(&mut reply.body).unwrap();
    reply
}

impl Server {
    /// Sends a request on a new connection, and leaves the reply unread.
    pub fn begin(&self, request: &str, body: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = self.connect("http");
        send(&mut stream, request, body.as_ref());
        stream
    }

    pub fn ask(&self, request: &str, body: impl AsRef<[u8]>) -> Reply {
        let mut stream = self.begin(request, body);
        if request.starts_with("HEAD") { receive_head(&mut stream) } else { receive(&mut stream) }
    }

    pub fn status(&self, request: &str, body: impl AsRef<[u8]>) -> u16 {
        self.ask(request, body).status
    }

    pub fn incidents(&self, protocol: &str, cause: &str) -> f64 {
        self.metric(&format!(r#"larder_incidents_total{{cause="{cause}",protocol="{protocol}"}}"#))
    }

    pub fn metric(&self, name: &str) -> f64 {
        let reply = self.ask("GET /metrics", "");
        let value =
            reply.text().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.map_or(0.0, |value| value.parse().unwrap())
    }
}
