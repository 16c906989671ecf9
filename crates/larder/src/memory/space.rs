//! The state of one region's units and pages. All positions and lengths here are in units.
//!
//! Huge pages make reads much faster, but the kernel fills any hole in a range that asks for them.
//! So a zone asks for them only while none of its blocks is partly resident. A region has at most
//! eight zones, because each change of advice within a mapping counts as one more mapping.

use std::ops::Range;

use super::bitmap::{BLOCK_UNITS, Block, Change, Free, whole_pages};
use super::os::HUGE_PAGE;
use super::run_tree::{Fit, RunTree};
use super::{Regions, UNIT};

const ZONES: usize = 8;
/// What it costs to keep track of a block.
const BLOCK_RECORDS: usize = size_of::<Block>() + Regions::hint_bytes(HUGE_PAGE);

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// Pages, and the records of them.
    pub resident: usize,
    /// The part of `resident` that is wholly free pages, which could go back to the system.
    pub idle: usize,
    /// In extents.
    pub taken: usize,
}

#[derive(Clone, Copy, Default)]
struct Zone {
    is_huge: bool,
    partly_resident_blocks: u32,
}

pub(super) struct Space {
    region: usize,
    /// Units in a system page.
    page: usize,
    /// `None` for one that is wholly free and not resident.
    blocks: Vec<Option<Box<Block>>>,
    blocks_in_use: usize,
    tree: RunTree,
    zones: [Zone; ZONES],
    usage: Usage,
}

/// The blocks that `units` touches, each with its part of them.
fn pieces(units: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (units.start / BLOCK_UNITS..units.end.div_ceil(BLOCK_UNITS)).map(move |block| {
        let base = block * BLOCK_UNITS;
        (block, units.start.saturating_sub(base)..(units.end - base).min(BLOCK_UNITS))
    })
}

impl Space {
    /// `None` if the system refuses the memory.
    pub(super) fn new(region: usize, count: usize, page: usize) -> Option<Self> {
        let (tree, mut blocks) = (RunTree::new(count, Block::UNTOUCHED.summary())?, Vec::new());
        blocks.try_reserve_exact(count).ok()?;
        blocks.resize_with(count, || None);
        let resident = size_of::<Self>() + tree.bytes() + size_of_val(&*blocks);
        let usage = Usage { resident, ..Usage::default() };
        Some(Self {
            region,
            page,
            blocks,
            blocks_in_use: 0,
            tree,
            zones: Default::default(),
            usage,
        })
    }

    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn is_untouched(&self) -> bool {
        self.blocks_in_use == 0
    }

    fn block(&self, block: usize) -> &Block {
        self.blocks[block].as_deref().unwrap_or(&Block::UNTOUCHED)
    }

    /// Where the lowest run of this many free units starts.
    pub(super) fn first_fit(&self, kind: Free, units: usize) -> Option<usize> {
        match self.tree.first_fit(kind, units)? {
            Fit::AtUnit(unit) => Some(unit),
            Fit::InBlock(block) => {
                let start = self.block(block).first_fit(kind, units);
                Some(block * BLOCK_UNITS + start.expect("the summary promised it"))
            }
        }
    }

    /// The runs of free, resident units within `units`, split where blocks end.
    fn resident_runs(&self, units: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let units = units.start..units.end.min(self.blocks.len() * BLOCK_UNITS);
        pieces(units).flat_map(|(block, part)| {
            let base = block * BLOCK_UNITS;
            self.block(block)
                .runs(Free::Resident, part)
                .map(move |run| base + run.start..base + run.end)
        })
    }

    /// How many free, resident units follow each other from `start` on, up to `most`.
    pub(super) fn hole_len(&self, start: usize, most: usize) -> usize {
        let runs = self.resident_runs(start..start + most);
        runs.fold(start, |end, run| if run.start == end { run.end } else { end }) - start
    }

    /// The free units that share a page with `units`, and so count as used.
    pub(super) fn stranded_beside(&self, units: Range<usize>) -> usize {
        let before = units.start / self.page * self.page..units.start;
        let after = units.end..units.end.next_multiple_of(self.page);
        self.resident_runs(before).chain(self.resident_runs(after)).map(|run| run.len()).sum()
    }

    pub(super) fn take(&mut self, regions: &Regions, units: Range<usize>) {
        self.usage.taken += units.len() * UNIT;
        pieces(units).for_each(|(block, part)| self.apply(regions, block, Change::Take, part));
    }

    pub(super) fn give_back(&mut self, regions: &Regions, units: Range<usize>) {
        self.usage.taken -= units.len() * UNIT;
        pieces(units).for_each(|(block, part)| self.apply(regions, block, Change::GiveBack, part));
    }

    /// Counts the pages of `units` as resident, since they are about to be written. One write makes
    /// a whole huge page resident, so a block gets one only if `units` cover it or there are
    /// `spare` bytes for it. Returns the last block that got one.
    pub(super) fn commit(
        &mut self,
        regions: &Regions,
        units: Range<usize>,
        mut spare: usize,
    ) -> Option<usize> {
        let pages = units.start / self.page * self.page..units.end.next_multiple_of(self.page);
        spare = spare.saturating_sub(pages.len() * UNIT);
        let mut last_huge = None;
        for (block, mut part) in pieces(pages) {
            match self.block(block).resident_units() {
                BLOCK_UNITS => continue,
                0 => {
                    let more = (BLOCK_UNITS - part.len()) * UNIT;
                    let is_huge = self.may_be_huge(block) && more <= spare;
                    if is_huge {
                        (part, spare, last_huge) = (0..BLOCK_UNITS, spare - more, Some(block));
                    }
                    self.advise(regions, block, is_huge);
                }
                _ => {}
            }
            self.apply(regions, block, Change::Commit, part);
        }
        last_huge
    }

    /// Commits a block that nothing has touched as a huge page, if it can be one.
    pub(super) fn commit_ahead(&mut self, regions: &Regions, block: usize) -> bool {
        let is_possible = self.blocks.get(block).is_some_and(Option::is_none);
        let units = block * BLOCK_UNITS..(block + 1) * BLOCK_UNITS;
        is_possible && self.may_be_huge(block) && self.commit(regions, units, 0).is_some()
    }

    pub(super) fn is_wholly_resident(&self, block: usize) -> bool {
        self.block(block).resident_units() == BLOCK_UNITS
    }

    /// Gives the pages that lie wholly in `units` back to the system.
    pub(super) fn discard(&mut self, regions: &Regions, units: Range<usize>) {
        let pages = whole_pages(units, self.page);
        if pages.is_empty() {
            return;
        }
        for (block, part) in pieces(pages.clone()) {
            self.apply(regions, block, Change::Discard, part);
            if self.block(block).is_partly_resident() {
                self.advise(regions, block, false);
            }
        }
        regions.discard(self.region, pages.start * UNIT..pages.end * UNIT);
    }

    /// Gives back the highest idle pages, about `wanted` units at most. False if there are none.
    pub(super) fn discard_idle(&mut self, regions: &Regions, wanted: usize) -> bool {
        let Some(block) = self.tree.last_idle() else { return false };
        let idle = self.block(block).last_idle_pages(self.page).expect("the summary promised it");
        let (end, len) = (block * BLOCK_UNITS + idle.end, wanted.min(idle.len()));
        self.discard(regions, end - len.next_multiple_of(self.page)..end);
        true
    }

    /// Leaves the region as it was mapped, before this record of it is dropped.
    pub(super) fn reset_advice(&mut self, regions: &Regions) {
        let blocks = (0..self.blocks.len()).step_by(self.blocks_in_zone());
        blocks.for_each(|block| self.advise(regions, block, false));
    }

    /// The first region has small pages, to keep a small cache small.
    fn may_be_huge(&self, block: usize) -> bool {
        self.region > 0 && self.zones[block / self.blocks_in_zone()].partly_resident_blocks == 0
    }

    fn blocks_in_zone(&self) -> usize {
        self.blocks.len().div_ceil(ZONES)
    }

    fn advise(&mut self, regions: &Regions, block: usize, huge: bool) {
        let len = self.blocks_in_zone();
        if std::mem::replace(&mut self.zones[block / len].is_huge, huge) != huge {
            let (first, count) = (block / len * len, self.blocks.len());
            let bytes = first * HUGE_PAGE..(first + len).min(count) * HUGE_PAGE;
            regions.mapping(self.region).use_huge_pages(bytes, huge);
        }
    }

    /// Changes a block, and everything that is derived from it.
    fn apply(&mut self, regions: &Regions, at: usize, change: Change, units: Range<usize>) {
        let zone = at / self.blocks_in_zone();
        let partly_resident = &mut self.zones[zone].partly_resident_blocks;
        let block = self.blocks[at].get_or_insert_with(|| {
            self.blocks_in_use += 1;
            self.usage.resident += BLOCK_RECORDS;
            Box::new(Block::UNTOUCHED)
        });
        self.usage.resident -= block.resident_units() * UNIT;
        *partly_resident -= u32::from(block.is_partly_resident());
        let has_changed = block.apply(change, units, self.page);
        self.usage.resident += block.resident_units() * UNIT;
        *partly_resident += u32::from(block.is_partly_resident());

        if has_changed {
            let summary = block.summary();
            self.usage.idle += summary.idle as usize * UNIT;
            self.usage.idle -= self.tree.replace(at, summary).idle as usize * UNIT;
        }
        if block.is_untouched() {
            self.forget(regions, at);
        }
    }

    /// Drops an untouched block's records. Several blocks have their hints in one page.
    fn forget(&mut self, regions: &Regions, block: usize) {
        self.blocks[block] = None;
        self.blocks_in_use -= 1;
        self.usage.resident -= BLOCK_RECORDS;
        let sharing = (self.page * UNIT).div_ceil(Regions::hint_bytes(HUGE_PAGE));
        let first = block / sharing * sharing;
        if self.blocks[first..].iter().take(sharing).all(Option::is_none) {
            regions.discard_hints(self.region, first * HUGE_PAGE..(first + sharing) * HUGE_PAGE);
        }
    }
}
