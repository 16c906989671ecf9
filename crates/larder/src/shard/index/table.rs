//! A small hash table of slots, eight to a cache line, probed line by line.
//!
//! A slot lies in its home line or after it, with only full lines between. So a search ends at the
//! first line with an empty lane, and there are no tombstones.

use std::sync::Arc;

use super::slot::Candidate;
use super::{Slot, Tag};
use crate::memory::{Claim, Extent, Line, Pool, Refusal, cpu};

const LANES: usize = 8;

pub(super) struct Table {
    extent: Extent,
    len: u32,
}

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

impl Table {
    /// A table of `slots`, of a size that `entries` fill to two thirds: twelve bytes each.
    pub(super) fn new(
        pool: &Arc<Pool>,
        entries: usize,
        slots: impl Iterator<Item = Slot>,
        claim: Claim,
    ) -> Result<Self, Refusal> {
        let bytes = entries.max(1) * 12;
        let mut extent = pool.take(bytes..=bytes, claim, 0)?;
        extent.fill(0);
        let mut table = Self { extent, len: 0 };
        // Counting is far quicker than reading back a line that was just written.
        let mut taken = [0_u8; 1024];
        if table.extent.lines().len() > taken.len() {
            slots.for_each(|slot| table.insert(slot));
            return Ok(table);
        }
        slots.for_each(|slot| {
            let mut at = table.home(slot.tag());
            while usize::from(taken[at]) == LANES {
                at = table.after(at);
            }
            table.set(Cell::new(at, taken[at].into()), slot);
            taken[at] += 1;
            table.len += 1;
        });
        Ok(table)
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn bytes(&self) -> usize {
        self.extent.len()
    }

    /// Four fifths full: ten bytes an entry. Beyond that, searches lengthen quickly.
    #[inline(always)]
    pub(super) fn is_crowded(&self) -> bool {
        self.len() * 10 >= self.bytes()
    }

    /// Under half full, and by enough that a new table would be smaller.
    #[inline(always)]
    pub(super) fn is_sparse(&self) -> bool {
        self.len() * 16 + 1024 < self.bytes()
    }

    #[inline(always)]
    fn home(&self, tag: Tag) -> usize {
        ((u64::from(tag.0) * self.extent.lines().len() as u64) >> 32) as usize
    }

    #[inline(always)]
    fn after(&self, line: usize) -> usize {
        if line + 1 == self.extent.lines().len() { 0 } else { line + 1 }
    }

    #[inline(always)]
    pub(super) fn address(&self, tag: Tag) -> *const u8 {
        self.extent.lines().as_ptr().wrapping_add(self.home(tag)).cast()
    }

    /// Offers each slot with this tag to `accept`, until it takes one.
    #[inline(always)]
    pub(super) fn find<R>(
        &self,
        tag: Tag,
        mut accept: impl FnMut(Slot) -> Option<R>,
    ) -> Option<(Cell, R)> {
        let mut at = self.home(tag);
        loop {
            let line = &self.extent.lines()[at];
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

    /// The first slot with this tag, which is nearly always the only one.
    #[inline(always)]
    pub(super) fn first(&mut self, tag: Tag) -> Option<Candidate<'_>> {
        let mut at = self.home(tag);
        let lines = self.extent.lines_mut();
        cpu::prefetch(lines.as_ptr().wrapping_add(at + 1).cast());
        loop {
            let line = lines.get(at)?;
            if let Some(lane) = lanes(cpu::matches(&line[0], Tag::MASK, tag.0)).next() {
                let [upper, lower] = &mut lines[at];
                return Some(Candidate { upper: &mut upper[lane], lower: lower[lane] });
            }
            if empty_lanes(line) != 0 {
                return None;
            }
            at = if at + 1 == lines.len() { 0 } else { at + 1 };
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, cell: Cell, slot: Slot) {
        let (line, lane) = cell.split();
        let line = &mut self.extent.lines_mut()[line];
        (line[0][lane], line[1][lane]) = (slot.upper, slot.lower);
    }

    /// The table must have an empty lane to spare.
    #[inline(always)]
    pub(super) fn insert(&mut self, slot: Slot) {
        let mut at = self.home(slot.tag());
        loop {
            if let Some(lane) = lanes(empty_lanes(&self.extent.lines()[at])).next() {
                self.len += 1;
                return self.set(Cell::new(at, lane), slot);
            }
            at = self.after(at);
        }
    }

    /// Other slots may move.
    #[inline]
    pub(super) fn remove(&mut self, mut hole: Cell) {
        self.len -= 1;
        while let Some((cell, slot)) = self.pushed_past(hole.split().0) {
            self.set(hole, slot);
            hole = cell;
        }
        self.set(hole, Slot { upper: 0, lower: 0 });
    }

    /// A slot that can only be found as long as line `full` stays full.
    #[inline]
    fn pushed_past(&self, full: usize) -> Option<(Cell, Slot)> {
        let lines = self.extent.lines();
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

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.extent
            .lines()
            .iter()
            .flat_map(|line| lanes(!empty_lanes(line) & 0xff).map(move |lane| slot_in(line, lane)))
    }
}
