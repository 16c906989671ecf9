//! A segment's life: opened, sealed, queued and freed.

use super::{Chain, Log, NEWS};
use crate::memory::{Claim, Refusal};
use crate::shard::index::SegmentId;
use crate::shard::log::segment::{self, Queue, Segment, State};

impl Log {
    #[cold]
    pub(super) fn add_segment(
        &mut self,
        queue: Queue,
        size: usize,
        claim: Claim,
        credit: usize,
    ) -> Result<SegmentId, Refusal> {
        if self.vacant.is_none() {
            self.add_record(size)?;
        }
        let pool = self.charge.pool();
        let shared = segment::sizes(size, self.bytes, pool.limit() / self.shards);
        let state = if shared.is_some() { State::Open } else { State::Solo };
        let extent = pool.take(shared.unwrap_or(size..=size), claim, credit)?;

        let id = self.vacant.expect("a record is vacant");
        self.vacant = self.segment(id).newer;
        self.in_use += 1;
        self.bytes += extent.len();
        self.grown += extent.len();
        self.unreported += NEWS;
        self.extents.replace(id.index(), Some(extent));
        self.segments[id.index()] = Segment::new(queue, state);
        if state == State::Solo {
            self.enqueue(id, queue);
        } else {
            self.open(queue).inspect(|&full| self.seal(full));
            self.chains[queue as usize].open = Some(id);
        }
        Ok(id)
    }

    fn add_record(&mut self, size: usize) -> Result<(), Refusal> {
        if self.segments.len() == SegmentId::COUNT {
            return Err(Refusal::System(size));
        }
        self.charge.reserve(&mut self.segments)?;
        self.extents.extend(&mut self.charge)?;
        self.vacant = Some(SegmentId(self.segments.len() as u32));
        self.segments.push(Segment::new(Queue::Small, State::Vacant));
        Ok(())
    }

    /// Closes the segment, if it is open, and gives up its unused end.
    pub(in crate::shard) fn seal(&mut self, id: SegmentId) {
        let segment = *self.segment(id);
        if segment.state == State::Open {
            self.chains[segment.queue as usize].open = None;
            self.segments[id.index()].state = State::Sealed;
            let mut extent = self.extents.replace(id.index(), None).expect("it is open");
            self.bytes -= extent.len();
            extent.trim(segment.filled as usize);
            self.bytes += extent.len();
            self.extents.replace(id.index(), Some(extent));
            self.enqueue(id, segment.queue);
        }
    }

    pub(in crate::shard) fn note_judged(&mut self, id: SegmentId, bytes: usize) {
        self.segments[id.index()].judged = bytes as u32;
    }

    /// Sends a sealed segment to the back of `queue`.
    pub(in crate::shard) fn requeue(&mut self, id: SegmentId, queue: Queue) {
        self.dequeue(id);
        self.enqueue(id, queue);
    }

    fn enqueue(&mut self, id: SegmentId, queue: Queue) {
        let len = self.extent(id).len();
        let chain = &mut self.chains[queue as usize];
        let older = chain.newest.replace(id);
        match older {
            Some(older) => self.segments[older.index()].newer = Some(id),
            None => chain.oldest = Some(id),
        }
        chain.bytes += len;
        let (segment, stamp) = (&mut self.segments[id.index()], self.charge.pool().stamp());
        *segment = Segment { queue, stamp, older, newer: None, judged: 0, ..*segment };
        self.unreported += NEWS;
    }

    fn dequeue(&mut self, id: SegmentId) {
        let (Segment { older, newer, queue, .. }, len) = (*self.segment(id), self.extent(id).len());
        let chain = &mut self.chains[queue as usize];
        match older {
            Some(older) => self.segments[older.index()].newer = newer,
            None => chain.oldest = newer,
        }
        match newer {
            Some(newer) => self.segments[newer.index()].older = older,
            None => chain.newest = older,
        }
        chain.bytes -= len;
    }

    #[cold]
    pub(super) fn free(&mut self, id: SegmentId) {
        let segment = *self.segment(id);
        match segment.state {
            State::Open => self.chains[segment.queue as usize].open = None,
            _ => self.dequeue(id),
        }
        self.in_use -= 1;
        self.filled -= segment.filled as usize;
        self.bytes -= self.extent(id).len();
        self.unreported += NEWS;
        self.extents.replace(id.index(), None);
        let newer = self.vacant.replace(id);
        self.segments[id.index()] = Segment { newer, ..Segment::new(segment.queue, State::Vacant) };
    }

    pub(in crate::shard) fn segments_in_use(&self) -> usize {
        self.in_use
    }

    /// Moves a segment to a vacant record. Follow it with [`Self::truncate`].
    pub(in crate::shard) fn renumber(&mut self, from: SegmentId, to: SegmentId) {
        let extent = self.extents.replace(from.index(), None);
        self.extents.replace(to.index(), extent);
        self.segments.swap(from.index(), to.index());
        let Segment { older, newer, queue, .. } = *self.segment(to);
        older.inspect(|older| self.segments[older.index()].newer = Some(to));
        newer.inspect(|newer| self.segments[newer.index()].older = Some(to));
        let Chain { open, oldest, newest, .. } = &mut self.chains[queue as usize];
        for end in [open, oldest, newest].into_iter().filter(|end| **end == Some(from)) {
            *end = Some(to);
        }
    }

    /// Drops the records from `len` on, which must be vacant.
    pub(in crate::shard) fn truncate(&mut self, len: usize) {
        self.segments.truncate(len);
        self.charge.shrink(&mut self.segments);
        self.extents.truncate(len, &mut self.charge);
        self.vacant = None;
        for (id, segment) in self.segments.iter_mut().enumerate().rev() {
            if segment.state == State::Vacant {
                segment.newer = self.vacant.replace(SegmentId(id as u32));
            }
        }
    }
}
