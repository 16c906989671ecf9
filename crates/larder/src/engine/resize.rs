//! Changing the memory limit.

use super::room::Precision;
use super::{Engine, reentry};
use crate::error::Error;
use crate::memory::Pool;

pub(crate) const MIN_MEMORY: usize = 1 << 20;
/// What a shard needs for its own records, a small table and a few segments.
const SMALLEST_SHARE: usize = 16 << 10;

/// If a hasher or clock ends a shrink halfway, the limit stays where it has got to.
struct StopOnPanic<'a>(&'a Pool);

impl Drop for StopOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.set_target(self.0.limit());
        }
    }
}

impl Engine {
    /// The limit follows use down, a small step at a time, so other writers never find the pool far
    /// over it, and each waits for one step at most.
    pub(crate) fn set_limit(&self, limit: usize) -> Result<(), Error> {
        reentry::check(self);
        if limit < MIN_MEMORY.max(SMALLEST_SHARE * self.shards.len()) {
            let requirement = "at least 1 MiB, and 16 KiB for each shard";
            return Err(Error::InvalidSetting { setting: "max_memory", requirement });
        }
        let pool = &self.env.pool;
        pool.set_target(limit);
        self.room.end_waiver();
        let _stop = StopOnPanic(pool);
        // An index that was built ahead of its entries keeps to its 3% of the limit.
        self.in_turns(
            || true,
            |shard| {
                self.publish(shard.number(), shard, Precision::Exact);
                shard.index_bytes() > self.env.share() / 32 && shard.shrink_tables(&self.env, false)
            },
        );
        self.resize_sample(limit);
        // Decompressing must not grow the cache up to its old limit.
        pool.lower_limit(0);
        let mut has_fitted = self.fit_dictionaries();
        let (mut excess, mut packed_at) = (pool.lower_limit(0), usize::MAX);
        while excess > 0 {
            has_fitted = has_fitted || self.fit_dictionaries();
            let step = excess.min(pool.limit() / 256);
            excess = pool.lower_limit(if self.make_room(step, &[]) { 0 } else { step });
            if pool.limit() < packed_at / 2 || excess == 0 {
                packed_at = pool.limit();
                self.defragment();
            }
        }
        self.repay(&[]);
        log::debug!("the memory limit is now {:?}", self.max_memory());
        Ok(())
    }

    /// Moves what has survived a shrink together, if it is scattered.
    fn defragment(&self) {
        let (pool, mut parts) = (&self.env.pool, vec![None; self.shards.len()]);
        if pool.fragmented() > pool.limit() / 32 {
            self.in_turns(
                || true,
                |shard| {
                    let left = parts[shard.number()].get_or_insert_with(|| shard.parts());
                    shard.defragment(&self.env, left).is_some()
                },
            );
        }
    }

    pub(crate) fn max_memory(&self) -> Option<usize> {
        Some(self.env.pool.limit()).filter(|&limit| limit != usize::MAX)
    }
}
