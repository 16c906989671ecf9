//! A small hash table of slots, eight to a cache line, probed line by line.
//!
//! A slot lies in its home line or after it, with only full lines between. So a search ends at the
//! first line with an empty lane, and there are no tombstones.

use std::sync::Arc;

use super::slot::Candidate;
use super::{Slot, Tag};
use crate::memory::{Claim, Extent, Line, Pool, Refusal, cpu};

const LANES: usize = 8;

/// A table's lines, borrowed. With none, every search fails.
#[derive(Clone, Copy)]
pub(super) struct Table<'a>(pub &'a [Line]);

pub(super) struct TableMut<'a>(pub &'a mut [Line]);

/// A place in a table: the line times eight, plus the lane.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cell(u32);

impl Cell {
    #[inline(always)]
    fn new(line: usize, lane: usize) -> Self {
        Self((line * LANES + lane) as u32)
    }

    #[inline(always)]
    fn split(self) -> (usize, usize) {
        (self.0 as usize / LANES, self.0 as usize % LANES)
    }
}

#[inline(always)]
fn lanes(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (bits != 0).then(|| bits.trailing_zeros() as usize % LANES)?;
        bits &= bits - 1;
        Some(lane)
    })
}

#[inline(always)]
fn empty_lanes(line: &Line) -> u32 {
    cpu::matches(&line[0], !0, 0)
}

#[inline(always)]
fn slot_in(line: &Line, lane: usize) -> Slot {
    Slot { upper: line[0][lane], lower: line[1][lane] }
}

/// A table of `slots`, of a size that `entries` fill to two thirds: twelve bytes each.
pub(super) fn build(
    pool: &Arc<Pool>,
    entries: usize,
    slots: impl Iterator<Item = Slot>,
    claim: Claim,
) -> Result<Extent, Refusal> {
    let bytes = entries.max(1) * 12;
    let mut extent = pool.take(bytes..=bytes, claim, 0)?;
    extent.fill(0);
    let mut table = TableMut(extent.lines_mut());
    // Counting is far quicker than reading back a line that was just written.
    let mut taken = [0_u8; 1024];
    if table.0.len() > taken.len() {
        slots.for_each(|slot| table.insert(slot));
        return Ok(extent);
    }
    slots.for_each(|slot| {
        let mut at = table.read().home(slot.tag());
        while usize::from(taken[at]) == LANES {
            at = table.read().after(at);
        }
        table.set(Cell::new(at, taken[at].into()), slot);
        taken[at] += 1;
    });
    Ok(extent)
}

impl<'a> Table<'a> {
    /// Four fifths full: ten bytes an entry. Beyond that, searches lengthen quickly.
    #[inline(always)]
    pub(super) fn is_crowded(self, entries: usize) -> bool {
        entries * 10 >= size_of_val(self.0)
    }

    /// Under half full, and by enough that a new table would be smaller.
    #[inline(always)]
    pub(super) fn is_sparse(self, entries: usize) -> bool {
        entries * 16 + 1024 < size_of_val(self.0)
    }

    #[inline(always)]
    fn home(self, tag: Tag) -> usize {
        ((u64::from(tag.0) * self.0.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    fn after(self, line: usize) -> usize {
        if line + 1 == self.0.len() { 0 } else { line + 1 }
    }

    #[inline(always)]
    pub(super) fn address(self, tag: Tag) -> *const u8 {
        self.0.as_ptr().wrapping_add(self.home(tag)).cast()
    }

    /// Offers each slot with this tag to `accept`, until it takes one.
    #[inline(always)]
    pub(super) fn find<R>(
        self,
        tag: Tag,
        mut accept: impl FnMut(Slot) -> Option<R>,
    ) -> Option<(Cell, R)> {
        let mut at = self.home(tag);
        loop {
            let line = self.0.get(at)?;
            for lane in lanes(cpu::matches(&line[0], Tag::MASK, tag.0)) {
                if let Some(result) = accept(slot_in(line, lane)) {
                    return Some((Cell::new(at, lane), result));
                }
            }
            if empty_lanes(line) != 0 {
                return None;
            }
            at = self.after(at);
        }
    }

    /// A slot that can only be found as long as line `full` stays full.
    #[inline]
    fn pushed_past(self, full: usize) -> Option<(Cell, Slot)> {
        let lines = self.0;
        let (mut at, mut distance) = (full, 0);
        let mut empty = empty_lanes(&lines[at]);
        while empty == 0 {
            (at, distance) = (self.after(at), distance + 1);
            empty = empty_lanes(&lines[at]);
            let mut pushed = 0;
            for (lane, &upper) in lines[at][0].iter().enumerate() {
                let home = self.home(Tag(upper & Tag::MASK));
                let travelled = if home <= at { at - home } else { at + lines.len() - home };
                pushed |= u32::from(travelled >= distance) << lane;
            }
            if let Some(lane) = lanes(pushed & !empty).next() {
                return Some((Cell::new(at, lane), slot_in(&lines[at], lane)));
            }
        }
        None
    }

    pub(super) fn slots(self) -> impl Iterator<Item = Slot> + 'a {
        let taken = |line| lanes(!empty_lanes(line) & 0xff).map(move |lane| slot_in(line, lane));
        self.0.iter().flat_map(taken)
    }
}

impl<'a> TableMut<'a> {
    #[inline(always)]
    fn read(&self) -> Table<'_> {
        Table(self.0)
    }

    /// The first slot with this tag, which is nearly always the only one.
    #[inline(always)]
    pub(super) fn first(self, tag: Tag) -> Option<Candidate<'a>> {
        let mut at = self.read().home(tag);
        cpu::prefetch(self.0.as_ptr().wrapping_add(at + 1).cast());
        loop {
            let line = self.0.get(at)?;
            if let Some(lane) = lanes(cpu::matches(&line[0], Tag::MASK, tag.0)).next() {
                let [upper, lower] = &mut self.0[at];
                return Some(Candidate { upper: &mut upper[lane], lower: lower[lane] });
            }
            if empty_lanes(line) != 0 {
                return None;
            }
            at = self.read().after(at);
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, cell: Cell, slot: Slot) {
        let (line, lane) = cell.split();
        let line = &mut self.0[line];
        (line[0][lane], line[1][lane]) = (slot.upper, slot.lower);
    }

    /// The table must have an empty lane to spare.
    #[inline(always)]
    pub(super) fn insert(&mut self, slot: Slot) {
        let mut at = self.read().home(slot.tag());
        loop {
            if let Some(lane) = lanes(empty_lanes(&self.0[at])).next() {
                return self.set(Cell::new(at, lane), slot);
            }
            at = self.read().after(at);
        }
    }

    /// Other slots may move.
    #[inline]
    pub(super) fn remove(&mut self, mut hole: Cell) {
        while let Some((cell, slot)) = self.read().pushed_past(hole.split().0) {
            self.set(hole, slot);
            hole = cell;
        }
        self.set(hole, Slot { upper: 0, lower: 0 });
    }
}
