//! A copy of where an index's tables lie, for readers that hold no lock.
//!
//! It is written under the shard's lock while the version is odd. A reader may see any mix of old
//! and new fields, and go on to arbitrary bytes of the pool. That is safe, because it only reads
//! through windows, and it finds out afterwards from the version.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use super::shape::Shape;
use super::slot::LANES;
use super::table::Table;
use super::{Index, Slot};
use crate::hash::Hash;
use crate::memory::{Address, LINE, Regions, Window, cpu};
use crate::sync::store_if_changed;

#[derive(Default)]
struct TableView {
    address: AtomicU64,
    homes: AtomicU32,
    shift: AtomicU8,
    reach: AtomicU8,
    /// Whether a key that is not in the table may still be in the index.
    has_stash: AtomicBool,
}

#[derive(Default)]
pub(crate) struct IndexView {
    frontier: AtomicU64,
    table: TableView,
    next: TableView,
}

/// The two lines where a hash would be.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    lines: Window<'a>,
    distance: u8,
    tag: u16,
}

impl TableView {
    fn publish(&self, table: Option<&Table>, has_stash: bool) {
        let (address, shape) = table.map(|t| (t.lines.address(), t.shape)).unwrap_or_default();
        store_if_changed!(self.address, address.bits());
        store_if_changed!(self.homes, shape.homes);
        store_if_changed!(self.shift, shape.shift);
        store_if_changed!(self.reach, shape.reach);
        store_if_changed!(self.has_stash, has_stash);
    }
}

impl IndexView {
    pub(crate) fn publish(&self, index: &Index) {
        store_if_changed!(self.frontier, index.frontier.0);
        self.table.publish(index.table.as_ref(), !index.stash.is_empty());
        self.next.publish(index.next.as_deref(), false);
    }

    /// `None` if there is no table.
    #[inline(always)]
    pub(crate) fn probe<'a>(&self, regions: &'a Regions, hash: Hash) -> Option<Probe<'a>> {
        let table = if hash.0 < self.frontier.load(Relaxed) { self.next() } else { &self.table };
        let shape = Shape {
            homes: table.homes.load(Relaxed),
            shift: table.shift.load(Relaxed),
            reach: table.reach.load(Relaxed),
        };
        let (start, place) = (Address::unchecked(table.address.load(Relaxed)), shape.place(hash));
        let lines = regions.window(start + place.first.wrapping_mul(LINE))?;
        Some(Probe { lines, distance: place.distance, tag: place.tag })
    }

    /// Out of line, so that the choice of table is a predicted branch and not a wait.
    #[cold]
    fn next(&self) -> &TableView {
        &self.next
    }

    /// Whether a probe that finds nothing proves that the key is absent.
    #[inline(always)]
    pub(crate) fn is_complete(&self) -> bool {
        !self.table.has_stash.load(Relaxed)
    }
}

impl Probe<'_> {
    #[inline(always)]
    pub(crate) fn prefetch(self) {
        cpu::prefetch(self.lines.pointer(0));
        cpu::prefetch(self.lines.pointer(usize::from(self.distance) * LINE));
    }

    /// As [`Self::prefetch`], for one of a batch.
    #[inline(always)]
    pub(crate) fn prefetch_far(self) {
        cpu::prefetch_far(self.lines.pointer(0));
        cpu::prefetch_far(self.lines.pointer(usize::from(self.distance) * LINE));
    }

    /// The first slot with the tag, which is nearly always the only one.
    #[inline(always)]
    pub(crate) fn first(self) -> Option<Slot> {
        let at = self.lines.match_tags(self.distance, self.tag).next()?;
        let line = at / LANES * usize::from(self.distance) * LINE;
        Some(Slot::read(at, |offset| self.lines.word(line + offset)))
    }
}
