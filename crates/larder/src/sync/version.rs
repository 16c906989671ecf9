//! The counter of a sequence lock: odd while a writer is at work, and higher after each write.
//!
//! A reader notes the version, reads with relaxed atomic loads, and checks the version again. The
//! two fences make that sound (Boehm, "Can Seqlocks Get Along With Programming Language Memory
//! Models?", 2012). If any of the reader's loads sees a store that came after a writer's release
//! fence, then that fence synchronises with the reader's acquire fence, so the second look at the
//! version must see the odd number or a later one.
//!
//! The odd number is written, and first read, in the one order that all threads agree on. Otherwise
//! two threads that each write one key and then read the other's could both see the old values.
//!
//! This file is also compiled against loom, which checks that argument: see `tests/seqlock.rs`.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::atomic::{AtomicU64, fence};

#[derive(Default)]
pub(crate) struct Version(AtomicU64);

/// An even version that a reader has seen.
#[derive(Clone, Copy)]
pub(crate) struct Observed<'a> {
    version: &'a Version,
    number: u64,
}

impl Version {
    /// `None` while a writer is at work.
    #[inline(always)]
    pub(crate) fn observe(&self) -> Option<Observed<'_>> {
        let number = self.0.load(SeqCst);
        number.is_multiple_of(2).then_some(Observed { version: self, number })
    }

    /// Only one thread may write at a time.
    #[inline(always)]
    pub(crate) fn begin_write(&self) {
        self.0.fetch_add(1, SeqCst);
        fence(Release);
    }

    #[inline(always)]
    pub(crate) fn end_write(&self) {
        self.0.store(self.0.load(Relaxed) + 1, Release);
    }
}

impl Observed<'_> {
    /// Whether everything that this thread has loaded since shows one state between two writes.
    #[inline(always)]
    pub(crate) fn is_current(self) -> bool {
        fence(Acquire);
        self.version.0.load(Relaxed) == self.number
    }
}
