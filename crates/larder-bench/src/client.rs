//! A connection to a server on loopback, lean enough that one core can outpace the server.

use std::io::Write;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Client {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl Client {
    pub async fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await;
        let stream = stream.with_context(|| format!("no server on port {port}"))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, buffer: Vec::with_capacity(4096) })
    }

    /// `line` is a method and a path. Returns the status and the body.
    pub async fn http(&mut self, line: &str, body: &[u8]) -> Result<(u16, &[u8])> {
        self.write_http(line, body)?;
        self.send().await?;
        loop {
            self.read_more().await?;
            let mut headers = [httparse::EMPTY_HEADER; 16];
            let mut reply = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(start) = reply.parse(&self.buffer)? else { continue };
            let length = reply
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case("content-length"));
            let length: usize =
                str::from_utf8(length.context("a reply has no length")?.value)?.parse()?;
            if self.buffer.len() - start >= length {
                let status = reply.code.unwrap_or_default();
                return Ok((status, &self.buffer[start..]));
            }
        }
    }

    /// For commands whose reply is not an array. Returns it without its framing, or `None` for nil.
    pub async fn redis(&mut self, words: &[&[u8]]) -> Result<Option<&[u8]>> {
        self.write_redis(words)?;
        self.send().await?;
        let end = loop {
            self.read_more().await?;
            if let Some(end) = self.buffer.iter().position(|&byte| byte == b'\n') {
                break end + 1;
            }
        };
        let line = str::from_utf8(&self.buffer[..end])?.trim_end();
        let len: usize = match line.split_at_checked(1) {
            Some(("+" | ":", _)) => return Ok(Some(&self.buffer[1..end - 2])),
            Some(("$", "-1")) => return Ok(None),
            Some(("$", len)) => len.parse()?,
            _ => bail!("the server replied {line:?}"),
        };
        while self.buffer.len() < end + len + 2 {
            self.read_more().await?;
        }
        Ok(Some(&self.buffer[end..end + len]))
    }

    /// The values of these gauges on the page of metrics.
    pub async fn gauges<const N: usize>(&mut self, names: [&str; N]) -> Result<[f64; N]> {
        let text = str::from_utf8(self.http("GET /metrics", b"").await?.1)?;
        let mut values = [0.0; N];
        for (value, name) in values.iter_mut().zip(names) {
            let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            *value = line.with_context(|| format!("there is no metric {name}"))?.parse()?;
        }
        Ok(values)
    }

    pub fn write_http(&mut self, line: &str, body: &[u8]) -> Result<()> {
        self.buffer.clear();
        let len = body.len();
        write!(self.buffer, "{line} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len}\r\n\r\n")?;
        self.buffer.extend_from_slice(body);
        Ok(())
    }

    pub fn write_redis(&mut self, words: &[&[u8]]) -> Result<()> {
        self.buffer.clear();
        write!(self.buffer, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.buffer, "${}\r\n", word.len())?;
            self.buffer.extend_from_slice(word);
            self.buffer.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    /// Sends what has been written but for its last `held` bytes, and hangs up.
    pub async fn abandon(mut self, held: usize) -> Result<()> {
        self.buffer.truncate(self.buffer.len().saturating_sub(held));
        self.send().await
    }

    async fn send(&mut self) -> Result<()> {
        self.stream.write_all(&self.buffer).await?;
        self.buffer.clear();
        Ok(())
    }

    async fn read_more(&mut self) -> Result<()> {
        let len = self.stream.read_buf(&mut self.buffer).await?;
        ensure!(len > 0, "the server closed the connection");
        Ok(())
    }
}
