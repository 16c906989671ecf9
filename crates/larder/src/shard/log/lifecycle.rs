//! A segment's life: opened, sealed, moved and freed.

use std::ops::{Range, RangeInclusive};

use super::cleaning::TIGHT_MERGE;
use super::segment::{self, Queue, SMALLEST, START, SegmentId, State};
use super::{Allocation, Location, Log, Tail, Thoroughness, header};
use crate::memory::{Address, Claim, Extent, Refusal, Request, UNIT};

/// A large value moves in pieces of this size, and gives up each as it goes.
const PIECE: usize = 128 << 10;

/// Copies `part` of `old` to `start` in `new`, so that the two never take much more than one.
pub(super) fn drain(mut old: Extent, mut part: Range<usize>, new: &mut Extent, mut start: usize) {
    while !part.is_empty() {
        let end = part.end.min(part.start + PIECE);
        new.write(start, &old[part.start..end]);
        start += end - part.start;
        let released = if end < part.end { old.release_front(end) } else { 0 };
        part = end - released..part.end - released;
    }
}

/// Whatever the pool might give for a tail can be reused as one, so that it need never go back.
fn spare_lengths(lengths: &RangeInclusive<usize>) -> RangeInclusive<usize> {
    *lengths.start()..=2 * (TIGHT_MERGE + UNIT).max(*lengths.end())
}

impl Log {
    #[cold]
    pub(super) fn allocate_slowly(&mut self, allocation: Allocation) -> Result<Location, Refusal> {
        let Allocation { queue, size, slack, deadline, claim, .. } = allocation;
        let needed = size + slack;
        if needed > self.room(queue) {
            let Some(lengths) = segment::lengths(needed, self.expected()) else {
                return self.allocate_alone(allocation);
            };
            let spares = spare_lengths(&lengths);
            let extent = self.take_extent(lengths, spares, claim, None)?;
            self.growth += extent.len();
            self.open(queue, extent);
        }
        let at = self.append(queue, size, deadline);
        self.tails[queue as usize].filled += slack as u32;
        self.count_dead(at.segment, 0, slack);
        header::write_gap(self.extent_mut(at), at.offset + size..at.offset + needed);

        let (len, tail) = (self.slab[at.segment].bytes().len(), &mut self.tails[queue as usize]);
        if tail.filled > tail.mark {
            tail.mark = len as u32;
            self.wanted = segment::lengths(size, self.expected())
                .filter(|_| self.spare.is_none())
                .map(|lengths| spare_lengths(&lengths));
            self.needs_upkeep = true;
        }
        Ok(at)
    }

    /// Gives an entry a segment of its own, which is sealed from the start.
    fn allocate_alone(&mut self, allocation: Allocation) -> Result<Location, Refusal> {
        let Allocation { queue, size, slack, deadline, claim, replaces } = allocation;
        let replaced = replaces.filter(|&(old, size)| {
            self.slab[old.segment].state == State::Sealed && self.live_in(old.segment) == size
        });
        let (len, replaced) = (START + size + slack, replaced.map(|(old, _)| old.segment));
        let extent = self.take_extent(len..=len, len..=len + len / 32 + UNIT, claim, replaced)?;
        replaced.inspect(|&old| self.slab[old].state = State::Replaced);
        self.growth += extent.len();
        let id = self.slab.insert(extent, queue, self.charge.pool().regions());
        self.slab.enqueue(id, queue, self.clock);
        self.set_filled(id, START + size);
        self.live += size;
        self.note_deadline(id, deadline);
        Ok(Location { segment: id, offset: START })
    }

    /// Takes the spare if its length is one of `spares`, or else one of `lengths` from the pool.
    /// There is then a record for it.
    pub(super) fn take_extent(
        &mut self,
        lengths: RangeInclusive<usize>,
        spares: RangeInclusive<usize>,
        claim: Claim,
        replaced: Option<SegmentId>,
    ) -> Result<Extent, Refusal> {
        (self.has_news, self.needs_upkeep) = (true, true);
        self.slab.reserve(&mut self.charge)?;
        let extent = match self.spare.take().filter(|spare| spares.contains(&spare.len())) {
            Some(spare) => Ok(spare),
            None => {
                let replaces = replaced.and_then(|old| self.slab[old].extent.as_ref());
                self.charge.pool().take(Request { sizes: lengths, claim, replaces })
            }
        };
        self.wanted = extent.is_err().then_some(spares);
        extent
    }

    /// The length of segment that will soon be needed, unless there is a spare.
    pub(crate) fn wanted_len(&self) -> Option<usize> {
        self.wanted.as_ref().map(|lengths| (lengths.end() / 2).max(*lengths.start()))
    }

    /// Whether a spare has been kept since one was last wanted.
    pub(crate) fn has_spare(&self) -> bool {
        self.spare.is_some()
    }

    /// From now on, emptied segments go to the pool. Returns whether a spare went there.
    pub(crate) fn release_spare(&mut self) -> bool {
        self.wanted = None;
        self.spare.take().is_some()
    }

    /// Makes an empty extent the tail of `queue`.
    pub(super) fn open(&mut self, queue: Queue, extent: Extent) {
        self.seal(queue, Thoroughness::Usual);
        let id = self.slab.insert(extent, queue, self.charge.pool().regions());
        self.set_tail(queue, id, START);
    }

    /// The queue must have no tail, and the segment must be open.
    pub(super) fn set_tail(&mut self, queue: Queue, id: SegmentId, filled: usize) {
        let len = self.slab[id].bytes().len();
        self.slab[id].queue = queue;
        let (filled, mark, due) = (filled as u32, (len - len / 8) as u32, self.deadlines.due(id));
        self.tails[queue as usize] = Tail { filled, mark, segment: Some(id), due };
    }

    /// Sends the tail, if there is one, to the back of its queue. Returns whether there was.
    pub(crate) fn seal(&mut self, queue: Queue, thoroughness: Thoroughness) -> bool {
        let tail = self.tails[queue as usize];
        let Some(id) = tail.segment else { return false };
        if self.live_in(id) == 0 {
            drop(self.retire(id));
            return true;
        }
        self.tails[queue as usize] = Tail::NONE;
        self.slab.enqueue(id, queue, self.clock);
        self.set_filled(id, tail.filled as usize);
        self.trim(id, thoroughness);
        self.has_news = true;
        true
    }

    /// Gives up the unused end of a sealed segment. A short end is usually kept: the pool could
    /// make no use of it, and the segment is more likely to be reused whole.
    pub(super) fn trim(&mut self, id: SegmentId, thoroughness: Thoroughness) {
        let (len, filled) = (self.slab[id].bytes().len(), self.filled(id));
        if len - filled >= UNIT
            && (thoroughness != Thoroughness::Usual
                || len - filled > (len / 4).min(4096).max(len / 16))
        {
            self.slab.truncate_extent(id, filled);
            self.has_news = true;
        }
    }

    /// Frees a segment whose last entry has gone. A small tail is kept, so that a key that comes
    /// and goes in a nearly empty shard does not visit the pool each time.
    #[cold]
    pub(super) fn note_empty(&mut self, id: SegmentId) {
        let (state, len) = (self.slab[id].state, self.slab[id].bytes().len());
        if state == State::Open
            && len <= segment::usual_len(self.expected()).min(2 * SMALLEST) + UNIT
        {
            self.count_dead(id, self.slab[id].dead as usize, 0);
            self.set_filled(id, START);
            return self.forget_deadlines(id);
        }
        let extent = self.retire(id);
        if state == State::Sealed && self.wanted.take_if(|wanted| wanted.contains(&len)).is_some() {
            self.spare = Some(extent);
        }
        if self.live == 0 {
            self.needs_upkeep = true;
        }
    }

    /// Takes away a segment whose entries no longer count as live.
    pub(super) fn retire(&mut self, id: SegmentId) -> Extent {
        self.forget_deadlines(id);
        if self.slab[id].state == State::Open {
            self.tails[self.slab[id].queue as usize] = Tail::NONE;
        }
        self.cleaning.take_if(|cleaning| cleaning.segment == id);
        self.dead -= self.slab[id].dead as usize;
        self.has_news = true;
        self.slab.remove(id)
    }

    /// The next of all records in turn, if it has a segment that is worth [moving](Self::relocate).
    pub(crate) fn next_misplaced(&mut self) -> Option<SegmentId> {
        let id = self.next_record()?;
        self.charge.pool().is_misplaced(self.slab[id].extent.as_ref()?).then_some(id)
    }

    pub(super) fn next_record(&mut self) -> Option<SegmentId> {
        self.cursor = if self.cursor + 1 < self.slab.records() { self.cursor + 1 } else { 0 };
        (self.slab.records() > 0).then(|| SegmentId::new(self.cursor))
    }

    /// Moves a segment, as it is, to the lowest addresses that can hold it. Returns where it was
    /// and where it is, or `None` if the system refused.
    pub(crate) fn relocate(&mut self, id: SegmentId) -> Option<[Address; 2]> {
        let (segment, filled) = (&self.slab[id], self.filled(id));
        let len = if segment.state == State::Open { segment.bytes().len() } else { filled };
        let mut new = self.charge.pool().take_lower(segment.extent.as_ref()?, len)?;
        let old = self.slab.take_extent(id);
        let addresses = [old.address(), new.address()];
        drain(old, 0..filled, &mut new, 0);
        self.slab.put_extent(id, new, self.charge.pool().regions());
        self.has_news = true;
        Some(addresses)
    }

    /// Gives back the records of segments that are gone, if they are many. Returns whether it did.
    pub(crate) fn pack_records(&mut self) -> bool {
        if !self.slab.is_sparse() {
            return false;
        }
        let mut moves = Vec::new();
        self.slab.pack(&mut self.charge, |old, new| moves.push((old, new)));
        for (old, new) in moves {
            let tails = self.tails.iter_mut().flat_map(|tail| &mut tail.segment);
            let cleaned = self.cleaning.as_mut().map(|cleaning| &mut cleaning.segment);
            tails.chain(cleaned).filter(|id| **id == old).for_each(|id| *id = new);
            self.deadlines.renumber(old, new, &mut self.charge);
        }
        self.deadlines.truncate(self.slab.records(), &mut self.charge);
        true
    }
}
