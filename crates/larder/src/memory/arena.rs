//! Carves spans out of mappings, and knows how much of them is resident.
//!
//! Address space is plentiful and memory is not. So a span that fits in no warm hole is taken from
//! untouched addresses, and the pool pays for it by discarding idle pages elsewhere: nothing has to
//! move to make a large value contiguous.

use std::ops::Range;
use std::sync::{Arc, Weak};

use super::UNIT;
use super::chunk::{CHUNK, Chunk, Free, Offer, UNITS};
use super::max_tree::MaxTree;
use super::os::{self, HUGE_PAGE, Mapping};

/// A longer span has a mapping to itself.
pub(super) const LARGEST_SHARED: usize = CHUNK / 2;

/// A warm hole is used whole if less than this many units would be left of it.
const SLIVER: usize = 4096 / UNIT;

/// A smaller cache would notice the memory of a page that is touched before it is needed.
const CHUNKS_TO_LOOK_AHEAD: usize = 16;

const RECORDS: usize = size_of::<Chunk>() + size_of::<Region>() + size_of::<Mapping>();

pub(super) struct Span {
    pub start: *mut u8,
    pub len: usize,
    pub region: u32,
}

/// The huge page that a growing cache will need next. Its first touch can take milliseconds.
pub(crate) struct NextPage {
    mapping: Weak<Mapping>,
    offset: usize,
}

impl NextPage {
    pub(crate) fn touch(self) {
        self.mapping.upgrade().inspect(|mapping| mapping.touch(self.offset));
    }
}

struct Region {
    mapping: Arc<Mapping>,
    /// `None` if one span has the whole mapping.
    chunk: Option<Box<Chunk>>,
    offer: Offer,
    huge: bool,
    /// The bytes that spans, or a [`NextPage`], have reached.
    reached: usize,
}

impl Region {
    fn new(mapping: Mapping, chunk: Option<Box<Chunk>>, huge: bool) -> Self {
        Self { mapping: Arc::new(mapping), chunk, offer: Offer::default(), huge, reached: 0 }
    }
}

#[derive(Default)]
pub(super) struct Arena {
    regions: Vec<Option<Region>>,
    vacant: Vec<usize>,
    longest_free: MaxTree,
    longest_warm: MaxTree,
    idle: MaxTree,
    chunks: usize,
    resident_units: usize,
    idle_units: usize,
}

impl Arena {
    /// Bytes of memory held, the arena's own records included.
    pub(super) fn resident(&self) -> usize {
        self.resident_units * UNIT + self.chunks * RECORDS
    }

    /// The part of [`Self::resident`] that [`Self::discard`] can free.
    pub(super) fn idle(&self) -> usize {
        self.idle_units * UNIT
    }

    /// Takes `best` bytes, or as few as `least` to fill a warm hole. `spare` is how far residency
    /// may grow. `None` if the system refuses.
    pub(super) fn take(&mut self, least: usize, best: usize, spare: usize) -> Option<Span> {
        if best > LARGEST_SHARED {
            return self.take_alone(best);
        }
        let (least, best) = (least.div_ceil(UNIT), best.div_ceil(UNIT));
        let (id, units) = if let Some(id) = self.longest_warm.first(least) {
            let hole = self.hole(id, Free::Warm, least);
            let whole = least < best && hole.len() < best + SLIVER;
            (id, if whole { hole } else { hole.start..hole.start + best })
        } else {
            let id = match self.longest_free.first(best) {
                Some(id) => id,
                None => self.add_chunk(spare)?,
            };
            let start = self.hole(id, Free::Any, best).start;
            (id, start..start + best)
        };
        self.change(id, |chunk| chunk.take(units.clone()));
        let start = self.region(id).mapping.at(units.start * UNIT);
        Some(Span { start, len: units.len() * UNIT, region: id as u32 })
    }

    /// The page after `span`, if `span` is the first in its own. It may lie in a new chunk.
    pub(super) fn look_ahead(&mut self, span: &Span, spare: usize) -> Option<NextPage> {
        let (mut id, is_large) = (span.region as usize, self.chunks >= CHUNKS_TO_LOOK_AHEAD);
        let region = self.region(id);
        let end = span.start.addr() + span.len - region.mapping.at(0).addr();
        let mut offset = end.next_multiple_of(HUGE_PAGE);
        if !is_large || !region.huge || region.chunk.is_none() || offset < region.reached {
            return None;
        }
        region.reached = offset + HUGE_PAGE;
        if offset == CHUNK {
            (spare >= CHUNK + RECORDS).then_some(())?;
            (id, offset) = (self.add_chunk(spare)?, 0);
            self.change(id, |_| ());
        }
        Some(NextPage { mapping: Arc::downgrade(&self.region(id).mapping), offset })
    }

    /// Returns a mapping that is no longer needed, for the caller to drop outside its lock.
    pub(super) fn give_back(&mut self, span: &Span) -> Option<Arc<Mapping>> {
        let id = span.region as usize;
        let region = self.region(id);
        if region.chunk.is_none() {
            return Some(self.remove(id));
        }
        let first = (span.start.addr() - region.mapping.at(0).addr()) / UNIT;
        self.change(id, |chunk| chunk.give_back(first..first + span.len / UNIT));
        None
    }

    /// Returns one run of idle pages to the system, of about `wanted` bytes at most. False if there
    /// is none.
    pub(super) fn discard(&mut self, wanted: usize) -> bool {
        let Some(id) = self.idle.last(1) else { return false };
        let units = self.change(id, |chunk| chunk.evacuate(wanted.div_ceil(UNIT)));
        let units = units.expect("the chunk has idle pages");
        let region = self.region(id);
        if region.offer.resident == 0 {
            self.remove(id);
            return true;
        }
        // Otherwise the kernel would fill the hole again, to make a huge page of it.
        if std::mem::take(&mut region.huge) {
            region.mapping.use_huge_pages(false);
        }
        region.mapping.discard(units.start * UNIT..units.end * UNIT);
        true
    }

    fn take_alone(&mut self, len: usize) -> Option<Span> {
        let len = len.next_multiple_of(os::page_size());
        let mapping = Mapping::new(len, true)?;
        let start = mapping.at(0);
        let id = self.add(Region::new(mapping, None, true))?;
        self.record(id, Offer { resident: len / UNIT, ..Offer::default() });
        Some(Span { start, len, region: id as u32 })
    }

    /// One touch makes a whole huge page resident, so a chunk of them counts as resident from the
    /// start. The first chunk has small pages, to keep a small cache small.
    fn add_chunk(&mut self, spare: usize) -> Option<usize> {
        let huge = self.chunks > 0 && spare >= CHUNK + RECORDS;
        let mapping = Mapping::new(CHUNK, huge)?;
        let chunk = Some(Box::new(Chunk::new(os::page_size(), huge)));
        let id = self.add(Region::new(mapping, chunk, huge))?;
        self.chunks += 1;
        Some(id)
    }

    fn add(&mut self, region: Region) -> Option<usize> {
        if let Some(id) = self.vacant.pop() {
            self.regions[id] = Some(region);
            return Some(id);
        }
        self.regions.try_reserve(1).ok()?;
        self.vacant.try_reserve(self.regions.capacity()).ok()?;
        self.regions.push(Some(region));
        Some(self.regions.len() - 1)
    }

    fn remove(&mut self, id: usize) -> Arc<Mapping> {
        self.record(id, Offer::default());
        let region = self.regions[id].take().expect("the region exists");
        self.chunks -= usize::from(region.chunk.is_some());
        self.vacant.push(id);
        region.mapping
    }

    fn region(&mut self, id: usize) -> &mut Region {
        self.regions[id].as_mut().expect("the region exists")
    }

    fn chunk(&mut self, id: usize) -> &mut Chunk {
        self.region(id).chunk.as_mut().expect("the region is shared")
    }

    fn hole(&mut self, id: usize, kind: Free, units: usize) -> Range<usize> {
        let hole = self.chunk(id).runs(kind).find(|run| run.len() >= units);
        hole.expect("the chunk offered such a hole")
    }

    fn change<R>(&mut self, id: usize, edit: impl FnOnce(&mut Chunk) -> R) -> R {
        let chunk = self.chunk(id);
        let result = edit(chunk);
        let offer = chunk.offer();
        self.record(id, offer);
        result
    }

    fn record(&mut self, id: usize, offer: Offer) {
        const { assert!(UNITS <= u16::MAX as usize) };
        let old = std::mem::replace(&mut self.region(id).offer, offer);
        self.resident_units = self.resident_units + offer.resident - old.resident;
        self.idle_units = self.idle_units + offer.idle - old.idle;
        self.longest_free.set(id, offer.longest_free as u16);
        self.longest_warm.set(id, offer.longest_warm as u16);
        self.idle.set(id, offer.idle as u16);
    }
}
