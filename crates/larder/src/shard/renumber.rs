//! Giving back the records of segments after a shard has shrunk.

use super::index::{Location, SegmentId};
use super::log::segment::State;
use super::walk::Stretch;
use super::{Env, Shard};

/// Segments renumbered in one hold of the lock.
const STEP: usize = 8;

impl Shard {
    /// Takes a step towards a shorter list of records, if most are vacant. False if there is
    /// nothing to do.
    pub(crate) fn shrink_records(&mut self, env: &Env) -> bool {
        let (used, mut len) = (self.log.segments_in_use(), self.log.segments().len());
        if len <= 2 * used + 8 {
            return false;
        }
        let is_vacant = |shard: &Self, id: usize| shard.log.segments()[id].state == State::Vacant;
        let (mut low, mut moved) = (0, 0);
        while len > used + used / 2 && moved < STEP {
            len -= 1;
            if !is_vacant(self, len) {
                low = (low..len).find(|&id| is_vacant(self, id)).expect("most records are vacant");
                let (from, segment) = (SegmentId(len as u32), SegmentId(low as u32));
                self.walk(
                    env,
                    Stretch::first(usize::MAX, from),
                    |_| true,
                    |shard, found, _| {
                        let slot = found.at.slot.moved_to(Location { segment, ..found.location() });
                        shard.index.set(found.at, slot);
                    },
                );
                self.log.renumber(from, segment);
                moved += 1;
            }
        }
        self.log.truncate(len);
        true
    }
}
