//! Bookkeeping on the heap, which counts against the limit too.

use std::ops::{Deref, DerefMut};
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

/// A list that most shards never need. It takes one word until it is first used, which matters in a
/// small cache with many shards.
pub(crate) struct RareList<T>(Option<Box<(Vec<T>, Charge)>>);

impl<T> RareList<T> {
    pub(crate) const EMPTY: Self = Self(None);

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |list| list.1.bytes())
    }

    /// Pays for room for `len` items, and returns the list to put them in.
    pub(crate) fn reserve(&mut self, pool: &Arc<Pool>, len: usize) -> Result<&mut Vec<T>, Refusal> {
        let (items, charge) = &mut **self.0.get_or_insert_with(|| {
            let mut charge = Charge::new(pool);
            charge.set(size_of::<(Vec<T>, Charge)>());
            Box::new((Vec::new(), charge))
        });
        charge.reserve(items, len).map(|()| items)
    }

    /// For changes within the room that was reserved.
    pub(crate) fn reserved(&mut self) -> &mut Vec<T> {
        &mut self.0.as_mut().expect("room was reserved").0
    }
}

impl<T> Deref for RareList<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        self.0.as_ref().map_or(&[], |list| &list.0)
    }
}

impl<T> DerefMut for RareList<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        self.0.as_mut().map_or(&mut [], |list| &mut list.0)
    }
}
