//! What the pool keeps under its lock, and the sums that follow from it.

use std::ops::Range;

use smallvec::SmallVec;

use super::arena::Arena;
use super::{Address, Demand, Pool};

pub(super) struct Books {
    pub arena: Arena,
    pub limit: usize,
    /// Below `limit` while the pool is shrinking.
    pub target: usize,
    /// What is left of the limit if the system has refused to map more.
    pub granted: usize,
    pub has_warning: bool,
    /// Bytes that are on their way out.
    pub exempt: usize,
    /// Bookkeeping on the heap.
    pub charged: usize,
    /// What is left of extents that are being replaced.
    pub replaced: SmallVec<[Range<Address>; 2]>,
    /// Writers who wait for room, oldest first, each with the number of its ticket.
    pub queue: SmallVec<[(usize, Demand); 4]>,
    pub tickets: usize,
}

impl Books {
    pub(super) fn new(limit: usize, page_size: usize) -> Self {
        Self {
            arena: Arena::new(page_size),
            limit,
            target: limit,
            granted: usize::MAX,
            has_warning: false,
            exempt: 0,
            charged: size_of::<Pool>(),
            replaced: SmallVec::new(),
            queue: SmallVec::new(),
            tickets: 0,
        }
    }

    pub(super) fn used(&self) -> usize {
        let usage = self.arena.usage();
        let replaced = self.replaced.iter().map(|range| range.end.offset_from(range.start));
        (usage.resident - usage.idle + self.charged)
            .saturating_sub(self.exempt + replaced.sum::<usize>())
    }

    pub(super) fn resident(&self) -> usize {
        self.arena.usage().resident + self.charged
    }

    pub(super) fn fragmented(&self) -> usize {
        let usage = self.arena.usage();
        (usage.resident - usage.idle).saturating_sub(usage.taken)
    }

    pub(super) fn margin(&self) -> usize {
        (self.limit / 512).min(1 << 20)
    }

    pub(super) fn room(&self) -> isize {
        let ceiling = self.limit.min(self.granted) - self.margin();
        ceiling.min(isize::MAX as usize) as isize - self.used() as isize
    }

    pub(super) fn is_out_of_reach(&self, bytes: usize) -> bool {
        self.granted != usize::MAX && self.arena.mapped().all(|len| len < bytes)
    }

    pub(super) fn first_in_queue(&self) -> (usize, Demand) {
        self.queue.first().copied().unwrap_or_default()
    }
}
