//! One shard: an index over a log of entries, and a policy that says which of them stay. It is
//! single-threaded and knows no locks.
//!
//! Each of the three parts keeps its own state and invariants. The shard keeps them in step: every
//! entry in the log has exactly one slot in the index.

mod census;
mod compressed;
mod edit;
mod env;
mod idle;
mod index;
mod log;
pub(crate) mod metadata;
mod observers;
mod policy;
mod reclaim;
mod scan;
mod upkeep;
#[cfg(test)]
mod validate;
mod write;

use std::mem::offset_of;

use census::{Census, Count};
use compressed::Leases;
pub(crate) use compressed::{Savings, Stored};
pub(crate) use env::Env;
use index::{Index, Position};
pub(crate) use index::{IndexView, Probe, Slot};
pub(crate) use log::header::{
    Attributes, DICTIONARIES, Encoding, Header, MAX_KEY_LEN, MAX_KIND, MAX_VALUE_LEN, PlainHeader,
};
pub(crate) use log::timers::Timers;
use log::{Location, Log, header};
pub(crate) use log::{Queue, SlabView, Stamp, Thoroughness, Urgency};
use metadata::Usage;
use observers::Observers;
pub use policy::Eviction;
pub(crate) use policy::{Policy, PolicyView, Uses, pay};
pub(crate) use reclaim::{Cutoff, EvictionOrder, Work};
pub(crate) use scan::{Rank, Scope, scan};
pub(crate) use write::Record;

use crate::hash::{Hash, Key};
use crate::memory::Address;
use crate::removal::Cause;
use crate::stats::{Counters, Stats};
use crate::time::Moment;

/// What the promises count for an entry's share of the index.
pub(crate) const INDEX_BYTES: usize = 12;

/// What every write changes comes first, to share the lock's cache line.
#[repr(C)]
pub(crate) struct Shard {
    entries: usize,
    /// How many entries have a deadline.
    expiring: usize,
    writes: u64,
    overwrites: u64,
    log: Log,
    /// Whether something outside the log has changed that the rest of the cache should hear of.
    has_news: bool,
    /// Whether the index or the ghosts may need resizing.
    needs_upkeep: bool,
    /// Whether a removal has left the index too large.
    has_shrunk: bool,
    /// Whether an insert has just taken a step of resizing the index, so that upkeep need not.
    has_resized: bool,
    /// Whether a change needs more than the entry's bytes written. See `review_observers`.
    is_observed: bool,
    keeps_usage: bool,
    expires_idle: bool,
    /// The live bytes that the rest of the cache counts on. Falling below them is news.
    vouched: usize,
    policy: Policy,
    index: Index,
    counters: Counters,
    observers: Observers,
    census: Census,
    leases: Leases,
}

/// An entry that a search found. Good until the shard next changes.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    position: Position,
    at: Location,
    header: Header,
}

impl Found {
    #[inline(always)]
    pub(crate) fn header(self) -> Header {
        self.header
    }

    #[inline(always)]
    pub(crate) fn deadline(self) -> Moment {
        self.header.deadline
    }
}

/// What the search for room needs to know of a shard.
#[derive(Clone, Copy, Default)]
pub(crate) struct Report {
    /// Bytes of segments.
    pub held: usize,
    /// Bytes of gaps.
    pub dead: usize,
    /// Bytes of the small queue.
    pub small: usize,
    /// The part of `small` that is its oldest segment.
    pub small_head: usize,
    /// The stamp of each queue's oldest sealed segment.
    pub oldest: [Option<Stamp>; 2],
}

impl Shard {
    /// Where the lines are that a write reads, besides the first.
    pub(crate) const HOT: [usize; 4] = [
        offset_of!(Self, log) + 64,
        offset_of!(Self, has_news),
        offset_of!(Self, policy) + 64,
        offset_of!(Self, index) + 48,
    ];

    #[inline(always)]
    pub(crate) fn prefetch_tail(&self) {
        self.log.prefetch_tail();
    }

    pub(crate) fn new(env: &Env, number: usize) -> Self {
        let (observers, expires_idle) = (Observers::new(env), env.time_to_idle.is_some());
        Self {
            entries: 0,
            expiring: 0,
            writes: 0,
            overwrites: 0,
            log: Log::new(&env.pool, env.shards),
            has_news: true,
            needs_upkeep: false,
            has_shrunk: false,
            has_resized: false,
            is_observed: env.keeps_usage || expires_idle || observers.has_listener(),
            keeps_usage: env.keeps_usage,
            expires_idle,
            vouched: 0,
            policy: Policy::new(),
            index: Index::new(&env.pool, number as f32 / env.shards as f32),
            counters: Counters::default(),
            observers,
            census: Census::EMPTY,
            leases: Leases::EMPTY,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries
    }

    pub(crate) fn count(&self, namespace: u8) -> Count {
        self.census.count(namespace, Count { entries: self.entries, expiring: self.expiring })
    }

    /// No namespace from this number on has an entry.
    pub(crate) fn namespaces(&self) -> usize {
        self.census.namespaces()
    }

    /// Whether any entry has a namespace or a kind.
    pub(crate) fn has_attributes(&self) -> bool {
        self.census.has_attributes()
    }

    /// Bytes of entries, as the promises count them.
    #[inline(always)]
    pub(crate) fn live(&self) -> usize {
        self.log.live() + self.entries * INDEX_BYTES
    }

    /// All that it takes from the pool.
    pub(crate) fn footprint(&self) -> usize {
        self.log.footprint()
            + self.index.bytes()
            + self.policy.bytes()
            + self.census.bytes()
            + self.leases.bytes()
    }

    #[inline(always)]
    pub(crate) fn has_deadlines(&self) -> bool {
        self.expiring > 0
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        stats.add(&self.counters);
        stats.writes += self.writes;
        stats.overwrites += self.overwrites;
        stats.entries += self.entries;
        stats.expiring += self.expiring;
        stats.live_bytes += self.log.live();
        for (_, savings) in self.savings() {
            stats.compression.entries += savings.entries;
            stats.compression.original_bytes += savings.original;
            stats.compression.stored_bytes += savings.stored;
        }
    }

    pub(crate) fn reset_counts(&mut self) {
        (self.counters, self.writes, self.overwrites) = Default::default();
    }

    /// How much the entry is in use, from 0 to 3. A place in the main queue was earned by use.
    pub(crate) fn standing(&self, found: Found) -> u8 {
        found.position.slot.uses().count().max((self.log.queue(found.at) == Queue::Main).into())
    }

    /// Notes a change of an entry's deadline. No entry at all counts as one that lasts.
    #[inline(always)]
    fn count_deadline(&mut self, old: Moment, new: Moment) {
        self.expiring += usize::from(new != Moment::NEVER);
        self.expiring -= usize::from(old != Moment::NEVER);
    }

    #[inline(always)]
    fn count_change(&mut self, old: Header, new: Header) {
        self.count_deadline(old.deadline, new.deadline);
        self.census.add(old, -1);
        self.census.add(new, 1);
    }

    /// The entry for `key`, whether it has expired or not.
    #[inline(always)]
    pub(crate) fn find_any(&self, env: &Env, key: Key<'_>) -> Option<Found> {
        let first = self.index.first(self.index.home(key.hash));
        if let Some(position) = first
            && let Some(found) = self.entry_at(env, position, key)
        {
            return Some(found);
        } else if first.is_none() && self.index.is_complete() {
            return None;
        }
        self.entry_at(env, self.later_position(env, key, first.is_some())?, key)
    }

    #[cold]
    fn later_position(&self, env: &Env, key: Key<'_>, has_tried: bool) -> Option<Position> {
        let mut rest = self.index.all(key.hash).skip(has_tried.into());
        rest.find(|&position| self.entry_at(env, position, key).is_some())
    }

    /// The entry that a slot points to, if it has this key.
    #[inline(always)]
    fn entry_at(&self, env: &Env, position: Position, key: Key<'_>) -> Option<Found> {
        // The entry is on its way while its segment is looked up.
        env.pool.regions().window(position.slot.address())?.prefetch_entry();
        let at = self.log.locate(position.slot.address());
        let bytes = self.log.bytes(at);
        let header = Header::read(bytes);
        if header::same_key(&bytes[header.key()], key.bytes)
            && header.attributes().namespace() == key.namespace
        {
            return Some(Found { position, at, header });
        }
        self.counters.tag_collisions.update(|count| count + 1);
        None
    }

    /// The entry for `key`, unless it had expired by `now`: then it is removed. So is a cached
    /// absence, which the caller may be about to make untrue.
    #[inline(always)]
    pub(crate) fn find(&mut self, env: &Env, key: Key<'_>, now: Moment) -> Option<Found> {
        let found = self.find_any(env, key)?;
        if found.deadline() <= now || found.header.is_absence() {
            self.remove(found, Cause::Expired);
            return None;
        }
        Some(found)
    }

    /// The present, if any entry could have expired by it.
    #[inline(always)]
    pub(crate) fn now(&self, env: &Env) -> Moment {
        if self.has_deadlines() { env.time.now() } else { Moment(0) }
    }

    /// The entry that the log has at `at`, whose key has this hash.
    #[inline(always)]
    fn found(&self, hash: Hash, at: Location, header: Header) -> Found {
        let position = self.index.position(self.index.home(hash), self.log.address(at));
        Found { position: position.expect("the hasher gives a key the same hash"), at, header }
    }

    /// Counts a hit against eviction, and returns the entry as it then is.
    #[inline(always)]
    pub(crate) fn note_hit(&self, found: Found) -> Found {
        Found { position: self.note_hit_at(found.position), ..found }
    }

    /// As [`Self::note_hit`], if there is still an entry with this hash and address.
    #[inline(always)]
    pub(crate) fn note_hit_on(&self, hash: Hash, address: Address) {
        self.index
            .position(self.index.home(hash), address)
            .map(|position| self.note_hit_at(position));
    }

    /// Undoes [`Self::note_hit_on`] for a slot as it was before, if it has had just one hit since.
    pub(crate) fn restore_uses(&self, hash: Hash, slot: Slot) {
        let position = self.index.position(self.index.home(hash), slot.address());
        position
            .filter(|position| position.slot.uses().count() == slot.uses().count() + 1)
            .map(|position| self.index.set_uses(position, slot.uses()));
    }

    #[inline(always)]
    fn note_hit_at(&self, position: Position) -> Position {
        let uses = self.policy.after_hit(position.slot.uses());
        let Some(uses) = uses else { return position };
        self.index.set_uses(position, uses)
    }

    /// Counts a read in the entry's metadata, which the cache must keep.
    pub(crate) fn note_access(&mut self, found: Found, now: Moment) {
        let usage = Usage::read(&self.entry(found)[found.header.value()]);
        let usage = Usage { accessed: now, reads: usage.reads.saturating_add(1), ..usage };
        self.write_usage(found.at, found.header, usage);
    }

    fn write_usage(&mut self, at: Location, header: Header, usage: Usage) {
        self.log.extent_mut(at).write(at.offset + header.value().start, &usage.to_bytes());
    }

    /// The bytes of the entry, and maybe more.
    #[inline(always)]
    pub(crate) fn entry(&self, found: Found) -> &[u8] {
        self.log.bytes(found.at)
    }

    /// `hash` is the key's.
    #[inline(always)]
    fn key_of(&self, found: Found, hash: Hash) -> Key<'_> {
        let name = found.header.name(self.entry(found));
        Key { bytes: name.bytes, namespace: name.namespace, hash }
    }

    /// The hash of the entry at `address`.
    #[inline(always)]
    fn hash_at(log: &Log, env: &Env, address: Address) -> Hash {
        let bytes = log.bytes(log.locate(address));
        env.hasher.key(Header::read(bytes).name(bytes)).hash
    }

    #[inline(always)]
    fn usage_len(&self) -> usize {
        usize::from(self.keeps_usage) * Usage::SIZE
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, found: Found, cause: Cause) {
        self.unindex(found, cause);
        self.log.remove(found.at, found.header.size());
    }

    /// All of a removal but the log's part.
    #[inline(always)]
    fn unindex(&mut self, found: Found, cause: Cause) {
        match cause {
            Cause::Expired => self.counters.expirations += 1,
            Cause::Evicted => self.counters.evictions += 1,
            Cause::Cleared => self.counters.cleared += 1,
            _ => self.counters.remove_hits += 1,
        }
        if self.is_observed {
            self.note_departure(found.at, cause);
        }
        self.count_deadline(found.deadline(), Moment::NEVER);
        self.census.add(found.header, -1);
        self.leases.subtract(self.savings_of(found));
        let is_seen = self.index.remove(found.position);
        self.entries -= 1;
        if !is_seen || self.index.needs_resize(self.entries) {
            (self.needs_upkeep, self.has_shrunk) = (true, true);
            self.has_news |= !is_seen;
        }
    }

    /// Empties the shard, and returns its contents to be dropped outside the lock. The loads of
    /// `scope` are cancelled.
    pub(crate) fn take_all(&mut self, env: &Env, number: usize, scope: Scope) -> Self {
        let mut empty = Self::new(env, number);
        self.hand_over_observers(&mut empty, env, scope);
        (empty.writes, empty.overwrites) = (self.writes, self.overwrites);
        empty.counters = std::mem::take(&mut self.counters);
        empty.counters.cleared += self.entries as u64;
        std::mem::replace(self, empty)
    }

    /// Whether something has changed that readers or other shards' writers must hear of.
    #[inline(always)]
    pub(crate) fn has_news(&self) -> bool {
        self.has_news | self.log.has_news | (self.live() < self.vouched)
    }

    /// Notes that the news has been told, and that at least `live` bytes were said to be live.
    pub(crate) fn vouch(&mut self, live: usize) {
        (self.has_news, self.log.has_news, self.vouched) = (false, false, live);
    }

    pub(crate) fn publish(&self, index: &IndexView, policy: &PolicyView, slab: &SlabView) {
        self.log.publish(slab);
        // Each read of an entry with metadata is a write, so readers find no table and lock.
        if !self.keeps_usage {
            index.publish(&self.index);
            policy.publish(&self.policy);
        }
    }

    pub(crate) fn report(&self) -> Report {
        let [small, main] = [Queue::Small, Queue::Main].map(|queue| self.log.head(queue));
        Report {
            held: self.log.held(),
            dead: self.log.dead(),
            small: self.log.queued(Queue::Small),
            small_head: small.map_or(0, |(_, len)| len),
            oldest: [small, main].map(|head| Some(head?.0)),
        }
    }

    /// The bytes of segments that new entries have been given since the last call.
    pub(crate) fn take_growth(&mut self, env: &Env) -> usize {
        let growth = self.log.take_growth();
        self.policy.note_inserted(growth, env.share());
        growth
    }

    /// Bytes by which the keys that returned since the last call would grow the small queue.
    pub(crate) fn take_adjustment(&mut self) -> isize {
        self.policy.take_adjustment()
    }

    pub(crate) fn clock(&self) -> Stamp {
        self.log.clock
    }

    pub(crate) fn set_clock(&mut self, clock: Stamp) {
        self.log.clock = clock;
    }

    pub(crate) fn next_expiry(&self, urgency: Urgency) -> Moment {
        self.log.next_expiry(urgency)
    }

    /// A time before which about `bytes` at most expire, beyond a sixty-fourth of each segment.
    pub(crate) fn due_beyond(&self, bytes: usize) -> Moment {
        self.log.due_beyond(bytes)
    }

    /// Whether [`Self::due_beyond`] may have fallen below `due` since the last call.
    pub(crate) fn may_be_due_before(&mut self, due: Moment) -> bool {
        self.log.take_lowest_due() < due
    }
}
