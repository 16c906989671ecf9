//! The record of one segment, and how large a new one should be.

use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use crate::memory::{Extent, UNIT};

/// New entries are on probation in the small queue. Those that prove useful move to the main one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Queue {
    #[default]
    Small = 0,
    Main = 1,
}

impl Queue {
    #[inline(always)]
    pub(crate) fn other(self) -> Self {
        if self == Self::Small { Self::Main } else { Self::Small }
    }
}

/// Identifies a segment within its shard. The index does not use it, so it is cheap to change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SegmentId(NonZeroU32);

impl SegmentId {
    pub(super) fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline(always)]
    pub(super) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A time on the cache's insertion clock, which counts the bytes written to all shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum State {
    /// Has no memory. `newer` links it to the next such record.
    #[default]
    Vacant,
    /// Takes new entries at its end. Its queue's `Tail` says how far it is filled.
    Open,
    /// Waits in its queue.
    Sealed,
    /// Sealed, but its one entry is moving to an extent that the pool counts in its place.
    Replaced,
}

/// A segment's bytes are its own index as a `u32`, and then entries and gaps.
#[derive(Default)]
pub(super) struct Segment {
    pub extent: Option<Extent>,
    /// Where entries and gaps end.
    pub filled: u32,
    /// Bytes of gaps.
    pub dead: u32,
    /// When it joined its queue.
    pub stamp: Stamp,
    pub older: Option<SegmentId>,
    pub newer: Option<SegmentId>,
    pub queue: Queue,
    pub state: State,
}

impl Segment {
    /// Empty if it is vacant.
    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        self.extent.as_deref().unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn extent_mut(&mut self) -> &mut Extent {
        self.extent.as_mut().expect("the segment is in use")
    }
}

/// Where a segment's first entry starts.
pub(super) const START: usize = size_of::<u32>();
/// The longest segment that is made for several entries.
pub(super) const LARGEST: usize = 64 << 10;
/// No entry starts beyond this, even in a spare that was longer than wanted.
pub(super) const LAST_START: usize = 2 * LARGEST;
pub(super) const SMALLEST: usize = if cfg!(test) { 2 * UNIT } else { 2 << 10 };
/// About what a segment's records take.
pub(super) const RECORD: usize = size_of::<Segment>() + 32;

/// The usual length of a segment in a shard that holds `held` bytes. Small segments waste memory
/// on records, and large ones by standing half empty. The square root makes the two equal.
/// A large shard has larger ones, since the heap that holds the records is slow to shrink.
pub(super) fn usual_len(held: usize) -> usize {
    let balanced = held.saturating_mul(if cfg!(test) { 4 } else { 128 }).isqrt();
    balanced.max(held / 96).clamp(SMALLEST, LARGEST)
}

/// The lengths that suit a new segment for entries of `size` bytes. `None` if such an entry is
/// better in a segment of its own.
pub(super) fn lengths(size: usize, held: usize) -> Option<RangeInclusive<usize>> {
    let target = usual_len(held).max(size.saturating_mul(8).min(held / 32)).min(LARGEST);
    let most = Some((target - START) / size).filter(|&count| count >= 2)?;
    // The count whose entries come closest to filling whole units.
    let counts = (most - most / 4).max(most.saturating_sub(3))..=most;
    let fills = counts.rev().map(|count| START + count * size);
    let best = fills.min_by_key(|fill| fill.next_multiple_of(UNIT) - fill)?;
    // A hole that no segment will fill is lost until a neighbour is freed.
    Some((START + size * 2).max(best / 4).min(best)..=best)
}
