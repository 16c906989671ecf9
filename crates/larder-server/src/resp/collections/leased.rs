//! A command's working memory.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::budget::{Budget, Exhausted, Lease};

/// A vector whose capacity is held against a budget.
pub struct Leased<'b, T> {
    items: Vec<T>,
    lease: Lease,
    budget: &'b Arc<Budget>,
}

impl<'b, T: Copy> Leased<'b, T> {
    pub fn new(budget: &'b Arc<Budget>) -> Self {
        Self { items: Vec::new(), lease: Lease::default(), budget }
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<(), Exhausted> {
        let (len, capacity) = (self.items.len(), self.items.capacity());
        if capacity - len >= more {
            return Ok(());
        }
        let least = (len + more).max(128 / size_of::<T>());
        let mut sizes = [2 * capacity, capacity + capacity / 8].into_iter().map(|n| n.max(least));
        let size = sizes.find(|size| self.lease.resize(self.budget, size * size_of::<T>()).is_ok());
        self.items.try_reserve_exact(size.ok_or(Exhausted)? - len).map_err(|_| Exhausted)
    }

    #[inline]
    pub fn push(&mut self, item: T) -> Result<(), Exhausted> {
        self.reserve(1).map(|()| self.items.push(item))
    }

    pub fn extend(&mut self, items: &[T]) -> Result<(), Exhausted> {
        self.reserve(items.len()).map(|()| self.items.extend_from_slice(items))
    }

    pub fn resize(&mut self, len: usize, item: T) -> Result<(), Exhausted> {
        self.reserve(len.saturating_sub(self.len())).map(|()| self.items.resize(len, item))
    }

    pub fn truncate(&mut self, len: usize) {
        self.items.truncate(len);
    }

    pub fn remove_first(&mut self, count: usize) {
        self.items.drain(..count);
    }

    pub fn try_retain<E>(
        &mut self,
        mut keeps: impl FnMut(&mut T) -> Result<bool, E>,
    ) -> Result<(), E> {
        let mut result = Ok(());
        self.items.retain_mut(|item| {
            result.is_ok()
                && keeps(item).unwrap_or_else(|error| {
                    result = Err(error);
                    false
                })
        });
        result
    }

    pub fn dedup(&mut self)
    where
        T: PartialEq,
    {
        self.items.dedup();
    }
}

impl<T> Deref for Leased<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for Leased<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}
