//! A shard's entries, in segments that wait in two queues.
//!
//! The log knows entries by their headers, and nothing of hashes or the index. Each queue has an
//! open segment, its *tail*, that new entries are appended to.

mod cleaning;
mod deadlines;
pub(crate) mod header;
mod heap;
mod lifecycle;
mod segment;
mod slab;
pub(crate) mod timers;
#[cfg(test)]
mod validate;

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use cleaning::Cleaning;
pub(crate) use cleaning::{Purpose, Thoroughness};
use deadlines::Deadlines;
pub(crate) use deadlines::Urgency;
use header::Header;
pub(crate) use segment::{Queue, SegmentId, Stamp};
use segment::{RECORD, START, State};
use slab::Slab;
pub(crate) use slab::SlabView;

use crate::memory::{Address, Charge, Claim, Extent, Pool, Refusal, Regions, cpu};
use crate::time::Moment;

/// Where an entry starts. Good until the log next changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Location {
    pub segment: SegmentId,
    pub offset: usize,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Tail {
    /// Where entries and gaps end.
    filled: u32,
    /// An entry that would end after this takes the slow path: first to ask for a spare segment in
    /// good time, and then because this one is full.
    mark: u32,
    segment: Option<SegmentId>,
    /// A copy of when the segment is due.
    due: Moment,
}

impl Tail {
    const NONE: Self = Self { filled: 0, mark: 0, segment: None, due: Moment::NEVER };
}

/// What an insert writes comes first.
#[repr(C)]
pub(crate) struct Log {
    live: usize,
    tails: [Tail; 2],
    /// Whether something has changed that the rest of the cache should hear of.
    pub has_news: bool,
    /// Whether a tail is nearly full, or a segment was added.
    pub needs_upkeep: bool,
    slab: Slab,
    charge: Charge,
    /// Bytes of gaps.
    dead: usize,
    /// An emptied extent, kept to become the next segment without a visit to the pool.
    spare: Option<Extent>,
    /// The lengths that a spare should have, if one is wanted.
    wanted: Option<RangeInclusive<usize>>,
    cleaning: Option<Cleaning>,
    /// Bytes that the present step of cleaning has taken out of its segment.
    discarded: usize,
    /// Where the search for a segment to compact goes on.
    cursor: usize,
    deadlines: Deadlines,
    /// Bytes of segments that new entries have been given, since it was last taken.
    growth: usize,
    /// How many logs share the pool.
    shards: usize,
    /// What segments are stamped with as they join a queue.
    pub clock: Stamp,
}

/// An entry's size, and what else decides where it goes.
#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    pub queue: Queue,
    pub size: usize,
    /// Room after it, to grow into.
    pub slack: usize,
    pub deadline: Moment,
    pub claim: Claim,
    /// The entry that it replaces, and its size. The caller removes that entry next.
    pub replaces: Option<(Location, usize)>,
}

impl Allocation {
    #[inline(always)]
    pub(crate) fn of(header: Header, queue: Queue, claim: Claim) -> Self {
        let (size, deadline) = (header.size(), header.deadline);
        Self { queue, size, slack: 0, deadline, claim, replaces: None }
    }
}

impl Log {
    pub(crate) fn new(pool: &Arc<Pool>, shards: usize) -> Self {
        Self {
            shards,
            live: 0,
            tails: [Tail::NONE; 2],
            has_news: true,
            needs_upkeep: false,
            slab: Slab::default(),
            charge: Charge::new(pool),
            dead: 0,
            spare: None,
            wanted: None,
            cleaning: None,
            discarded: 0,
            cursor: 0,
            deadlines: Deadlines::default(),
            growth: 0,
            clock: Stamp(0),
        }
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        self.charge.pool()
    }

    /// Bytes of entries.
    #[inline(always)]
    pub(crate) fn live(&self) -> usize {
        self.live
    }

    /// Bytes of gaps.
    pub(crate) fn dead(&self) -> usize {
        self.dead
    }

    /// Bytes of segments.
    pub(crate) fn held(&self) -> usize {
        self.slab.bytes()
    }

    /// The size that new segments should suit. Segments are reused for good, so a log that is
    /// still growing looks ahead.
    fn expected(&self) -> usize {
        match self.charge.pool().capacity() {
            usize::MAX => 4 * self.held(),
            capacity => {
                (4 * self.held() + (128 << 10)).min(capacity / self.shards).max(self.held())
            }
        }
    }

    /// All that it takes from the pool.
    pub(crate) fn footprint(&self) -> usize {
        self.held() + self.spare.as_ref().map_or(0, |spare| spare.len()) + self.charge.bytes()
    }

    /// What the segments take beyond their entries and the room in the tails.
    pub(crate) fn waste(&self) -> usize {
        let room = self.room(Queue::Small) + self.room(Queue::Main);
        self.held() + self.slab.in_use() * RECORD - self.live - room
    }

    pub(crate) fn publish(&self, view: &SlabView) {
        self.slab.publish(view);
    }

    pub(crate) fn segment_count(&self) -> usize {
        self.slab.in_use()
    }

    /// Every id that a segment may have.
    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = SegmentId> + use<> {
        (0..self.slab.records()).map(SegmentId::new)
    }

    /// Bytes of the queue's sealed segments.
    pub(crate) fn queued(&self, queue: Queue) -> usize {
        self.slab.chain(queue).bytes
    }

    /// The stamp and length of the queue's oldest sealed segment.
    pub(crate) fn head(&self, queue: Queue) -> Option<(Stamp, usize)> {
        let head = &self.slab[self.slab.chain(queue).oldest?];
        Some((head.stamp, head.bytes().len()))
    }

    pub(crate) fn take_growth(&mut self) -> usize {
        std::mem::take(&mut self.growth)
    }

    #[inline(always)]
    fn regions(&self) -> &Regions {
        self.charge.pool().regions()
    }

    fn room(&self, queue: Queue) -> usize {
        let tail = self.tails[queue as usize];
        tail.segment.map_or(0, |id| self.slab[id].bytes().len() - tail.filled as usize)
    }

    #[inline(always)]
    fn filled(&self, id: SegmentId) -> usize {
        let segment = &self.slab[id];
        let is_open = segment.state == State::Open;
        (if is_open { self.tails[segment.queue as usize].filled } else { segment.filled }) as usize
    }

    #[inline(always)]
    fn set_filled(&mut self, id: SegmentId, filled: usize) {
        let segment = &mut self.slab[id];
        match segment.state {
            State::Open => self.tails[segment.queue as usize].filled = filled as u32,
            _ => segment.filled = filled as u32,
        }
    }

    #[inline(always)]
    fn live_in(&self, id: SegmentId) -> usize {
        self.filled(id) - START - self.slab[id].dead as usize
    }

    #[inline(always)]
    fn count_dead(&mut self, id: SegmentId, old: usize, new: usize) {
        let segment = &mut self.slab[id];
        segment.dead = segment.dead + new as u32 - old as u32;
        self.dead = self.dead + new - old;
    }

    #[inline(always)]
    pub(crate) fn queue(&self, at: Location) -> Queue {
        self.slab[at.segment].queue
    }

    #[inline(always)]
    pub(crate) fn locate(&self, address: Address) -> Location {
        self.locate_with(self.regions(), address)
    }

    /// For a caller who has the pool's regions at hand.
    #[inline(always)]
    pub(crate) fn locate_with(&self, regions: &Regions, address: Address) -> Location {
        self.slab.locate(regions, address)
    }

    #[inline(always)]
    pub(crate) fn address(&self, at: Location) -> Address {
        self.slab[at.segment].extent.as_ref().map_or(Address::NULL, Extent::address) + at.offset
    }

    /// From `at` to the end of its segment.
    #[inline(always)]
    pub(crate) fn bytes(&self, at: Location) -> &[u8] {
        &self.slab[at.segment].bytes()[at.offset..]
    }

    /// For writing the entry at `at`.
    #[inline(always)]
    pub(crate) fn extent_mut(&mut self, at: Location) -> &mut Extent {
        self.slab[at.segment].extent_mut()
    }

    /// The entries of a segment, from an offset at which an entry or a gap starts.
    #[inline(always)]
    pub(crate) fn entries(&self, segment: SegmentId, from: usize) -> Entries<'_> {
        let bytes = &self.slab[segment].bytes()[..self.filled(segment)];
        Entries { bytes, next: Location { segment, offset: from.max(START) } }
    }

    /// Finds room for an entry. The caller writes it.
    #[inline(always)]
    pub(crate) fn allocate(&mut self, allocation: Allocation) -> Result<Location, Refusal> {
        let Allocation { queue, size, slack, deadline, .. } = allocation;
        if slack > 0 || !self.has_room(queue, size) {
            return self.allocate_slowly(allocation);
        }
        Ok(self.append(queue, size, deadline))
    }

    /// Starts fetching the record of the segment that a new entry would go to.
    #[inline(always)]
    pub(crate) fn prefetch_tail(&self) {
        self.tails[Queue::Small as usize].segment.inspect(|&id| self.slab.prefetch(id));
    }

    /// Whether the tail can take an entry with nothing else to be done.
    #[inline(always)]
    pub(crate) fn has_room(&self, queue: Queue, size: usize) -> bool {
        let tail = &self.tails[queue as usize];
        tail.filled as usize + size <= tail.mark as usize
    }

    /// The tail must have the room.
    #[inline(always)]
    fn append(&mut self, queue: Queue, size: usize, deadline: Moment) -> Location {
        let (_, offset) = self.append_in_place(queue, size, deadline);
        Location { segment: self.tails[queue as usize].segment.expect("there is a tail"), offset }
    }

    /// Adds an entry to a tail that has the room, and returns where the caller is to write it.
    #[inline(always)]
    pub(crate) fn append_in_place(
        &mut self,
        queue: Queue,
        size: usize,
        deadline: Moment,
    ) -> (&mut Extent, usize) {
        let tail = &mut self.tails[queue as usize];
        let (segment, offset) = (tail.segment.expect("there is a tail"), tail.filled as usize);
        tail.filled += size as u32;
        self.live += size;
        if deadline < tail.due {
            self.note_deadline(segment, deadline);
        }
        let extent = self.slab[segment].extent_mut();
        // The next entry's lines: the next lock waits for every store that has missed the cache.
        let next = extent.as_ptr().wrapping_add(offset + size);
        cpu::prefetch_for_write(next.wrapping_add(64));
        cpu::prefetch_for_write(next.wrapping_add(128));
        (extent, offset)
    }

    /// Changes the size of the entry at `at`, if that needs no move. The caller rewrites it.
    #[inline]
    pub(crate) fn resize(&mut self, at: Location, old: usize, new: usize) -> bool {
        let (id, start) = (at.segment, at.offset);
        let (bytes, filled) = (self.slab[id].bytes(), self.filled(id));
        // An entry must not grow across the place where a walk goes on.
        if new > old && self.is_being_walked(id) {
            return false;
        }
        let mut end = start + old;
        while end < start + new
            && let Some(gap) = header::read_gap(&bytes[end..filled])
        {
            end += gap;
        }
        let (len, is_last) = (bytes.len(), end == filled && !self.is_being_walked(id));
        if start + new > if is_last { len } else { end } {
            return false;
        }
        self.live = self.live + new - old;
        if is_last {
            self.count_dead(id, end - start - old, 0);
            self.set_filled(id, start + new);
            if new < old && self.slab[id].state == State::Sealed {
                self.trim(id, Thoroughness::Usual);
            }
        } else {
            self.count_dead(id, end - start - old, end - start - new);
            header::write_gap(self.extent_mut(at), start + new..end);
        }
        true
    }

    /// Turns an entry into a gap. A segment that this empties is freed.
    #[inline(always)]
    pub(crate) fn remove(&mut self, at: Location, size: usize) {
        let id = at.segment;
        self.live -= size;
        self.count_dead(id, 0, size);
        if self.live_in(id) == 0 {
            self.note_empty(id);
        } else {
            header::write_gap(self.extent_mut(at), at.offset..at.offset + size);
        }
    }

    /// Copies `part` of the entry at `from` to `start` in the entry at `to`, and removes the first.
    /// `part` reaches to the end of that entry.
    #[inline(always)]
    pub(crate) fn transfer(
        &mut self,
        from: Location,
        part: Range<usize>,
        to: Location,
        start: usize,
    ) {
        let (size, start) = (part.end, to.offset + start);
        let part = from.offset + part.start..from.offset + size;
        if self.slab[from.segment].state == State::Replaced {
            self.live -= size;
            let old = self.retire(from.segment);
            return lifecycle::drain(old, part, self.extent_mut(to), start);
        }
        self.slab.copy(from.segment, part, to.segment, start);
        self.remove(from, size);
    }
}

/// See [`Log::entries`].
pub(crate) struct Entries<'a> {
    bytes: &'a [u8],
    next: Location,
}

impl Entries<'_> {
    /// Where a later walk can go on.
    pub(crate) fn offset(&self) -> usize {
        self.next.offset
    }
}

impl<'a> Iterator for Entries<'a> {
    /// With the entry's bytes.
    type Item = (Location, Header, &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        while let Some(gap) = header::read_gap(self.bytes.get(self.next.offset..)?) {
            self.next.offset += gap;
        }
        let (at, rest) = (self.next, &self.bytes[self.next.offset..]);
        let header = (!rest.is_empty()).then(|| Header::read(rest))?;
        self.next.offset += header.size();
        Some((at, header, &rest[..header.size()]))
    }
}
