//! The limit on bytes buffered for requests and replies.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A buffer up to this size is not counted: the limit on connections bounds those. So small
/// requests share no counter, and carry on when large ones have used up the budget.
pub const UNCOUNTED: usize = 16 << 10;

pub struct Budget {
    limit: usize,
    used: AtomicUsize,
    leases: AtomicUsize,
}

#[derive(Debug)]
pub struct Exhausted;

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), leases: AtomicUsize::new(0) })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The whole size of the buffers that are counted.
    pub fn in_flight(&self) -> usize {
        self.used.load(Relaxed) + self.leases.load(Relaxed) * UNCOUNTED
    }

    /// What one buffer can hold when there is no other.
    pub fn largest_buffer(&self) -> usize {
        self.limit.saturating_add(UNCOUNTED)
    }

    pub fn could_hold(&self, bytes: usize) -> bool {
        bytes.saturating_sub(UNCOUNTED) <= self.limit.saturating_sub(self.used.load(Relaxed))
    }
}

/// Bytes held against a budget until this is dropped.
#[derive(Default)]
pub struct Lease(Option<(Arc<Budget>, usize)>);

impl Lease {
    /// Makes the lease cover `bytes` in all.
    pub fn resize(&mut self, budget: &Arc<Budget>, bytes: usize) -> Result<(), Exhausted> {
        let (old, new) =
            (self.0.as_ref().map_or(0, |held| held.1), bytes.saturating_sub(UNCOUNTED));
        if old != new {
            let change =
                |used: usize| (used - old).checked_add(new).filter(|&sum| sum <= budget.limit);
            budget.used.fetch_update(Relaxed, Relaxed, change).map_err(|_| Exhausted)?;
            let held = self.0.get_or_insert_with(|| {
                budget.leases.fetch_add(1, Relaxed);
                (Arc::clone(budget), 0)
            });
            held.1 = new;
            if new == 0 {
                *self = Self::default();
            }
        }
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((budget, bytes)) = &self.0 {
            budget.used.fetch_sub(*bytes, Relaxed);
            budget.leases.fetch_sub(1, Relaxed);
        }
    }
}

/// Bytes whose capacity is held against a budget.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    lease: Lease,
}

impl Buffer {
    /// Makes room for `more` bytes. It grows by doubling, but not beyond `expected` bytes in all,
    /// so a client that declares a length pays only for what it has sent.
    pub fn reserve(
        &mut self,
        budget: &Arc<Budget>,
        more: usize,
        expected: usize,
    ) -> Result<(), Exhausted> {
        let needed = self.bytes.len() + more;
        if needed > self.bytes.capacity() {
            let ample = (2 * self.bytes.capacity()).min(expected).max(needed);
            let granted =
                [ample, needed].into_iter().find(|&size| self.lease.resize(budget, size).is_ok());
            let more = granted.ok_or(Exhausted)? - self.bytes.len();
            self.bytes.try_reserve_exact(more).map_err(|_| Exhausted)?;
        }
        Ok(())
    }

    pub fn extend(
        &mut self,
        budget: &Arc<Budget>,
        bytes: &[u8],
        expected: usize,
    ) -> Result<(), Exhausted> {
        self.reserve(budget, bytes.len(), expected)?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Empties it, and keeps its memory only if that is not counted.
    pub fn clear(&mut self) {
        if self.lease.0.is_some() { *self = Self::default() } else { self.bytes.clear() }
    }

    /// `len` zeroes.
    pub fn zeroed(budget: &Arc<Budget>, len: usize) -> Result<Self, Exhausted> {
        let mut buffer = Self::default();
        buffer.reserve(budget, len, len)?;
        buffer.bytes.resize(len, 0);
        Ok(buffer)
    }

    pub fn into_bytes(self) -> bytes::Bytes {
        if self.lease.0.is_none() { self.bytes.into() } else { bytes::Bytes::from_owner(self) }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
