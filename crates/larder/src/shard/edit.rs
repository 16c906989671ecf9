//! Changing part of an entry. A refused change leaves the entry as it was.

use std::ops::Range;

use super::log::{Allocation, Location};
use super::metadata::Usage;
use super::{Env, Found, Header, Shard, Timers};
use crate::hash::Key;
use crate::memory::{Claim, Refusal};
use crate::time::Moment;

const PIECE: usize = 512;

impl Shard {
    pub(crate) fn retime(
        &mut self,
        env: &Env,
        key: Key<'_>,
        found: Found,
        deadline: Moment,
        claim: Claim,
    ) -> Result<(), Refusal> {
        let header = found.header.changed(found.header.value().len(), deadline);
        self.reshape(Some(key), found, env.with_idle_time(header), 0, claim)?;
        self.counters.touches += 1;
        Ok(())
    }

    /// This is no change to watches and loads. It needs room only if the entry had no timers.
    pub(crate) fn set_timers(
        &mut self,
        found: Found,
        timers: Timers,
        claim: Claim,
    ) -> Result<(), Refusal> {
        self.reshape(None, found, found.header.with_timers(Some(timers)), 0, claim).map(drop)
    }

    /// Gives the value this length, and ends it with `suffix`. Other new bytes are zero.
    pub(crate) fn resize(
        &mut self,
        env: &Env,
        key: Key<'_>,
        found: Found,
        len: usize,
        suffix: &[u8],
        claim: Claim,
    ) -> Result<(), Refusal> {
        let usage = self.usage_after_write(env, found);
        let header =
            found.header.changed(self.usage_len() + len, env.deadline_after_use(found.header));
        // Slack in proportion to the size makes a run of appends cost linear time.
        let at = self.reshape(Some(key), found, header, header.size() / 8, claim)?;
        let (extent, end) = (self.log.extent_mut(at), at.offset + header.size() - suffix.len());
        let kept = at.offset + header.value().start + found.header.value().len();
        for start in (kept..end).step_by(PIECE) {
            extent.write(start, &[0; PIECE][..PIECE.min(end - start)]);
        }
        extent.write(end, suffix);
        self.count_edit(at, header, usage);
        Ok(())
    }

    /// Counts a write to a value that the caller then changes in place.
    #[inline]
    pub(crate) fn begin_edit(&mut self, env: &Env, key: Key<'_>, found: Found) -> Found {
        let usage = self.usage_after_write(env, found);
        let found = self.restart_idle_time(env, found);
        self.count_edit(found.at, found.header, usage);
        if self.is_observed {
            self.note_change(key.name());
        }
        self.note_hit(found)
    }

    /// `offset` is from the entry's start.
    #[inline]
    pub(crate) fn write_in(&mut self, found: Found, offset: usize, bytes: &[u8]) {
        self.log.extent_mut(found.at).write(found.at.offset + offset, bytes);
    }

    pub(crate) fn copy_in(&mut self, found: Found, from: Range<usize>, to: usize) {
        let (extent, start) = (self.log.extent_mut(found.at), found.at.offset);
        let (from, to) = (start + from.start..start + from.end, start + to);
        if to <= from.start || to >= from.end {
            return extent.copy_within(from, to);
        }
        // An extent copies only forwards.
        let mut piece = [0; PIECE];
        for start in from.clone().step_by(PIECE).rev() {
            let piece = &mut piece[..PIECE.min(from.end - start)];
            piece.copy_from_slice(&extent[start..start + piece.len()]);
            extent.write(start - from.start + to, piece);
        }
    }

    #[inline]
    fn usage_after_write(&self, env: &Env, found: Found) -> Option<Usage> {
        self.keeps_usage.then(|| {
            let (old, now) =
                (Usage::read(&self.entry(found)[found.header.value()]), env.time.now());
            Usage { written: now, accessed: now, ..old }
        })
    }

    #[inline]
    fn count_edit(&mut self, at: Location, header: Header, usage: Option<Usage>) {
        usage.inspect(|&usage| self.write_usage(at, header, usage));
        self.writes += 1;
        self.overwrites += 1;
    }

    /// Gives an entry a header for another length or deadline, and returns where it is. One that
    /// shrinks never moves. If it has to move, `slack` stays free after it. Observers of the
    /// `changed` key are told.
    fn reshape(
        &mut self,
        changed: Option<Key<'_>>,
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
        self.count_change(old, header);
        if let Some(key) = changed.filter(|_| self.is_observed) {
            self.note_change(key.name());
        }
        header.write(self.log.extent_mut(at), at.offset);
        Ok(at)
    }
}
