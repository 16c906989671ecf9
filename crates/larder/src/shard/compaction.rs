//! Freeing dead space without evicting. Each step returns its work, or zero if it found none.

use super::index::SegmentId;
use super::log::segment::{Queue, State};
use super::walk::{STEP_ENTRIES, Stretch};
use super::{Env, Found, Shard};
use crate::memory::Claim;

/// Steps of tidying that a new segment pays for: enough to free two or three others.
const CHORES: usize = 32;

impl Shard {
    /// Pays for new segments by reclaiming dead space, so that a cache with room, or with no limit,
    /// levels off. It leaves up to one segment's worth of steps to the calls that follow.
    pub(crate) fn tidy(&mut self, env: &Env) {
        self.chores += CHORES * self.log.grown.div_ceil(64 << 10);
        let later = self.chores.saturating_sub(1).min(CHORES);
        while self.chores > later {
            let mut work = self.expire_ripe(env);
            if self.log.garbage() > self.log.bytes() / 3 {
                work += self.compact_worst(env);
            }
            self.chores = if work == 0 { 0 } else { self.chores - 1 };
        }
        self.log.grown = 0;
        self.ghosts.trim(self.len());
    }

    /// Goes on emptying a segment with much garbage.
    pub(crate) fn compact_worst(&mut self, env: &Env) -> usize {
        let begun = self.half_copied.take().filter(|id| {
            let segment = self.log.segments().get(id.index());
            segment.is_some_and(|segment| segment.garbage() > 0)
        });
        let Some(id) = begun.or_else(|| self.dirtiest()) else { return 0 };
        self.log.seal(id);
        let step = Stretch::first(STEP_ENTRIES, id);
        let Some(work) = self.relocate(env, step, self.log.segment(id).queue) else { return 0 };
        self.half_copied = (self.log.segment(id).state != State::Vacant).then_some(id);
        work
    }

    fn dirtiest(&mut self) -> Option<SegmentId> {
        let share = |garbage: usize, of: usize| (garbage as u64 * 1024) / (of as u64 + 1);
        let mean = share(self.log.garbage(), self.log.garbage() + self.log.live());
        // Some segment is at least average. Take the worst of the first few that are.
        let candidates = self
            .search()
            .map(|(id, segment)| (share(segment.garbage(), segment.filled as usize), id))
            .filter(|&(share, _)| share >= mean.max(16));
        Some(candidates.take(16).max_by_key(|&(share, _)| share)?.1)
    }

    /// Moves entries of a sealed segment to the back of `queue`. `None` if the system refused
    /// memory for all of them.
    pub(super) fn relocate(
        &mut self,
        env: &Env,
        stretch: Stretch<'_>,
        queue: Queue,
    ) -> Option<usize> {
        let (grown, mut has_moved) = (self.log.grown, false);
        let walked = self.walk(
            env,
            stretch,
            |_| true,
            |shard, Found { at, header }, _| {
                let (from, size) = (at.slot.location(), header.size());
                if let Ok(to) = shard.log.allot(queue, size, 0, Claim::Overdraft, 0) {
                    shard.log.copy(from, 0..size, to, 0);
                    shard.log.note_deadline(to.segment, header.deadline);
                    shard.log.kill(from, size);
                    shard.index.set(at, at.slot.moved_to(to));
                    has_moved = true;
                }
            },
        );
        self.log.grown = grown;
        has_moved.then_some(walked.work)
    }
}
