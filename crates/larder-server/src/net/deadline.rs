//! What a connection is waiting for, and how long it may wait. Every time limit on a client is here.
//!
//! Only waiting can time out. The clock starts when the connection first has to wait in a state, and
//! starts again when the state changes or the client makes the progress that the state asks for.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// Longer limits are as good as none, and could overflow an `Instant`.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);
/// For clients that the server is about to give up on.
pub const BRIEF: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub idle: Option<Duration>,
    pub request: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// For TLS to be set up.
    Handshake,
    /// For a request's first byte.
    Idle,
    /// As `Idle`, or for the rest of a request: hyper does not say if it holds the start of one.
    MaybeIdle,
    /// For the rest of one request.
    Receiving,
    /// For the client to read the oldest reply.
    Replying,
    /// For the client to read anything at all, with no room left for the requests that it sends.
    Stalled,
    /// For the client to close its side.
    Closing,
    /// As `Closing`, while the server stops.
    Stopping,
}

pub struct Deadline {
    timeouts: Timeouts,
    state: State,
    /// Most requests never wait, and so never read the clock.
    since: Option<Instant>,
    /// Never later than the deadline. It is moved on only when it fires, not for each request.
    timer: Pin<Box<Sleep>>,
}

impl Deadline {
    pub fn new(timeouts: Timeouts) -> Self {
        let timer = Box::pin(tokio::time::sleep(LONGEST));
        Self { timeouts, state: State::Idle, since: None, timer }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn limit(&self, state: State) -> Duration {
        let (idle, request) = (self.timeouts.idle.unwrap_or(LONGEST), self.timeouts.request);
        let limit = match state {
            State::Idle => idle,
            State::MaybeIdle => idle.min(request),
            State::Handshake | State::Receiving | State::Replying => request,
            State::Stalled => BRIEF.min(request),
            State::Closing => BRIEF,
            State::Stopping => Duration::from_millis(50),
        };
        limit.min(LONGEST)
    }

    pub fn enter(&mut self, state: State) {
        if self.state != state {
            (self.state, self.since) = (state, None);
        }
    }

    /// Goes from `MaybeIdle` to `Idle`, with the clock still running.
    pub fn confirm_idle(&mut self) {
        self.state = State::Idle;
    }

    /// The client has done what `state` waits for.
    pub fn progress(&mut self, state: State) {
        if self.state == state {
            self.since = None;
        }
    }

    pub fn poll_expired(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let end = *self.since.get_or_insert_with(Instant::now) + self.limit(self.state);
        if end < self.timer.deadline() {
            self.timer.as_mut().reset(end);
        }
        loop {
            ready!(self.timer.as_mut().poll(context));
            if self.timer.deadline() >= end {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(end);
        }
    }

    /// Runs `work` in `state`. `None` if the time ran out.
    pub async fn within<T>(&mut self, state: State, work: impl Future<Output = T>) -> Option<T> {
        self.enter(state);
        tokio::select! {
            biased;
            () = std::future::poll_fn(|context| self.poll_expired(context)) => None,
            done = work => Some(done),
        }
    }
}
