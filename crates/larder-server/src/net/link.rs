//! One client's connection, as a protocol sees it.

use std::fmt::{self, Display};
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_util::sync::CancellationToken;

use super::deadline::{Deadline, State};
use crate::stats::{Cause, Counter, Protocol, Stats};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

#[derive(Clone)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

/// As Redis shows it.
impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}

#[derive(Clone)]
pub struct Peer {
    pub remote: Address,
    pub local: Address,
    pub descriptor: i64,
}

pub struct Link {
    pub(super) stream: Box<dyn Stream>,
    pub(super) protocol: Protocol,
    pub(super) stats: Arc<Stats>,
    pub(super) is_cut: Arc<AtomicBool>,
    pub peer: Peer,
    pub deadline: Deadline,
    /// False if it is over the limit on connections, and is only to be told so.
    pub is_admitted: bool,
    /// Asks it to finish the requests that have begun, and end.
    pub stopping: CancellationToken,
}

impl Link {
    /// Whether the server has given up on its connections. No request may then begin.
    #[inline]
    pub fn is_cut(&self) -> bool {
        self.is_cut.load(SeqCst)
    }

    pub fn report(&self, cause: Cause, what: impl Display) {
        self.stats.report(self.protocol, cause, &self.peer.remote, what);
    }

    /// Reports that the time for `state` ran out.
    pub fn report_timeout(&self, state: State) {
        let (cause, what, flag) = match state {
            State::Idle => (Cause::IdleTimeout, "sent nothing", "idle"),
            State::Replying => (Cause::ReplyTimeout, "did not read a reply", "request"),
            _ => (Cause::RequestTimeout, "did not finish a request", "request"),
        };
        let limit = self.deadline.limit(state);
        self.report(
            cause,
            format_args!("closed a client that {what} in {limit:?} (--{flag}-timeout)"),
        );
    }

    pub fn report_error(&self, error: impl Display) {
        if !self.is_cut() {
            self.report(Cause::ConnectionError, format_args!("a connection failed: {error}"));
        }
    }

    /// Zero bytes are the end of the input. Many TLS clients end it without TLS's own notice.
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        let before = buffer.filled().len();
        match ready!(Pin::new(&mut *self.stream).poll_read(context, buffer)) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error).into(),
            _ => {}
        }
        let count = buffer.filled().len() - before;
        self.stats.add(Counter::BytesIn(self.protocol), count as u64);
        Poll::Ready(Ok(count))
    }

    /// A request that ran after the connections were cut may be missing from the last snapshot, so
    /// its reply is never sent.
    pub fn poll_write(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.is_cut() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let stream = Pin::new(&mut *self.stream);
        let count = ready!(match slices {
            [only] => stream.poll_write(context, only),
            _ => stream.poll_write_vectored(context, slices),
        })?;
        self.stats.add(Counter::BytesOut(self.protocol), count as u64);
        Poll::Ready(Ok(count))
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    /// Sends the one reply of a connection that is not admitted.
    pub async fn turn_away(&mut self, reply: &[u8]) {
        self.deadline.within(State::Closing, self.stream.write_all(reply)).await;
    }

    /// To close with input unread would reset the connection, and could cost the client its reply.
    /// That reply may be what tells it why its upload was not read.
    pub(super) async fn close(mut self) {
        let mut linger = std::pin::pin!(async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        });
        let closing = self.deadline.within(State::Closing, &mut linger);
        if self.stopping.run_until_cancelled(closing).await.is_none() {
            self.deadline.within(State::Stopping, linger).await;
        }
    }
}
