//! Changing part of an entry. A refused change leaves the entry as it was.

use super::log::header::Header;
use super::{Env, Found, Shard};
use crate::hash::Key;
use crate::memory::{Claim, Refusal};
use crate::shard::metadata::Usage;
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
        let header =
            found.header.changed(found.header.value().len() + suffix.len(), found.deadline());
        // Slack in proportion to the size makes a run of appends cost linear time.
        let bytes = self.reshape(key, found, header, header.size() / 8, claim)?;
        bytes[header.size() - suffix.len()..header.size()].copy_from_slice(suffix);
        if env.keeps_usage {
            let (record, now) = (&mut bytes[header.value()], env.time.now());
            Usage { written: now, accessed: now, ..Usage::read(record) }.write(record);
        }
        self.counters.writes += 1;
        self.counters.overwrites += 1;
        Ok(())
    }

    /// Gives an entry a header for the same or a longer value, and returns its bytes. If it has to
    /// move, `slack` stays free after it.
    fn reshape(
        &mut self,
        key: Key<'_>,
        found: Found,
        header: Header,
        slack: usize,
        claim: Claim,
    ) -> Result<&mut [u8], Refusal> {
        let (old, mut at) = (found.header, found.location());
        let stays = old.key() == header.key()
            && (old.size() == header.size() || self.log.resize(at, old.size(), header.size()));
        if !stays {
            let (from, queue) = (at, self.log.segment(at.segment).queue);
            at = self.log.allot(queue, header.size(), slack, claim, 0)?;
            self.log.copy(from, old.key().start..old.size(), at, header.key().start);
            self.log.kill(from, old.size());
        }
        self.index.set(found.at, found.at.slot.moved_to(at).used());
        self.log.note_deadline(at.segment, header.deadline);
        self.count_deadline(old.deadline, header.deadline);
        if self.is_observed {
            self.note_change(key.bytes);
        }
        let bytes = self.log.tail_mut(at);
        header.write(bytes);
        Ok(bytes)
    }
}
