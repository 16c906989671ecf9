//! Visiting a segment's entries, a few at a time, so that no call holds a shard for long.

use super::index::{Location, SegmentId, Tag};
use super::log::header::Header;
use super::log::segment::Segment;
use super::{Env, Found, Shard};
use crate::hash::{self, Fingerprint, Hash};
use crate::time::Moment;

/// Entries that one step removes or moves.
pub(super) const STEP_ENTRIES: usize = if cfg!(test) { 4 } else { 64 };
/// The fixed cost of a step, in the unit of entries visited.
pub(super) const STEP_WORK: usize = 16;
/// Index lines in flight.
const BATCH: usize = 32;

/// The entries of `segment` that start at `from` or later, up to `most` wanted ones.
#[derive(Clone, Copy)]
pub(super) struct Stretch<'a> {
    pub segment: SegmentId,
    pub from: usize,
    pub most: usize,
    /// Keys to pass over, in order. They do not count towards `most`.
    pub spared: &'a [Fingerprint],
}

impl Stretch<'_> {
    pub(super) fn first(most: usize, segment: SegmentId) -> Self {
        Self { segment, from: 0, most, spared: &[] }
    }
}

pub(super) struct Walked {
    pub work: usize,
    /// Where to go on, unless the walk came to the segment's end.
    pub rest: Option<usize>,
}

impl Shard {
    /// Calls `act` for each entry that `wanted` picks. It may remove or move that entry, but no
    /// other.
    #[inline(always)]
    pub(super) fn walk(
        &mut self,
        env: &Env,
        Stretch { segment, from, mut most, spared }: Stretch<'_>,
        mut wanted: impl FnMut(Header) -> bool,
        mut act: impl FnMut(&mut Self, Found, Hash),
    ) -> Walked {
        let blank = (Location { segment, offset: 0 }, Header::new(0, 0, Moment::NEVER), Hash(0));
        let mut batch = [blank; BATCH];
        // Since the last step an entry may have grown across `from`, so it is no place to start.
        let (mut offset, mut work) = (0, STEP_WORK);
        while most > 0 {
            let (mut count, full) = (0, most.min(BATCH));
            while count < full
                && let Some((at, header)) = self.log.next_entry(segment, &mut offset)
            {
                if usize::from(at.offset) < from {
                    continue;
                }
                work += 1;
                if wanted(header)
                    && let key = env.hasher.key(&self.log.tail(at)[header.key()])
                    && spared.binary_search(&env.hasher.fingerprint(key)).is_err()
                {
                    let hash = key.hash;
                    self.prefetch_for_write(hash);
                    batch[count] = (at, header, hash);
                    count += 1;
                }
            }
            for &(at, header, hash) in &batch[..count] {
                let at = self.index.position(Tag::of(hash), at);
                let at = at.expect("the hasher gives the same hash for the same key");
                act(self, Found { at, header }, hash);
            }
            if count < full {
                return Walked { work, rest: None };
            }
            most -= count;
        }
        let is_done = offset >= self.log.segment(segment).filled as usize;
        Walked { work, rest: (!is_done).then_some(offset) }
    }

    /// All segment records, starting somewhere else each time.
    pub(super) fn search(&mut self) -> impl Iterator<Item = (SegmentId, &Segment)> {
        self.searches = self.searches.wrapping_add(1);
        let segments = self.log.segments();
        let start = hash::spread(self.searches) as usize % segments.len().max(1);
        (start..segments.len()).chain(0..start).map(|at| (SegmentId(at as u32), &segments[at]))
    }
}
