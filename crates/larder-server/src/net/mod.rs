//! Accepting connections, within the limit, and seeing them out. It knows no protocol.

pub mod deadline;
mod link;
pub mod listen;
pub mod tls;
#[cfg(unix)]
mod unix;

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use deadline::{BRIEF, Deadline, State, Timeouts};
pub use link::{Address, Link, Peer};
use listen::Listener;
use tls::Tls;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::stats::{Cause, Counter, Protocol, Stats};

/// File descriptors for what is not a connection: listeners, the log, snapshots and the runtime.
const OTHER_FILES: u64 = 64;
const MOST_OVERFLOW: u64 = 256;

pub type Speaking<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// What is spoken on a listener.
pub struct Port {
    pub protocol: Protocol,
    pub timeouts: Timeouts,
    pub tls: Option<Arc<Tls>>,
    pub speak: Box<dyn Fn(&mut Link) -> Speaking<'_> + Send + Sync>,
}

#[derive(Clone, Copy)]
pub struct Capacity {
    pub connections: usize,
    /// Connections over the limit that are kept long enough to be told so, or to ask for health.
    overflow: usize,
}

impl Capacity {
    /// Raises the limit on open files for `wanted` connections. If the system allows too few, there
    /// are fewer connections, so that they cannot take the descriptor that a save or a probe needs.
    pub fn reserve(wanted: u32) -> Self {
        let needed = u64::from(wanted) + MOST_OVERFLOW + OTHER_FILES;
        let files = rlimit::increase_nofile_limit(needed).unwrap_or(needed).min(needed);
        let spare = if files == needed { files } else { files / 8 };
        let overflow = spare.clamp(1, MOST_OVERFLOW);
        let connections = files.saturating_sub(overflow + OTHER_FILES.min(files / 2)).max(1);
        let connections = (connections.min(wanted.into()) as usize).min(Semaphore::MAX_PERMITS);
        Self { connections, overflow: overflow as usize }
    }
}

/// The listeners and their connections.
pub struct Connections {
    stats: Arc<Stats>,
    capacity: Capacity,
    permits: Arc<Semaphore>,
    overflow: Mutex<VecDeque<AbortHandle>>,
    tracker: TaskTracker,
    stopping: CancellationToken,
    cutting: CancellationToken,
    is_cut: Arc<AtomicBool>,
}

impl Connections {
    pub fn new(capacity: Capacity, stats: Arc<Stats>) -> Arc<Self> {
        Arc::new(Self {
            stats,
            capacity,
            permits: Arc::new(Semaphore::new(capacity.connections)),
            overflow: Mutex::default(),
            tracker: TaskTracker::new(),
            stopping: CancellationToken::new(),
            cutting: CancellationToken::new(),
            is_cut: Arc::default(),
        })
    }

    pub fn listen(self: &Arc<Self>, listener: Listener, port: Port) {
        let accepting = Arc::clone(self).accept(listener, Arc::new(port));
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(accepting));
    }

    /// Closes the listeners, and waits for the requests that have begun.
    pub async fn drain(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }

    /// Ends every connection. Nothing is sent after this. It waits for commands that are running,
    /// but not for a slow one such as KEYS.
    pub async fn cut(&self) {
        self.is_cut.store(true, SeqCst);
        self.cutting.cancel();
        let _ = tokio::time::timeout(BRIEF, self.drain()).await;
    }

    async fn accept(self: Arc<Self>, listener: Listener, port: Arc<Port>) {
        let protocol = port.protocol;
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                // Most likely there is no file descriptor free. The client waits in the backlog.
                Err(error) => {
                    let what = format!("cannot accept connections for now: {error}");
                    self.stats.report(protocol, Cause::AcceptFailed, "unknown", what);
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    continue;
                }
            };
            let permit = Arc::clone(&self.permits).try_acquire_owned().ok();
            let is_admitted = permit.is_some();
            let timeouts = Timeouts { idle: Some(BRIEF), request: BRIEF };
            let link = Link {
                stream,
                peer,
                protocol,
                is_admitted,
                stats: Arc::clone(&self.stats),
                is_cut: Arc::clone(&self.is_cut),
                deadline: Deadline::new(if is_admitted { port.timeouts } else { timeouts }),
                // Tokens of its own, so that connections do not share a lock to check them.
                stopping: self.stopping.child_token(),
            };
            let (this, port, cutting) =
                (Arc::clone(&self), Arc::clone(&port), self.cutting.child_token());
            self.stats.add(Counter::Accepted(protocol), is_admitted.into());
            let task = self.tracker.spawn(async move {
                let remote = link.peer.remote.clone();
                if cutting.run_until_cancelled(port.run(link)).await.is_none() {
                    let what = "closed a client whose request did not end before the stop";
                    this.stats.report(protocol, Cause::ShutdownTimeout, remote, what);
                }
                drop(permit);
                this.stats.add(Counter::Closed(protocol), is_admitted.into());
            });
            if !is_admitted {
                self.keep_overflow(task.abort_handle());
                tokio::task::yield_now().await;
            }
        }
    }

    /// The oldest makes way, so that silent clients cannot keep a health check out.
    fn keep_overflow(&self, task: AbortHandle) {
        let mut overflow = self.overflow.lock().unwrap_or_else(PoisonError::into_inner);
        overflow.retain(|task| !task.is_finished());
        if overflow.len() == self.capacity.overflow {
            overflow.pop_front().inspect(|oldest| oldest.abort());
        }
        overflow.push_back(task);
    }
}

impl Port {
    async fn run(&self, mut link: Link) {
        if let Some(tls) = &self.tls {
            let plain = std::mem::replace(&mut link.stream, Box::new(tokio::io::empty()));
            let handshake =
                link.deadline.within(State::Handshake, Box::pin(tls.acceptor().accept(plain)));
            match link.stopping.run_until_cancelled(handshake).await {
                Some(Some(Ok(stream))) => link.stream = Box::new(stream),
                Some(Some(Err(error))) => {
                    return link
                        .report(Cause::TlsHandshake, format!("a TLS handshake failed: {error}"));
                }
                Some(None) => return link.report(Cause::TlsHandshake, "a TLS handshake timed out"),
                None => return,
            }
        }
        (self.speak)(&mut link).await;
        link.close().await;
    }
}
