//! One shard: an index over a log of entries. It is single-threaded and knows no locks.

mod compaction;
mod edit;
mod eviction;
mod expiration;
mod index;
pub(crate) mod log;
pub(crate) mod metadata;
mod observers;
mod policy;
mod renumber;
mod scan;
#[cfg(test)]
mod validate;
mod walk;
mod write;

use std::sync::Arc;

pub use eviction::Eviction;
pub(crate) use index::Rank;
use index::{Index, Location, Position, SegmentId, Tag};
use log::Log;
use log::header::{self, Header};
pub(crate) use log::segment::Queue;
use observers::Observers;
use policy::ghosts::Ghosts;

use crate::hash::{Hash, Key, KeyHasher};
use crate::memory::{Pool, Refusal, cpu};
use crate::removal::{Cause, Causes, Listener};
use crate::shard::metadata::Usage;
use crate::stats::{Counters, Stats};
use crate::time::{Calendar, Offset};
use crate::time::{Moment, Time};

/// What all the shards of a cache have in common.
pub(crate) struct Env {
    pub pool: Arc<Pool>,
    pub hasher: KeyHasher,
    pub time: Time,
    pub eviction: Eviction,
    pub shards: usize,
    pub offset: Offset,
    pub listener: Option<Listener>,
    pub keeps_usage: bool,
}

impl Env {
    pub(crate) fn calendar(&self) -> Calendar {
        self.offset.calendar(&self.time)
    }

    pub(crate) fn calendar_for_usage(&self) -> Option<Calendar> {
        self.keeps_usage.then(|| self.calendar())
    }
}

/// The counters come first, to share the lock's cache line: it is written anyway.
#[repr(C)]
pub(crate) struct Shard {
    pub counters: Counters,
    /// Whether a change needs more than the entry's bytes written. See `review_observers`.
    is_observed: bool,
    keeps_usage: bool,
    /// Of the departures that the listener wants.
    causes: Causes,
    index: Index,
    log: Log,
    ghosts: Ghosts,
    /// Bytes by which recalled ghosts suggest that the small queue should grow.
    lean: isize,
    /// Varies where searches among the segments start.
    searches: u64,
    /// Segments to finish before another is begun. Their records may have been reused since.
    half_expired: Option<SegmentId>,
    half_copied: Option<SegmentId>,
    /// Steps of tidying that are owed.
    chores: usize,
    /// How many entries have a deadline.
    expiring: usize,
    observers: Observers,
}

/// An entry that a search found. Good until the shard next changes.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    at: Position,
    header: Header,
}

impl Found {
    #[inline(always)]
    pub(crate) fn deadline(self) -> Moment {
        self.header.deadline
    }

    #[inline(always)]
    fn location(self) -> Location {
        self.at.slot.location()
    }

    /// As it is after a read.
    pub(crate) fn used(mut self) -> Self {
        self.at.slot = self.at.slot.used();
        self
    }

    pub(crate) fn footprint(self) -> usize {
        self.header.size() + 12
    }
}

/// What the search for room needs to know of a shard.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    /// Bytes of entries, index and ghosts.
    pub live: usize,
    pub garbage: usize,
    pub ripe: Moment,
    /// Bytes of the small queue.
    pub small: usize,
    /// The part of `small` that is its oldest segment.
    pub small_head: usize,
    /// The stamp of each queue's oldest segment, or `u64::MAX`.
    pub oldest: [u64; 2],
}

impl Shard {
    pub(crate) fn new(env: &Env) -> Self {
        let causes = env.listener.as_ref().map(|listener| listener.causes).unwrap_or_default();
        Self {
            counters: Counters::default(),
            is_observed: env.keeps_usage || !causes.is_empty(),
            keeps_usage: env.keeps_usage,
            causes,
            observers: Observers::default(),
            index: Index::new(&env.pool),
            log: Log::new(&env.pool, env.shards),
            ghosts: Ghosts::new(&env.pool),
            lean: 0,
            searches: 0,
            half_expired: None,
            half_copied: None,
            chores: 0,
            expiring: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    pub(crate) fn presize(&mut self, entries: usize) -> Result<(), Refusal> {
        self.index.presize(entries)
    }

    /// Takes a step towards an index of `bytes`, or of what its entries need if that is more. False
    /// if there is nothing to do.
    pub(crate) fn trim_index(&mut self, bytes: usize) -> bool {
        self.log.unreported += log::NEWS;
        self.index.bytes() > bytes && self.index.trim()
    }

    #[inline(always)]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.log.earliest != Moment::NEVER
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        stats.add(&self.counters);
        stats.entries += self.len();
        stats.expiring += self.expiring;
        stats.live_bytes += self.log.live();
    }

    /// How much the entry is in use, from 0 to 3. A place in the main queue was earned by use.
    pub(crate) fn standing(&self, found: Found) -> u8 {
        let is_proven = self.log.segment(found.location().segment).queue == Queue::Main;
        found.at.slot.uses().max(is_proven.into()) as u8
    }

    /// Notes a change of an entry's deadline. No entry at all counts as one that lasts.
    #[inline(always)]
    fn count_deadline(&mut self, old: Moment, new: Moment) {
        self.expiring += usize::from(new != Moment::NEVER);
        self.expiring -= usize::from(old != Moment::NEVER);
    }

    /// The entry for `key`, unless it has expired: then it is removed.
    #[inline(always)]
    pub(crate) fn find(&mut self, env: &Env, key: Key<'_>) -> Option<Found> {
        let found = self.find_any(key)?;
        if env.time.has_reached(found.header.deadline) {
            self.remove(found, Cause::Expired);
            return None;
        }
        Some(found)
    }

    /// As [`Self::find`], for a caller who knows the time.
    #[inline(always)]
    pub(crate) fn find_at(&mut self, now: Moment, key: Key<'_>) -> Option<Found> {
        let found = self.find_any(key)?;
        if found.header.deadline <= now {
            self.remove(found, Cause::Expired);
            return None;
        }
        Some(found)
    }

    #[inline(always)]
    fn find_any(&mut self, key: Key<'_>) -> Option<Found> {
        let (at, header) = self.index.find(
            Tag::of(key.hash),
            #[inline(always)]
            |slot| {
                let bytes = self.log.fetch(slot.location());
                let header = Header::read(bytes);
                if header::same_key(&bytes[header.key()], key.bytes) {
                    return Some(header);
                }
                self.counters.tag_collisions += 1;
                None
            },
        )?;
        Some(Found { at, header })
    }

    /// A read that counts, in the statistics and against eviction.
    ///
    /// The usual case is spelled out in as few instructions as possible: the processor then starts
    /// on the caller's next read while this one still waits for memory.
    #[inline(always)]
    pub(crate) fn read<R>(
        &mut self,
        env: &Env,
        key: Key<'_>,
        look: impl FnOnce(Option<&[u8]>) -> R,
    ) -> R {
        let has_deadlines = self.has_deadlines();
        let Some(candidate) = self.index.first(Tag::of(key.hash)) else {
            self.counters.misses += 1;
            return look(None);
        };
        // Here the clock is read while the index line is still on its way.
        let horizon = if has_deadlines { env.time.horizon() } else { Moment(0) };
        let bytes = self.log.fetch(candidate.location());
        if !self.keeps_usage
            && let Some(value) = header::plain_value(bytes, key.bytes, horizon)
        {
            candidate.note_use();
            self.counters.hits += 1;
            return look(Some(value));
        }
        look(self.read_any(env, key.bytes, key.hash))
    }

    #[cold]
    fn read_any(&mut self, env: &Env, bytes: &[u8], hash: Hash) -> Option<&[u8]> {
        let found = self.find(env, Key { bytes, hash });
        self.note_read(env, found);
        Some(self.value(found?))
    }

    #[inline]
    pub(crate) fn note_read(&mut self, env: &Env, found: Option<Found>) {
        let Some(found) = found else {
            self.counters.misses += 1;
            return;
        };
        self.counters.hits += 1;
        self.note_use(found);
        if let Some(usage) = self.usage(found) {
            let usage =
                Usage { accessed: env.time.now(), reads: usage.reads.saturating_add(1), ..usage };
            usage.write(&mut self.log.tail_mut(found.location())[found.header.value()]);
        }
    }

    #[inline(always)]
    fn note_use(&mut self, found: Found) {
        if found.at.slot.used() != found.at.slot {
            self.index.set(found.at, found.at.slot.used());
        }
    }

    pub(crate) fn key(&self, found: Found) -> &[u8] {
        &self.log.front(found.location())[found.header.key()]
    }

    #[inline(always)]
    pub(crate) fn value(&self, found: Found) -> &[u8] {
        &self.log.tail(found.location())[found.header.value()][self.usage_len()..]
    }

    pub(crate) fn usage(&self, found: Found) -> Option<Usage> {
        self.keeps_usage
            .then(|| Usage::read(&self.log.tail(found.location())[found.header.value()]))
    }

    #[inline(always)]
    fn usage_len(&self) -> usize {
        usize::from(self.keeps_usage) * Usage::SIZE
    }

    #[inline(always)]
    pub(crate) fn prefetch_for_write(&mut self, hash: Hash) {
        cpu::prefetch_lines::<2>(self.index_address(hash));
        if let Some(row) = self.ghosts.address(hash) {
            cpu::prefetch_lines::<1>(row);
        }
    }

    /// For prefetching.
    #[inline(always)]
    pub(crate) fn index_address(&self, hash: Hash) -> *const u8 {
        self.index.address(Tag::of(hash))
    }

    /// Of the likeliest entry, for prefetching.
    #[inline(always)]
    pub(crate) fn entry_address(&mut self, hash: Hash) -> Option<*const u8> {
        Some(self.log.front(self.index.first(Tag::of(hash))?.location()).as_ptr())
    }

    #[inline]
    pub(crate) fn remove(&mut self, found: Found, cause: Cause) {
        match cause {
            Cause::Expired => self.counters.expirations += 1,
            Cause::Evicted => self.counters.evictions += 1,
            _ => self.counters.remove_hits += 1,
        }
        if self.is_observed {
            self.note_departure(found, cause);
        }
        self.count_deadline(found.deadline(), Moment::NEVER);
        self.log.kill(found.location(), found.header.size());
        self.index.remove(found.at);
    }

    /// Empties the shard, and returns its contents to be dropped outside the lock.
    pub(crate) fn take_all(&mut self, env: &Env) -> Self {
        let mut counters = self.counters;
        counters.cleared += self.len() as u64;
        let mut heir = Self { counters, ..Self::new(env) };
        self.bequeath_observers(&mut heir, env);
        std::mem::replace(self, heir)
    }

    /// Whether the last [`Report`] is out of date by enough to matter.
    #[inline(always)]
    pub(crate) fn has_news(&self) -> bool {
        self.log.unreported >= log::NEWS
    }

    /// Also hands over what the ghosts have suggested since the last report.
    pub(crate) fn report(&mut self) -> (Report, isize) {
        self.log.unreported = if self.chores > 0 { log::NEWS } else { 0 };
        let log = &self.log;
        let stamp = |queue| log.oldest(queue).map_or(u64::MAX, |id| log.segment(id).stamp);
        let report = Report {
            live: log.live() + self.index.bytes() + self.ghosts.bytes(),
            garbage: log.garbage(),
            ripe: log.ripe,
            small: log.queued(Queue::Small),
            small_head: log.oldest(Queue::Small).map_or(0, |id| log.extent(id).len()),
            oldest: [stamp(Queue::Small), stamp(Queue::Main)],
        };
        (report, std::mem::take(&mut self.lean))
    }
}
