//! Storing an entry. A refused write changes no entry.

use std::time::Duration;

use super::index::{Location, Slot, Tag};
use super::log::header::{self, Header};
use super::log::segment::{Queue, State};
use super::{Env, Found, Shard};
use crate::hash::Key;
use crate::memory::{Claim, Refusal};
use crate::removal::Cause;
use crate::shard::metadata::Usage;
use crate::time::Moment;

impl Shard {
    /// Stores a value whether or not the key has one. As in [`Self::read`], the usual cases are
    /// spelled out.
    #[inline(always)]
    pub(crate) fn set(
        &mut self,
        env: &Env,
        key: Key<'_>,
        value: &[u8],
        ttl: Option<Duration>,
        claim: Claim,
    ) -> Result<(), Refusal> {
        // Reading the clock then overlaps with the wait for memory.
        self.prefetch_for_write(key.hash);
        let timeless = ttl.is_none() && !self.has_deadlines();
        let now = if timeless { Moment(0) } else { env.time.now() };
        let deadline = ttl.map_or(Moment::NEVER, |ttl| now.after(ttl));
        let Some(candidate) = self.index.first(Tag::of(key.hash)) else {
            return self.put_new(env, key, value, deadline, claim);
        };
        let bytes = self.log.fetch_mut(candidate.location());
        if !self.is_observed
            && header::overwrite_plain(bytes, key.bytes, value, now, deadline).is_some()
        {
            candidate.note_use();
            self.counters.writes += 1;
            self.counters.overwrites += 1;
            return Ok(());
        }
        self.put_any(env, key, value, now, deadline, claim)
    }

    #[inline(never)]
    fn put_new(
        &mut self,
        env: &Env,
        key: Key<'_>,
        value: &[u8],
        deadline: Moment,
        claim: Claim,
    ) -> Result<(), Refusal> {
        self.put(env, key, value, deadline, None, claim)
    }

    #[inline(never)]
    fn put_any(
        &mut self,
        env: &Env,
        key: Key<'_>,
        value: &[u8],
        now: Moment,
        deadline: Moment,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let old = self.find_at(now, key);
        self.put(env, key, value, deadline, old, claim)
    }

    /// `old` is what a search for `key` has just found.
    #[inline(always)]
    pub(crate) fn put(
        &mut self,
        env: &Env,
        key: Key<'_>,
        value: &[u8],
        deadline: Moment,
        old: Option<Found>,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let header = Header::new(key.bytes.len(), self.usage_len() + value.len(), deadline);
        let at = match old {
            Some(old) => self.place_over(old, header.size(), claim)?,
            None => self.place_new(key, header.size(), claim)?,
        };
        self.fill(env, at, header, key, value, old);
        Ok(())
    }

    /// Stores an entry from a snapshot, in room that is spare. False if the key has a value.
    pub(crate) fn restore(
        &mut self,
        env: &Env,
        key: Key<'_>,
        value: &[u8],
        deadline: Moment,
        standing: u8,
    ) -> Result<bool, Refusal> {
        if self.find(env, key).is_some() {
            return Ok(false);
        }
        let header = Header::new(key.bytes.len(), self.usage_len() + value.len(), deadline);
        let (tag, queue) =
            (Tag::of(key.hash), if standing > 0 { Queue::Main } else { Queue::Small });
        self.index.reserve(tag, Claim::Spare)?;
        let at = self.log.allot(queue, header.size(), 0, Claim::Spare, 0)?;
        self.index.insert(Slot::new(tag, at, standing.saturating_sub(1).into()));
        self.fill(env, at, header, key, value, None);
        Ok(true)
    }

    /// Writes an entry into the place that was found for it.
    #[inline(always)]
    fn fill(
        &mut self,
        env: &Env,
        at: Location,
        header: Header,
        key: Key<'_>,
        value: &[u8],
        old: Option<Found>,
    ) {
        let (usage_len, deadline) = (self.usage_len(), header.deadline);
        self.count_deadline(old.map_or(Moment::NEVER, Found::deadline), deadline);
        let bytes = self.log.tail_mut(at);
        header.write(bytes);
        if old.is_none_or(|old| old.at.slot.location() != at || old.header.key() != header.key()) {
            bytes[header.key()].copy_from_slice(key.bytes);
        }
        bytes[header.value()][usage_len..].copy_from_slice(value);
        if self.is_observed {
            if self.keeps_usage {
                Usage::new(env.time.now()).write(&mut bytes[header.value()]);
            }
            self.note_change(key.bytes);
        }
        // A later deadline in the same place is covered by what the segment already knows.
        if old.is_none_or(|old| old.at.slot.location() != at || deadline < old.header.deadline) {
            self.log.note_deadline(at.segment, deadline);
        }
        self.counters.writes += 1;
        self.counters.overwrites += u64::from(old.is_some());
    }

    #[inline(always)]
    fn place_new(&mut self, key: Key<'_>, size: usize, claim: Claim) -> Result<Location, Refusal> {
        let tag = Tag::of(key.hash);
        self.index.reserve(tag, claim)?;
        let ghost = self.ghosts.recall(key.hash);
        let queue = if ghost.is_some() { Queue::Main } else { Queue::Small };
        let allotted = self.log.allot(queue, size, 0, claim, 0);
        match (ghost, allotted) {
            (Some(evictor), Ok(_)) => self.regret(evictor, size),
            (Some(evictor), Err(_)) => self.ghosts.remember(key.hash, evictor),
            (None, _) => {}
        }
        self.index.insert(Slot::new(tag, allotted?, u32::from(ghost.is_some())));
        allotted
    }

    #[inline(always)]
    fn place_over(&mut self, old: Found, size: usize, claim: Claim) -> Result<Location, Refusal> {
        let (slot, old_size) = (old.at.slot, old.header.size());
        let from = slot.location();
        // Resizing writes over the old value, which a listener must get first, and only if the
        // write is sure to succeed.
        let is_heard = self.causes.has(Cause::Replaced);
        if size == old_size || !is_heard && self.log.resize(from, old_size, size) {
            if is_heard {
                self.note_departure(old, Cause::Replaced);
            }
            self.note_use(old);
            return Ok(from);
        }
        let segment = self.log.segment(from.segment);
        let solo = segment.state == State::Solo;
        let credit = if solo { self.log.extent(from.segment).len() } else { 0 };
        let to = self.log.allot(segment.queue, size, 0, claim, credit)?;
        if is_heard {
            self.note_departure(old, Cause::Replaced);
        }
        self.log.kill(from, old_size);
        self.index.set(old.at, slot.moved_to(to).used());
        Ok(to)
    }
}
