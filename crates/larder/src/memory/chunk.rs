//! Which units of one mapping are free, and which are backed by memory. Only arithmetic.

use std::ops::Range;

use super::UNIT;

pub(super) const CHUNK: usize = 8 << 20;
pub(super) const UNITS: usize = CHUNK / UNIT;
const WORDS: usize = UNITS / 64;

/// The kinds of free unit that a search can ask for.
#[derive(Clone, Copy)]
pub(super) enum Free {
    Any,
    /// Backed by memory, so that using it costs neither a fault nor budget.
    Warm,
}

/// A bit for each unit.
struct Bits([u64; WORDS]);

impl Bits {
    /// Returns how many bits changed.
    fn fill(&mut self, units: Range<usize>, on: bool) -> usize {
        let mut changed = 0;
        for index in units.start / 64..units.end.div_ceil(64) {
            let low = units.start.saturating_sub(index * 64);
            let high = (units.end - index * 64).min(64);
            let mask = (u64::MAX << low) & (u64::MAX >> (64 - high));
            let old = self.0[index];
            self.0[index] = if on { old | mask } else { old & !mask };
            changed += (old ^ self.0[index]).count_ones() as usize;
        }
        changed
    }
}

pub(super) struct Chunk {
    free: Bits,
    /// The same for all units of a system page.
    resident: Bits,
    resident_units: usize,
    /// Units in a system page.
    page: usize,
}

/// What a chunk has to offer, in units.
#[derive(Clone, Copy, Default)]
pub(super) struct Offer {
    pub longest_free: usize,
    pub longest_warm: usize,
    pub resident: usize,
    /// In resident pages that are wholly free, and so could go back to the system.
    pub idle: usize,
}

impl Chunk {
    pub(super) fn new(page_size: usize, resident: bool) -> Self {
        Self {
            free: Bits([u64::MAX; WORDS]),
            resident: Bits([if resident { u64::MAX } else { 0 }; WORDS]),
            resident_units: if resident { UNITS } else { 0 },
            page: page_size / UNIT,
        }
    }

    /// The maximal runs of free units, lowest first.
    pub(super) fn runs(&self, kind: Free) -> impl Iterator<Item = Range<usize>> {
        let cold = match kind {
            Free::Any => u64::MAX,
            Free::Warm => 0,
        };
        let next = move |from: usize, flip: u64| {
            let word = |index: usize| (self.free.0[index] & (self.resident.0[index] | cold)) ^ flip;
            let mut mask = u64::MAX << (from % 64);
            for index in from / 64..WORDS {
                let found = word(index) & mask;
                if found != 0 {
                    return index * 64 + found.trailing_zeros() as usize;
                }
                mask = u64::MAX;
            }
            UNITS
        };
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, u64::MAX);
            (start < end).then_some(start..end)
        })
    }

    pub(super) fn take(&mut self, units: Range<usize>) {
        let pages = units.start / self.page * self.page..units.end.next_multiple_of(self.page);
        self.resident_units += self.resident.fill(pages, true);
        assert_eq!(self.free.fill(units.clone(), false), units.len(), "units given out twice");
    }

    pub(super) fn give_back(&mut self, units: Range<usize>) {
        assert_eq!(self.free.fill(units.clone(), true), units.len(), "units returned twice");
    }

    /// Marks about `wanted` idle units as no longer resident, and says which.
    pub(super) fn evacuate(&mut self, wanted: usize) -> Option<Range<usize>> {
        let idle = self.runs(Free::Warm).map(|run| self.whole_pages(run));
        let idle = idle.filter(|pages| !pages.is_empty()).last()?;
        let pages = idle.end - wanted.min(idle.len()).next_multiple_of(self.page)..idle.end;
        self.resident_units -= self.resident.fill(pages.clone(), false);
        Some(pages)
    }

    fn whole_pages(&self, run: Range<usize>) -> Range<usize> {
        let mask = self.page - 1;
        (run.start + mask) & !mask..run.end & !mask
    }

    pub(super) fn offer(&self) -> Offer {
        let mut offer = Offer { resident: self.resident_units, ..Offer::default() };
        for run in self.runs(Free::Warm) {
            offer.longest_warm = offer.longest_warm.max(run.len());
            offer.idle += self.whole_pages(run).len();
        }
        offer.longest_free = if self.resident_units == UNITS {
            offer.longest_warm
        } else {
            self.runs(Free::Any).map(|run| run.len()).max().unwrap_or(0)
        };
        offer
    }
}
