//! What the index knows of an entry, in eight bytes.

use crate::hash::Hash;

/// Identifies a segment within its shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SegmentId(pub u32);

impl SegmentId {
    pub(crate) const COUNT: usize = 1 << 19;

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where an entry starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Location {
    pub segment: SegmentId,
    pub offset: u16,
}

/// The top 27 bits of a hash, never all zero. Its low bits pick a table, and its high bits a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tag(pub u32);

impl Tag {
    pub(super) const MASK: u32 = !0 << 5;

    #[inline(always)]
    pub(crate) fn of(hash: Hash) -> Self {
        Self((hash.high() & Self::MASK).max(1 << 5))
    }

    #[inline(always)]
    pub(crate) fn rank(self) -> Rank {
        Rank(self.0.reverse_bits())
    }

    #[inline(always)]
    pub(super) fn bits(self) -> usize {
        self.0 as usize >> 5
    }
}

/// A tag's bits in reverse. Every table holds one range of ranks, however tables split and merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub u32);

impl Rank {
    pub(crate) const END: Self = Self(1 << 27);
}

/// ```text
/// upper word   31 tag 5 | 4 segment (high) 2 | 1 uses 0        zero in an empty slot
/// lower word   31 segment (low) 16 | 15 offset 0
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Slot {
    pub(super) upper: u32,
    pub(super) lower: u32,
}

const _: () = assert!(size_of::<Slot>() == 8);

impl Slot {
    pub(crate) const MAX_USES: u32 = 3;

    #[inline(always)]
    pub(crate) fn new(tag: Tag, at: Location, uses: u32) -> Self {
        Self {
            upper: tag.0 | (at.segment.0 >> 16) << 2 | uses,
            lower: at.segment.0 << 16 | u32::from(at.offset),
        }
    }

    #[inline(always)]
    pub(crate) fn tag(self) -> Tag {
        Tag(self.upper & Tag::MASK)
    }

    #[inline(always)]
    pub(crate) fn location(self) -> Location {
        let segment = SegmentId((self.upper >> 2 & 7) << 16 | self.lower >> 16);
        Location { segment, offset: self.lower as u16 }
    }

    #[inline(always)]
    pub(crate) fn uses(self) -> u32 {
        self.upper & Self::MAX_USES
    }

    #[inline(always)]
    pub(crate) fn with_uses(self, uses: u32) -> Self {
        Self { upper: self.upper & !Self::MAX_USES | uses, ..self }
    }

    #[inline(always)]
    pub(crate) fn used(self) -> Self {
        self.with_uses((self.uses() + 1).min(Self::MAX_USES))
    }

    #[inline(always)]
    pub(crate) fn moved_to(self, at: Location) -> Self {
        Self::new(self.tag(), at, self.uses())
    }
}

/// A slot borrowed from its table.
pub(crate) struct Candidate<'a> {
    pub(super) upper: &'a mut u32,
    pub(super) lower: u32,
}

impl Candidate<'_> {
    #[inline(always)]
    pub(crate) fn location(&self) -> Location {
        Slot { upper: *self.upper, lower: self.lower }.location()
    }

    /// A much used entry costs no write, so its line stays shared between cores.
    #[inline(always)]
    pub(crate) fn note_use(self) {
        if *self.upper & Slot::MAX_USES != Slot::MAX_USES {
            *self.upper += 1;
        }
    }
}
