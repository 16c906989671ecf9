//! A client that sends inline commands and shows replies as text.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::Server;

pub struct Client<S = TcpStream>(pub BufReader<S>);

/// A SET of a value that is `len` long.
pub fn set(key: &str, len: usize) -> String {
    format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${len}\r\n{}\r\n", key.len(), "x".repeat(len))
}

impl Server {
    pub fn redis(&self) -> Client {
        Client::over(self.connect("redis"))
    }
}

impl<S: Read + Write> Client<S> {
    pub fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// A bulk string shows bare, an array in brackets, and the end of the stream as "closed".
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        if self.0.read_line(&mut line).unwrap() == 0 {
            return "closed".into();
        }
        match (line.as_bytes()[0], line[1..].trim_end().parse::<usize>()) {
            (b'*', Ok(len)) => {
                format!("[{}]", (0..len).map(|_| self.reply()).collect::<Vec<_>>().join(" "))
            }
            (b'$', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).unwrap();
                String::from_utf8_lossy(&bytes[..len]).into()
            }
            _ => line.trim_end().into(),
        }
    }

    /// As [`Self::reply`], where the connection may have been reset.
    pub fn try_reply(&mut self) -> String {
        if self.0.fill_buf().is_ok() { self.reply() } else { "closed".into() }
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.reply()
    }

    #[track_caller]
    pub fn expect(&mut self, exchanges: &[(&str, &str)]) {
        for (command, reply) in exchanges {
            assert_eq!(self.ask(command), *reply, "{command}");
        }
    }
}
