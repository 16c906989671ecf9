//! Changing part of an entry. A refused change leaves the entry as it was.

use super::log::{Allocation, Location};
use super::metadata::Usage;
use super::{Env, Found, Header, Shard};
use crate::hash::Key;
use crate::memory::{Claim, Refusal};
use crate::time::Moment;

impl Shard {
    pub(crate) fn retime(
        &mut self,
        key: Key<'_>,
        found: Found,
        deadline: Moment,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let header = found.header.changed(found.header.value().len(), deadline);
        self.reshape(key, found, header, 0, claim)?;
        self.counters.touches += 1;
        Ok(())
    }

    pub(crate) fn append(
        &mut self,
        env: &Env,
        key: Key<'_>,
        found: Found,
        suffix: &[u8],
        claim: Claim,
    ) -> Result<(), Refusal> {
        let usage = self.keeps_usage.then(|| {
            let (old, now) =
                (Usage::read(&self.entry(found)[found.header.value()]), env.time.now());
            Usage { written: now, accessed: now, ..old }
        });
        let header =
            found.header.changed(found.header.value().len() + suffix.len(), found.deadline());
        // Slack in proportion to the size makes a run of appends cost linear time.
        let at = self.reshape(key, found, header, header.size() / 8, claim)?;
        self.log.extent_mut(at).write(at.offset + header.size() - suffix.len(), suffix);
        usage.inspect(|&usage| self.write_usage(at, header, usage));
        self.writes += 1;
        self.overwrites += 1;
        Ok(())
    }

    /// Gives an entry a header for the same or a longer value, and returns where it is. If it has
    /// to move, `slack` stays free after it.
    fn reshape(
        &mut self,
        key: Key<'_>,
        found: Found,
        header: Header,
        slack: usize,
        claim: Claim,
    ) -> Result<Location, Refusal> {
        let Found { header: old, mut at, .. } = found;
        let stays = old.key() == header.key()
            && (old.size() == header.size() || self.log.resize(at, old.size(), header.size()));
        if stays {
            self.log.note_deadline(at.segment, header.deadline);
        } else {
            let allocation = Allocation::of(header, self.log.queue(at), claim);
            let replaces = Some((found.at, old.size()));
            at = self.log.allocate(Allocation { slack, replaces, ..allocation })?;
            self.log.transfer(found.at, old.key().start..old.size(), at, header.key().start);
        }
        self.note_move(found, at);
        self.count_deadline(old.deadline, header.deadline);
        if self.is_observed {
            self.note_change(key.bytes);
        }
        header.write(self.log.extent_mut(at), at.offset);
        Ok(at)
    }
}
