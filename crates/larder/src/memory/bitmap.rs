//! Which units of one huge page's worth of addresses are free, and which are resident.

use std::ops::Range;

use super::UNIT;
use super::os::HUGE_PAGE;
use super::run_tree::{Runs, Summary};

pub(super) const BLOCK_UNITS: usize = HUGE_PAGE / UNIT;
const WORDS: usize = BLOCK_UNITS / 64;

/// The kinds of free unit that a search can ask for.
#[derive(Clone, Copy)]
pub(super) enum Free {
    Any = 0,
    /// Using it costs neither a page fault nor budget.
    Resident = 1,
}

/// A bit for each unit.
pub(super) struct Bitmap {
    words: [u64; WORDS],
    ones: usize,
}

impl Bitmap {
    pub(super) fn ones(&self) -> usize {
        self.ones
    }

    /// Returns how many bits changed.
    pub(super) fn fill(&mut self, units: Range<usize>, on: bool) -> usize {
        let mut changed = 0;
        for index in units.start / 64..units.end.div_ceil(64) {
            let low = units.start.saturating_sub(index * 64);
            let high = (units.end - index * 64).min(64);
            let mask = (u64::MAX << low) & (u64::MAX >> (64 - high));
            let old = self.words[index];
            self.words[index] = if on { old | mask } else { old & !mask };
            changed += (old ^ self.words[index]).count_ones() as usize;
        }
        self.ones = if on { self.ones + changed } else { self.ones - changed };
        changed
    }
}

pub(super) struct Block {
    pub free: Bitmap,
    /// The same for all units of a system page.
    pub resident: Bitmap,
}

impl Block {
    pub(super) const UNTOUCHED: Self = Self {
        free: Bitmap { words: [u64::MAX; WORDS], ones: BLOCK_UNITS },
        resident: Bitmap { words: [0; WORDS], ones: 0 },
    };

    pub(super) fn is_untouched(&self) -> bool {
        self.free.ones == BLOCK_UNITS && self.resident.ones == 0
    }

    /// Some of it is resident, but not all. The kernel must not make a huge page of it.
    pub(super) fn is_partly_resident(&self) -> bool {
        !matches!(self.resident.ones, 0 | BLOCK_UNITS)
    }

    /// The longest runs of free units that lie at or after `from`, lowest first.
    pub(super) fn runs(&self, kind: Free, from: usize) -> impl Iterator<Item = Range<usize>> {
        let cold = match kind {
            Free::Any => u64::MAX,
            Free::Resident => 0,
        };
        let next = move |from: usize, flip: u64| {
            let mut mask = u64::MAX << (from % 64);
            for at in from / 64..WORDS {
                let found =
                    ((self.free.words[at] & (self.resident.words[at] | cold)) ^ flip) & mask;
                if found != 0 {
                    return at * 64 + found.trailing_zeros() as usize;
                }
                mask = u64::MAX;
            }
            BLOCK_UNITS
        };
        let mut end = from;
        std::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, u64::MAX);
            (start < end).then_some(start..end)
        })
    }

    /// Runs of resident pages that are wholly free. `page` is in units.
    pub(super) fn idle_pages(&self, page: usize) -> impl Iterator<Item = Range<usize>> {
        self.runs(Free::Resident, 0)
            .map(move |run| whole_pages(run, page))
            .filter(|p| !p.is_empty())
    }

    pub(super) fn summary(&self, page: usize) -> Summary {
        let (mut resident, mut idle) = (Runs::default(), 0);
        for run in self.runs(Free::Resident, 0) {
            idle += whole_pages(run.clone(), page).len() as u32;
            resident.add(run, BLOCK_UNITS);
        }
        let mut any = resident;
        if self.resident.ones < BLOCK_UNITS {
            self.runs(Free::Any, 0).for_each(|run| any.add(run, BLOCK_UNITS));
        }
        Summary { runs: [any, resident], idle }
    }
}

/// The part of `units` that is whole pages. `page` is a power of two.
pub(super) fn whole_pages(units: Range<usize>, page: usize) -> Range<usize> {
    (units.start + page - 1) & !(page - 1)..units.end & !(page - 1)
}
