//! A server process of our own, on loopback.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};

#[derive(Clone, Copy)]
pub struct Ports {
    pub http: u16,
    pub redis: u16,
}

/// Dropping it ends the process.
pub struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Server {
    pub fn larder(binary: &Path, flags: &[impl AsRef<OsStr>]) -> Result<(Self, Ports)> {
        let mut command = Command::new(binary);
        command.env_clear().stderr(Stdio::piped());
        let child = command.args(["serve", "--port", "0", "--resp-port", "0"]).args(flags).spawn();
        let mut server = Self(child.with_context(|| format!("cannot start {binary:?}"))?);
        let log = BufReader::new(server.0.stderr.take().context("the server has no log")?);
        let mut lines = log.lines().map_while(Result::ok);
        let banner =
            lines.find(|line| line.contains(" serves ")).context("the server did not start")?;
        std::thread::spawn(move || {
            lines.filter(|line| !line.contains(" INFO ")).for_each(|line| eprintln!("{line}"));
        });
        let port = |scheme| {
            let port = banner.split(' ').find_map(|word| word.strip_prefix(scheme)?.parse().ok());
            port.with_context(|| format!("there is no port in {banner:?}"))
        };
        Ok((server, Ports { http: port("http://127.0.0.1:")?, redis: port("redis://127.0.0.1:")? }))
    }

    /// Redis or Valkey, and its port.
    pub fn redis(binary: &Path) -> Result<(Self, u16)> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let flags = ["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""];
        let child = Command::new(binary).args(flags).stdout(Stdio::null()).spawn();
        let server = Self(child.with_context(|| format!("cannot start {binary:?}"))?);
        for _ in 0..1000 {
            if TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok() {
                return Ok((server, port));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("{binary:?} did not start")
    }

    /// Of all its threads, so far.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let mut nanos = 0.0;
        for thread in Path::new(&format!("/proc/{}/task", self.0.id())).read_dir()? {
            let counts = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += counts.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanos / 1e9)
    }
}
