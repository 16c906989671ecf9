//! A shard's segment records: finding one by address, and keeping them in queues.

use std::ops::{Index, IndexMut, Range};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Location;
use super::segment::{LAST_START, Queue, Segment, SegmentId, Stamp, State};
use crate::memory::{Address, Charge, Extent, Refusal, Regions, UNIT, cpu};

#[derive(Clone, Copy, Default)]
pub(super) struct Chain {
    pub oldest: Option<SegmentId>,
    newest: Option<SegmentId>,
    pub bytes: usize,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Slab {
    segments: Vec<Segment>,
    /// The sealed segments of each queue.
    chains: [Chain; 2],
    vacant: Option<SegmentId>,
    in_use: usize,
    /// Of all extents.
    bytes: usize,
}

/// Where a slab's records were when it last published them. It serves only to prefetch.
#[derive(Default)]
pub(crate) struct SlabView(AtomicUsize);

impl SlabView {
    /// Starts fetching the record that [`Slab::locate`] will look at first.
    #[inline(always)]
    pub(crate) fn prefetch(&self, regions: &Regions, address: Address) {
        let records = std::ptr::without_provenance::<Segment>(self.0.load(Relaxed));
        for hint in regions.hints(address).into_iter().flatten() {
            cpu::prefetch(records.wrapping_add(hint.load(Relaxed) as usize).cast());
        }
    }
}

impl Index<SegmentId> for Slab {
    type Output = Segment;

    #[inline(always)]
    fn index(&self, id: SegmentId) -> &Segment {
        &self.segments[id.index()]
    }
}

impl IndexMut<SegmentId> for Slab {
    #[inline(always)]
    fn index_mut(&mut self, id: SegmentId) -> &mut Segment {
        &mut self.segments[id.index()]
    }
}

impl Slab {
    /// How many records there are, vacant or not.
    pub(super) fn records(&self) -> usize {
        self.segments.len()
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, id: SegmentId) {
        cpu::prefetch(self.segments.as_ptr().wrapping_add(id.index()).cast());
    }

    pub(super) fn publish(&self, view: &SlabView) {
        crate::sync::store_if_changed!(view.0, self.segments.as_ptr().addr());
    }

    pub(super) fn in_use(&self) -> usize {
        self.in_use
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn chain(&self, queue: Queue) -> Chain {
        self.chains[queue as usize]
    }

    /// The segment that holds the entry at `address`.
    ///
    /// The hint for each page names the segment that covers the page's first byte. A segment that
    /// starts later in the page usually covers the next one's. Failing that, its own first word
    /// names it. Any of these may be another shard's, or any bytes at all, so each is checked
    /// against the record.
    #[inline(always)]
    pub(super) fn locate(&self, regions: &Regions, address: Address) -> Location {
        if let Some([this, next]) = regions.hints(address)
            && let Some(at) = self
                .check(this.load(Relaxed), address)
                .or_else(|| self.check(next.load(Relaxed), address))
        {
            return at;
        }
        self.locate_in_page(regions, address)
    }

    #[cold]
    fn locate_in_page(&self, regions: &Regions, address: Address) -> Location {
        let page = address.bits() & !(Regions::HINT_SPAN as u64 - 1);
        let window = regions.window(Address::from_bits(page)).expect("the address is mapped");
        let mut starts =
            (0..=(address.bits() - page) as usize / UNIT).rev().map(|unit| unit * UNIT);
        let found = starts.find_map(|start| self.check(window.word(start) as u32, address));
        found.expect("the address is in a segment")
    }

    #[inline(always)]
    fn check(&self, index: u32, address: Address) -> Option<Location> {
        let extent = self.segments.get(index as usize)?.extent.as_ref()?;
        let offset = address.offset_from(extent.address());
        (offset < extent.len())
            .then(|| Location { segment: SegmentId::new(index as usize), offset })
    }

    /// Writes what [`Self::locate`] needs.
    fn label(&mut self, id: SegmentId, regions: &Regions) {
        let (extent, index) = (self[id].extent_mut(), id.index() as u32);
        extent.write(0, &index.to_le_bytes());
        let (start, span) = (extent.address().bits(), Regions::HINT_SPAN);
        let pages =
            start.next_multiple_of(span as u64)..start + extent.len().min(LAST_START) as u64;
        for [hint, _] in
            pages.step_by(span).flat_map(|page| regions.hints(Address::from_bits(page)))
        {
            // A segment that is reused in place leaves the line shared between cores.
            if hint.load(Relaxed) != index {
                hint.store(index, Relaxed);
            }
        }
    }

    /// Copies `part` of one segment to `start` in another, or later in the same.
    #[inline(always)]
    pub(super) fn copy(
        &mut self,
        from: SegmentId,
        part: Range<usize>,
        to: SegmentId,
        start: usize,
    ) {
        match self.segments.get_disjoint_mut([from.index(), to.index()]) {
            Ok([from, to]) => to.extent_mut().write(start, &from.bytes()[part]),
            Err(_) => self[to].extent_mut().copy_within(part, start),
        }
    }

    /// Prepares for one [`Self::insert`].
    pub(super) fn reserve(&mut self, charge: &mut Charge) -> Result<(), Refusal> {
        let records = self.records();
        if self.vacant.is_none() {
            charge.reserve(&mut self.segments, records + 1)?;
            self.vacant = Some(SegmentId::new(records));
            self.segments.push(Segment::default());
        }
        Ok(())
    }

    /// Adds an open segment.
    pub(super) fn insert(&mut self, extent: Extent, queue: Queue, regions: &Regions) -> SegmentId {
        let id = self.vacant.expect("a record was reserved");
        self.vacant = self[id].newer;
        self[id] = Segment { queue, state: State::Open, ..Segment::default() };
        self.in_use += 1;
        self.put_extent(id, extent, regions);
        id
    }

    pub(super) fn remove(&mut self, id: SegmentId) -> Extent {
        self.unlink(id);
        let extent = self.take_extent(id);
        self.in_use -= 1;
        self[id] = Segment { newer: self.vacant.replace(id), ..Segment::default() };
        extent
    }

    /// Leaves the record without bytes until [`Self::put_extent`].
    pub(super) fn take_extent(&mut self, id: SegmentId) -> Extent {
        self.count(id, self[id].bytes().len(), 0);
        self[id].extent.take().expect("the segment is in use")
    }

    pub(super) fn put_extent(&mut self, id: SegmentId, extent: Extent, regions: &Regions) {
        self.count(id, 0, extent.len());
        self[id].extent = Some(extent);
        self.label(id, regions);
    }

    /// Gives up the whole units beyond the first `keep` bytes.
    pub(super) fn truncate_extent(&mut self, id: SegmentId, keep: usize) {
        let before = self[id].bytes().len();
        self[id].extent_mut().truncate(keep);
        self.count(id, before, self[id].bytes().len());
    }

    fn count(&mut self, id: SegmentId, old: usize, new: usize) {
        self.bytes = self.bytes + new - old;
        if self[id].state != State::Open {
            let chain = &mut self.chains[self[id].queue as usize];
            chain.bytes = chain.bytes + new - old;
        }
    }

    /// Puts a segment, open or sealed, at the back of a queue.
    pub(super) fn enqueue(&mut self, id: SegmentId, queue: Queue, stamp: Stamp) {
        self.unlink(id);
        let older = self.chains[queue as usize].newest;
        let segment = &mut self[id];
        (segment.queue, segment.stamp, segment.state) = (queue, stamp, State::Sealed);
        (segment.older, segment.newer) = (older, None);
        self.chains[queue as usize].bytes += self[id].bytes().len();
        self.link(id, Some(id), Some(id));
    }

    /// Takes a segment out of its queue, if it is in one, and leaves it open.
    pub(super) fn unlink(&mut self, id: SegmentId) {
        if std::mem::replace(&mut self[id].state, State::Open) != State::Open {
            self.chains[self[id].queue as usize].bytes -= self[id].bytes().len();
            self.link(id, self[id].newer, self[id].older);
        }
    }

    /// Gives the segment before `id` this `newer`, and the one after it this `older`.
    fn link(&mut self, id: SegmentId, newer: Option<SegmentId>, older: Option<SegmentId>) {
        let queue = self[id].queue as usize;
        match self[id].older {
            Some(before) => self[before].newer = newer,
            None => self.chains[queue].oldest = newer,
        }
        match self[id].newer {
            Some(after) => self[after].older = older,
            None => self.chains[queue].newest = older,
        }
    }

    /// Whether most records are vacant.
    pub(super) fn is_sparse(&self) -> bool {
        self.segments.capacity() > 2 * self.in_use + 4
    }

    /// Moves the segments to the first records and drops the rest. `moved` gets each old and new id.
    pub(super) fn pack(
        &mut self,
        charge: &mut Charge,
        mut moved: impl FnMut(SegmentId, SegmentId),
    ) {
        let is_vacant = |slab: &Self, at: usize| slab.segments[at].state == State::Vacant;
        let mut low = 0;
        for high in self.in_use..self.records() {
            if !is_vacant(self, high) {
                low = (low..high).find(|&at| is_vacant(self, at)).expect("enough are vacant");
                let id = SegmentId::new(low);
                self.segments.swap(low, high);
                if self[id].state != State::Open {
                    self.link(id, Some(id), Some(id));
                }
                self.label(id, charge.pool().regions());
                moved(SegmentId::new(high), id);
            }
        }
        self.segments.truncate(self.in_use);
        self.vacant = None;
        charge.shrink(&mut self.segments, self.in_use + self.in_use / 4);
    }
}
