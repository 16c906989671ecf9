//! A cuckoo hash table, eight slots to a cache line, in which each hash has two lines.
//!
//! Both lines are fetched at once and compared without a branch, so a search waits for memory once
//! and is never mispredicted. A removal clears one tag.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{Ordering::Release, fence};

use smallvec::SmallVec;

use super::shape::{Place, Shape};
use super::slot::{LANES, Slot};
use crate::hash::Hash;
use crate::memory::{Line, Lines, Pool, cpu};

/// How many full lines an insertion looks at for a slot that can move out.
const WIDEST_SEARCH: usize = 64;

#[repr(C)]
pub(super) struct Table {
    pub shape: Shape,
    pub lines: Lines,
}

/// A place in a table: the line times eight, plus the lane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cell(usize);

impl Cell {
    /// For a slot that is in no table.
    pub(super) const STASH: Self = Self(usize::MAX);

    #[inline(always)]
    pub(super) fn new(line: usize, lane: usize) -> Self {
        Self(line * LANES + lane % LANES)
    }
}

/// The empty lanes of a line, a bit for each.
#[derive(Clone, Copy)]
pub(super) struct Vacancies(u8);

impl Vacancies {
    /// A table, because not every x86-64 processor can count bits.
    const COUNTS: [u8; 256] = {
        let (mut counts, mut bits) = ([0; 256], 0);
        while bits < 256 {
            counts[bits] = bits.count_ones() as u8;
            bits += 1;
        }
        counts
    };

    /// Whether the second of two lines has more.
    #[inline(always)]
    pub(super) fn prefers_second([first, second]: [Self; 2]) -> bool {
        Self::COUNTS[usize::from(second.0)] > Self::COUNTS[usize::from(first.0)]
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// The two lines where a hash can be.
#[derive(Clone, Copy)]
pub(super) struct Bucket<'a> {
    place: Place,
    lines: [Line<'a>; 2],
}

impl<'a> Bucket<'a> {
    /// The slots with the hash's tag. There is hardly ever more than one.
    #[inline(always)]
    pub(super) fn candidates(self) -> impl Iterator<Item = (Cell, Slot)> + use<'a> {
        self.lines[0].match_tags(self.lines[1], self.place.tag).map(
            #[inline(always)]
            move |at| {
                let (line, number) = self.side(at >= LANES);
                (Cell::new(number, at), Slot::read(at, |offset| line.word(offset)))
            },
        )
    }

    #[inline(always)]
    fn side(self, is_second: bool) -> (Line<'a>, usize) {
        let [first, second] = self.place.lines();
        select_unpredictable(is_second, (self.lines[1], second), (self.lines[0], first))
    }

    /// Puts a slot in the emptier line. False if both are full.
    #[inline(always)]
    fn try_insert(self, slot: Slot) -> bool {
        let both = self.lines[0].match_tags(self.lines[1], 0).by_line().map(Vacancies);
        let is_second = Vacancies::prefers_second(both);
        let lane = select_unpredictable(is_second, both[1], both[0]).take();
        let slot = slot.in_second_line(is_second);
        let Some(lane) = lane else { return false };
        fill(self.side(is_second).0, lane, self.place.tag, slot);
        true
    }
}

#[inline(always)]
fn set(line: Line<'_>, lane: usize, slot: Slot) {
    for half in 0..3 {
        line.set_half(Slot::offset(lane) + 2 * half, (slot.bits() >> (16 * half)) as u16);
    }
}

#[inline(always)]
fn fill(line: Line<'_>, lane: usize, tag: u16, slot: Slot) {
    line.set_half(lane % LANES * 2, tag);
    set(line, lane, slot);
}

impl Table {
    /// Its lines are yet to be cleared. `None` if the system refuses.
    pub(super) fn reserve(pool: &Arc<Pool>, shape: Shape) -> Option<Self> {
        Some(Self { shape, lines: Lines::reserve(pool, shape.lines())? })
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, place: Place) {
        place.lines().into_iter().for_each(|line| cpu::prefetch(self.lines.pointer(line)));
    }

    #[inline(always)]
    pub(super) fn bucket(&self, place: Place) -> Bucket<'_> {
        let [first, second] = place.lines();
        Bucket { place, lines: [self.lines.line(first), self.lines.line(second)] }
    }

    #[inline(always)]
    fn line(&self, cell: Cell) -> (Line<'_>, usize) {
        (self.lines.line(cell.0 / LANES), cell.0 % LANES)
    }

    fn slot(&self, cell: Cell) -> Slot {
        let (line, lane) = self.line(cell);
        Slot::read(lane, |offset| line.word(offset))
    }

    fn tag(&self, cell: Cell) -> u16 {
        let (line, lane) = self.line(cell);
        line.word(2 * lane) as u16
    }

    #[inline(always)]
    pub(super) fn vacancies(&self, line: usize) -> Vacancies {
        let line = self.lines.line(line);
        Vacancies(line.match_tags(line, 0).by_line()[0])
    }

    #[inline(always)]
    pub(super) fn set(&mut self, cell: Cell, slot: Slot) {
        let (line, lane) = self.line(cell);
        set(line, lane, slot);
    }

    /// Writes only the byte that holds the uses, so a reader sees a true slot whenever it looks.
    #[inline(always)]
    pub(super) fn set_uses(&self, cell: Cell, slot: Slot) {
        let (line, lane) = self.line(cell);
        // A slow reader may take this memory for a value that once lay here. If it sees this
        // byte, it must also see the version that moved the value.
        fence(Release);
        line.set_byte(Slot::offset(lane), slot.bits() as u8);
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, cell: Cell, tag: u16, slot: Slot) {
        let (line, lane) = self.line(cell);
        fill(line, lane, tag, slot);
    }

    #[inline(always)]
    pub(super) fn clear(&mut self, cell: Cell) {
        let (line, lane) = self.line(cell);
        line.set_half(2 * lane, 0);
    }

    /// False if both lines are full, and nothing in them can move.
    #[inline(always)]
    pub(super) fn insert(&mut self, place: Place, slot: Slot) -> bool {
        self.bucket(place).try_insert(slot) || self.insert_by_moving(place.lines(), place.tag, slot)
    }

    /// Searches breadth first for the shortest chain of slots that can each move to their other
    /// line, the last one to a free lane, and moves them.
    #[cold]
    fn insert_by_moving(&mut self, lines: [usize; 2], tag: u16, slot: Slot) -> bool {
        // Full lines, each with the earlier one and the lane of it whose slot could move there.
        let mut full = SmallVec::<[(usize, Option<(usize, usize)>); WIDEST_SEARCH]>::new();
        full.extend(lines.map(|line| (line, None)));
        let mut next = 0;
        while let Some(&(line, _)) = full.get(next) {
            let others: [_; LANES] =
                std::array::from_fn(|lane| self.other_line(Cell::new(line, lane)));
            others.iter().for_each(|&other| cpu::prefetch(self.lines.pointer(other)));
            for (lane, other) in others.into_iter().enumerate() {
                if let Some(free) = self.vacancies(other).take() {
                    let (mut to, mut link) = (Cell::new(other, free), Some((next, lane)));
                    while let Some((at, lane)) = link {
                        let from = Cell::new(full[at].0, lane);
                        let moved = self.slot(from);
                        self.fill(
                            to,
                            self.tag(from),
                            moved.in_second_line(!moved.is_in_second_line()),
                        );
                        (to, link) = (from, full[at].1);
                    }
                    self.fill(to, tag, slot.in_second_line(to.0 / LANES == lines[1]));
                    return true;
                } else if full.len() < WIDEST_SEARCH && full.iter().all(|seen| seen.0 != other) {
                    full.push((other, Some((next, lane))));
                }
            }
            next += 1;
        }
        false
    }

    fn other_line(&self, cell: Cell) -> usize {
        let (line, distance) = (cell.0 / LANES, usize::from(self.shape.distance(self.tag(cell))));
        if self.slot(cell).is_in_second_line() { line - distance } else { line + distance }
    }

    /// Calls `visit` for each slot in these lines, with its hash as far as the table knows it.
    #[inline(always)]
    pub(super) fn for_each(&self, lines: Range<usize>, mut visit: impl FnMut(Cell, Hash, Slot)) {
        let span = self.shape.span();
        for number in lines {
            let (line, mut taken) = (self.lines.line(number), Vacancies(!self.vacancies(number).0));
            while let Some(lane) = taken.take() {
                let tag = line.word(lane % LANES * 2) as u16;
                let slot = Slot::read(lane, |offset| line.word(offset));
                let back = self.shape.distance(tag) * u8::from(slot.is_in_second_line());
                let hash = self.shape.recover(number - usize::from(back), tag, span);
                visit(Cell::new(number, lane), hash, slot);
            }
        }
    }
}
