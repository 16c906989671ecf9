//! Holding several shards at once.

use smallvec::SmallVec;

use super::{Engine, reentry};
use crate::removal::Postponement;
use crate::shard::Shard;
use crate::sync::{MutexGuard, lock};

/// A transaction over this many keys allocates nothing.
pub(crate) type Few<T> = SmallVec<[T; 32]>;

pub(crate) struct Locks<'a> {
    engine: &'a Engine,
    /// In order, which is what rules out deadlock.
    numbers: Few<usize>,
    guards: Few<MutexGuard<'a, Shard>>,
    /// Last, so that it ends after the locks do.
    _postponement: Postponement,
}

impl<'a> Locks<'a> {
    pub(crate) fn take(engine: &'a Engine, mut numbers: Few<usize>) -> Self {
        reentry::check(engine);
        numbers.sort_unstable();
        numbers.dedup();
        let _postponement = Postponement::start();
        let guards = numbers.iter().map(|&at| lock(&engine.shards[at])).collect();
        Self { engine, numbers, guards, _postponement }
    }

    /// One of the shards, and the numbers of all.
    pub(crate) fn shard(&mut self, number: usize) -> (&mut Shard, &[usize]) {
        let at = self.numbers.binary_search(&number).expect("the shard is locked");
        (&mut self.guards[at], &self.numbers)
    }

    pub(crate) fn release(self) {
        for (at, shard) in self.numbers.into_iter().zip(self.guards) {
            self.engine.unlock(at, shard);
        }
    }
}
