//! Emptying a segment, a few entries at a time. Eviction and compaction both work this way.
//!
//! The shard goes through the entries in order, and removes or keeps each. One that is kept is
//! copied to the tail of a queue. If that is full, it slides to the front of its own segment, which
//! then becomes the tail. So cleaning never needs memory, and cannot fail.
//!
//! ```text
//! | kept entries | gaps | entries yet to be seen |
//!                ^ write ^ read
//! ```

use super::header;
use super::segment::{self, LARGEST, Queue, RECORD, START, SegmentId, State};
use super::{Location, Log};
use crate::memory::{Claim, UNIT};
use crate::time::Moment;

/// How many records one search for a segment to compact looks at, at most and once it has a find.
const LONGEST_SEARCH: usize = 1024;
const CHOICES: usize = 24;
/// As a last resort, segments shorter than this are merged whatever their shard's size.
pub(super) const TIGHT_MERGE: usize = 4096;

/// How small a gain is worth some work.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Thoroughness {
    /// Only what is cheap.
    Usual,
    /// There is no room, though live entries leave enough.
    Tight,
    /// And that was not enough.
    Exhaustive,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// What is kept goes to the main queue.
    Eviction,
    /// All is kept, in the same queue.
    Compaction(Thoroughness),
}

#[derive(Clone, Copy)]
pub(super) struct Cleaning {
    pub segment: SegmentId,
    purpose: Purpose,
    read: usize,
    write: usize,
}

impl Cleaning {
    fn thoroughness(self) -> Thoroughness {
        match self.purpose {
            Purpose::Eviction => Thoroughness::Usual,
            Purpose::Compaction(thoroughness) => thoroughness,
        }
    }
}

impl Log {
    /// Where cleaning goes on, and why, if it has begun.
    #[inline(always)]
    pub(crate) fn cleaning(&self) -> Option<(Location, Purpose)> {
        let Cleaning { segment, purpose, read, .. } = self.cleaning?;
        Some((Location { segment, offset: read }, purpose))
    }

    #[inline(always)]
    pub(super) fn is_being_walked(&self, id: SegmentId) -> bool {
        self.cleaning.is_some_and(|cleaning| cleaning.segment == id)
            || self.deadlines.is_walking(id)
    }

    /// Begins on the oldest sealed segment of `queue`. False if there is none.
    pub(crate) fn begin_eviction(&mut self, queue: Queue) -> bool {
        self.slab.chain(queue).oldest.is_some_and(|id| self.begin(id, Purpose::Eviction))
    }

    /// Begins on the most wasteful of the next few segments that waste at least the average. False
    /// if it found none.
    pub(crate) fn begin_compaction(&mut self, thoroughness: Thoroughness) -> bool {
        let least = (share(self.dead, self.held()) * 3 / 4).max(16);
        let (mut best, mut left) = (None, self.slab.records().min(LONGEST_SEARCH));
        while left > 0
            && let Some(id) = self.next_record()
        {
            left -= 1;
            let gain = self.gain(id, thoroughness);
            if gain >= best.map_or(least, |(_, best)| best + 1) {
                (best, left) = (Some((id, gain)), left.min(CHOICES));
            }
        }
        best.is_some_and(|(id, _)| self.begin(id, Purpose::Compaction(thoroughness)))
    }

    /// Begins on this segment, if no other has been begun and a sixth of it would be gained.
    pub(crate) fn compact_if_wasteful(&mut self, id: SegmentId) {
        if self.cleaning.is_none() && self.gain(id, Thoroughness::Usual) > share(1, 6) {
            self.begin(id, Purpose::Compaction(Thoroughness::Usual));
        }
    }

    /// What compacting the segment would free, as a [`share`] of it.
    fn gain(&self, id: SegmentId, thoroughness: Thoroughness) -> u64 {
        let segment = &self.slab[id];
        let (len, dead) = (segment.bytes().len(), segment.dead as usize);
        let bytes = match segment.state {
            State::Open | State::Vacant => dead,
            _ if len < self.merge_len(thoroughness) => RECORD + len - self.live_in(id),
            _ => dead + (len - self.filled(id)) / UNIT * UNIT,
        };
        share(bytes, len + RECORD)
    }

    /// Shorter segments are worth merging.
    fn merge_len(&self, thoroughness: Thoroughness) -> usize {
        let least = if thoroughness == Thoroughness::Exhaustive { TIGHT_MERGE } else { 0 };
        (segment::usual_len(self.expected()) / 2).max(least)
    }

    fn begin(&mut self, id: SegmentId, purpose: Purpose) -> bool {
        if self.slab[id].state == State::Open {
            self.seal(self.slab[id].queue, Thoroughness::Usual);
        }
        let is_begun = self.slab[id].state == State::Sealed;
        self.cleaning =
            is_begun.then_some(Cleaning { segment: id, purpose, read: 0, write: START });
        is_begun
    }

    #[inline(always)]
    fn destination(&self, cleaning: Cleaning) -> Queue {
        match cleaning.purpose {
            Purpose::Eviction => Queue::Main,
            Purpose::Compaction(_) => self.slab[cleaning.segment].queue,
        }
    }

    /// Removes the next entry of the segment being cleaned. Until [`Self::advance_cleaning`], the
    /// segment is fit for nothing but reading the entries after it.
    #[inline(always)]
    pub(crate) fn discard(&mut self, size: usize) {
        self.live -= size;
        self.discarded += size;
    }

    /// Keeps the next entry of the segment being cleaned, and returns where it now is.
    #[inline(never)]
    pub(crate) fn keep(&mut self, at: Location, size: usize, deadline: Moment) -> Location {
        let cleaning = self.cleaning.expect("the segment is being cleaned");
        let queue = self.destination(cleaning);
        if cleaning.write == START && (size <= self.room(queue) || self.open_for_merge(size)) {
            let to = self.append(queue, size, deadline);
            self.slab.copy(at.segment, at.offset..at.offset + size, to.segment, to.offset);
            self.discard(size);
            return to;
        }
        let to = Location { offset: cleaning.write, ..at };
        if to != at {
            self.extent_mut(at).copy_within(at.offset..at.offset + size, to.offset);
        }
        self.cleaning = Some(Cleaning { write: to.offset + size, ..cleaning });
        to
    }

    /// Opens a new tail if the segment being cleaned is too short to make a good one.
    #[cold]
    fn open_for_merge(&mut self, size: usize) -> bool {
        let cleaning = self.cleaning.expect("the segment is being cleaned");
        let (least, queue) = (self.merge_len(cleaning.thoroughness()), self.destination(cleaning));
        if cleaning.purpose == Purpose::Eviction
            || self.slab[cleaning.segment].bytes().len() >= least
        {
            return false;
        }
        // When memory is tight, merging is the way to get some.
        let is_usual = cleaning.thoroughness() == Thoroughness::Usual;
        let claim = if is_usual { Claim::Ordinary } else { Claim::Overdraft };
        let (len, wanted) = (2 * least, self.wanted.take());
        let extent = self.take_extent(len..=len, (START + size).max(least)..=LARGEST, claim, None);
        self.wanted = wanted;
        extent.map(|extent| self.open(queue, extent)).is_ok()
    }

    /// Notes that every entry before `offset` has been removed or kept. If room `is_urgent`, what
    /// is left of the segment goes to the pool and does not become a tail.
    pub(crate) fn advance_cleaning(&mut self, offset: usize, is_urgent: bool) {
        let cleaning = self.cleaning.take().expect("the segment is being cleaned");
        let (id, queue) = (cleaning.segment, self.destination(cleaning));
        let discarded = std::mem::take(&mut self.discarded);
        self.count_dead(id, 0, discarded);
        self.deadlines.stop_walk(id);
        if self.live_in(id) == 0 {
            return self.note_empty(id);
        } else if offset < self.filled(id) {
            header::write_gap(self.slab[id].extent_mut(), cleaning.write..offset);
            self.cleaning = Some(Cleaning { read: offset, ..cleaning });
            return;
        }
        self.count_dead(id, self.filled(id) - cleaning.write, 0);
        self.set_filled(id, cleaning.write);
        self.has_news = true;
        let len = self.slab[id].bytes().len();
        let is_tail_sized = len <= 2 * segment::usual_len(self.expected()).max(self.held() / 32);
        let is_roomier = len - cleaning.write > self.room(queue);
        if is_tail_sized && len <= LARGEST && is_roomier && !is_urgent {
            self.seal(queue, cleaning.thoroughness());
            self.slab.unlink(id);
            return self.set_tail(queue, id, cleaning.write);
        }
        if cleaning.purpose == Purpose::Eviction {
            self.slab.enqueue(id, queue, self.clock);
            self.trim(id, Thoroughness::Usual);
        } else {
            self.trim(id, Thoroughness::Tight);
        }
    }

    /// Seals a tail that stands empty for more than `bytes`. Returns whether it did.
    pub(crate) fn seal_roomy_tail(&mut self, bytes: usize) -> bool {
        let mut queues = [Queue::Small, Queue::Main].into_iter();
        let roomy = queues.find(|&queue| self.room(queue) >= bytes.max(UNIT));
        roomy.is_some_and(|queue| self.seal(queue, Thoroughness::Tight))
    }
}

/// In parts of 1,024.
fn share(part: usize, whole: usize) -> u64 {
    part as u64 * 1024 / whole.max(1) as u64
}
