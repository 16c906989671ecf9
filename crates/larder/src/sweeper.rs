//! The thread that frees expired entries in an idle cache.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::engine::Engine;
use crate::error::Error;

/// Dropping it ends the thread.
pub(crate) struct Sweeper {
    /// Nothing is ever sent: the thread watches for the channel to close.
    running: Option<(SyncSender<()>, JoinHandle<()>)>,
}

impl Sweeper {
    pub(crate) fn start(engine: Arc<Engine>, interval: Duration) -> Result<Self, Error> {
        let (stop, stopped) = mpsc::sync_channel(0);
        let sweep = move || {
            let mut rest = interval;
            while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                engine.sweep(|| stopped.try_recv() == Err(TryRecvError::Empty));
                // However large the cache, sweeping takes at most a tenth of a core.
                rest = interval.max(start.elapsed() * 9);
            }
        };
        match thread::Builder::new().name("larder-sweeper".into()).spawn(sweep) {
            Ok(thread) => Ok(Self { running: Some((stop, thread)) }),
            Err(error) => Err(Error::NoThread { reason: error.to_string() }),
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        let Some((stop, thread)) = self.running.take() else { return };
        drop(stop);
        if thread.thread().id() != thread::current().id() {
            // If the thread panicked, its message has been printed already.
            let _ = thread.join();
        }
    }
}
