//! The record of one segment, and how large a new one should be.

use std::ops::RangeInclusive;

use crate::memory::UNIT;
use crate::shard::index::SegmentId;
use crate::time::Moment;

/// New entries are on probation in the small queue. Those that prove useful move to the main one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Queue {
    Small = 0,
    Main = 1,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::shard) enum State {
    /// Takes new entries at its end.
    Open,
    /// Waits in its queue.
    Sealed,
    /// Waits in its queue, and holds one large entry that is never copied.
    Solo,
    /// Has no memory. `newer` links it to the next such record.
    Vacant,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::shard) struct Segment {
    /// Bytes of entries and gaps.
    pub filled: u32,
    /// Bytes of entries.
    pub live: u32,
    /// Entries that start before this have paid for their next round.
    pub judged: u32,
    /// No entry expires before this.
    pub earliest: Moment,
    /// Hardly any bytes expire before this, so a search for room may skip the segment until then.
    pub ripe: Moment,
    /// Orders the sealed segments of all shards by age.
    pub stamp: u64,
    pub older: Option<SegmentId>,
    pub newer: Option<SegmentId>,
    pub queue: Queue,
    pub state: State,
}

impl Segment {
    pub(in crate::shard) fn new(queue: Queue, state: State) -> Self {
        let (earliest, ripe) = (Moment::NEVER, Moment::NEVER);
        Self {
            filled: 0,
            live: 0,
            judged: 0,
            earliest,
            ripe,
            stamp: 0,
            older: None,
            newer: None,
            queue,
            state,
        }
    }

    pub(in crate::shard) fn garbage(&self) -> usize {
        (self.filled - self.live) as usize
    }
}

/// Entries start within reach of a 16-bit offset.
pub(in crate::shard) const LAST_OFFSET: usize = u16::MAX as usize;
const LARGEST: usize = 60 << 10;
const SMALLEST: usize = if cfg!(test) { UNIT } else { 2 << 10 };
/// Each step of reclaiming a segment may read all its headers.
const MOST_ENTRIES: usize = 512;

/// The sizes that suit a new segment for entries of `size` bytes, in a shard that holds `held`
/// bytes and may expect `share`. `None` if the entry is better alone.
///
/// Open segments are half empty on average, so they stay a small part of both figures.
pub(in crate::shard) fn sizes(
    size: usize,
    held: usize,
    share: usize,
) -> Option<RangeInclusive<usize>> {
    let usual = (held / 8).min(share / 128).min(size.saturating_mul(MOST_ENTRIES));
    let roomy = size.saturating_mul(8).min(share / 32);
    let target = usual.max(roomy).clamp(SMALLEST, LARGEST);
    if size > target / 2 {
        return None;
    }
    let best = target / size * size;
    // A hole too small for any segment is lost until a neighbour is freed.
    Some((size * 8).max(best / 16).min(best)..=best)
}
