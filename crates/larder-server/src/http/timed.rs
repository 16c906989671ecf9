//! A link as hyper's stream. Hyper does not say what it waits for, so this works out the deadline's
//! state from its reads and writes, and from whether a request is being answered.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Link;
use crate::net::deadline::State;

/// What the code that answers requests tells the stream.
#[derive(Default)]
pub struct Answering {
    /// A request's head has arrived, and its reply is not ready.
    pub is_busy: AtomicBool,
    /// The server has kept the request waiting, which is not the client's time.
    pub has_waited: AtomicBool,
}

pub struct Timed<'a> {
    pub link: &'a mut Link,
    answering: &'a Answering,
    /// The state that first ran out of time. A 408 may still be sent after it.
    pub expired: Option<State>,
}

impl<'a> Timed<'a> {
    pub fn new(link: &'a mut Link, answering: &'a Answering) -> Self {
        link.deadline.enter(State::Idle);
        Self { link, answering, expired: None }
    }

    fn limited<T>(
        &mut self,
        context: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            return poll;
        }
        let deadline = &mut self.link.deadline;
        if self.answering.has_waited.swap(false, Relaxed) {
            deadline.progress(State::Receiving);
        }
        if self.answering.is_busy.load(Relaxed) && deadline.state() != State::Replying {
            deadline.enter(State::Receiving);
        }
        ready!(deadline.poll_expired(context));
        self.expired.get_or_insert(deadline.state());
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Timed<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = self.link.poll_read(context, buffer);
        if poll.is_ready() && self.link.deadline.state() != State::Replying {
            self.link.deadline.enter(State::Receiving);
        }
        self.limited(context, poll).map_ok(drop)
    }
}

impl AsyncWrite for Timed<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // An interim reply is part of receiving the request.
        if !slices.first().is_some_and(|first| first.starts_with(b"HTTP/1.1 100 ")) {
            self.link.deadline.enter(State::Replying);
        }
        // A copy of a small reply costs less than the system's longer path for several slices.
        let mut joined = io::Cursor::new([0; 1024]);
        let poll = if slices.iter().try_for_each(|slice| joined.write_all(slice)).is_ok() {
            let joined = &joined.get_ref()[..joined.position() as usize];
            self.link.poll_write(context, &[IoSlice::new(joined)])
        } else {
            self.link.poll_write(context, slices)
        };
        self.limited(context, poll)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = self.link.poll_flush(context);
        if poll.is_ready() && self.link.deadline.state() == State::Replying {
            self.link.deadline.enter(State::MaybeIdle);
            // A read that is pending has its timer set for the earlier state.
            let _ = self.link.deadline.poll_expired(context);
        }
        self.limited(context, poll)
    }

    /// The link is closed by its owner, who may first give it to hyper again.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
