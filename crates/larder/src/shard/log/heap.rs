//! Segments in order of a moment that each has: a binary heap that can change any of them.

use super::segment::SegmentId;
use crate::memory::Charge;
use crate::time::Moment;

const ABSENT: u32 = u32::MAX;

/// A segment whose moment is `NEVER` takes no memory.
#[derive(Default)]
pub(super) struct Heap {
    items: Vec<(Moment, SegmentId)>,
    /// Where each segment is in `items`.
    positions: Vec<u32>,
}

impl Heap {
    #[inline(always)]
    pub(super) fn first(&self) -> Option<(Moment, SegmentId)> {
        self.items.first().copied()
    }

    /// The segments at each depth. None is earlier than the earliest at the depth before.
    pub(super) fn levels(&self) -> impl Iterator<Item = &[(Moment, SegmentId)]> {
        let level = |depth: u32| self.items.get((1 << depth) - 1..).map(|rest| (rest, 1 << depth));
        (0..).map_while(level).map(|(rest, len)| &rest[..rest.len().min(len)])
    }

    #[inline]
    fn position(&self, id: SegmentId) -> Option<usize> {
        self.positions.get(id.index()).filter(|&&at| at != ABSENT).map(|&at| at as usize)
    }

    #[inline]
    pub(super) fn get(&self, id: SegmentId) -> Moment {
        self.position(id).map_or(Moment::NEVER, |at| self.items[at].0)
    }

    pub(super) fn set(&mut self, id: SegmentId, moment: Moment, charge: &mut Charge) {
        match self.position(id) {
            None if moment == Moment::NEVER => {}
            None => {
                let (items, positions) =
                    (self.items.len(), self.positions.len().max(id.index() + 1));
                // If the system refuses, so will the plain allocation that follows.
                _ = charge.reserve(&mut self.items, items + 1);
                _ = charge.reserve(&mut self.positions, positions);
                self.positions.resize(positions, ABSENT);
                self.items.push((moment, id));
                self.sift(items, (moment, id));
            }
            Some(at) if moment == Moment::NEVER => {
                self.positions[id.index()] = ABSENT;
                if let Some(last) = self.items.pop().filter(|_| at < self.items.len()) {
                    self.sift(at, last);
                }
            }
            Some(at) => self.sift(at, (moment, id)),
        }
    }

    /// Forgets the segments from index `len` on, which must have no moments.
    pub(super) fn truncate(&mut self, len: usize, charge: &mut Charge) {
        self.positions.truncate(len);
        charge.shrink(&mut self.positions, len);
        charge.shrink(&mut self.items, len);
    }

    /// Puts `item` in the place of the one at `at`, or as far up or down as it belongs.
    fn sift(&mut self, mut at: usize, item: (Moment, SegmentId)) {
        loop {
            let parent = at.checked_sub(1).map(|at| at / 2).filter(|&up| self.items[up].0 > item.0);
            let child = || {
                let children = 2 * at + 1..self.items.len().min(2 * at + 3);
                children
                    .min_by_key(|&down| self.items[down].0)
                    .filter(|&d| self.items[d].0 < item.0)
            };
            let Some(next) = parent.or_else(child) else { return self.place(at, item) };
            self.place(at, self.items[next]);
            at = next;
        }
    }

    fn place(&mut self, at: usize, item: (Moment, SegmentId)) {
        self.items[at] = item;
        self.positions[item.1.index()] = at as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::{Charge, Heap, Moment, SegmentId};
    use crate::memory::Pool;

    #[test]
    fn the_first_is_the_earliest_whatever_was_changed() {
        let (mut heap, mut charge) = (Heap::default(), Charge::new(&Pool::new(1 << 20)));
        let (mut rng, mut moments) = (fastrand::Rng::with_seed(1), [Moment::NEVER; 50]);
        for _ in 0..10_000 {
            let at = rng.usize(..moments.len());
            assert_eq!(heap.get(SegmentId::new(at)), moments[at]);
            moments[at] = if rng.u8(..3) == 0 { Moment::NEVER } else { Moment(rng.u64(..100)) };
            heap.set(SegmentId::new(at), moments[at], &mut charge);
            let first = heap.first().map_or(Moment::NEVER, |(_, id)| moments[id.index()]);
            assert_eq!(Some(first), moments.into_iter().min());
        }
    }
}
