//! Moving the index to a table of another size, a step at a time.
//!
//! A table is replaced when it is 85% full, by one that is a fifth larger, so the index takes 9.4
//! to 11.2 bytes an entry. The new table is cleared just ahead of the frontier, and the old one is
//! released behind it, so the two together take hardly more memory than one.

use smallvec::SmallVec;

use super::shape::Shape;
use super::slot::LANES;
use super::table::{Cell, Table, Vacancies};
use super::{Index, Slot};
use crate::hash::Hash;
use crate::memory::{Address, Refusal};

/// Shares of a table's slots, in hundredths.
const CROWDED: usize = 85;
const COMFORTABLE: usize = 80;
const SPARSE: usize = 55;
/// If the system refuses a larger table, entries are refused beyond this.
const FULL: usize = 92;
/// Each size is this root of two times the one before.
const SIZES_IN_DOUBLING: f64 = 4.0;
/// Lines of the old table that one step empties.
const STEP_LINES: u64 = if cfg!(test) { 16 } else { 48 };

impl Index {
    #[inline(always)]
    pub(crate) fn needs_resize(&self, entries: usize) -> bool {
        !self.settled.contains(&entries)
    }

    /// Whether the index needs a step before it can take one more than these entries. A table that
    /// was built ahead of its entries does not.
    #[inline(always)]
    pub(crate) fn is_crowded(&self, entries: usize) -> bool {
        entries + 1 >= self.settled.end
    }

    pub(crate) fn is_resizing(&self) -> bool {
        self.next.is_some()
    }

    /// Takes a step towards a table that suits this many entries. `rehash` gives the hash of the
    /// entry at an address. If it panics, the index stays whole.
    #[cold]
    pub(crate) fn resize(
        &mut self,
        entries: usize,
        rehash: impl Fn(Address) -> Hash,
    ) -> Result<(), Refusal> {
        if self.next.is_none() && !self.begin(self.homes_for(entries)) {
            let slots = self.table.as_ref().map_or(0, |table| table.shape.slots());
            // The next try waits until the number of entries has changed a little.
            self.settled = entries - entries / 64..(entries + entries / 64).min(slots * FULL / 100);
            return if self.needs_resize(entries) {
                Err(Refusal::System(entries * 11))
            } else {
                Ok(())
            };
        }
        self.advance(rehash);
        Ok(())
    }

    /// Gives an empty index the table that `entries` would fill to two thirds.
    pub(crate) fn presize(&mut self, entries: usize) -> Result<(), Refusal> {
        let is_made = entries == 0 || self.begin(entries * 3 / 2 / LANES);
        if is_made { Ok(()) } else { Err(Refusal::System(entries * 12)) }
    }

    /// Starts a resize if it would save a tenth of the table, or with `defragment` if the table is
    /// in the way. Returns whether one is under way.
    pub(crate) fn tighten(&mut self, entries: usize, defragment: bool) -> bool {
        if let (Some(table), None) = (&self.table, &self.next) {
            let (homes, old) = (self.homes_for(entries), table.shape.homes as usize);
            if homes + 4 <= old && homes < old - old / 10 {
                self.begin(homes);
            } else if defragment && table.lines.is_misplaced() {
                self.begin(old);
            }
        }
        self.next.is_some()
    }

    /// The least of this index's sizes that is comfortable for the entries, and for as many more
    /// as could come while the old table is emptied.
    fn homes_for(&self, entries: usize) -> usize {
        let steps =
            self.table.as_ref().map_or(0, |table| u64::from(table.shape.homes) / STEP_LINES);
        let entries = entries.max(steps as usize * 4).max(1);
        let least = (entries * 100 / COMFORTABLE) as f64 / LANES as f64;
        let phase = f64::from(self.phase);
        let rung = (least.log2() * SIZES_IN_DOUBLING - phase).ceil() + phase;
        (rung / SIZES_IN_DOUBLING).exp2().ceil() as usize
    }

    /// False if the system refuses.
    fn begin(&mut self, homes: usize) -> bool {
        let shape = Shape::new(homes, self.table.as_ref().map(|table| table.shape));
        let Some(mut table) = Table::reserve(&self.pool, shape) else { return false };
        if self.table.is_some() {
            (self.next, self.settled) = (Some(Box::new(table)), 0..0);
        } else {
            table.lines.clear_to(shape.lines());
            self.settle(table);
        }
        true
    }

    fn settle(&mut self, table: Table) {
        let slots = table.shape.slots();
        // A small table is not worth shrinking by a few lines.
        self.settled = (slots * SPARSE / 100).saturating_sub(4 * LANES)..slots * CROWDED / 100;
        (self.table, self.next, self.frontier) = (Some(table), None, Hash(0));
    }

    /// Moves the slots of the next few lines to the new table.
    fn advance(&mut self, rehash: impl Fn(Address) -> Hash) {
        let (Some(old), Some(new)) = (&mut self.table, &mut self.next) else { return };
        let needs_keys = new.shape.shift < old.shape.shift;
        let lines = if needs_keys { STEP_LINES / 4 } else { STEP_LINES };
        let grain = old.shape.grain().max(new.shape.grain());
        let (first, stride) = (self.frontier, old.shape.span().saturating_mul(lines));
        let last = Hash(first.0.saturating_add(stride) | (grain - 1));

        let mut moving = SmallVec::<[(Cell, Hash, Slot); 512]>::new();
        old.for_each(old.shape.first_line(first)..old.shape.end_line(last), |cell, hash, slot| {
            if hash <= last {
                moving.push((cell, hash, slot));
            }
        });
        if needs_keys {
            let windows =
                moving.iter().flat_map(|item| self.pool.regions().window(item.2.address()));
            windows.for_each(|entry| crate::memory::cpu::prefetch_far(entry.pointer(0)));
            moving.iter_mut().for_each(|(_, hash, slot)| *hash = rehash(slot.address()));
        }

        let lines = new.shape.first_line(first)..new.shape.end_line(last);
        new.lines.clear_to(lines.end);
        // Keeping count is far quicker than reading back a line that was just written.
        let mut vacancies: SmallVec<[_; 256]> =
            lines.clone().map(|line| new.vacancies(line)).collect();
        let mut crowded = SmallVec::<[(Hash, Slot); 16]>::new();
        for &(cell, hash, slot) in &moving {
            old.clear(cell);
            let place = new.shape.place(hash);
            let both = place.lines().map(|line| line - lines.start);
            let side = usize::from(Vacancies::prefers_second(both.map(|line| vacancies[line])));
            match vacancies[both[side]].take() {
                Some(lane) => {
                    let cell = Cell::new(lines.start + both[side], lane);
                    new.fill(cell, place.tag, slot.in_second_line(side == 1));
                }
                None => crowded.push((hash, slot)),
            }
        }
        for (hash, slot) in crowded {
            if !new.insert(new.shape.place(hash), slot) {
                self.stash.insert(hash, slot);
            }
        }

        if let Some(frontier) = last.0.checked_add(1) {
            self.frontier = Hash(frontier);
            old.lines.release_to(old.shape.first_line(self.frontier));
        } else if let Some(table) = self.next.take() {
            self.settle(*table);
            self.unstash(rehash);
        }
    }

    /// While anything is stashed, reads that miss must lock. With a good hasher that comes only of
    /// bad luck in one table, so a new table takes the few slots back.
    fn unstash(&mut self, rehash: impl Fn(Address) -> Hash) {
        let slots: SmallVec<[_; 8]> = self.stash.within(Hash(0)..=Hash(u64::MAX)).take(8).collect();
        for slot in slots {
            let hash = rehash(slot.address());
            if self.table.as_mut().is_some_and(|table| table.insert(table.shape.place(hash), slot))
            {
                self.stash.remove(hash, slot);
            }
        }
    }
}
