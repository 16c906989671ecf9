//! One load of a key, and those who wait for it. Threads and tasks wait in the same way, by waker.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use crate::sync::thread::{self, Thread, ThreadId};

/// Who asks for a key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Caller {
    /// It does nothing else until it has the value.
    Thread(ThreadId),
    Task,
}

impl Caller {
    pub(super) fn this_thread() -> Self {
        Self::Thread(thread::current().id())
    }
}

/// How a load ended.
#[derive(Clone)]
pub(super) enum Outcome {
    Value(Arc<[u8]>),
    Absent,
    /// Holds a `LoadError`. A waiter that has another type of error must load for itself.
    Failed(Arc<dyn Any + Send + Sync>),
    /// The loader panicked, was cancelled, or failed with an error that is not shared.
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Flight {
    state: Mutex<State>,
    pub(super) leader: OnceLock<Caller>,
}

#[derive(Default)]
struct State {
    outcome: Option<Outcome>,
    /// By ticket. Unlike a vector, a tree shrinks as waiters leave.
    wakers: BTreeMap<u64, Waker>,
    tickets: u64,
}

impl Flight {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn land(&self, outcome: Outcome) {
        let landed = State { outcome: Some(outcome), ..State::default() };
        let waiting = std::mem::replace(&mut *self.state(), landed);
        waiting.wakers.into_values().for_each(Waker::wake);
    }

    pub(super) fn wait(self: Arc<Self>, caller: Caller) -> Waiter {
        let is_own = caller != Caller::Task
            && self.leader.get() == Some(&caller)
            && self.state().outcome.is_none();
        assert!(!is_own, "a loader asked to load its own key, which would wait forever");
        Waiter { flight: self, ticket: None }
    }
}

/// Dropping a waker may drop its task, and another waiter with it. So none is dropped under the
/// flight's lock.
pub(super) struct Waiter {
    flight: Arc<Flight>,
    ticket: Option<u64>,
}

impl Future for Waiter {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self { flight, ticket } = self.get_mut();
        let mut state = flight.state();
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        let ticket = *ticket.get_or_insert_with(|| {
            state.tickets += 1;
            state.tickets
        });
        let replaced = state.wakers.insert(ticket, context.waker().clone());
        drop(state);
        drop(replaced);
        Poll::Pending
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let waker = self.ticket.and_then(|ticket| self.flight.state().wakers.remove(&ticket));
        drop(waker);
    }
}

/// Runs a future on this thread, which sleeps while the future waits.
pub(super) fn block_on<T>(future: impl Future<Output = T>) -> T {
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
