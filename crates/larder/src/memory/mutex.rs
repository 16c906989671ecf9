//! A mutex whose release is a plain store, and that lets no waiter starve.
//!
//! The standard one releases with an atomic exchange, which keeps a thread's next call to the cache
//! from starting while this one waits for memory. The price of a plain store is that a release may
//! overlook a thread that is just going to sleep, so sleepers also wake by themselves. There is no
//! poison: a caller's code only ever runs between consistent states.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::{Condvar, PoisonError};
use std::time::{Duration, Instant};

/// About ten microseconds: as long as a step of reclaiming holds a lock.
const SPINS: usize = 500;
const STARVATION: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_millis(2);

#[derive(Default)]
#[repr(C)]
pub(crate) struct Mutex<T> {
    raw: RawLock,
    value: UnsafeCell<T>,
    parking: Parking,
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
    if !mutex.raw.try_lock() {
        mutex.raw.wait(&mutex.parking);
    }
    MutexGuard { mutex, _value: PhantomData }
}

#[inline(always)]
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    // A failed swap would take the line from all who read it.
    (!mutex.raw.is_held.load(Relaxed) && mutex.raw.try_lock())
        .then(|| MutexGuard { mutex, _value: PhantomData })
}

/// Waits only as long as a usual holder takes.
pub(crate) fn lock_briefly<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    (mutex.raw.try_lock() || mutex.raw.spin()).then(|| MutexGuard { mutex, _value: PhantomData })
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { raw: RawLock::default(), value: UnsafeCell::new(value), parking: Parking::default() }
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: a guard exists only while its thread holds the lock.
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
        self.mutex.raw.unlock(&self.mutex.parking);
    }
}

/// `is_held` alone gives exclusion. The rest spares waiting threads from spinning or starving.
#[derive(Default)]
struct RawLock {
    is_held: AtomicBool,
    may_have_sleepers: AtomicBool,
    /// A thread has waited too long, and the next release is to hand the lock straight to it.
    wants_handoff: AtomicBool,
}

/// Where threads sleep. It is apart from the lock, to leave the lock's cache line to the value.
#[derive(Default)]
struct Parking {
    state: std::sync::Mutex<Handoff>,
    wakeup: Condvar,
}

#[derive(Default)]
struct Handoff {
    starving: u32,
    /// The lock is still held, for whichever starving thread sees this first.
    is_granted: bool,
}

impl Parking {
    fn lock(&self) -> std::sync::MutexGuard<'_, Handoff> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RawLock {
    #[inline(always)]
    fn try_lock(&self) -> bool {
        !self.is_held.swap(true, Acquire)
    }

    #[inline(always)]
    fn unlock(&self, parking: &Parking) {
        if self.wants_handoff.load(Relaxed) && self.hand_off(parking) {
            return;
        }
        self.is_held.store(false, Release);
        if self.may_have_sleepers.load(Relaxed) {
            self.wake_one(parking);
        }
    }

    fn spin(&self) -> bool {
        (0..SPINS).any(|_| {
            std::hint::spin_loop();
            !self.is_held.load(Relaxed) && self.try_lock()
        })
    }

    #[cold]
    fn wait(&self, parking: &Parking) {
        if self.spin() {
            return;
        }
        let start = Instant::now();
        while start.elapsed() < STARVATION {
            self.may_have_sleepers.store(true, SeqCst);
            // A release that overlooked the flag has nearly always shown by the end of this.
            if self.spin() {
                // The flag may have been cleared for this thread's sake, with others still asleep.
                return self.may_have_sleepers.store(true, Relaxed);
            }
            let state = parking.lock();
            if self.may_have_sleepers.load(Relaxed) && self.is_held.load(Relaxed) {
                drop(parking.wakeup.wait_timeout(state, STARVATION));
            }
        }
        self.wait_for_handoff(parking);
        self.may_have_sleepers.store(true, Relaxed);
    }

    /// A thread that locks again right after each release would otherwise always come first.
    fn wait_for_handoff(&self, parking: &Parking) {
        let mut state = parking.lock();
        state.starving += 1;
        self.wants_handoff.store(true, SeqCst);
        while !std::mem::take(&mut state.is_granted) && !self.try_lock() {
            let woken = parking.wakeup.wait_timeout(state, LONGEST_SLEEP);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.starving -= 1;
        self.wants_handoff.store(state.starving > 0, Relaxed);
    }

    #[cold]
    fn hand_off(&self, parking: &Parking) -> bool {
        let mut state = parking.lock();
        state.is_granted = state.starving > 0;
        parking.wakeup.notify_all();
        state.is_granted
    }

    #[cold]
    fn wake_one(&self, parking: &Parking) {
        self.may_have_sleepers.store(false, Relaxed);
        // Whoever saw the flag under this lock is asleep by the time that this gets it.
        drop(parking.lock());
        parking.wakeup.notify_one();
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
