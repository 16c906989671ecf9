//! Finding expired entries that no one asks for.

use super::index::SegmentId;
use super::walk::{STEP_ENTRIES, STEP_WORK, Stretch, Walked};
use super::{Env, Shard};
use crate::removal::Cause;
use crate::time::Moment;

/// A segment is ripe once one part in this many of its bytes may have expired.
const RIPE_SHARE: usize = 32;

/// The deadlines of a segment, grouped by how many binary digits their distance from now has.
struct Outlook {
    now: Moment,
    bytes: [usize; 64],
    earliest: [Moment; 64],
}

impl Outlook {
    fn new(now: Moment) -> Self {
        Self { now, bytes: [0; 64], earliest: [Moment::NEVER; 64] }
    }

    fn add(&mut self, deadline: Moment, size: usize) {
        let group = (deadline.0 - self.now.0).ilog2() as usize;
        self.bytes[group] += size;
        self.earliest[group] = self.earliest[group].min(deadline);
    }

    /// A time before which at most `bytes` expire.
    fn until(&self, bytes: usize) -> Moment {
        let mut sum = 0;
        let group = self.bytes.iter().position(|more| {
            sum += more;
            sum > bytes
        });
        group.map_or(Moment::NEVER, |group| self.earliest[group])
    }
}

impl Shard {
    /// Goes on removing the expired entries of a ripe segment, and returns the work done.
    pub(crate) fn expire_ripe(&mut self, env: &Env) -> usize {
        if !env.time.has_reached(self.log.ripe) {
            return 0;
        }
        let now = env.time.now();
        let begun = self.half_expired.take().filter(|id| {
            self.log.segments().get(id.index()).is_some_and(|segment| segment.ripe <= now)
        });
        let mut next = Moment::NEVER;
        let ripe = begun.or_else(|| {
            let mut segments = self.search().inspect(|(_, segment)| next = next.min(segment.ripe));
            Some(segments.find(|(_, segment)| segment.ripe <= now)?.0)
        });
        if let Some(id) = ripe {
            let walked = self.expire(env, id, now);
            self.half_expired = walked.rest.map(|_| id);
            return walked.work;
        }
        self.log.ripe = next;
        self.log.unreported += super::log::NEWS;
        STEP_WORK
    }

    /// One step of a sweep that removes all that had expired by `now`. It starts at record `from`,
    /// and returns where to go on.
    pub(crate) fn sweep(&mut self, env: &Env, now: Moment, from: usize) -> Option<usize> {
        if now < self.log.earliest {
            return None;
        }
        let segments = self.log.segments();
        let due = (from..segments.len()).find(|&at| segments[at].earliest <= now);
        let Some(due) = due else {
            let earliest = segments.iter().map(|segment| segment.earliest).min();
            self.log.earliest = earliest.unwrap_or(Moment::NEVER);
            return None;
        };
        let is_done = self.expire(env, SegmentId(due as u32), now).rest.is_none();
        Some(due + usize::from(is_done))
    }

    fn expire(&mut self, env: &Env, id: SegmentId, now: Moment) -> Walked {
        let mut outlook = Outlook::new(now);
        let walked = self.walk(
            env,
            // Shorter, because a call may wait for the sweeper's step and then take its own.
            Stretch::first(STEP_ENTRIES / 2, id),
            |header| {
                if header.deadline > now {
                    outlook.add(header.deadline, header.size());
                }
                header.deadline <= now
            },
            |shard, found, _| shard.remove(found, Cause::Expired),
        );
        if walked.rest.is_none() {
            let few = self.log.segment(id).live as usize / RIPE_SHARE;
            self.log.set_deadlines(id, outlook.until(0), outlook.until(few));
        }
        walked
    }
}
