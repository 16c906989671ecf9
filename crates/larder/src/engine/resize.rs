//! Changing the memory limit.

use super::{Engine, reentry};
use crate::error::Error;

pub(crate) const MIN_MEMORY: usize = 1 << 20;
/// What a shard needs for its own records, one small table and its open segments.
const MIN_SHARE: usize = 16 << 10;

impl Engine {
    /// The limit comes down in steps that fit between the high-water mark and the ceiling, so that
    /// other writers never have to wait for room.
    pub(crate) fn set_limit(&self, limit: usize) -> Result<(), Error> {
        reentry::check(self);
        if limit < MIN_MEMORY.max(MIN_SHARE * self.shards.len()) {
            let requirement = "at least 1 MiB, and 16 KiB for each shard";
            return Err(Error::InvalidSetting { setting: "max_memory", requirement });
        }
        let pool = &self.env.pool;
        pool.aim_for(limit);
        // An index that was built ahead of its entries keeps to its 3% of the limit.
        let spare_index = limit / 32 / self.shards.len();
        self.in_turns(|| true, |_, shard| shard.trim_index(spare_index));
        let mut tidied_at = usize::MAX;
        while pool.tighten() {
            if pool.limit() < tidied_at / 8 * 7 {
                tidied_at = pool.limit();
                self.shrink_records(|| true);
            }
            self.relieve_fully();
        }
        self.shrink_records(|| true);
        log::debug!("the memory limit is now {:?}", self.max_memory());
        Ok(())
    }

    pub(crate) fn max_memory(&self) -> Option<usize> {
        Some(self.env.pool.limit()).filter(|&limit| limit != usize::MAX)
    }

    pub(super) fn shrink_records(&self, go_on: impl Fn() -> bool) {
        self.in_turns(go_on, |_, shard| shard.shrink_records(&self.env));
    }
}
