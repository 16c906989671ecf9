//! The real binary on a free port.
#![allow(dead_code, reason = "each test file uses a part")]

pub mod http;
pub mod resp;
pub mod tls;

use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::time::Duration;

/// Only there to end a hung test.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn larder(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_larder"));
    command.args(arguments.split_whitespace());
    prepared(command)
}

/// As [`larder`], after a shell command such as `ulimit`.
pub fn larder_after(prelude: &str, arguments: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{prelude}\nexec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_larder")]);
    command.args(arguments.split_whitespace());
    prepared(command)
}

fn prepared(mut command: Command) -> Command {
    command.env_clear().env("LARDER_PORT", "0").env("LARDER_RESP_PORT", "0");
    command
}

/// Runs a command that must not start, and returns its one line of complaint.
pub fn complaint(command: &mut Command) -> String {
    let mut server = Server::spawn(command);
    let line = server.line();
    assert!(line.starts_with("larder: "), "{line}");
    assert!(!server.wait().success());
    assert_eq!(server.rest_of_log(), "");
    line
}

pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never came true");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub struct Server {
    child: Child,
    log: BufReader<ChildStderr>,
    /// The log up to and including the line that says what is in force.
    pub banner: String,
}

impl Server {
    pub fn start(flags: &str) -> Self {
        Self::from(&mut larder(&format!("serve --max-memory 64MiB {flags}")))
    }

    pub fn from(command: &mut Command) -> Self {
        let mut server = Self::spawn(command);
        while !server.banner.contains(" serves ") {
            let line = server.line();
            assert!(!line.is_empty(), "it did not start: {}", server.banner);
            server.banner += &line;
        }
        server
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        Self { child, log, banner: String::new() }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.log.read_line(&mut line).unwrap();
        line
    }

    /// Skips lines until one has `text`.
    pub fn await_line(&mut self, text: &str) -> String {
        let mut lines = std::iter::repeat_with(|| self.line()).take_while(|line| !line.is_empty());
        lines.find(|line| line.contains(text)).expect(text)
    }

    pub fn rest_of_log(&mut self) -> String {
        let mut text = String::new();
        self.log.read_to_string(&mut text).unwrap();
        text
    }

    /// Connects to the port whose scheme starts with `scheme`.
    pub fn connect(&self, scheme: &str) -> TcpStream {
        let stream = TcpStream::connect(("127.0.0.1", self.port(scheme))).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    pub fn port(&self, scheme: &str) -> u16 {
        let url =
            self.banner.split(' ').find(|word| word.starts_with(scheme) && word.contains("://"));
        url.unwrap().rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
