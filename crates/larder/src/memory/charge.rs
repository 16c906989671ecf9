//! Bookkeeping on the heap, which counts against the limit too.

use std::sync::Arc;

use super::{Pool, Refusal};

/// Heap memory that counts against a pool for as long as this value lives.
pub(crate) struct Charge {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: Arc::clone(pool), bytes: 0 }
    }

    #[inline(always)]
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.pool.recharge(std::mem::replace(&mut self.bytes, bytes), bytes);
        }
    }

    /// Moves up to `bytes` to a charge of their own.
    pub(crate) fn split_off(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { pool: Arc::clone(&self.pool), bytes }
    }

    /// Makes room in `vec` for `len` items, and pays for it.
    pub(crate) fn reserve<T>(&mut self, vec: &mut Vec<T>, len: usize) -> Result<(), Refusal> {
        let before = vec.capacity();
        if len > before {
            let more = len + len / 2 - vec.len();
            vec.try_reserve_exact(more).map_err(|_| Refusal::System(more * size_of::<T>()))?;
            self.set(self.bytes + (vec.capacity() - before) * size_of::<T>());
        }
        Ok(())
    }

    /// Gives back the room in `vec` beyond `len` items.
    pub(crate) fn shrink<T>(&mut self, vec: &mut Vec<T>, len: usize) {
        let before = vec.capacity();
        vec.shrink_to(len);
        self.set(self.bytes - (before - vec.capacity()) * size_of::<T>());
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
