//! Freeing memory by removing entries or moving them together.
//!
//! Each call takes one short step, so that none holds the shard for long. A step first reads a
//! batch of entries, hashes their keys and prefetches their index lines, and only then changes
//! anything. That overlaps the waits for memory, and a hasher that panics breaks nothing.

use std::ops::AddAssign;

use super::index::Home;
use super::log::{Location, Purpose};
use super::{
    Env, Eviction, Found, Header, INDEX_BYTES, Queue, Shard, Thoroughness, Urgency, policy,
};
use crate::hash::{self, Fingerprint};
use crate::memory::{Address, cpu};
use crate::removal::Cause;
use crate::time::Moment;

/// Entries that one step removes or moves: about as many loads as a core keeps in flight.
const BATCH: usize = if cfg!(test) { 4 } else { 32 };

/// An entry that a step will act on.
#[derive(Clone, Copy, Default)]
struct Picked {
    offset: usize,
    home: Home,
}

type Batch = [Picked; BATCH];

/// What some steps did.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    /// Entries looked at, and a few for each step.
    pub effort: usize,
    pub evicted: usize,
    /// As the promises count them.
    pub evicted_bytes: usize,
}

impl Work {
    pub(crate) const STEP: Self = Self { effort: 8, evicted: 0, evicted_bytes: 0 };
}

impl AddAssign for Work {
    fn add_assign(&mut self, more: Self) {
        self.effort += more.effort;
        self.evicted += more.evicted;
        self.evicted_bytes += more.evicted_bytes;
    }
}

/// Which entries a step takes to have expired.
#[derive(Clone, Copy)]
pub(crate) struct Cutoff<'a> {
    pub now: Moment,
    /// Keys, in order, of a caller for whom time has stood still since an earlier moment.
    pub spared: &'a [Fingerprint],
}

impl Cutoff<'_> {
    pub(crate) fn at(now: Moment) -> Self {
        Self { now, spared: &[] }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct EvictionOrder<'a> {
    /// Whose oldest entries are judged.
    pub queue: Queue,
    /// Whether the other queue may serve, if that one has nothing to judge.
    pub may_switch: bool,
    /// Whether entries go even if they were used.
    pub ignores_uses: bool,
    /// Keys that must stay, in order.
    pub pinned: &'a [Fingerprint],
    /// The step ends once it has seen this many bytes.
    pub most_bytes: usize,
}

impl Shard {
    /// Removes a few entries that have expired. `None` if no segment is worth a walk.
    pub(crate) fn expire(
        &mut self,
        env: &Env,
        cutoff: Cutoff<'_>,
        urgency: Urgency,
    ) -> Option<Work> {
        let from = self.log.expiry_walk(cutoff.now, urgency)?;
        let (mut batch, mut work) = (Batch::default(), Work::STEP);
        let (batch, end) = self.gather(env, from, &mut batch, |header| {
            work.effort += 1;
            if header.deadline <= cutoff.now { Pick::Take } else { Pick::Skip }
        });
        let start = self.log.address(Location { offset: 0, ..from });
        for &picked in batch {
            let found = self.picked(from, start, picked);
            if !env.hasher.is_among(|| self.key_of(found, picked.home.hash), cutoff.spared) {
                self.remove(found, Cause::Expired);
            }
        }
        let finished = self.log.advance_expiry_walk(cutoff.now, end, !cutoff.spared.is_empty());
        if let Some(segment) = finished.filter(|_| urgency == Urgency::Room) {
            self.log.compact_if_wasteful(segment);
        }
        Some(work)
    }

    /// Whether a segment is half compacted or half evicted.
    pub(crate) fn is_cleaning(&self) -> bool {
        self.log.cleaning().is_some()
    }

    pub(crate) fn is_compacting(&self) -> bool {
        self.log.cleaning().is_some_and(|(_, purpose)| purpose != Purpose::Eviction)
    }

    /// Moves a few entries out of a wasteful segment. `None` if a short search finds none.
    pub(crate) fn compact(
        &mut self,
        env: &Env,
        cutoff: Cutoff<'_>,
        how: Thoroughness,
    ) -> Option<Work> {
        (self.is_cleaning() || self.log.begin_compaction(how))
            .then(|| self.clean(env, cutoff, None).0)
    }

    /// The length of the segment that [`Self::evict`] would begin on, roughly.
    pub(crate) fn next_victim_len(&self, queue: Queue) -> usize {
        let head = self.log.head(queue).or(self.log.head(queue.other()));
        head.map_or(0, |(_, len)| len)
    }

    /// Judges a few of the oldest entries: those that were used stay, and the rest go. `None` if
    /// there are only pinned ones.
    ///
    /// Pinned entries go to the back of the main queue, and the step goes on past them. Once it has
    /// passed as many segments as there are, it has seen the whole queue.
    pub(crate) fn evict(
        &mut self,
        env: &Env,
        cutoff: Cutoff<'_>,
        order: EvictionOrder<'_>,
    ) -> Option<Work> {
        if self.is_compacting() {
            return Some(self.clean(env, cutoff, None).0);
        }

        self.has_news |= self.policy.note_full();
        if env.eviction == Eviction::Fifo {
            // Only a snapshot and pinned entries go there, so it would never fill.
            self.log.seal(Queue::Main, Thoroughness::Usual);
        }
        let queues = &[order.queue, order.queue.other()][..1 + usize::from(order.may_switch)];
        let mut work = Work::default();
        for includes_tails in [false, true] {
            for &queue in queues {
                if includes_tails && !self.log.seal(queue, Thoroughness::Usual) {
                    continue;
                }
                let mut segments_left = self.log.segment_count();
                while self.is_cleaning() || segments_left > 0 && self.log.begin_eviction(queue) {
                    let (step, has_judged) = self.clean(env, cutoff, Some(order));
                    work += step;
                    if has_judged {
                        return Some(work);
                    }
                    segments_left = segments_left.saturating_sub((!self.is_cleaning()).into());
                }
            }
        }
        None
    }

    /// Goes on with the segment that is being cleaned. Without an `order`, every live entry stays.
    /// Also returns whether any entry was not pinned.
    fn clean(
        &mut self,
        env: &Env,
        cutoff: Cutoff<'_>,
        order: Option<EvictionOrder<'_>>,
    ) -> (Work, bool) {
        let (from, _) = self.log.cleaning().expect("a segment is being cleaned");
        let mut bytes_left = order.map_or(usize::MAX, |order| order.most_bytes);
        let mut batch = Batch::default();
        let (batch, end) = self.gather(env, from, &mut batch, |header| {
            bytes_left = bytes_left.saturating_sub(header.size());
            if bytes_left == 0 { Pick::TakeLast } else { Pick::Take }
        });
        let (queue, mean) = (self.log.queue(from), self.log.live() / self.entries.max(1));
        let start = self.log.address(Location { offset: 0, ..from });
        let (live, evictions, mut passed) = (self.live(), self.counters.evictions, 0);
        let mut expired_bytes = 0;
        let heeds_uses =
            env.eviction == Eviction::Adaptive && order.is_some_and(|o| !o.ignores_uses);
        for &picked in batch {
            let (found, hash) = (self.picked(from, start, picked), picked.home.hash);
            let (size, uses) = (found.header.size(), found.position.slot.uses());
            let key = || self.key_of(found, hash);
            let verdict =
                if found.deadline() <= cutoff.now && !env.hasher.is_among(key, cutoff.spared) {
                    expired_bytes += size + INDEX_BYTES;
                    Err(Cause::Expired)
                } else if order.is_none_or(|order| env.hasher.is_among(key, order.pinned)) {
                    passed += 1;
                    Ok(uses)
                } else {
                    let random = || hash::spread(hash.0 ^ self.log.clock.0) as u32;
                    let uses = heeds_uses.then(|| policy::pay(uses, queue, size, mean, random));
                    uses.flatten().ok_or(Cause::Evicted)
                };
            match verdict {
                Ok(uses) => {
                    let to = self.log.keep(found.at, size, found.deadline());
                    self.index.set(found.position, self.log.address(to), uses);
                }
                Err(cause) => {
                    if cause == Cause::Evicted {
                        self.policy.note_evicted(hash, queue);
                    }
                    self.unindex(found, cause);
                    self.log.discard(size);
                }
            }
        }
        self.log.advance_cleaning(end, order.is_some_and(|order| order.ignores_uses));
        let work = Work {
            effort: Work::STEP.effort + batch.len(),
            evicted: (self.counters.evictions - evictions) as usize,
            evicted_bytes: live - self.live() - expired_bytes,
        };
        (work, passed < batch.len())
    }

    /// The entries that `pick` takes, and where the next batch starts.
    #[inline(always)]
    fn gather<'a>(
        &self,
        env: &Env,
        from: Location,
        batch: &'a mut Batch,
        mut pick: impl FnMut(Header) -> Pick,
    ) -> (&'a [Picked], usize) {
        let (mut entries, mut count) = (self.log.entries(from.segment, from.offset), 0);
        while count < BATCH
            && let Some((at, header, bytes)) = entries.next()
        {
            // Each header says where the next one is, so they would arrive one at a time.
            cpu::prefetch(bytes.as_ptr().wrapping_add(8 * header.size()));
            let pick = pick(header);
            if pick != Pick::Skip {
                let home = self.index.home(env.hasher.key(header.name(bytes)).hash);
                self.index.prefetch(home);
                self.policy.prefetch(home.hash);
                batch[count] = Picked { offset: at.offset, home };
                count += 1;
            }
            if pick == Pick::TakeLast {
                break;
            }
        }
        (&batch[..count], entries.offset())
    }

    /// `start` is the address of the segment that `from` is in.
    #[inline(always)]
    fn picked(&self, from: Location, start: Address, Picked { offset, home }: Picked) -> Found {
        let (at, position) =
            (Location { offset, ..from }, self.index.position(home, start + offset));
        let position = position.expect("the hasher gives a key the same hash");
        Found { position, at, header: Header::read(self.log.bytes(at)) }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Pick {
    Skip,
    Take,
    TakeLast,
}
