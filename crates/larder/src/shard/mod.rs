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
                let bytes = self.log.tail(slot.location());
                // Otherwise the value's lines would wait for the header to give its length.
                cpu::prefetch(bytes.as_ptr().wrapping_add(64));
                cpu::prefetch(bytes.as_ptr().wrapping_add(127));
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
    #[inline(always)]
    pub(crate) fn read(&mut self, env: &Env, key: Key<'_>) -> Option<&[u8]> {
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

    /// A much used entry costs no write, so its index line stays shared between cores.
    #[inline(always)]
    fn note_use(&mut self, found: Found) {
        let slot = found.at.slot;
        if slot.uses() < Slot::MAX_USES {
            self.index.set(found.at, slot.with_uses(slot.uses() + 1));
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_index(&self, hash: Hash) {
        self.index.prefetch(Tag::of(hash));
    }

    #[inline(always)]
    pub(crate) fn prefetch_for_write(&mut self, hash: Hash) {
        self.prefetch_index(hash);
        self.ghosts.prefetch(hash);
    }

    /// Prefetches the start of the likeliest entry.
    #[inline(always)]
    pub(crate) fn prefetch_entry(&self, hash: Hash) {
        if let Some((_, at)) = self.index.find(Tag::of(hash), |slot| Some(slot.location())) {
            let start = self.log.tail(at).as_ptr();
            for offset in [0, 64, 127] {
                cpu::prefetch(start.wrapping_add(offset));
            }
        }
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
