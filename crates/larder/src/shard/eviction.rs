//! Freeing one segment: by copying its entries away, or by evicting those that were not used.
//!
//! Each step returns the work it did, in entries visited. Zero means that there was nothing to do.

use super::entry::Header;
use super::index::{Location, SegmentId, Slot, Tag};
use super::segment::{Queue, Segment, State};
use super::{Env, Found, Shard};
use crate::clock::Moment;
use crate::hash::{self, Hash};
use crate::memory::Claim;
use crate::removal::Cause;

/// Which entries a full cache gives up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// Keeps what is used, and is not flushed by a scan. It adapts to how much the workload rewards
    /// recent use against repeated use.
    #[default]
    Adaptive,
    /// The oldest entries go first, whether they are read or not.
    Fifo,
}

/// The fixed cost of a step, in the unit of entries visited.
pub(super) const STEP_WORK: usize = 16;
/// Index lines in flight while a segment is walked.
const BATCH: usize = 32;

impl Shard {
    /// Calls `act` for each entry of the segment that `wanted` picks. It may remove or move that
    /// entry, but no other.
    #[inline(always)]
    pub(super) fn walk(
        &mut self,
        env: &Env,
        segment: SegmentId,
        mut wanted: impl FnMut(Header) -> bool,
        mut act: impl FnMut(&mut Self, Found, Hash),
    ) -> usize {
        let blank = (Location { segment, offset: 0 }, Header::new(0, 0, Moment::NEVER), Hash(0));
        let mut batch = [blank; BATCH];
        let (mut offset, mut work) = (0, STEP_WORK);
        loop {
            let mut count = 0;
            while count < BATCH
                && let Some((at, header)) = self.log.next_entry(segment, &mut offset)
            {
                work += 1;
                if wanted(header) {
                    let hash = env.hasher.key(&self.log.tail(at)[header.key()]).hash;
                    batch[count] = (at, header, hash);
                    count += 1;
                }
            }
            batch[..count].iter().for_each(|&(_, _, hash)| self.prefetch_for_write(hash));
            for &(at, header, hash) in &batch[..count] {
                let at = self.index.position(Tag::of(hash), at);
                let at = at.expect("the hasher gives the same hash for the same key");
                act(self, Found { at, header }, hash);
            }
            if count < BATCH {
                return work;
            }
        }
    }

    /// Judges the oldest segment of `queue`, or failing that any segment. With `ruthless`, use
    /// saves no entry. Those whose hashes are in `own`, in order, stay as they are.
    pub(crate) fn evict(&mut self, env: &Env, queue: Queue, ruthless: bool, own: &[Hash]) -> usize {
        let log = &self.log;
        let oldest = [queue, Queue::Small, Queue::Main].into_iter().find_map(|q| log.oldest(q));
        let Some(id) = oldest.or(log.open(Queue::Small)).or(log.open(Queue::Main)) else {
            return 0;
        };
        self.log.seal(id);
        let Segment { queue, stamp, .. } = *self.log.segment(id);
        let mean = (self.log.live() / self.len().max(1)).max(1);
        let adaptive = env.eviction == Eviction::Adaptive;
        if !adaptive && let Some(loaded) = self.log.open(Queue::Main) {
            // Under FIFO hardly anything goes there, so it would never fill.
            self.log.seal(loaded);
        }
        let (now, before, mut passed_over) = (env.time.now(), self.len(), 0);
        let work = self.walk(
            env,
            id,
            |_| true,
            |shard, found, hash| {
                let slot = found.at.slot;
                if found.header.deadline <= now {
                    shard.remove(found, Cause::Expired);
                } else if own.binary_search(&hash).is_ok() {
                    passed_over += 1;
                } else if adaptive
                    && !ruthless
                    && let luck = hash::spread(hash.0 ^ stamp)
                    && let Some(uses) = pay(slot.uses(), queue, found.header.size(), mean, luck)
                {
                    shard.index.set(found.at, slot.with_uses(uses));
                } else {
                    shard.ghosts.remember(hash, queue);
                    shard.remove(found, Cause::Evicted);
                }
            },
        );
        // Ghosts take memory, so they grow only in steps that free some.
        if adaptive && self.len() < before {
            self.ghosts.fit(before);
        }
        let segment = self.log.segment(id);
        if segment.state == State::Vacant {
            return work;
        }
        let worth_copying = segment.garbage() > segment.filled as usize / 32;
        let copying = if worth_copying { self.relocate(env, id, Queue::Main) } else { 0 };
        if self.log.segment(id).state != State::Vacant {
            self.log.requeue(id, Queue::Main);
        }
        if passed_over > 0 && work == STEP_WORK + passed_over { 0 } else { work + copying }
    }

    /// A key that `evictor` evicted has come back, so that queue should have been longer.
    #[inline]
    pub(super) fn regret(&mut self, evictor: Queue, size: usize) {
        let (small, main) = (self.ghosts.count(Queue::Small), self.ghosts.count(Queue::Main));
        let weigh = |own: usize, other: usize| (size * (other / own.max(1)).clamp(1, 8)) as isize;
        self.lean += match evictor {
            Queue::Small => weigh(small, main),
            Queue::Main => -weigh(main, small),
        };
    }

    /// Frees a segment with much garbage, and evicts nothing.
    pub(crate) fn compact_worst(&mut self, env: &Env) -> usize {
        let share = |garbage: usize, of: usize| (garbage as u64 * 1024) / (of as u64 + 1);
        let mean = share(self.log.garbage(), self.log.garbage() + self.log.live());
        // Some segment is at least average. Take the worst of the first few that are.
        let candidates = self
            .search()
            .map(|(id, segment)| (share(segment.garbage(), segment.filled as usize), id))
            .filter(|&(share, _)| share >= mean.max(16));
        let Some((_, id)) = candidates.take(16).max_by_key(|&(share, _)| share) else { return 0 };
        self.log.seal(id);
        let work = self.relocate(env, id, self.log.segment(id).queue);
        if self.log.segment(id).state == State::Vacant { work } else { 0 }
    }

    /// Moves every entry of a sealed segment to the back of `queue`, unless the system refuses.
    fn relocate(&mut self, env: &Env, id: SegmentId, queue: Queue) -> usize {
        let grown = self.log.grown;
        let work = self.walk(
            env,
            id,
            |_| true,
            |shard, Found { at, header }, _| {
                let (from, size) = (at.slot.location(), header.size());
                if let Ok(to) = shard.log.allot(queue, size, 0, Claim::Overdraft, 0) {
                    shard.log.copy(from, 0..size, to, 0);
                    shard.log.note_deadline(to.segment, header.deadline);
                    shard.log.kill(from, size);
                    shard.index.set(at, at.slot.moved_to(to));
                }
            },
        );
        self.log.grown = grown;
        work
    }

    /// All segment records, starting somewhere else each time.
    pub(super) fn search(&mut self) -> impl Iterator<Item = (SegmentId, &Segment)> {
        self.searches = self.searches.wrapping_add(1);
        let segments = self.log.segments();
        let start = hash::spread(self.searches) as usize % segments.len().max(1);
        (start..segments.len()).chain(0..start).map(|at| (SegmentId(at as u32), &segments[at]))
    }
}

/// The uses that an entry has left after paying for another round, or `None` if it cannot pay.
///
/// A hit saves one miss whatever the entry's size, so the price is in proportion to the room that it
/// takes: one use at the `mean` size. `luck` rounds the price up or down, to the right average.
#[inline(always)]
fn pay(uses: u32, queue: Queue, size: usize, mean: usize, luck: u64) -> Option<u32> {
    // However small its entries, a scan must not get into the main queue.
    if uses == 0 && queue == Queue::Small {
        return None;
    }
    let size = size.clamp(mean / 4, mean.saturating_mul(Slot::MAX_USES as usize)) as u64;
    let price = (size + luck % mean as u64) / mean as u64;
    let left = uses.checked_sub(price as u32)?;
    Some(if queue == Queue::Main { left } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::{Queue, pay};

    /// Of 100 entries with every kind of luck, how many stay, when the mean size is 100.
    fn staying(uses: u32, queue: Queue, size: usize) -> usize {
        (0..100).filter_map(|luck| pay(uses, queue, size, 100, luck)).count()
    }

    #[test]
    fn a_round_costs_in_proportion_to_size() {
        assert_eq!(
            [50, 100, 150, 200].map(|size| staying(1, Queue::Main, size)),
            [100, 100, 50, 0]
        );
        assert_eq!([1, 50, 100].map(|size| staying(0, Queue::Main, size)), [75, 50, 0]);
    }

    #[test]
    fn a_hot_entry_of_any_size_stays_and_an_unused_new_one_goes() {
        assert_eq!(staying(3, Queue::Main, 1 << 29), 100);
        assert_eq!(staying(0, Queue::Small, 1), 0);
    }
}
