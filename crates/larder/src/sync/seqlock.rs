//! A mutex with a version, for readers that do not take it.

use std::ops::{Deref, DerefMut};

use super::version::{Observed, Version};
use super::{Mutex, MutexGuard};
use crate::memory::cpu;

/// Holding the lock keeps no reader out. Changing the value does, until the lock is released.
#[repr(C)]
pub(crate) struct SeqLock<T> {
    version: Version,
    mutex: Mutex<T>,
}

/// The first mutable use makes the version odd, so no change can come before it.
pub(crate) struct SeqGuard<'a, T> {
    version: &'a Version,
    is_writing: bool,
    guard: MutexGuard<'a, T>,
}

impl<T> SeqLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { version: Version::default(), mutex: Mutex::new(value) }
    }

    /// Starts taking the lock's cache line, and loading the value's bytes at these offsets.
    #[inline(always)]
    pub(crate) fn prefetch(&self, offsets: impl IntoIterator<Item = usize>) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        cpu::prefetch_for_write(start);
        // The value follows the version and the lock, a word each.
        offsets.into_iter().for_each(|offset| cpu::prefetch(start.wrapping_add(16 + offset)));
    }

    /// `None` while the value is being changed.
    #[inline(always)]
    pub(crate) fn observe(&self) -> Option<Observed<'_>> {
        self.version.observe()
    }

    #[inline(always)]
    pub(crate) fn lock(&self) -> SeqGuard<'_, T> {
        self.guard(super::lock(&self.mutex))
    }

    #[inline(always)]
    pub(crate) fn try_lock(&self) -> Option<SeqGuard<'_, T>> {
        Some(self.guard(super::try_lock(&self.mutex)?))
    }

    /// Waits only as long as a usual holder takes.
    pub(crate) fn lock_briefly(&self) -> Option<SeqGuard<'_, T>> {
        Some(self.guard(super::lock_briefly(&self.mutex)?))
    }

    #[inline(always)]
    fn guard<'a>(&'a self, guard: MutexGuard<'a, T>) -> SeqGuard<'a, T> {
        SeqGuard { version: &self.version, is_writing: false, guard }
    }
}

impl<T> SeqGuard<'_, T> {
    #[inline(always)]
    pub(crate) fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// Keeps readers out from now on.
    #[inline(always)]
    pub(crate) fn begin_write(&mut self) {
        if !self.is_writing {
            self.is_writing = true;
            self.version.begin_write();
        }
    }
}

impl<T> Deref for SeqGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for SeqGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        self.begin_write();
        &mut self.guard
    }
}

impl<T> Drop for SeqGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_writing {
            self.version.end_write();
        }
    }
}
