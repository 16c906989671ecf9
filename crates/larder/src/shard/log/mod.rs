//! A shard's entries, in segments that wait in two queues.

pub(crate) mod header;
mod lifecycle;
pub(super) mod segment;

use std::ops::Range;
use std::sync::Arc;

use self::header::Header;
use self::segment::{LAST_OFFSET, Queue, Segment, State};
use super::index::{Location, SegmentId};
use crate::memory::{Charge, Claim, Pool, Refusal, Shelf, cpu};
use crate::time::Moment;

#[derive(Default)]
struct Chain {
    open: Option<SegmentId>,
    oldest: Option<SegmentId>,
    newest: Option<SegmentId>,
    /// Of the sealed segments.
    bytes: usize,
}

#[repr(C)]
pub(super) struct Log {
    /// No entry expires before this.
    pub earliest: Moment,
    /// Bytes that came or went since the shard last reported. See `Shard::has_news`.
    pub unreported: usize,
    extents: Shelf,
    segments: Vec<Segment>,
    /// No segment is ripe before this.
    pub ripe: Moment,
    live: usize,
    filled: usize,
    /// Bytes of segments added since the shard last tidied.
    pub grown: usize,
    chains: [Chain; 2],
    bytes: usize,
    in_use: usize,
    vacant: Option<SegmentId>,
    shards: usize,
    charge: Charge,
}

/// A value of `unreported` that forces a report.
pub(super) const NEWS: usize = 2048;

impl Log {
    pub(super) fn new(pool: &Arc<Pool>, shards: usize) -> Self {
        Self {
            extents: Shelf::new(),
            segments: Vec::new(),
            ripe: Moment::NEVER,
            earliest: Moment::NEVER,
            live: 0,
            filled: 0,
            unreported: NEWS,
            grown: 0,
            chains: Default::default(),
            bytes: 0,
            in_use: 0,
            vacant: None,
            shards,
            charge: Charge::new(pool),
        }
    }

    pub(super) fn live(&self) -> usize {
        self.live
    }

    pub(super) fn garbage(&self) -> usize {
        self.filled - self.live
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn queued(&self, queue: Queue) -> usize {
        self.chains[queue as usize].bytes
    }

    pub(super) fn oldest(&self, queue: Queue) -> Option<SegmentId> {
        self.chains[queue as usize].oldest
    }

    pub(super) fn open(&self, queue: Queue) -> Option<SegmentId> {
        self.chains[queue as usize].open
    }

    pub(super) fn segments(&self) -> &[Segment] {
        &self.segments
    }

    #[inline(always)]
    pub(super) fn segment(&self, id: SegmentId) -> &Segment {
        &self.segments[id.index()]
    }

    #[inline(always)]
    pub(super) fn extent(&self, id: SegmentId) -> &[u8] {
        self.extents.get(id.index())
    }

    #[inline(always)]
    fn extent_mut(&mut self, id: SegmentId) -> &mut [u8] {
        self.extents.get_mut(id.index())
    }

    /// From `at` to the end of its segment.
    #[inline(always)]
    pub(super) fn tail(&self, at: Location) -> &[u8] {
        &self.extent(at.segment)[usize::from(at.offset)..]
    }

    /// As [`Self::tail`] but quicker, and a large entry may be cut short.
    #[inline(always)]
    pub(super) fn front(&self, at: Location) -> &[u8] {
        self.extents.front(at.segment.index(), at.offset.into())
    }

    #[inline(always)]
    pub(super) fn fetch(&self, at: Location) -> &[u8] {
        let bytes = self.front(at);
        prefetch_rest(bytes);
        bytes
    }

    #[inline(always)]
    pub(super) fn fetch_mut(&mut self, at: Location) -> &mut [u8] {
        let bytes = self.extents.front_mut(at.segment.index(), at.offset.into());
        prefetch_rest(bytes);
        bytes
    }

    #[inline(always)]
    pub(super) fn tail_mut(&mut self, at: Location) -> &mut [u8] {
        &mut self.extent_mut(at.segment)[usize::from(at.offset)..]
    }

    /// The first entry at or after `*offset`, which then moves past it.
    #[inline(always)]
    pub(super) fn next_entry(
        &self,
        segment: SegmentId,
        offset: &mut usize,
    ) -> Option<(Location, Header)> {
        let bytes = self.extent(segment).get(..self.segment(segment).filled as usize)?;
        if bytes.is_empty() {
            return None;
        }
        while let Some(gap) = header::read_gap(&bytes[*offset..]) {
            *offset += gap;
        }
        if *offset == bytes.len() {
            return None;
        }
        let (at, header) = (*offset as u16, Header::read(&bytes[*offset..]));
        *offset += header.size();
        Some((Location { segment, offset: at }, header))
    }

    /// Finds `size` bytes for an entry, followed by `slack` to grow into. The caller writes it.
    #[inline(always)]
    pub(super) fn allot(
        &mut self,
        queue: Queue,
        size: usize,
        slack: usize,
        claim: Claim,
        credit: usize,
    ) -> Result<Location, Refusal> {
        let fits = |&id: &SegmentId| {
            let filled = self.segment(id).filled as usize;
            filled <= LAST_OFFSET && filled + size + slack <= self.extent(id).len()
        };
        let id = match self.open(queue).filter(fits) {
            Some(id) => id,
            None => self.add_segment(queue, size + slack, claim, credit)?,
        };
        let segment = &mut self.segments[id.index()];
        let at = Location { segment: id, offset: segment.filled as u16 };
        let slack = if segment.state == State::Solo { 0 } else { slack };
        segment.filled += (size + slack) as u32;
        segment.live += size as u32;
        self.filled += size + slack;
        self.live += size;
        // The next entry's lines: an unlock waits for every store that has missed the cache.
        cpu::prefetch_lines::<2>(self.tail(at).as_ptr().wrapping_add(size + 64));
        if slack > 0 {
            header::write_gap(&mut self.tail_mut(at)[size..size + slack]);
        }
        Ok(at)
    }

    /// Changes the size of the entry at `at`, if that needs no move. The caller rewrites it.
    #[inline]
    pub(super) fn resize(&mut self, at: Location, old: usize, new: usize) -> bool {
        let (start, segment) = (usize::from(at.offset), *self.segment(at.segment));
        let (bytes, filled) = (self.extent(at.segment), segment.filled as usize);
        let mut end = start + old;
        while end < start + new
            && let Some(gap) = header::read_gap(&bytes[end..filled])
        {
            end += gap;
        }
        let is_last = end == filled && segment.state != State::Sealed;
        let room = if is_last { bytes.len() } else { end };
        // Nothing would ever reclaim what a solo entry gave up.
        let wasteful = segment.state == State::Solo && new < old && new < room - room / 32;
        if start + new > room || wasteful {
            return false;
        }
        let segment = &mut self.segments[at.segment.index()];
        segment.live = segment.live + new as u32 - old as u32;
        self.live = self.live + new - old;
        self.unreported += old.abs_diff(new);
        if is_last {
            segment.filled = (start + new) as u32;
            self.filled = self.filled + start + new - filled;
        } else {
            header::write_gap(&mut self.extent_mut(at.segment)[start + new..end]);
        }
        true
    }

    /// Turns an entry into a gap. A segment that this empties is freed.
    #[inline(always)]
    pub(super) fn kill(&mut self, at: Location, size: usize) {
        let segment = &mut self.segments[at.segment.index()];
        segment.live -= size as u32;
        self.live -= size;
        self.unreported += size;
        if segment.live == 0 {
            self.free(at.segment);
        } else {
            header::write_gap(&mut self.tail_mut(at)[..size]);
        }
    }

    /// Copies `part` of the entry at `from` to `start` in the entry at `to`.
    #[inline(always)]
    pub(super) fn copy(&mut self, from: Location, part: Range<usize>, to: Location, start: usize) {
        let (offset, start) = (usize::from(from.offset), usize::from(to.offset) + start);
        let part = offset + part.start..offset + part.end;
        match self.extents.pair(from.segment.index(), to.segment.index()) {
            Some((source, target)) => target[start..][..part.len()].copy_from_slice(&source[part]),
            None => self.extent_mut(to.segment).copy_within(part, start),
        }
    }

    /// Notes that an entry of the segment now has this deadline.
    #[inline(always)]
    pub(super) fn note_deadline(&mut self, id: SegmentId, deadline: Moment) {
        let segment = self.segment(id);
        if deadline < segment.ripe {
            self.set_deadlines(id, deadline.min(segment.earliest), deadline);
        }
    }

    pub(super) fn set_deadlines(&mut self, id: SegmentId, earliest: Moment, ripe: Moment) {
        let segment = &mut self.segments[id.index()];
        (segment.earliest, segment.ripe) = (earliest, ripe);
        self.earliest = self.earliest.min(earliest);
        if ripe < self.ripe {
            self.ripe = ripe;
            self.unreported += NEWS;
        }
    }
}

/// Otherwise the lines after the first would wait for the header to give the entry's length.
#[inline(always)]
fn prefetch_rest(entry: &[u8]) {
    cpu::prefetch(entry.as_ptr().wrapping_add(64));
    cpu::prefetch(entry.as_ptr().wrapping_add(127));
}
