//! Judging the oldest entries: those that were used stay, and the rest go.

use super::index::{SegmentId, Slot};
use super::log::segment::{Queue, Segment, State};
use super::walk::{STEP_ENTRIES, Stretch, Walked};
use super::{Env, Shard};
use crate::hash::{self, Fingerprint};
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

impl Shard {
    /// Goes on judging the oldest segment of `queue`, or failing that any segment. With `ruthless`,
    /// use saves no entry. Those whose keys are in `own`, in order, stay as they are. Returns the
    /// work done, or zero if there is none to do.
    pub(crate) fn evict(
        &mut self,
        env: &Env,
        queue: Queue,
        ruthless: bool,
        own: &[Fingerprint],
    ) -> usize {
        let mut first_passed = u64::MAX;
        while let Some(id) = self.next_to_judge(queue, first_passed) {
            match self.judge(env, id, ruthless, own) {
                0 => first_passed = first_passed.min(self.log.segment(id).stamp),
                work => return work,
            }
        }
        0
    }

    /// Leaves out the sealed segments that were queued at `stamp` or later.
    fn next_to_judge(&self, queue: Queue, stamp: u64) -> Option<SegmentId> {
        let log = &self.log;
        let oldest = |queue| log.oldest(queue).filter(|&id| log.segment(id).stamp < stamp);
        let sealed = [queue, Queue::Small, Queue::Main].into_iter().find_map(oldest);
        sealed.or(log.open(Queue::Small)).or(log.open(Queue::Main))
    }

    /// Returns zero if the segment holds only `own` entries, and just went to the back of the queue.
    fn judge(&mut self, env: &Env, id: SegmentId, ruthless: bool, own: &[Fingerprint]) -> usize {
        self.log.seal(id);
        let Segment { queue, stamp, judged, .. } = *self.log.segment(id);
        let mean = (self.log.live() / self.len().max(1)).max(1);
        let adaptive = env.eviction == Eviction::Adaptive;
        if !adaptive && let Some(loaded) = self.log.open(Queue::Main) {
            // Under FIFO hardly anything goes there, so it would never fill.
            self.log.seal(loaded);
        }
        let (now, before, mut has_judged) = (env.time.now(), self.len(), false);
        let step = Stretch::first(STEP_ENTRIES, id);
        let Walked { work, rest } = self.walk(
            env,
            Stretch { from: judged as usize, spared: own, ..step },
            |_| true,
            |shard, found, hash| {
                let slot = found.at.slot;
                has_judged = true;
                if found.header.deadline <= now {
                    shard.remove(found, Cause::Expired);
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
        let segment = *self.log.segment(id);
        if segment.state == State::Vacant {
            return work;
        }
        self.log.note_judged(id, rest.unwrap_or(segment.filled as usize));
        if rest.is_some() {
            return work;
        }
        let worth_copying = segment.garbage() > segment.filled as usize / 32;
        let copying = if worth_copying { self.relocate(env, step, Queue::Main) } else { None };
        if let Some(copying) = copying {
            return work + copying;
        }
        self.log.requeue(id, Queue::Main);
        if judged == 0 && !has_judged { 0 } else { work }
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
