//! Timeouts, refusals and errors that end a connection. Each is counted by its cause, and the log
//! gets a bounded number of lines.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use super::{Counter, MOST_UNSUPPORTED, Protocol, Stats};
use crate::text;

/// The least time between two lines for one cause and protocol.
const QUIET_SECONDS: u64 = 10;

macro_rules! causes {
    ($($cause:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Cause { $($cause),* }

        impl Cause {
            pub const ALL: &[Self] = &[$(Self::$cause),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$cause => $name),* }
            }
        }
    };
}

causes! {
    IdleTimeout "idle_timeout",
    RequestTimeout "request_timeout",
    ReplyTimeout "reply_timeout",
    ShutdownTimeout "shutdown_timeout",
    TlsHandshake "tls_handshake",
    TooManyConnections "too_many_connections",
    AcceptFailed "accept_failed",
    ConnectionError "connection_error",
    ProtocolError "protocol_error",
    Killed "killed",
    NoPassword "no_password",
    WrongPassword "wrong_password",
    CrossOrigin "cross_origin",
    TooLarge "too_large",
    PipelineTooLong "pipeline_too_long",
    BuffersFull "buffers_full",
    OutOfMemory "out_of_memory",
    ScriptLimit "script_limit",
}

pub(super) struct Throttle {
    start: Instant,
    /// The second, from `start`, at which each cause and protocol may next be logged.
    due: [[AtomicU64; 2]; Cause::ALL.len()],
    has_logged_unsupported: [AtomicBool; MOST_UNSUPPORTED],
}

impl Default for Throttle {
    fn default() -> Self {
        Self {
            start: Instant::now(),
            due: Default::default(),
            has_logged_unsupported: [const { AtomicBool::new(false) }; MOST_UNSUPPORTED],
        }
    }
}

impl Stats {
    /// `what` may quote the client.
    #[cold]
    pub fn report(&self, protocol: Protocol, cause: Cause, peer: impl Display, what: impl Display) {
        let counter = Counter::Incidents(protocol, cause);
        self.add(counter, 1);
        let now = self.log.start.elapsed().as_secs();
        let postpone = |due| (now >= due).then_some(now + QUIET_SECONDS);
        let due = &self.log.due[cause as usize][protocol as usize];
        if due.fetch_update(Relaxed, Relaxed, postpone).is_err() {
            return;
        }
        let line = text::one_line(&format!(
            "{what} (protocol={} client={peer} cause={} total={})",
            protocol.name(),
            cause.name(),
            self.total(counter)
        ));
        match cause {
            Cause::IdleTimeout | Cause::ConnectionError | Cause::Killed => tracing::info!("{line}"),
            _ => tracing::warn!("{line}"),
        }
    }

    /// Many frameworks swallow the error, so the log is where an operator learns of it.
    #[cold]
    pub fn report_unsupported(&self, id: usize, peer: impl Display) {
        self.add(Counter::Unsupported(id), 1);
        let has_logged = &self.log.has_logged_unsupported[id];
        if !has_logged.load(Relaxed) && !has_logged.swap(true, Relaxed) {
            let name = self.names.unsupported[id].replace('|', " ").to_uppercase();
            tracing::warn!(
                "{name} is a Redis command that Larder does not have; its caller may carry on as \
                 if it had worked (client={})",
                text::one_line(&peer.to_string())
            );
        }
    }
}
