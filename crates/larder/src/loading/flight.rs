//! One load of a key, and those who wait for it. Threads and tasks wait in the same way, by waker.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread, ThreadId};

#[derive(Default)]
pub(crate) struct Flight {
    state: Mutex<State>,
    /// The thread that is blocked in the loader, unless the loader is a future.
    pub loading_thread: OnceLock<ThreadId>,
}

/// The loaded value, or `None` if the loader failed, panicked or was cancelled.
pub(crate) type Outcome = Option<Arc<[u8]>>;

#[derive(Default)]
struct State {
    outcome: Option<Outcome>,
    wakers: Vec<Waker>,
}

impl Flight {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn land(&self, outcome: Outcome) {
        let landed = State { outcome: Some(outcome), wakers: Vec::new() };
        let waiting = std::mem::replace(&mut *self.state(), landed);
        waiting.wakers.into_iter().for_each(Waker::wake);
    }

    pub(crate) async fn outcome(&self) -> Outcome {
        let mut place = None;
        let poll = |context: &mut Context<'_>| {
            let mut state = self.state();
            if let Some(outcome) = &state.outcome {
                return Poll::Ready(outcome.clone());
            }
            let place = *place.get_or_insert(state.wakers.len());
            match state.wakers.get_mut(place) {
                Some(waker) => waker.clone_from(context.waker()),
                None => state.wakers.push(context.waker().clone()),
            }
            Poll::Pending
        };
        std::future::poll_fn(poll).await
    }
}

/// Runs a future on this thread, which sleeps while the future waits.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
