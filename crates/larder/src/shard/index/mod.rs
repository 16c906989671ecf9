//! From hashes to locations. It knows nothing of keys: callers say which candidate is theirs.
//!
//! The index is a list of small tables, each for one ending of the tag. A table is rebuilt a fifth
//! larger when crowded, and the list grows by splitting its tables in turn (linear hashing). So no
//! step touches more than a few thousand slots, and the load stays high at every size.

mod slot;
mod table;

use std::sync::Arc;

use slot::Candidate;
pub(crate) use slot::{Location, Rank, SegmentId, Slot, Tag};
use table::{Cell, Table, TableMut};

use crate::memory::{Charge, Claim, Extent, Pool, Refusal, Shelf};

/// The mean number of entries in a table at which the next one splits.
const TABLE_ENTRIES: usize = if cfg!(test) { 24 } else { 1024 };
/// Leaves enough of the tag to choose a line.
const MAX_TABLES: usize = 1 << 19;

#[repr(C)]
pub(crate) struct Index {
    /// One less than the least power of two that is above every place in `tables`.
    mask: usize,
    tables: Shelf,
    /// The number of slots in each table.
    lens: Vec<u32>,
    len: usize,
    bytes: usize,
    charge: Charge,
}

/// A slot and where it lies. Good until the index next gains or loses a slot.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    table: u32,
    cell: Cell,
    pub slot: Slot,
}

impl Index {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self {
            tables: Shelf::new(),
            lens: Vec::new(),
            mask: 0,
            len: 0,
            bytes: 0,
            charge: Charge::new(pool),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline(always)]
    fn place(&self, tag: Tag) -> usize {
        let split = tag.bits() & self.mask;
        std::hint::select_unpredictable(split < self.tables.len(), split, split & self.mask >> 1)
    }

    #[inline(always)]
    fn table(&self, place: usize) -> Table<'_> {
        Table(self.tables.lines(place))
    }

    #[inline(always)]
    fn table_mut(&mut self, place: usize) -> TableMut<'_> {
        TableMut(self.tables.lines_mut(place))
    }

    #[inline(always)]
    fn len_of(&self, place: usize) -> usize {
        self.lens.get(place).map_or(0, |&len| len as usize)
    }

    #[inline(always)]
    fn is_crowded(&self, place: usize) -> bool {
        self.table(place).is_crowded(self.len_of(place))
    }

    /// The first slot with this tag, which is nearly always the only one.
    #[inline(always)]
    pub(crate) fn first(&mut self, tag: Tag) -> Option<Candidate<'_>> {
        self.table_mut(self.place(tag)).first(tag)
    }

    /// Where a search starts, for prefetching. The line after is worth fetching too: one search in
    /// ten goes on to it, and so do many removals.
    #[inline(always)]
    pub(crate) fn address(&self, tag: Tag) -> *const u8 {
        self.table(self.place(tag)).address(tag)
    }

    /// Offers each slot with this tag to `accept`, until it takes one.
    #[inline(always)]
    pub(crate) fn find<R>(
        &self,
        tag: Tag,
        mut accept: impl FnMut(Slot) -> Option<R>,
    ) -> Option<(Position, R)> {
        let place = self.place(tag);
        let (cell, (slot, result)) = self.table(place).find(
            tag,
            #[inline(always)]
            |slot| Some((slot, accept(slot)?)),
        )?;
        Some((Position { table: place as u32, cell, slot }, result))
    }

    /// The slot that points at `location`.
    #[inline]
    pub(crate) fn position(&self, tag: Tag, location: Location) -> Option<Position> {
        Some(self.find(tag, |slot| (slot.location() == location).then_some(()))?.0)
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, at: Position, slot: Slot) {
        self.table_mut(at.table as usize).set(at.cell, slot);
    }

    /// Prepares for one [`Self::insert`] with this tag.
    #[inline(always)]
    pub(crate) fn reserve(&mut self, tag: Tag, claim: Claim) -> Result<(), Refusal> {
        let roomy = !self.is_crowded(self.place(tag));
        if roomy && !self.wants_split() { Ok(()) } else { self.grow(tag, claim) }
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, slot: Slot) {
        let place = self.place(slot.tag());
        self.table_mut(place).insert(slot);
        self.lens[place] += 1;
        self.len += 1;
    }

    #[inline]
    pub(crate) fn remove(&mut self, at: Position) {
        let place = at.table as usize;
        self.table_mut(place).remove(at.cell);
        self.lens[place] -= 1;
        self.len -= 1;
        if self.table(place).is_sparse(self.len_of(place)) || self.wants_merge() {
            // If the system has no memory for a smaller table, the larger one still works.
            let _ = self.shrink(place);
        }
    }

    /// All slots from rank `from` up to the rank returned, in order. There are about `wanted`, or
    /// fewer at the end of a table.
    pub(crate) fn run_from(&self, from: Rank, wanted: usize) -> (Vec<Slot>, Rank) {
        let place = self.place(Tag(from.0.reverse_bits()));
        let Some(&len) = self.lens.get(place) else { return (Vec::new(), Rank::END) };
        let half = self.mask.div_ceil(2);
        let is_unsplit = place < half && place + half >= self.tables.len();
        let span = Rank::END.0 >> (self.mask.count_ones() - u32::from(is_unsplit));
        let stride = (u64::from(span) * wanted as u64 / u64::from(len.max(1))).min(span.into());
        let end = Rank((from.0 + stride as u32 + 1).min((from.0 / span + 1) * span));
        let mut slots = Vec::with_capacity(wanted.min(len as usize) * 5 / 4);
        let within =
            self.table(place).slots().filter(|slot| (from..end).contains(&slot.tag().rank()));
        within.for_each(|slot| slots.push(slot));
        slots.sort_unstable_by_key(|slot| slot.tag().rank());
        (slots, end)
    }

    /// Builds, in an empty index, the tables that `entries` would grow.
    pub(crate) fn presize(&mut self, entries: usize) -> Result<(), Refusal> {
        let count = entries.div_ceil(TABLE_ENTRIES).next_power_of_two().min(MAX_TABLES);
        while entries > 0 && self.tables.len() < count {
            self.push_empty(entries / count, Claim::Ordinary)?;
        }
        Ok(())
    }

    /// Takes a step towards undoing [`Self::presize`]. False if there is nothing to do.
    pub(crate) fn trim(&mut self) -> bool {
        let is_spare =
            |&place: &usize| self.wants_merge() || self.table(place).is_sparse(self.len_of(place));
        (0..self.tables.len()).find(is_spare).is_some_and(|place| self.shrink(place).is_ok())
    }

    #[cfg(test)]
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.tables.len()).flat_map(|place| self.table(place).slots())
    }

    #[inline(always)]
    fn wants_split(&self) -> bool {
        self.len > self.tables.len() * TABLE_ENTRIES && self.tables.len() < MAX_TABLES
    }

    #[inline(always)]
    fn wants_merge(&self) -> bool {
        self.len < (self.tables.len() - 1) * (TABLE_ENTRIES / 4)
    }

    #[cold]
    fn grow(&mut self, tag: Tag, claim: Claim) -> Result<(), Refusal> {
        if self.lens.is_empty() {
            self.push_empty(0, claim)?;
        } else if self.wants_split() {
            self.split(claim)?;
        }
        let place = self.place(tag);
        if self.is_crowded(place) {
            self.rebuild(place, claim)?;
        }
        Ok(())
    }

    #[cold]
    fn shrink(&mut self, place: usize) -> Result<(), Refusal> {
        if self.wants_merge() { self.merge() } else { self.rebuild(place, Claim::Overdraft) }
    }

    fn rebuild(&mut self, place: usize, claim: Claim) -> Result<(), Refusal> {
        let len = self.len_of(place);
        let new = table::build(self.charge.pool(), len, self.table(place).slots(), claim)?;
        self.replace(place, Some(new), len);
        Ok(())
    }

    /// The place of the table that the table at `place` split from.
    fn parent(place: usize) -> usize {
        place - (1 << place.ilog2())
    }

    fn split(&mut self, claim: Claim) -> Result<(), Refusal> {
        let place = Self::parent(self.tables.len());
        let (old, bit) = (self.table(place), self.tables.len().ilog2());
        let half = |side| old.slots().filter(move |slot| slot.tag().bits() >> bit & 1 == side);
        let (pool, upper_len) = (self.charge.pool(), half(1).count());
        let lower_len = self.len_of(place) - upper_len;
        let lower = table::build(pool, lower_len, half(0), claim)?;
        // A step may be refused only once, or making room for the part refused would not be enough.
        let upper = table::build(pool, upper_len, half(1), Claim::Overdraft)?;
        self.push(upper, upper_len)?;
        self.replace(place, Some(lower), lower_len);
        Ok(())
    }

    fn merge(&mut self) -> Result<(), Refusal> {
        let last = self.tables.len() - 1;
        let place = Self::parent(last);
        let len = self.len_of(place) + self.len_of(last);
        let slots = self.table(place).slots().chain(self.table(last).slots());
        let new = table::build(self.charge.pool(), len, slots, Claim::Overdraft)?;
        self.replace(place, Some(new), len);
        self.replace(last, None, 0);
        self.tables.truncate(last, &mut self.charge);
        self.lens.pop();
        self.charge.shrink(&mut self.lens);
        self.mask = last.next_power_of_two() - 1;
        Ok(())
    }

    fn push_empty(&mut self, room: usize, claim: Claim) -> Result<(), Refusal> {
        self.push(table::build(self.charge.pool(), room, std::iter::empty(), claim)?, 0)
    }

    fn push(&mut self, table: Extent, len: usize) -> Result<(), Refusal> {
        self.charge.reserve(&mut self.lens)?;
        self.tables.extend(&mut self.charge)?;
        self.lens.push(0);
        self.replace(self.tables.len() - 1, Some(table), len);
        self.mask = self.tables.len().next_power_of_two() - 1;
        Ok(())
    }

    fn replace(&mut self, place: usize, table: Option<Extent>, len: usize) {
        self.bytes += table.as_deref().map_or(0, <[u8]>::len);
        self.bytes -= self.tables.replace(place, table).map_or(0, |old| old.len());
        self.lens[place] = len as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::{Index, Location, SegmentId, Slot, Tag};
    use crate::hash::Hash;
    use crate::memory::{Claim, Pool};

    /// `mask` keeps only some bits of each hash, to crowd the tags together.
    fn grow_and_shrink(mask: u64, count: u32) {
        let mut rng = fastrand::Rng::with_seed(mask);
        let mut index = Index::new(&Pool::new(usize::MAX));
        let mut slots = Vec::new();
        for number in 0..count {
            let segment = SegmentId(SegmentId::COUNT as u32 - 1 - number);
            let location = Location { segment, offset: rng.u16(..) };
            let slot = Slot::new(Tag::of(Hash(rng.u64(..) & mask)), location, number % 4);
            assert_eq!((slot.location(), slot.uses()), (location, number % 4));
            index.reserve(slot.tag(), Claim::Ordinary).unwrap();
            index.insert(slot);
            slots.push(slot);
        }
        assert_eq!(index.slots().count(), slots.len());
        rng.shuffle(&mut slots);
        for slot in slots {
            let at = index.position(slot.tag(), slot.location()).expect("the slot is found");
            assert_eq!(at.slot, slot);
            index.remove(at);
            assert!(index.position(slot.tag(), slot.location()).is_none());
        }
        assert_eq!((index.len(), index.tables.len()), (0, 1));
        assert!(index.bytes() <= 1024);
    }

    #[test]
    fn every_slot_is_found_while_tables_split_and_merge() {
        grow_and_shrink(u64::MAX, 50_000);
    }

    #[test]
    fn tags_may_crowd_together_or_be_all_the_same() {
        for mask in [0, 0xff << 56, 0xff << 40, 0x8181 << 48] {
            grow_and_shrink(mask, 2000);
        }
    }
}
