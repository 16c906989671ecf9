//! A mutex whose release is a plain store.
//!
//! The standard one releases with an atomic exchange, which keeps a thread's next read of the cache
//! from starting while this one waits for memory. The price of a plain store is that a release may
//! overlook a thread that is just going to sleep, so sleepers also wake by themselves. There is no
//! poison: a caller's code only ever runs between consistent states.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Condvar, PoisonError};
use std::time::Duration;

/// About ten microseconds: as long as a step of reclaiming holds a lock.
const SPINS: usize = 500;
const LONGEST_SLEEP: Duration = Duration::from_millis(2);

#[derive(Default)]
#[repr(C)]
pub(crate) struct Mutex<T> {
    gate: Gate,
    value: UnsafeCell<T>,
}

// SAFETY: only the one thread that holds the guard can reach the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

// As for the standard mutex. Without these, a cache could not be used in `catch_unwind`.
impl<T> std::panic::UnwindSafe for Mutex<T> {}
impl<T> std::panic::RefUnwindSafe for Mutex<T> {}

pub(crate) struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    /// Makes the guard `Sync` only if the value is.
    _value: PhantomData<&'a mut T>,
}

#[inline(always)]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    if !mutex.gate.enter() {
        mutex.gate.wait();
    }
    MutexGuard { mutex, _value: PhantomData }
}

#[inline(always)]
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.gate.enter().then(|| MutexGuard { mutex, _value: PhantomData })
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { gate: Gate::default(), value: UnsafeCell::new(value) }
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: a guard exists only between entering the gate and leaving it.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`, and `&mut self` makes the access exclusive.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.mutex.gate.leave();
    }
}

/// `is_held` alone gives exclusion. The rest only spares waiting threads from spinning.
#[derive(Default)]
struct Gate {
    is_held: AtomicBool,
    may_have_sleepers: AtomicBool,
    bed: std::sync::Mutex<()>,
    bell: Condvar,
}

impl Gate {
    #[inline(always)]
    fn enter(&self) -> bool {
        !self.is_held.swap(true, Acquire)
    }

    #[inline(always)]
    fn leave(&self) {
        self.is_held.store(false, Release);
        if self.may_have_sleepers.load(Relaxed) {
            self.wake_one();
        }
    }

    fn spin(&self) -> bool {
        (0..SPINS).any(|_| {
            std::hint::spin_loop();
            !self.is_held.load(Relaxed) && self.enter()
        })
    }

    #[cold]
    fn wait(&self) {
        if self.spin() {
            return;
        }
        loop {
            self.may_have_sleepers.store(true, SeqCst);
            // A release that overlooked the flag has nearly always shown by the end of this.
            if self.spin() {
                // The flag may have been cleared for this thread's sake, with others still asleep.
                return self.may_have_sleepers.store(true, Relaxed);
            }
            let bed = self.bed.lock().unwrap_or_else(PoisonError::into_inner);
            if self.may_have_sleepers.load(Relaxed) && self.is_held.load(Relaxed) {
                drop(self.bell.wait_timeout(bed, LONGEST_SLEEP));
            }
        }
    }

    #[cold]
    fn wake_one(&self) {
        self.may_have_sleepers.store(false, Relaxed);
        // Whoever saw the flag from the bed is asleep by the time that this gets there.
        drop(self.bed.lock());
        self.bell.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::{Mutex, lock, try_lock};

    #[test]
    fn no_update_is_lost_whether_waiters_spin_or_sleep() {
        let mutex = Mutex::new(0);
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for turn in 0..20_000 {
                        let mut count = lock(&mutex);
                        let before = *count;
                        if turn % 100 == 0 {
                            std::thread::yield_now();
                        }
                        *count = before + 1;
                    }
                });
            }
        });
        let count = lock(&mutex);
        assert!(try_lock(&mutex).is_none());
        assert_eq!(*count, 160_000);
    }
}
