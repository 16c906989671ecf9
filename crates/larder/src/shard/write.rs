//! Storing an entry. A refused write changes no entry.
//!
//! A caller's hasher or clock may panic, so each is called only before the first change.

use super::index::{Home, Position, Slot};
use super::log::{Allocation, Location};
use super::metadata::Usage;
use super::policy::Uses;
use super::{Attributes, Env, Found, Header, PlainHeader, Queue, Shard, Stored, Timers};
use crate::hash::{Key, Name};
use crate::memory::{Claim, Refusal};
use crate::removal::Cause;
use crate::time::Moment;

/// An entry to be stored.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub key: Key<'a>,
    pub value: Stored<'a>,
    pub kind: u8,
    pub deadline: Moment,
    /// Not for [`Shard::set`].
    pub timers: Option<Timers>,
}

impl Shard {
    /// Stores a value whether or not the key has one. The two usual cases, a new key and a value
    /// of the same length, are spelled out: the fewer instructions they take, the sooner the
    /// processor starts on the caller's next call.
    #[inline(always)]
    pub(crate) fn set(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        now: Moment,
    ) -> Result<(), Refusal> {
        let home = self.index.home(record.key.hash);
        let header =
            PlainHeader::new(record.key.bytes.len(), record.value.bytes.len(), record.deadline);
        let is_plain = !self.is_observed
            && record.key.namespace == 0
            && record.kind == 0
            && record.value.lease.is_none();
        let is_done = match (self.index.first(home), header.filter(|_| is_plain)) {
            (None, Some(header)) => self.insert_plain(record, header, home),
            (Some(position), Some(header)) => {
                self.overwrite(env, record, header, position, now).is_some()
            }
            (_, None) => false,
        };
        if is_done { Ok(()) } else { self.set_any(env, record, now, Claim::Ordinary) }
    }

    /// Stores a key that the table does not have, if the index and the tail have room for it.
    #[inline(always)]
    fn insert_plain(&mut self, record: &Record<'_>, header: PlainHeader, home: Home) -> bool {
        let size = header.unpack(0).size();
        let has_room =
            self.log.has_room(Queue::Small, size) && !self.index.is_crowded(self.entries);
        if !has_room || !self.index.is_complete() || self.policy.has_ghost(home.hash) {
            return false;
        }
        let (extent, offset) = self.log.append_in_place(Queue::Small, size, record.deadline);
        let slot = Slot::new(extent.address() + offset, self.policy.fresh());
        header.write_entry(extent, offset, record.key.bytes, record.value.bytes);
        self.index_new(home, slot, record.deadline);
        true
    }

    #[inline(always)]
    fn index_new(&mut self, home: Home, slot: Slot, deadline: Moment) {
        if !self.index.insert(home, slot) {
            self.has_news = true;
        }
        self.entries += 1;
        self.writes += 1;
        self.count_deadline(Moment::NEVER, deadline);
    }

    #[inline(never)]
    pub(crate) fn set_any(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        now: Moment,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let old = self.find(env, record.key, now);
        self.put(env, record, old.as_ref(), claim)
    }

    /// Writes over the entry that a slot points to, if it is the key's and nothing else needs to
    /// change: it is as long as the new one, has not expired, and does not expire later.
    #[inline(always)]
    fn overwrite(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        new: PlainHeader,
        position: Position,
        now: Moment,
    ) -> Option<()> {
        let (address, regions) = (position.slot.address(), env.pool.regions());
        let window = regions.window(address)?;
        window.prefetch_entry();

        let at = self.log.locate_with(regions, address);
        let old = PlainHeader::of_entry(window, Name { bytes: record.key.bytes, namespace: 0 })?;
        if !old.outlives(now) || !old.can_become(new) {
            return None;
        }
        self.note_hit_at(position);
        self.writes += 1;
        self.overwrites += 1;
        let extent = self.log.extent_mut(at);
        new.write(extent, at.offset);
        extent.write(at.offset + new.value().0, record.value.bytes);
        Some(())
    }

    /// `old` is what a search for the key has just found.
    #[inline(always)]
    pub(crate) fn put(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        old: Option<&Found>,
        claim: Claim,
    ) -> Result<(), Refusal> {
        match old {
            None => self.insert(env, record, None, claim),
            Some(&old) => self.replace(env, record, old, claim),
        }
    }

    /// Stores an entry from a snapshot, with its [standing](Self::standing). The key has no value.
    pub(crate) fn restore(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        standing: u8,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let queue = if standing > 0 { Queue::Main } else { Queue::Small };
        self.insert(env, record, Some((queue, Uses::counted(standing.saturating_sub(1)))), claim)
    }

    /// Without a `place`, the policy chooses one.
    #[inline(never)]
    fn insert(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        place: Option<(Queue, Uses)>,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let (hash, (header, usage)) = (record.key.hash, self.header_for(env, record));
        self.census.prepare(&env.pool, header.attributes())?;
        self.leases.prepare(&env.pool, record.value)?;
        if self.index.is_crowded(self.entries) {
            self.resize_index(env, self.entries + 1)?;
            self.has_resized = true;
        }
        let admission = place.map_or_else(|| self.policy.admit(hash), Into::into);
        let allocation = Allocation::of(header, admission.queue, claim);
        let at = self.log.allocate(allocation).inspect_err(|_| {
            self.policy.note_refused(admission, hash);
        })?;
        self.policy.note_admitted(admission, header.size());
        let slot = Slot::new(self.log.address(at), admission.uses);
        self.index_new(self.index.home(hash), slot, header.deadline);
        self.census.add(header, 1);
        self.fill(at, header, record, usage);
        Ok(())
    }

    #[inline(always)]
    fn replace(
        &mut self,
        env: &Env,
        record: &Record<'_>,
        old: Found,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let (header, usage) = self.header_for(env, record);
        self.census.prepare(&env.pool, header.attributes())?;
        self.leases.prepare(&env.pool, record.value)?;
        let (old_size, size, gone) = (old.header.size(), header.size(), self.savings_of(old));
        // Resizing writes over the old value, which a listener must get first, and only if the
        // write is sure to succeed.
        let is_heard = self.observers.hears(Cause::Replaced);
        if size == old_size || !is_heard && self.log.resize(old.at, old_size, size) {
            if is_heard {
                self.note_departure(old.at, Cause::Replaced);
            }
            self.note_overwrite_in_place(old, header);
            self.fill(old.at, header, record, usage);
            self.leases.subtract(gone);
            return Ok(());
        }
        let allocation = Allocation::of(header, self.log.queue(old.at), claim);
        let at =
            self.log.allocate(Allocation { replaces: Some((old.at, old_size)), ..allocation })?;
        if is_heard {
            self.note_departure(old.at, Cause::Replaced);
        }
        self.log.remove(old.at, old_size);
        self.note_move(old, at);
        self.count_overwrite(old, header);
        self.fill(at, header, record, usage);
        self.leases.subtract(gone);
        Ok(())
    }

    #[inline(always)]
    fn header_for(&self, env: &Env, record: &Record<'_>) -> (Header, Option<Usage>) {
        (
            env.with_idle_time(self.header_of(record)),
            self.keeps_usage.then(|| Usage::new(env.time.now())),
        )
    }

    #[inline(always)]
    pub(crate) fn header_of(&self, record: &Record<'_>) -> Header {
        let Record { key, value, kind, deadline, timers } = *record;
        let attributes = Attributes::new(key.namespace, kind).encoded(value.encoding());
        Header::with(attributes, key.bytes.len(), self.usage_len() + value.bytes.len(), deadline)
            .with_timers(timers)
    }

    /// Writes an entry into the place that was found for it.
    #[inline(always)]
    fn fill(&mut self, at: Location, header: Header, record: &Record<'_>, usage: Option<Usage>) {
        self.write_entry(at, header, record.key.bytes, record.value.bytes);
        self.leases.add(record.value);
        if self.is_observed {
            usage.inspect(|&usage| self.write_usage(at, header, usage));
            self.note_change(record.key.name());
        }
    }

    #[inline(always)]
    pub(super) fn write_entry(&mut self, at: Location, header: Header, key: &[u8], value: &[u8]) {
        let extent = self.log.extent_mut(at);
        header.write(extent, at.offset);
        extent.write(at.offset + header.key().start, key);
        extent.write(at.offset + header.size() - value.len(), value);
    }

    #[inline(always)]
    fn note_overwrite_in_place(&mut self, old: Found, header: Header) {
        self.note_hit(old);
        self.count_overwrite(old, header);
        // A later deadline is covered by what the segment already knows.
        if header.deadline < old.deadline() {
            self.log.note_deadline(old.at.segment, header.deadline);
        }
    }

    #[inline(always)]
    fn count_overwrite(&mut self, old: Found, header: Header) {
        self.count_change(old.header, header);
        self.writes += 1;
        self.overwrites += 1;
    }

    /// Points an entry's slot at where a write has put it. The write counts as a hit.
    pub(super) fn note_move(&mut self, old: Found, to: Location) {
        let uses = old.position.slot.uses();
        let uses = self.policy.after_hit(uses).unwrap_or(uses);
        self.index.set(old.position, self.log.address(to), uses);
    }
}
