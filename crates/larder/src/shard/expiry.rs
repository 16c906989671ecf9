//! Finding expired entries that no one asks for.

use super::eviction::STEP_WORK;
use super::index::SegmentId;
use super::{Env, Shard};
use crate::clock::Moment;
use crate::removal::Cause;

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
    /// Removes the expired entries of one ripe segment, and returns the work done.
    pub(crate) fn expire_ripe(&mut self, env: &Env) -> usize {
        if !env.time.has_reached(self.log.ripe) {
            return 0;
        }
        let now = env.time.now();
        let mut next = Moment::NEVER;
        let ripe = self.search().find(|(_, segment)| {
            next = next.min(segment.ripe);
            segment.ripe <= now
        });
        if let Some((id, _)) = ripe {
            return self.expire(env, id, now);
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
        self.expire(env, SegmentId(due as u32), now);
        Some(due + 1)
    }

    fn expire(&mut self, env: &Env, id: SegmentId, now: Moment) -> usize {
        let mut outlook = Outlook::new(now);
        let work = self.walk(
            env,
            id,
            |header| {
                if header.deadline > now {
                    outlook.add(header.deadline, header.size());
                }
                header.deadline <= now
            },
            |shard, found, _| shard.remove(found, Cause::Expired),
        );
        let few = self.log.segment(id).live as usize / RIPE_SHARE;
        self.log.set_deadlines(id, outlook.until(0), outlook.until(few));
        work
    }
}
