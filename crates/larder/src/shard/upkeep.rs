//! Keeping a shard's overhead small: the sizes of its index, ghosts and records, and where in the
//! pool its parts lie. Like reclaiming, it is done in short steps.

use super::{Cutoff, Env, Eviction, Header, Queue, Shard, Thoroughness, Work};
use crate::memory::Refusal;

/// Waste below this is not worth a thought while there is room.
const NEGLIGIBLE: usize = 4096;

impl Shard {
    #[inline(always)]
    pub(crate) fn needs_upkeep(&self) -> bool {
        self.needs_upkeep | self.log.needs_upkeep
    }

    pub(crate) fn set_needs_upkeep(&mut self, needs: bool) {
        (self.needs_upkeep, self.log.needs_upkeep) = (needs, false);
    }

    pub(crate) fn presize(&mut self, entries: usize) -> Result<(), Refusal> {
        self.has_news = true;
        self.index.presize(entries)
    }

    pub(crate) fn index_bytes(&self) -> usize {
        self.index.bytes()
    }

    /// Takes a step towards an index that suits this many entries.
    #[cold]
    pub(super) fn resize_index(&mut self, env: &Env, entries: usize) -> Result<(), Refusal> {
        (self.has_news, self.needs_upkeep) = (true, true);
        self.index.resize(entries, |address| Self::hash_at(&self.log, env, address))
    }

    /// Takes a step towards an index, ghosts and records that suit the number of entries. Returns
    /// whether there is more to do.
    pub(crate) fn fit(&mut self, env: &Env) -> bool {
        // An index that was built ahead of its entries is left alone while they come.
        let is_due =
            self.index.is_resizing() || self.has_shrunk && self.index.needs_resize(self.entries);
        if is_due && !std::mem::take(&mut self.has_resized) {
            _ = self.resize_index(env, self.entries);
        }
        self.has_shrunk = false;
        if self.entries == 0 || !env.is_nearly_full() {
            self.has_news |= self.policy.tighten(self.entries, false);
        }
        if self.entries == 0 {
            self.log.release_spare();
        }
        self.log.pack_records();
        self.index.is_resizing()
    }

    /// Takes a step towards a ghost for each entry, if the cache is nearly full. That is early
    /// enough for them to lie in huge pages.
    pub(crate) fn fit_ghosts(&mut self, env: &Env) {
        if env.eviction == Eviction::Adaptive && env.is_nearly_full() {
            self.has_news |= self.policy.fit_ghosts(&env.pool, self.entries);
        }
    }

    /// Whether [`Self::fit`] has work that should not wait for the next write.
    pub(crate) fn needs_fitting(&self) -> bool {
        self.has_shrunk || self.index.is_resizing()
    }

    /// Whether gaps are worth compacting when nothing else is to be had.
    pub(crate) fn has_gaps(&self) -> bool {
        self.log.dead() > 0
    }

    /// Whether a third of the log is waste. Compacting then is how a cache with room levels off.
    pub(crate) fn is_wasteful(&self) -> bool {
        self.log.waste() > self.log.held() / 3 + NEGLIGIBLE
    }

    /// The length of segment that the shard will soon need, unless it has a spare.
    pub(crate) fn wanted_len(&self) -> Option<usize> {
        self.log.wanted_len()
    }

    pub(crate) fn has_spare(&self) -> bool {
        self.log.has_spare()
    }

    /// From now on, what the shard frees goes to the pool.
    pub(crate) fn release_spare(&mut self) {
        self.log.release_spare();
    }

    /// A bound on the segments that are worth beginning on, if nothing else changes the shard.
    pub(crate) fn lap(&self) -> usize {
        self.log.segment_count() + 2
    }

    /// Takes a step that frees memory and keeps every live entry. `None` if none is worth taking.
    /// Each segment that it begins on costs one of `tries`.
    pub(crate) fn tighten(
        &mut self,
        env: &Env,
        cutoff: Cutoff<'_>,
        thoroughness: Thoroughness,
        tries: &mut usize,
    ) -> Option<Work> {
        let part = if thoroughness == Thoroughness::Exhaustive { 64 } else { 12 };
        let notable = self.log.held() / part;
        if self.is_cleaning() {
            return self.compact(env, cutoff, thoroughness);
        } else if self.log.release_spare()
            || self.log.pack_records()
            || self.shrink_tables(env, false)
        {
            return Some(Work::STEP);
        }
        while *tries > 0 && self.log.waste() > notable {
            let work = self.compact(env, cutoff, thoroughness);
            *tries = tries.saturating_sub(if work.is_some() { 1 } else { 512 });
            if work.is_some() {
                return work;
            }
        }
        self.log.seal_roomy_tail(notable).then_some(Work::STEP)
    }

    /// Takes a step towards an index and ghosts no larger than the entries need, and with
    /// `defragment` out of the way. Returns whether there was one to take.
    pub(crate) fn shrink_tables(&mut self, env: &Env, defragment: bool) -> bool {
        let has_dropped = self.policy.tighten(self.entries, defragment);
        let has_begun = self.index.tighten(self.entries, defragment);
        if has_begun {
            _ = self.resize_index(env, self.entries);
        }
        self.has_news |= has_dropped;
        has_dropped || has_begun
    }

    /// How many calls of [`Self::defragment`] see every part of the shard.
    pub(crate) fn parts(&self) -> usize {
        self.log.ids().len() + 1
    }

    /// Moves the next part of the shard that keeps partly empty pages resident, and counts the parts
    /// that it looks at off `left`. `None` when there are none left.
    pub(crate) fn defragment(&mut self, env: &Env, left: &mut usize) -> Option<Work> {
        if self.index.is_resizing() {
            return self.shrink_tables(env, false).then_some(Work::STEP);
        }
        *left = left.checked_sub(1)?;
        if *left == 0 {
            // A tail would only bring its empty end along.
            for queue in [Queue::Small, Queue::Main] {
                self.log.seal(queue, Thoroughness::Tight);
            }
            self.shrink_tables(env, true);
            return Some(Work::STEP);
        }
        let Some(segment) = self.log.next_misplaced() else { return Some(Work::STEP) };
        let hash = |(at, header, bytes): (super::Location, Header, &[u8])| {
            (at.offset, env.hasher.key(header.name(bytes)).hash)
        };
        let entries: Vec<_> = self.log.entries(segment, 0).map(hash).collect();
        entries.iter().for_each(|&(_, hash)| self.index.prefetch(self.index.home(hash)));
        if let Some([old, new]) = self.log.relocate(segment) {
            for &(offset, hash) in &entries {
                let position = self
                    .index
                    .position(self.index.home(hash), old + offset)
                    .expect("it is indexed");
                self.index.set(position, new + offset, position.slot.uses());
            }
        }
        Some(Work { effort: Work::STEP.effort + entries.len(), ..Work::STEP })
    }
}
