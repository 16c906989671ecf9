//! From hashes to addresses. It knows nothing of keys: callers say which candidate is theirs.
//!
//! A shard's index is one contiguous table, so that a reader finds a line by arithmetic alone. To
//! change size, it fills a new table in order of hash, a few hundred slots at a time. Meanwhile,
//! hashes below the *frontier* are in the new table and the rest in the old.

mod resize;
mod shape;
mod slot;
mod stash;
mod table;
mod view;

use std::ops::RangeInclusive;
use std::sync::Arc;

use shape::Place;
pub(crate) use slot::Slot;
use stash::Stash;
use table::{Cell, Table};
pub(crate) use view::{IndexView, Probe};

use super::policy::Uses;
use crate::hash::Hash;
use crate::memory::{Address, Pool};

#[repr(C)]
pub(crate) struct Index {
    /// Zero unless there is a `next`.
    frontier: Hash,
    /// The numbers of entries that need no resizing. None do while a resize is under way.
    settled: std::ops::Range<usize>,
    table: Option<Table>,
    stash: Stash,
    next: Option<Box<Table>>,
    /// From 0 to 1. Shifts the sizes that tables have, so that shards grow at different times.
    phase: f32,
    pool: Arc<Pool>,
}

/// A hash, and its place in its table.
#[derive(Clone, Copy, Default)]
pub(crate) struct Home {
    pub hash: Hash,
    place: Place,
}

/// A slot and where it lies. Good until the index next gains a slot or is resized.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    hash: Hash,
    cell: Cell,
    pub slot: Slot,
}

impl Position {
    #[inline(always)]
    fn replacement(self, address: Address, uses: Uses) -> Slot {
        Slot::new(address, uses).in_second_line(self.slot.is_in_second_line())
    }
}

impl Index {
    pub(crate) fn new(pool: &Arc<Pool>, phase: f32) -> Self {
        let (stash, pool) = (Stash::new(pool), Arc::clone(pool));
        Self { frontier: Hash(0), settled: 0..1, table: None, stash, next: None, phase, pool }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.table.iter().chain(self.next.as_deref()).map(|table| table.lines.bytes()).sum()
    }

    #[inline(always)]
    fn table(&self, hash: Hash) -> Option<&Table> {
        if hash < self.frontier { self.next.as_deref() } else { self.table.as_ref() }
    }

    #[inline(always)]
    fn table_mut(&mut self, hash: Hash) -> Option<&mut Table> {
        if hash < self.frontier { self.next.as_deref_mut() } else { self.table.as_mut() }
    }

    /// Where a hash belongs, until the index is next resized.
    #[inline(always)]
    pub(crate) fn home(&self, hash: Hash) -> Home {
        Home {
            hash,
            place: self.table(hash).map(|table| table.shape.place(hash)).unwrap_or_default(),
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, home: Home) {
        if let Some(table) = self.table(home.hash) {
            table.prefetch(home.place);
        }
    }

    /// The first slot in the table that may have this hash.
    #[inline(always)]
    pub(crate) fn first(&self, Home { hash, place }: Home) -> Option<Position> {
        let (cell, slot) = self.table(hash)?.bucket(place).candidates().next()?;
        Some(Position { hash, cell, slot })
    }

    /// Whether [`Self::first`] sees every slot.
    #[inline(always)]
    pub(crate) fn is_complete(&self) -> bool {
        self.stash.is_empty()
    }

    /// Every slot that may have this hash.
    pub(crate) fn all(&self, hash: Hash) -> impl Iterator<Item = Position> {
        let in_table = self
            .table(hash)
            .into_iter()
            .flat_map(move |table| table.bucket(table.shape.place(hash)).candidates());
        let stashed = self.stash.within(hash..=hash).map(|slot| (Cell::STASH, slot));
        in_table.chain(stashed).map(move |(cell, slot)| Position { hash, cell, slot })
    }

    /// The slot that points at `address`.
    #[inline(always)]
    pub(crate) fn position(&self, home: Home, address: Address) -> Option<Position> {
        if let Some(first) = self.first(home).filter(|first| first.slot.address() == address) {
            return Some(first);
        }
        let (cell, slot) = self.later_position(home.hash, address);
        (slot.address() == address).then_some(Position { hash: home.hash, cell, slot })
    }

    /// With a null address if there is none, so that it comes back in registers.
    #[cold]
    fn later_position(&self, hash: Hash, address: Address) -> (Cell, Slot) {
        let found = self.all(hash).find(|at| at.slot.address() == address);
        found.map_or((Cell::STASH, Slot::new(Address::NULL, Uses::NONE)), |at| (at.cell, at.slot))
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, at: Position, address: Address, uses: Uses) {
        match self.table_mut(at.hash).filter(|_| at.cell != Cell::STASH) {
            Some(table) => table.set(at.cell, at.replacement(address, uses)),
            None => {
                self.stash.remove(at.hash, at.slot);
                self.stash.insert(at.hash, Slot::new(address, uses));
            }
        }
    }

    /// This alone needs no change of version: a reader is right with the old uses or the new.
    #[inline(always)]
    pub(crate) fn set_uses(&self, at: Position, uses: Uses) -> Position {
        let slot = at.replacement(at.slot.address(), uses);
        match self.table(at.hash).filter(|_| at.cell != Cell::STASH) {
            Some(table) => table.set_uses(at.cell, slot),
            None => self.stash.set_uses(at.hash, slot),
        }
        Position { slot, ..at }
    }

    /// There must be a table: see [`Self::resize`]. Returns whether [`IndexView`] is still right.
    #[inline(always)]
    #[must_use]
    pub(crate) fn insert(&mut self, Home { hash, place }: Home, slot: Slot) -> bool {
        let has_place = self.table_mut(hash).expect("there is a table").insert(place, slot);
        if !has_place {
            self.stash.insert(hash, slot);
        }
        has_place
    }

    /// Returns whether [`IndexView`] is still right.
    #[inline(always)]
    #[must_use]
    pub(crate) fn remove(&mut self, at: Position) -> bool {
        match self.table_mut(at.hash).filter(|_| at.cell != Cell::STASH) {
            Some(table) => table.clear(at.cell),
            None => self.stash.remove(at.hash, at.slot),
        }
        at.cell != Cell::STASH
    }

    /// Every slot whose hash is in the range, and a few from just outside it.
    pub(crate) fn within(&self, hashes: RangeInclusive<Hash>, mut visit: impl FnMut(Slot)) {
        let (first, last) = hashes.clone().into_inner();
        let moved = self.next.as_deref().filter(|_| first < self.frontier);
        let moved = moved.map(|table| (table, first, last.min(Hash(self.frontier.0 - 1))));
        let rest = self.table.as_ref().map(|table| (table, first.max(self.frontier), last));
        for (table, first, last) in moved.into_iter().chain(rest).filter(|part| part.1 <= part.2) {
            let (shape, slack) = (table.shape, table.shape.grain() - 1);
            let (first, last) = (Hash(first.0 & !slack), Hash(last.0 | slack));
            table.for_each(shape.first_line(first)..shape.end_line(last), |_, hash, slot| {
                if (first..=last).contains(&hash) {
                    visit(slot);
                }
            });
        }
        self.stash.within(hashes).for_each(visit);
    }

    /// How many hashes lie in this many lines.
    pub(crate) fn span(&self, lines: u64) -> u64 {
        self.table.as_ref().map_or(u64::MAX, |table| table.shape.span().saturating_mul(lines))
    }
}

#[cfg(test)]
mod tests {
    use super::{Address, Hash, Index, Pool, Slot, Uses};

    /// `mask` keeps only some bits of each hash, to crowd them together. Returns whether any slot
    /// was ever stashed.
    fn grow_and_shrink(mask: u64, count: usize) -> bool {
        let mut rng = fastrand::Rng::with_seed(mask);
        let mut index = Index::new(&Pool::new(usize::MAX), 0.3);
        let hashes: Vec<_> = (0..count).map(|_| Hash(rng.u64(..) & mask)).collect();
        let address = |number: usize| Address::from_bits(!number as u64);
        let rehash = |at: Address| hashes[Address::from_bits(!at.bits()).bits() as usize];
        let mut has_stashed = false;
        for (number, &hash) in hashes.iter().enumerate() {
            if index.needs_resize(number + 1) {
                index.resize(number + 1, rehash).unwrap();
            }
            _ = index.insert(
                index.home(hash),
                Slot::new(address(number), Uses::from_bits(number as u8)),
            );
            has_stashed |= !index.stash.is_empty();
            let earlier = rng.usize(..=number);
            assert!(index.position(index.home(hashes[earlier]), address(earlier)).is_some());
            assert!(index.bytes() < 12 * number + 10_000, "{number}: {}", index.bytes());
        }
        let mut seen = 0;
        index.within(Hash(0)..=Hash(u64::MAX), |_| seen += 1);
        assert_eq!(seen, count);
        for (number, &hash) in hashes.iter().enumerate().rev() {
            let at = index.position(index.home(hash), address(number)).expect("the slot is found");
            assert_eq!(at.slot.uses(), Uses::from_bits(number as u8));
            _ = index.remove(at);
            assert!(index.position(index.home(hash), address(number)).is_none());
            if index.needs_resize(number) {
                index.resize(number, rehash).unwrap();
            }
        }
        assert!(index.bytes() <= 1024, "{}", index.bytes());
        has_stashed
    }

    #[test]
    fn every_slot_is_found_while_the_table_grows_and_shrinks() {
        assert!(!grow_and_shrink(u64::MAX, 500_000));
    }

    #[test]
    fn a_crowded_table_has_a_place_for_every_slot_however_long_they_come_and_go() {
        let (mut rng, mut index) =
            (fastrand::Rng::with_seed(2), Index::new(&Pool::new(usize::MAX), 0.0));
        index.presize(50_000).unwrap();
        let mut held = std::collections::VecDeque::new();
        for number in 1..2_000_000 {
            let (hash, address) = (Hash(rng.u64(..)), Address::from_bits(number));
            assert!(index.insert(index.home(hash), Slot::new(address, Uses::NONE)));
            held.push_back((hash, address));
            if index.is_crowded(held.len()) {
                let (hash, address) = held.pop_front().unwrap();
                assert!(index.remove(index.position(index.home(hash), address).unwrap()));
            }
        }
    }

    #[test]
    fn hashes_may_crowd_together_or_be_all_the_same() {
        for mask in [0, 0xff << 56, 0xff << 40, 0x8181 << 48] {
            assert!(grow_and_shrink(mask, 2500));
        }
    }
}
