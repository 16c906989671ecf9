//! When each segment has expired entries, so that they are found without a search.

use super::heap::Heap;
use super::segment::{SegmentId, State};
use super::{Location, Log};
use crate::memory::Charge;
use crate::time::Moment;

/// A segment is *due* once one part in this many of its bytes may have expired.
const DUE_SHARE: usize = 64;

/// How many of a segment's bytes must have expired for it to be worth a walk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// Any.
    Sweep,
    /// Enough to make it due.
    Room,
}

#[derive(Default)]
pub(super) struct Deadlines {
    due: Heap,
    /// When the first entry expires, for the segments where that is before they are due.
    earlier: Heap,
    /// The lowest time that a segment became due at, since this was last taken.
    lowest_new: Option<Moment>,
    /// Where the removal of expired entries goes on.
    walk: Option<Location>,
}

impl Deadlines {
    pub(super) fn due(&self, id: SegmentId) -> Moment {
        self.due.get(id)
    }

    /// No entry of the segment expires before this.
    pub(super) fn earliest(&self, id: SegmentId) -> Moment {
        self.earlier.get(id).min(self.due(id))
    }

    #[inline(always)]
    fn first(&self, urgency: Urgency) -> Option<(Moment, SegmentId)> {
        let earlier = self.earlier.first().filter(|_| urgency == Urgency::Sweep);
        self.due.first().into_iter().chain(earlier).min_by_key(|&(moment, _)| moment)
    }

    pub(super) fn is_walking(&self, id: SegmentId) -> bool {
        self.walk.is_some_and(|walk| walk.segment == id)
    }

    /// For when the segment's entries move.
    pub(super) fn stop_walk(&mut self, id: SegmentId) {
        self.walk.take_if(|walk| walk.segment == id);
    }

    pub(super) fn renumber(&mut self, old: SegmentId, new: SegmentId, charge: &mut Charge) {
        self.stop_walk(old);
        for heap in [&mut self.earlier, &mut self.due] {
            let moment = heap.get(old);
            heap.set(old, Moment::NEVER, charge);
            heap.set(new, moment, charge);
        }
    }

    pub(super) fn truncate(&mut self, records: usize, charge: &mut Charge) {
        self.earlier.truncate(records, charge);
        self.due.truncate(records, charge);
    }
}

impl Log {
    /// No segment is worth a walk before this.
    #[inline(always)]
    pub(crate) fn next_expiry(&self, urgency: Urgency) -> Moment {
        self.deadlines.first(urgency).map_or(Moment::NEVER, |(moment, _)| moment)
    }

    /// A time before which the segments that are due take at most `bytes`.
    pub(crate) fn due_beyond(&self, bytes: usize) -> Moment {
        let mut sum = 0;
        for (depth, level) in self.deadlines.due.levels().enumerate() {
            sum += level.iter().map(|&(_, id)| self.slab[id].bytes().len()).sum::<usize>();
            if sum > bytes || depth == 4 {
                return level.iter().map(|&(due, _)| due).min().unwrap_or(Moment::NEVER);
            }
        }
        Moment::NEVER
    }

    /// The lowest time that a segment has become due at, since the last call.
    pub(crate) fn take_lowest_due(&mut self) -> Moment {
        self.deadlines.lowest_new.take().unwrap_or(Moment::NEVER)
    }

    /// Notes that an entry of the segment now has this deadline.
    #[inline(never)]
    pub(crate) fn note_deadline(&mut self, id: SegmentId, deadline: Moment) {
        if deadline < self.deadlines.due.get(id) {
            self.set_deadlines(id, deadline.min(self.deadlines.earliest(id)), deadline);
        }
    }

    pub(super) fn forget_deadlines(&mut self, id: SegmentId) {
        self.deadlines.stop_walk(id);
        self.set_deadlines(id, Moment::NEVER, Moment::NEVER);
    }

    fn set_deadlines(&mut self, id: SegmentId, earliest: Moment, due: Moment) {
        let (deadlines, charged) = (&mut self.deadlines, self.charge.bytes());
        deadlines.earlier.set(
            id,
            if earliest < due { earliest } else { Moment::NEVER },
            &mut self.charge,
        );
        deadlines.due.set(id, due, &mut self.charge);
        deadlines.lowest_new = Some(deadlines.lowest_new.map_or(due, |lowest| lowest.min(due)));
        if self.slab[id].state == State::Open {
            self.tails[self.slab[id].queue as usize].due = due;
        }
        self.has_news = true;
        self.needs_upkeep |= self.charge.bytes() > charged;
    }

    /// Where to look for entries that had expired by `now`, if anywhere.
    pub(crate) fn expiry_walk(&mut self, now: Moment, urgency: Urgency) -> Option<Location> {
        let (_, segment) = self.deadlines.first(urgency).filter(|&(moment, _)| moment <= now)?;
        Some(*self.deadlines.walk.get_or_insert(Location { segment, offset: 0 }))
    }

    /// Notes how far the walk got. If the walk `may_have_spared` expired entries, the segment is
    /// not due again at once because of them.
    ///
    /// At the end, it returns the segment, unless half of what is left there will have expired
    /// before many others are due. Such a segment empties by itself, and compacting it would only
    /// take its gaps to the tail, where they would stay for as long as new entries do.
    pub(crate) fn advance_expiry_walk(
        &mut self,
        now: Moment,
        offset: usize,
        may_have_spared: bool,
    ) -> Option<SegmentId> {
        let id = self.deadlines.walk.as_mut().map(|walk| {
            walk.offset = offset;
            walk.segment
        })?;
        if offset < self.filled(id) {
            return None;
        }
        self.deadlines.walk = None;
        let [earliest, due, median] = self.review_deadlines(id, now);
        self.set_deadlines(
            id,
            earliest,
            if may_have_spared { due.max(Moment(now.0 + 1)) } else { due },
        );
        (median >= self.due_beyond(self.held() / 16)).then_some(id)
    }

    /// When a segment's first entry expires, when it is due, and when half of it may have expired.
    /// Deadlines are grouped by how many binary digits their distance from now has, which is fine
    /// enough and needs no sorting.
    fn review_deadlines(&self, id: SegmentId, now: Moment) -> [Moment; 3] {
        let mut groups = [(0, Moment::NEVER); 65];
        for (_, header, _) in self.entries(id, 0) {
            let digits = u64::BITS - header.deadline.0.saturating_sub(now.0).leading_zeros();
            let (bytes, earliest) = &mut groups[digits as usize];
            (*bytes, *earliest) = (*bytes + header.size(), header.deadline.min(*earliest));
        }
        let until = |most: usize| {
            let mut sum = 0;
            let group = groups.iter().find(|(bytes, _)| {
                sum += bytes;
                sum > most
            });
            group.map_or(Moment::NEVER, |&(_, earliest)| earliest)
        };
        [0, self.live_in(id) / DUE_SHARE, self.live_in(id) / 2].map(until)
    }
}
