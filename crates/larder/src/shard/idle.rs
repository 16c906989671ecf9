//! Idle expiry. An entry's deadline is the end of its idle time, so all that expires entries works
//! as it always does. Each use moves the deadline on, up to the limit in the entry's timers.
//!
//! The usual path of a read refuses any entry that has timers, so it need not know of this.

use super::{Env, Found, Header, Shard, Timers};
use crate::time::Moment;

impl Env {
    /// The header for an entry that is written or touched now, given one whose deadline is the end
    /// of its time to live.
    #[inline(always)]
    pub(crate) fn with_idle_time(&self, header: Header) -> Header {
        let Some(idle) = self.time_to_idle else { return header };
        let timers = Timers { limit: header.deadline, ..header.timers().unwrap_or_default() };
        let deadline = self.time.now().after(idle).min(header.deadline);
        header.changed(header.value().len(), deadline).with_timers(Some(timers))
    }

    /// The deadline of a live entry that is used now.
    #[inline(always)]
    pub(crate) fn deadline_after_use(&self, header: Header) -> Moment {
        let Some(idle) = self.time_to_idle else { return header.deadline };
        self.time.now().after(idle).clamp(header.deadline, header.limit())
    }
}

impl Shard {
    /// Starts a live entry's idle time again, and returns the entry as it then is. This is no
    /// change to watches and loads.
    #[inline]
    pub(crate) fn restart_idle_time(&mut self, env: &Env, found: Found) -> Found {
        let deadline = env.deadline_after_use(found.header);
        if deadline == found.deadline() {
            return found;
        }
        let header = found.header.changed(found.header.value().len(), deadline);
        // After 34 years a deadline needs a longer header, for which a read cannot make room.
        if header.size() != found.header.size() {
            return found;
        }
        // A later deadline is covered by what the segment already knows.
        header.write(self.log.extent_mut(found.at), found.at.offset);
        Found { header, ..found }
    }
}
