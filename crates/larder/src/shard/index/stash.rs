//! Slots for which a table had no place. With a good hasher there are almost never any.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::Slot;
use crate::hash::Hash;
use crate::memory::{Address, Charge, Pool};
use crate::shard::policy::Uses;

/// What an item takes in a half-full tree.
const ITEM_BYTES: usize = 40;

pub(super) struct Stash {
    slots: BTreeMap<(Prefix, Address), Cell<Uses>>,
    charge: Charge,
}

/// The bits of a hash that even the smallest table knows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix(u16);

impl Prefix {
    fn of(hash: Hash) -> Self {
        Self((hash.0 >> 49) as u16)
    }
}

impl Stash {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        Self { slots: BTreeMap::new(), charge: Charge::new(pool) }
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// All slots whose hashes may be in the range.
    pub(super) fn within(&self, hashes: RangeInclusive<Hash>) -> impl Iterator<Item = Slot> {
        let (first, last) = (Prefix::of(*hashes.start()), Prefix::of(*hashes.end()));
        let range = self.slots.range((first, Address::NULL)..(Prefix(last.0 + 1), Address::NULL));
        range.map(|(&(_, address), uses)| Slot::new(address, uses.get()))
    }

    #[cold]
    pub(super) fn insert(&mut self, hash: Hash, slot: Slot) {
        self.slots.insert((Prefix::of(hash), slot.address()), Cell::new(slot.uses()));
        self.recharge();
    }

    #[cold]
    pub(super) fn remove(&mut self, hash: Hash, slot: Slot) {
        self.slots.remove(&(Prefix::of(hash), slot.address()));
        self.recharge();
    }

    #[cold]
    pub(super) fn set_uses(&self, hash: Hash, slot: Slot) {
        self.slots[&(Prefix::of(hash), slot.address())].set(slot.uses());
    }

    fn recharge(&mut self) {
        self.charge.set(self.slots.len().next_multiple_of(8) * ITEM_BYTES);
    }
}
