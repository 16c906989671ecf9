//! Freeing expired entries, and the space that they and removed ones leave, in an idle cache.

use super::Engine;
use super::room::Precision;
use crate::shard::{Cutoff, Thoroughness, Urgency};

impl Engine {
    /// Removes what has expired, a step at a time, for as long as `go_on` says. Returns how many.
    pub(crate) fn sweep(&self, go_on: impl Fn() -> bool) -> usize {
        let (env, now, mut removed) = (&self.env, Cutoff::at(self.env.time.now()), 0);
        // Writers may dirty a shard as fast as it is cleaned.
        let mut segments_left = vec![None; self.shards.len()];
        let _sweep = self.ledger.begin_sweep();
        self.in_turns(go_on, |shard| {
            let (number, before) = (shard.number(), shard.len());
            let left = segments_left[number].get_or_insert_with(|| 2 * shard.lap());
            let has_more = shard.expire(env, now, Urgency::Sweep).is_some() || {
                let compacts = shard.is_compacting() || *left > 0 && shard.is_wasteful();
                *left -= usize::from(compacts && !shard.is_compacting());
                compacts && shard.compact(env, now, Thoroughness::Usual).is_some()
            };
            let has_more = shard.needs_fitting() && shard.fit(env) || has_more;
            if !has_more {
                shard.release_spare();
                shard.fit(env);
                self.publish(number, shard, Precision::Usual);
            }
            removed += before - shard.len();
            has_more
        });
        self.shed();
        if removed > 0 {
            log::debug!("swept {removed} expired entries");
        }
        removed
    }

    /// As [`Self::sweep`], but it costs next to nothing if there is nothing to do.
    pub(super) fn sweep_if_needed(&self, go_on: impl Fn() -> bool) {
        self.env.pool.retry_system();
        match self.env.time.has_reached(self.ledger.next_sweep()) {
            true => _ = self.sweep(go_on),
            false => self.shed(),
        }
    }

    /// Enough stays to absorb the usual ebb and flow without a call to the system.
    fn shed(&self) {
        self.env.pool.shed(self.env.pool.used() / 8 + (2 << 20));
    }
}
