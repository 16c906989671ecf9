//! The locks and atomics that threads share, replaced by shuttle's when its tests are built.

mod seqlock;
mod version;

#[cfg(not(larder_shuttle))]
pub(crate) use std::{sync::atomic, thread};

pub(crate) use seqlock::{SeqGuard, SeqLock};
#[cfg(larder_shuttle)]
pub(crate) use shuttle::sync::{Mutex, MutexGuard, atomic};
#[cfg(larder_shuttle)]
pub(crate) use shuttle::thread;
#[cfg(larder_shuttle)]
pub(crate) use try_lock as lock_briefly;
pub(crate) use version::Observed;

#[cfg(not(larder_shuttle))]
pub(crate) use crate::memory::mutex::{Mutex, MutexGuard, lock, lock_briefly, try_lock};

#[cfg(larder_shuttle)]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

#[cfg(larder_shuttle)]
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock().ok()
}

#[cfg(not(larder_shuttle))]
pub(crate) use Send as MaybeSend;

/// Shuttle's guards cannot be sent to another thread.
#[cfg(larder_shuttle)]
pub(crate) trait MaybeSend {}
#[cfg(larder_shuttle)]
impl<T> MaybeSend for T {}

/// Waits for another thread to get something done: at first by yielding, and then by sleeping.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    const YIELDS: u32 = 64;

    pub(crate) fn wait(&mut self) {
        self.0 = self.0.saturating_add(1);
        #[cfg(larder_shuttle)]
        shuttle::thread::yield_now();
        #[cfg(not(larder_shuttle))]
        match self.0 {
            ..Self::YIELDS => std::thread::yield_now(),
            _ => std::thread::sleep(std::time::Duration::from_micros(200)),
        }
    }

    /// Whether it has waited for about a second.
    pub(crate) fn is_spent(&self) -> bool {
        self.0 > Self::YIELDS + if cfg!(larder_shuttle) { 200 } else { 4000 }
    }
}

/// A relaxed store that is left out if it would change nothing, so that the cache line stays shared
/// between the cores that read it. Only one thread may store at a time.
macro_rules! store_if_changed {
    ($atomic:expr, $value:expr) => {{
        let value = $value;
        if $atomic.load(::std::sync::atomic::Ordering::Relaxed) != value {
            $atomic.store(value, ::std::sync::atomic::Ordering::Relaxed);
        }
    }};
}
pub(crate) use store_if_changed;

/// Keeps a value on cache lines of its own. Processors fetch lines in pairs, hence 128.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

impl<T> std::ops::Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}
