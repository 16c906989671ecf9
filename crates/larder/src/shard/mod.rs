//! One shard: an index over a log of entries. It is single-threaded and knows no locks.

pub(crate) mod entry;
mod eviction;
mod expiry;
mod ghosts;
mod index;
mod log;
mod segment;
#[cfg(test)]
mod validate;
mod write;

use std::sync::Arc;

use entry::Header;
pub use eviction::Eviction;
use ghosts::Ghosts;
use index::{Index, Position, Slot, Tag};
use log::Log;
pub(crate) use segment::Queue;

use crate::clock::{Moment, Time};
use crate::hash::{Hash, Key, KeyHasher};
use crate::memory::{Pool, cpu};
use crate::stats::Counters;

/// What all the shards of a cache have in common.
pub(crate) struct Env {
    pub pool: Arc<Pool>,
    pub hasher: KeyHasher,
    pub time: Time,
    pub eviction: Eviction,
    pub shards: usize,
}

/// The counters come first, to share the lock's cache line: it is written anyway.
#[repr(C)]
pub(crate) struct Shard {
    pub counters: Counters,
    index: Index,
    log: Log,
    ghosts: Ghosts,
    /// Bytes by which recalled ghosts suggest that the small queue should grow.
    lean: isize,
    /// Varies where searches among the segments start.
    searches: u64,
}

/// An entry that a search found. Good until the shard next changes.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    at: Position,
    header: Header,
}

/// Why an entry left.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    Expired,
    Evicted,
    Removed,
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
        Self {
            counters: Counters::default(),
            index: Index::new(&env.pool),
            log: Log::new(&env.pool, env.shards),
            ghosts: Ghosts::new(&env.pool),
            lean: 0,
            searches: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    /// Of entries, with their headers.
    pub(crate) fn live_bytes(&self) -> usize {
        self.log.live()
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
    fn find_at(&mut self, now: Moment, key: Key<'_>) -> Option<Found> {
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
                if entry::same_key(&bytes[header.key()], key.bytes) {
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
        let lasting = self.log.earliest == Moment::NEVER;
        let horizon = if lasting { Moment(0) } else { env.time.horizon() };
        let Some(candidate) = self.index.first(Tag::of(key.hash)) else {
            self.counters.misses += 1;
            return look(None);
        };
        let bytes = self.log.fetch(candidate.location());
        if let Some(value) = entry::plain_value(bytes, key.bytes, horizon) {
            candidate.note_use();
            self.counters.hits += 1;
            return look(Some(value));
        }
        look(self.read_any(env, key.bytes, key.hash))
    }

    #[cold]
    fn read_any(&mut self, env: &Env, bytes: &[u8], hash: Hash) -> Option<&[u8]> {
        let key = Key { bytes, hash };
        let Some(found) = self.find(env, key) else {
            self.counters.misses += 1;
            return None;
        };
        self.counters.hits += 1;
        self.note_use(found);
        Some(self.value(found))
    }

    #[inline(always)]
    pub(crate) fn value(&self, found: Found) -> &[u8] {
        &self.log.tail(found.at.slot.location())[found.header.value()]
    }

    #[inline(always)]
    fn note_use(&mut self, found: Found) {
        let slot = found.at.slot;
        if slot.uses() < Slot::MAX_USES {
            self.index.set(found.at, slot.with_uses(slot.uses() + 1));
        }
    }

    #[inline(always)]
    fn prefetch_for_write(&mut self, hash: Hash) {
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
            Cause::Removed => self.counters.remove_hits += 1,
        }
        self.log.kill(found.at.slot.location(), found.header.size());
        self.index.remove(found.at);
    }

    /// Empties the shard, and returns its contents to be dropped outside the lock.
    pub(crate) fn take_all(&mut self, env: &Env) -> Self {
        let mut counters = self.counters;
        counters.cleared += self.len() as u64;
        std::mem::replace(self, Self { counters, ..Self::new(env) })
    }

    /// Whether the last [`Report`] is out of date by enough to matter.
    #[inline(always)]
    pub(crate) fn has_news(&self) -> bool {
        self.log.unreported >= log::NEWS
    }

    /// Also hands over what the ghosts have suggested since the last report.
    pub(crate) fn report(&mut self) -> (Report, isize) {
        self.log.unreported = 0;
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
