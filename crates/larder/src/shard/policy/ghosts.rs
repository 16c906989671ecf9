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
/// A table of up to this many rows is copied in one call.
const COPIED_ROWS: usize = STEP_LINES * ROWS_IN_LINE;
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

    /// Takes a step towards room for `ghosts`, and says whether the rows have moved.
    ///
    /// A move loses a quarter of a small table's ghosts and all of a large one's, so a size that is
    /// roughly right stays. Small tables move more, since their entries' mean size varies more.
    pub(super) fn fit(&mut self, pool: &Arc<Pool>, ghosts: usize) -> bool {
        let rows = ghosts.div_ceil(GHOSTS_IN_ROW).min(i32::MAX as usize);
        let is_small = rows <= COPIED_ROWS;
        let has_moved = match is_small {
            true => self.rows < rows - rows / 6 || self.rows > rows + rows / 5 + 1,
            false => self.rows < rows - rows / 3 || self.is_too_large(ghosts),
        };
        let old = has_moved.then(|| std::mem::take(self)).filter(|_| is_small);
        if has_moved {
            self.lines =
                (rows > 0).then(|| Lines::reserve(pool, rows.div_ceil(ROWS_IN_LINE))).flatten();
            self.rows = rows;
        }
        if let Some(lines) = self.lines.as_mut().filter(|_| self.ready_rows < self.rows) {
            self.ready_rows = self.rows.min(self.ready_rows + COPIED_ROWS);
            lines.clear_to(self.ready_rows.div_ceil(ROWS_IN_LINE));
        }
        old.inspect(|old| self.copy(old));
        has_moved
    }

    /// A ghost does not say where in its row's range its hash lay. So each row takes the old one
    /// that had the middle of its range.
    fn copy(&mut self, old: &Self) {
        for row in 0..self.ready_rows {
            let middle = (2 * row + 1) as u64 * old.rows as u64 / (2 * self.rows) as u64;
            let Some((from, offset)) = old.row_at(middle as usize) else { return };
            let ghosts = from.word(offset);
            self.row_at(row).inspect(|(line, offset)| line.set_word(*offset, ghosts));
            for ghost in [0, 16, 32, 48].map(|shift| (ghosts >> shift) as u16) {
                self.counts[usize::from(ghost & 1)] += usize::from(ghost != 0);
            }
        }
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
        self.row_at(row_of(hash, self.rows))
    }

    #[inline(always)]
    fn row_at(&self, row: usize) -> Option<(Line<'_>, usize)> {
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

#[cfg(test)]
mod tests {
    use super::{Ghosts, Hash, Queue};
    use crate::hash::spread;

    #[test]
    fn most_ghosts_outlast_a_change_in_the_number_of_entries() {
        let cache = crate::Cache::builder().build().unwrap();
        let hashes = || (0..500).map(|id| Hash(spread(id)));
        for entries in [1500, 2600, 4000] {
            let mut ghosts = Ghosts::default();
            ghosts.fit(&cache.engine.env.pool, 2000);
            hashes().for_each(|hash| ghosts.remember(hash, Queue::Small));
            assert!(ghosts.fit(&cache.engine.env.pool, entries));
            let kept = hashes().filter(|&hash| ghosts.recall(hash) == Some(Queue::Small)).count();
            assert!(kept > 300 && ghosts.count(Queue::Main) == 0, "{kept} of 500 for {entries}");
        }
    }
}
