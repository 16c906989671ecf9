//! Visiting entries in an order that depends only on their hashes, so that a scan can stop and go
//! on later, however entries and tables have moved in between.

use std::ops::ControlFlow;

use super::index::{Rank, SegmentId, Slot};
use super::log::header::Header;
use super::{Env, Found, Shard};
use crate::memory::cpu;
use crate::removal::Cause;
use crate::time::Moment;

/// The most entries that one hold of the lock visits, unless more share one tag.
const MOST: usize = 512;

impl Shard {
    /// Visits the live ones of up to about `wanted` entries from rank `from` on, or fewer if
    /// `visit` breaks. It may remove the entry it is given. Returns the rank to go on from, and how
    /// many entries were passed.
    pub(crate) fn scan(
        &mut self,
        env: &Env,
        from: Rank,
        wanted: usize,
        mut visit: impl FnMut(&mut Self, Found) -> ControlFlow<()>,
    ) -> (Rank, usize) {
        let (slots, end) = self.index.run_from(from, wanted.min(MOST));
        for slot in &slots {
            cpu::prefetch_lines::<2>(self.log.front(slot.location()).as_ptr());
        }
        let (mut passed, mut enough) = (0, false);
        // A cursor cannot point between two entries of one tag.
        for group in slots.chunk_by(|a, b| a.tag() == b.tag()) {
            if enough || passed >= wanted {
                return (group[0].tag().rank(), passed);
            }
            for &slot in group {
                let found = self.found(slot);
                if !env.time.has_reached(found.deadline()) {
                    enough |= visit(self, found).is_break();
                }
            }
            passed += group.len();
        }
        (end, passed)
    }

    fn found(&self, slot: Slot) -> Found {
        let at = self.index.position(slot.tag(), slot.location()).expect("the slot is indexed");
        Found { at, header: Header::read(self.log.front(slot.location())) }
    }

    /// Tells the listener of every entry in a shard that was taken out by a clear at `now`.
    pub(crate) fn tell_cleared(&self, env: &Env, now: Moment) {
        let Some(listener) = &env.listener else { return };
        let calendar = env.calendar_for_usage();
        for id in 0..self.log.segments().len() {
            let mut offset = 0;
            while let Some((at, header)) = self.log.next_entry(SegmentId(id as u32), &mut offset) {
                let bytes = self.log.tail(at);
                let cause = if header.deadline <= now { Cause::Expired } else { Cause::Cleared };
                listener.tell(&bytes[header.key()], &bytes[header.value()], cause, calendar);
            }
        }
    }
}
