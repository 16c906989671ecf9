//! The thread that frees expired entries in an idle cache, and readies memory for a growing one.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::engine::Engine;
use crate::error::Error;
use crate::memory::NextPage;

/// Dropping it ends the thread.
pub(crate) struct Sweeper {
    running: Option<(Sender<Errand>, JoinHandle<()>)>,
}

enum Errand {
    Touch(NextPage),
    Stop,
}

impl Sweeper {
    pub(crate) fn start(engine: Arc<Engine>, interval: Duration) -> Result<Self, Error> {
        let (sender, errands) = mpsc::channel();
        let pages = sender.clone();
        engine.env.pool.touch_pages_with(Box::new(move |page| _ = pages.send(Errand::Touch(page))));
        let sweep = move || {
            let (mut rest, is_running) = (interval, Cell::new(true));
            let go_on = |wait| {
                is_running.set(is_running.get() && run_errands(&errands, wait));
                is_running.get()
            };
            while go_on(rest) {
                let start = Instant::now();
                engine.sweep(|| go_on(Duration::ZERO));
                // However large the cache, sweeping takes at most a tenth of a core.
                rest = interval.max(start.elapsed() * 9);
            }
        };
        match thread::Builder::new().name("larder-sweeper".into()).spawn(sweep) {
            Ok(thread) => Ok(Self { running: Some((sender, thread)) }),
            Err(error) => Err(Error::NoThread { reason: error.to_string() }),
        }
    }
}

/// Returns after `wait`, or with false as soon as it is told to stop.
fn run_errands(errands: &Receiver<Errand>, wait: Duration) -> bool {
    let start = Instant::now();
    loop {
        match errands.recv_timeout(wait.saturating_sub(start.elapsed())) {
            Ok(Errand::Touch(page)) => page.touch(),
            other => return matches!(other, Err(RecvTimeoutError::Timeout)),
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        let Some((sender, thread)) = self.running.take() else { return };
        let _ = sender.send(Errand::Stop);
        if thread.thread().id() != thread::current().id() {
            // If the thread panicked, its message has been printed already.
            let _ = thread.join();
        }
    }
}
