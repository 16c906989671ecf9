//! A lossy memory of recently evicted keys, at two bytes each.
//!
//! A hash picks a row of four ghosts, newest first. A ghost is 15 bits of the hash and the queue
//! that evicted it. A false match only puts a new entry in the main queue.

use std::sync::Arc;

use crate::hash::Hash;
use crate::memory::{Address, LINE, Line, Lines, Pool, cpu};
use crate::shard::Queue;

const ROW: usize = size_of::<u64>();
const GHOSTS_IN_ROW: usize = 4;
const ROWS_IN_LINE: usize = LINE / ROW;
/// How much one call of [`Ghosts::fit`] clears.
const STEP_LINES: usize = 512;
const ONES: u64 = u64::MAX / 0xffff;

#[derive(Default)]
pub(super) struct Ghosts {
    rows: usize,
    /// Later rows are not cleared yet, and hold no ghosts.
    ready_rows: usize,
    lines: Option<Lines>,
    /// How many ghosts each queue has.
    counts: [usize; 2],
}

#[inline(always)]
fn row_of(hash: Hash, rows: usize) -> usize {
    ((u64::from(hash.high()) * rows as u64) >> 32) as usize
}

/// Where the row for `hash` lies, among `rows` that begin at `start`.
#[inline(always)]
pub(super) fn row_address(start: Address, rows: usize, hash: Hash) -> Address {
    start + row_of(hash, rows) * ROW
}

#[inline(always)]
fn tag(hash: Hash) -> u16 {
    hash.ghost_tag().max(1) << 1
}

impl Ghosts {
    pub(super) fn bytes(&self) -> usize {
        self.lines.as_ref().map_or(0, Lines::bytes)
    }

    /// Where the rows begin, and how many there are.
    pub(super) fn layout(&self) -> (Address, usize) {
        (self.lines.as_ref().map_or(Address::NULL, Lines::address), self.rows)
    }

    pub(super) fn count(&self, queue: Queue) -> usize {
        self.counts[queue as usize]
    }

    /// Takes a step towards room for `ghosts`, and says whether the rows have moved. Moving loses
    /// all ghosts, so a size that is roughly right stays.
    pub(super) fn fit(&mut self, pool: &Arc<Pool>, ghosts: usize) -> bool {
        let rows = ghosts.div_ceil(GHOSTS_IN_ROW).min(i32::MAX as usize);
        let has_moved = self.rows < rows - rows / 3 || self.is_too_large(ghosts);
        if has_moved {
            *self = Self::default();
            self.lines =
                (rows > 0).then(|| Lines::reserve(pool, rows.div_ceil(ROWS_IN_LINE))).flatten();
            self.rows = rows;
        }
        if let Some(lines) = self.lines.as_mut().filter(|_| self.ready_rows < self.rows) {
            self.ready_rows = self.rows.min(self.ready_rows + STEP_LINES * ROWS_IN_LINE);
            lines.clear_to(self.ready_rows.div_ceil(ROWS_IN_LINE));
        }
        has_moved
    }

    pub(super) fn is_too_large(&self, ghosts: usize) -> bool {
        let rows = ghosts.div_ceil(GHOSTS_IN_ROW);
        self.rows > rows + rows / 2 + 1
    }

    pub(super) fn is_misplaced(&self) -> bool {
        self.lines.as_ref().is_some_and(Lines::is_misplaced)
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: Hash) {
        if let Some(lines) = &self.lines {
            cpu::prefetch(lines.pointer(row_of(hash, self.rows) / ROWS_IN_LINE));
        }
    }

    /// The line and offset of the row for `hash`.
    #[inline(always)]
    fn row(&self, hash: Hash) -> Option<(Line<'_>, usize)> {
        let row = row_of(hash, self.rows);
        let lines = self.lines.as_ref().filter(|_| row < self.ready_rows)?;
        Some((lines.line(row / ROWS_IN_LINE), row % ROWS_IN_LINE * ROW))
    }

    #[inline(always)]
    fn uncount(&mut self, ghost: u16) {
        self.counts[usize::from(ghost & 1)] -= usize::from(ghost != 0);
    }

    #[inline(always)]
    pub(super) fn remember(&mut self, hash: Hash, queue: Queue) {
        let Some((line, offset)) = self.row(hash) else { return };
        let old = line.word(offset);
        line.set_word(offset, old << 16 | u64::from(tag(hash) | queue as u16));
        self.counts[queue as usize] += 1;
        self.uncount((old >> 48) as u16);
    }

    #[inline(always)]
    pub(super) fn has(&self, hash: Hash) -> bool {
        self.row(hash).is_some_and(|(line, offset)| find(line.word(offset), hash).is_some())
    }

    /// Forgets the ghost of `hash`, and says which queue evicted it.
    #[inline(always)]
    pub(super) fn recall(&mut self, hash: Hash) -> Option<Queue> {
        let (line, offset) = self.row(hash)?;
        let row = line.word(offset);
        let shift = find(row, hash)?;
        line.set_word(offset, row & !(0xffff << shift));
        let ghost = (row >> shift) as u16;
        self.uncount(ghost);
        Some(if ghost & 1 == 0 { Queue::Small } else { Queue::Main })
    }
}

/// The lowest bit of the ghost of `hash` in a row.
#[inline(always)]
fn find(row: u64, hash: Hash) -> Option<u32> {
    let differences = (row & !ONES) ^ (ONES * u64::from(tag(hash)));
    // The lowest lane in which this borrows is the first that is zero.
    let zeroes = differences.wrapping_sub(ONES) & !differences & (ONES << 15);
    (zeroes != 0).then(|| zeroes.trailing_zeros() - 15)
}
