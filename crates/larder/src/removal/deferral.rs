//! Putting off calls of listeners until the thread holds no lock of any cache.
//!
//! A listener's own calls only add to the thread's queue, so listeners cannot recurse either.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;

#[cfg(larder_shuttle)]
use shuttle::thread_local;

type Job = Box<dyn FnOnce()>;

struct Deferred {
    deferrals: Cell<usize>,
    has_jobs: Cell<bool>,
    /// It has no destructor, so it still works while the thread exits. It is empty, and holds no
    /// memory, whenever there is no deferral.
    jobs: ManuallyDrop<RefCell<VecDeque<Job>>>,
}

thread_local! {
    static DEFERRED: Deferred = const {
        Deferred {
            deferrals: Cell::new(0),
            has_jobs: Cell::new(false),
            jobs: ManuallyDrop::new(RefCell::new(VecDeque::new())),
        }
    };
}

/// Runs `job` now, or when this thread's outermost [`Deferral`] ends. It must not panic.
pub(crate) fn defer(job: impl FnOnce() + 'static) {
    let _deferral = Deferral::start();
    DEFERRED.with(|deferred| {
        deferred.jobs.borrow_mut().push_back(Box::new(job));
        deferred.has_jobs.set(true);
    });
}

/// Holds back this thread's jobs while it lives. Every guard of a shard's lock has one.
pub(crate) struct Deferral(());

impl Deferral {
    #[inline(always)]
    pub(crate) fn start() -> Self {
        DEFERRED.with(|deferred| deferred.deferrals.update(|count| count + 1));
        Self(())
    }
}

impl Drop for Deferral {
    #[inline(always)]
    fn drop(&mut self) {
        if DEFERRED.with(|deferred| deferred.has_jobs.get()) {
            run_jobs_if_outermost();
        }
        DEFERRED.with(|deferred| deferred.deferrals.update(|count| count - 1));
    }
}

#[cold]
fn run_jobs_if_outermost() {
    if DEFERRED.with(|deferred| deferred.deferrals.get()) > 1 {
        return;
    }
    while DEFERRED.with(|deferred| deferred.has_jobs.take()) {
        DEFERRED.with(|deferred| deferred.jobs.take()).into_iter().for_each(|job| job());
    }
}
