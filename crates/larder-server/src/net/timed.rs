//! Time limits for idle and slow clients, whatever the protocol.
//!
//! An exchange begins with the first byte of a request and ends when a reply has been flushed. Only
//! waiting can time out, and the one timer is moved only when it fires, not for each request.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

use crate::cli::Limits;

/// Longer limits are as good as none, and could overflow an `Instant`.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

pub struct Timed<S> {
    stream: S,
    idle_limit: Duration,
    exchange_limit: Duration,
    in_exchange: bool,
    has_written: bool,
    /// When the exchange, or the silence, first had to wait. Most exchanges never do.
    since: Option<Instant>,
    timer: Pin<Box<Sleep>>,
}

impl<S: Unpin> Timed<S> {
    pub fn new(stream: S, limits: &Limits) -> Self {
        Self {
            stream,
            idle_limit: limits.idle_timeout.0.unwrap_or(LONGEST).min(LONGEST),
            exchange_limit: limits.request_timeout.min(LONGEST),
            in_exchange: false,
            has_written: false,
            since: None,
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
        }
    }

    fn limited<T>(
        &mut self,
        context: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        while poll.is_pending() {
            let since = *self.since.get_or_insert_with(Instant::now);
            ready!(self.timer.as_mut().poll(context));
            let limit = if self.in_exchange { self.exchange_limit } else { self.idle_limit };
            let (now, deadline) = (Instant::now(), since + limit);
            if now >= deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            // No exchange or silence that begins after now can end before this.
            self.timer.as_mut().reset(deadline.min(now + self.idle_limit.min(self.exchange_limit)));
        }
        poll
    }

    fn begin_exchange(&mut self) {
        if !self.in_exchange {
            (self.in_exchange, self.since) = (true, None);
        }
    }

    pub fn end_exchange(&mut self) {
        if self.in_exchange {
            (self.in_exchange, self.since) = (false, None);
        }
    }

    fn writing(&mut self) -> Pin<&mut S> {
        self.begin_exchange();
        self.has_written = true;
        Pin::new(&mut self.stream)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Timed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        if poll.is_ready() {
            self.begin_exchange();
        }
        self.limited(context, poll)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Timed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = self.writing().poll_write(context, bytes);
        self.limited(context, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // A copy of a small reply costs less than the system's longer path for several slices.
        let mut joined = io::Cursor::new([0; 1024]);
        let poll = if slices.iter().try_for_each(|slice| joined.write_all(slice)).is_ok() {
            self.writing().poll_write(context, &joined.get_ref()[..joined.position() as usize])
        } else {
            self.writing().poll_write_vectored(context, slices)
        };
        self.limited(context, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(context);
        if poll.is_ready() && std::mem::take(&mut self.has_written) {
            self.end_exchange();
        }
        self.limited(context, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(context);
        self.limited(context, poll)
    }
}
