//! Which units of one huge page's worth of addresses are free, and which are resident.

use std::ops::Range;

use super::UNIT;
use super::os::HUGE_PAGE;
use super::run_tree::Summary;

pub(super) const BLOCK_UNITS: usize = HUGE_PAGE / UNIT;
/// A part is a multiple of every system's page.
const PARTS: usize = 8;
const PART_UNITS: usize = BLOCK_UNITS / PARTS;
const WORDS: usize = BLOCK_UNITS / 64;

/// The kinds of free unit that a search can ask for.
#[derive(Clone, Copy)]
pub(super) enum Free {
    Any = 0,
    /// Using it costs neither a page fault nor budget.
    Resident = 1,
}

/// A bit for each unit.
struct Bitmap {
    words: [u64; WORDS],
    ones: usize,
}

impl Bitmap {
    /// Returns how many bits changed.
    fn fill(&mut self, units: Range<usize>, on: bool) -> usize {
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
    free: Bitmap,
    /// The same for all units of a system page.
    resident: Bitmap,
    /// Of each part, so that a change need not go through every run of the block.
    parts: [Summary; PARTS],
}

/// A change to some units of a block.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Take,
    GiveBack,
    Commit,
    Discard,
}

impl Block {
    pub(super) const UNTOUCHED: Self = Self {
        free: Bitmap { words: [u64::MAX; WORDS], ones: BLOCK_UNITS },
        resident: Bitmap { words: [0; WORDS], ones: 0 },
        parts: [Summary::untouched(PART_UNITS); PARTS],
    };

    pub(super) fn resident_units(&self) -> usize {
        self.resident.ones
    }

    /// Returns whether anything changed. `page` is in units.
    pub(super) fn apply(&mut self, change: Change, units: Range<usize>, page: usize) -> bool {
        let changed = match change {
            Change::Take => self.free.fill(units.clone(), false),
            Change::GiveBack => self.free.fill(units.clone(), true),
            Change::Commit => self.resident.fill(units.clone(), true),
            Change::Discard => self.resident.fill(units.clone(), false),
        };
        let is_whole = changed == units.len() || matches!(change, Change::Commit | Change::Discard);
        assert!(is_whole, "units were given out or returned twice");
        if changed > 0 {
            for part in units.start / PART_UNITS..units.end.div_ceil(PART_UNITS) {
                self.parts[part] = self.summarise(part * PART_UNITS, page);
            }
        }
        changed > 0
    }

    pub(super) fn is_untouched(&self) -> bool {
        self.free.ones == BLOCK_UNITS && self.resident.ones == 0
    }

    /// Some of it is resident, but not all. The kernel must not make a huge page of it.
    pub(super) fn is_partly_resident(&self) -> bool {
        !matches!(self.resident.ones, 0 | BLOCK_UNITS)
    }

    /// The longest runs of free units within `units`, lowest first.
    pub(super) fn runs(
        &self,
        kind: Free,
        units: Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        let cold = match kind {
            Free::Any => u64::MAX,
            Free::Resident => 0,
        };
        let next = move |from: usize, flip: u64| {
            let mut mask = u64::MAX << (from % 64);
            for at in from / 64..units.end.div_ceil(64) {
                let found =
                    ((self.free.words[at] & (self.resident.words[at] | cold)) ^ flip) & mask;
                if found != 0 {
                    return units.end.min(at * 64 + found.trailing_zeros() as usize);
                }
                mask = u64::MAX;
            }
            units.end
        };
        let mut end = units.start;
        std::iter::from_fn(move || {
            let start = next(end, 0);
            end = next(start, u64::MAX);
            (start < end).then_some(start..end)
        })
    }

    /// Where the lowest run of this many free units starts.
    pub(super) fn first_fit(&self, kind: Free, units: usize) -> Option<usize> {
        // It starts in the first part that has it, or that ends in a run that might become it.
        let may_start = |part: &Summary| part.runs[kind as usize].may_start(units);
        let from = self.parts.iter().position(may_start)? * PART_UNITS;
        Some(self.runs(kind, from..BLOCK_UNITS).find(|run| run.len() >= units)?.start)
    }

    /// The highest run of resident pages that are wholly free. `page` is in units.
    pub(super) fn last_idle_pages(&self, page: usize) -> Option<Range<usize>> {
        let is_whole = self.free.ones == BLOCK_UNITS && self.resident.ones == BLOCK_UNITS;
        let part = self.parts.iter().rposition(|part| part.idle > 0)?;
        let units =
            if is_whole { 0..BLOCK_UNITS } else { part * PART_UNITS..(part + 1) * PART_UNITS };
        let runs = self.runs(Free::Resident, units).map(|run| whole_pages(run, page));
        runs.filter(|pages| !pages.is_empty()).last()
    }

    pub(super) fn summary(&self) -> Summary {
        let (mut parts, mut units) = (self.parts, PART_UNITS);
        while units < BLOCK_UNITS {
            for at in 0..BLOCK_UNITS / units / 2 {
                parts[at] = Summary::join(parts[2 * at], parts[2 * at + 1], units);
            }
            units *= 2;
        }
        Summary { idle: self.parts.iter().map(|part| part.idle).sum(), ..parts[0] }
    }

    fn summarise(&self, start: usize, page: usize) -> Summary {
        let mut summary = Summary::default();
        for kind in [Free::Any, Free::Resident] {
            for run in self.runs(kind, start..start + PART_UNITS) {
                if let Free::Resident = kind {
                    summary.idle += whole_pages(run.clone(), page).len() as u32;
                }
                summary.runs[kind as usize].add(run.start - start..run.end - start, PART_UNITS);
            }
        }
        summary
    }
}

/// The part of `units` that is whole pages. `page` is a power of two.
pub(super) fn whole_pages(units: Range<usize>, page: usize) -> Range<usize> {
    (units.start + page - 1) & !(page - 1)..units.end & !(page - 1)
}
