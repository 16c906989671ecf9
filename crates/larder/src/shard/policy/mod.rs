//! Which entries deserve to stay: S3-FIFO, with ARC's way of sizing the queues.
//!
//! New entries go to the small queue. When their segment is the oldest, those that were used are
//! promoted to the main queue, and the rest are evicted. In the main queue, uses pay for each
//! further round. An evicted key leaves a ghost, and goes straight to the main queue if it returns.
//!
//! Hits that closely follow an insert say little about later ones, so they do not count. For that,
//! a full shard divides its inserts into epochs of about 1% of its size, and ignores hits on the
//! entries of the last two.

mod ghosts;
mod uses;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ghosts::Ghosts;
use uses::Unchanging;
pub(crate) use uses::Uses;

use super::Queue;
use crate::hash::Hash;
use crate::memory::{Address, Pool, Regions, UNIT, cpu};
use crate::sync::store_if_changed;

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

/// A shard's worth of inserts is this many epochs.
const EPOCHS_IN_TURNOVER: usize = 96;

#[repr(C)]
pub(crate) struct Policy {
    unchanging: Unchanging,
    /// What a new entry starts with: the present epoch, or no uses until the shard first evicts.
    fresh: Uses,
    ghosts: Ghosts,
    /// Bytes inserted in this epoch.
    inserted: usize,
    /// Bytes by which returning keys suggest that the small queue should grow.
    adjustment: isize,
}

/// Where a new entry goes.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    /// The queue that evicted the key, if it has a ghost.
    evictor: Option<Queue>,
    pub queue: Queue,
    pub uses: Uses,
}

/// A place that the policy did not choose.
impl From<(Queue, Uses)> for Admission {
    #[inline(always)]
    fn from((queue, uses): (Queue, Uses)) -> Self {
        Self { evictor: None, queue, uses }
    }
}

impl Policy {
    pub(crate) fn new() -> Self {
        let unchanging = Unchanging::of([Uses::counted(Uses::MOST)]);
        Self {
            unchanging,
            fresh: Uses::NONE,
            ghosts: Ghosts::default(),
            inserted: 0,
            adjustment: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.ghosts.bytes()
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: Hash) {
        self.ghosts.prefetch(hash);
    }

    /// What a hit changes `uses` to, if anything.
    #[inline(always)]
    pub(crate) fn after_hit(&self, uses: Uses) -> Option<Uses> {
        self.unchanging.after_hit(uses)
    }

    /// If not, the key is admitted to the small queue with [`Self::fresh`] uses.
    #[inline(always)]
    pub(crate) fn has_ghost(&self, hash: Hash) -> bool {
        self.ghosts.has(hash)
    }

    #[inline(always)]
    pub(crate) fn fresh(&self) -> Uses {
        self.fresh
    }

    /// Follow it with [`Self::note_admitted`] or [`Self::note_refused`].
    #[inline(always)]
    pub(crate) fn admit(&mut self, hash: Hash) -> Admission {
        match self.ghosts.recall(hash) {
            None => Admission { evictor: None, queue: Queue::Small, uses: self.fresh },
            evictor => Admission { evictor, queue: Queue::Main, uses: Uses::counted(1) },
        }
    }

    /// If the key had been evicted, the queue that did so should have been longer. As in ARC, a
    /// return counts for more in the queue that has fewer ghosts.
    #[inline(always)]
    pub(crate) fn note_admitted(&mut self, admission: Admission, size: usize) {
        let Some(evictor) = admission.evictor else { return };
        let (own, other) = (self.ghosts.count(evictor), self.ghosts.count(evictor.other()));
        let weight = (2..=8).take_while(|times| own.max(1) * times <= other).count() + 1;
        let bytes = (size * weight) as isize;
        self.adjustment += if evictor == Queue::Small { bytes } else { -bytes };
    }

    pub(crate) fn note_refused(&mut self, admission: Admission, hash: Hash) {
        admission.evictor.inspect(|&evictor| self.ghosts.remember(hash, evictor));
    }

    #[inline(always)]
    pub(crate) fn note_evicted(&mut self, hash: Hash, queue: Queue) {
        self.ghosts.remember(hash, queue);
    }

    /// Starts counting epochs, and says so, unless it has already.
    pub(crate) fn note_full(&mut self) -> bool {
        (self.fresh == Uses::NONE).then(|| self.begin_epoch()).is_some()
    }

    /// Counts bytes that were inserted into a shard whose share of the cache is `share`.
    pub(crate) fn note_inserted(&mut self, bytes: usize, share: usize) {
        if self.fresh != Uses::NONE {
            let epoch = (share / EPOCHS_IN_TURNOVER).max(1);
            self.inserted += bytes;
            (0..(self.inserted / epoch).min(2)).for_each(|_| self.begin_epoch());
            self.inserted %= epoch;
        }
    }

    fn begin_epoch(&mut self) {
        let last = Some(self.fresh).filter(|&fresh| fresh != Uses::NONE);
        self.fresh = self.fresh.next_epoch();
        let unchanging = [Uses::counted(Uses::MOST), self.fresh].into_iter().chain(last);
        self.unchanging = Unchanging::of(unchanging);
    }

    pub(crate) fn take_adjustment(&mut self) -> isize {
        std::mem::take(&mut self.adjustment)
    }

    /// Takes a step towards a ghost for each of `entries`. Returns whether the ghosts moved.
    pub(crate) fn fit_ghosts(&mut self, pool: &Arc<Pool>, entries: usize) -> bool {
        self.ghosts.fit(pool, entries)
    }

    /// Gives up the ghosts if there are too many for `entries`, or with `defragment` if they are in
    /// the way. Returns whether it did.
    pub(crate) fn tighten(&mut self, entries: usize, defragment: bool) -> bool {
        let must_go = self.ghosts.is_too_large(entries) || defragment && self.ghosts.is_misplaced();
        if must_go {
            self.ghosts = Ghosts::default();
        }
        must_go
    }
}

/// The uses that an entry has left after paying for another round, or `None` if it cannot pay.
///
/// A hit saves one miss whatever the entry's size, so the price is in proportion to the room that it
/// takes: one use at the `mean` size. `random` rounds the price up or down, to the right average.
#[inline(always)]
pub(crate) fn pay(
    uses: Uses,
    queue: Queue,
    size: usize,
    mean: usize,
    random: impl FnOnce() -> u32,
) -> Option<Uses> {
    // However small its entries, a scan must not get into the main queue.
    if uses.count() == 0 && queue == Queue::Small {
        return None;
    }
    let (size, mean) = ((size as u64).max(mean as u64 / 4), mean as u64);
    let rounded = size + ((u64::from(random()) * mean) >> 32);
    let price = (1..=Uses::MOST).map(|uses| u8::from(rounded >= u64::from(uses) * mean)).sum();
    let left = uses.count().checked_sub(price)?;
    Some(Uses::counted(if queue == Queue::Main { left } else { 0 }))
}

/// What a reader that holds no lock needs of a [`Policy`]. None of it affects what is read.
#[derive(Default)]
pub(crate) struct PolicyView {
    unchanging: AtomicU64,
    /// Where the ghosts begin, in units, and above that how many rows there are.
    ghosts: AtomicU64,
}

const ADDRESS_BITS: u32 = Address::BITS - UNIT.ilog2();

impl PolicyView {
    pub(crate) fn publish(&self, policy: &Policy) {
        let (ghosts, rows) = policy.ghosts.layout();
        // Each count is a write. While there is room, it is enough to know that an entry is used.
        let is_roomy = policy.fresh == Uses::NONE && rows == 0;
        let used = Unchanging::of((1..=Uses::MOST).map(Uses::counted));
        store_if_changed!(self.unchanging, if is_roomy { used.0 } else { policy.unchanging.0 });
        store_if_changed!(
            self.ghosts,
            (rows as u64) << ADDRESS_BITS | (ghosts.bits() / UNIT as u64)
        );
    }

    #[inline(always)]
    pub(crate) fn counts_hit(&self, uses: Uses) -> bool {
        Unchanging(self.unchanging.load(Relaxed)).after_hit(uses).is_some()
    }

    /// For a key that is likely to be inserted soon.
    #[inline(always)]
    pub(crate) fn prefetch(&self, regions: &Regions, hash: Hash) {
        let ghosts = self.ghosts.load(Relaxed);
        if ghosts != 0 {
            let start = Address::from_bits(ghosts.wrapping_mul(UNIT as u64));
            let row = ghosts::row_address(start, (ghosts >> ADDRESS_BITS) as usize, hash);
            regions.window(row).inspect(|row| cpu::prefetch(row.pointer(0)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Hash, Policy, Queue, Uses, pay};

    /// Of 100 entries with evenly spread random numbers, how many stay, at a mean size of 100.
    fn staying(uses: u8, queue: Queue, size: usize) -> usize {
        let randoms = (0..100).map(|at| at * (u32::MAX / 100) + 1000);
        randoms.filter_map(|random| pay(Uses::counted(uses), queue, size, 100, || random)).count()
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

    #[test]
    fn in_a_full_shard_a_hit_counts_only_once_more_has_been_inserted() {
        let mut policy = Policy::new();
        let early = policy.admit(Hash(1)).uses;
        assert_eq!(policy.after_hit(early), Some(Uses::counted(1)));
        policy.note_full();
        for _ in 0..200 {
            let uses = policy.admit(Hash(1)).uses;
            let hits = [(); 3].map(|()| {
                let hit = policy.after_hit(uses);
                policy.note_inserted(1000, 96_000);
                hit
            });
            assert_eq!((uses.count(), hits), (0, [None, None, Some(Uses::counted(1))]));
        }
    }
}
