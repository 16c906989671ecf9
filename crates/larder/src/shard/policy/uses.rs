//! What a slot records of an entry's use.

/// From 0 to [`Uses::MOST`], a count of hits. Above that, no hit has counted yet, and the number is
/// the epoch in which the entry was inserted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Uses(u8);

const STATES: u8 = 1 << Uses::BITS;
const FIRST_EPOCH: u8 = Uses::MOST + 1;

impl Uses {
    pub(crate) const BITS: u32 = 6;
    pub(crate) const MOST: u8 = 3;
    pub(crate) const NONE: Self = Self(0);

    #[inline(always)]
    pub(crate) fn from_bits(bits: u8) -> Self {
        Self(bits % STATES)
    }

    #[inline(always)]
    pub(crate) fn bits(self) -> u8 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn counted(hits: u8) -> Self {
        Self(hits.min(Self::MOST))
    }

    #[inline(always)]
    pub(crate) fn count(self) -> u8 {
        if self.0 > Self::MOST { 0 } else { self.0 }
    }

    /// Epochs repeat, so now and then an old entry seems new and loses a hit.
    pub(super) fn next_epoch(self) -> Self {
        Self(if (FIRST_EPOCH..STATES - 1).contains(&self.0) { self.0 + 1 } else { FIRST_EPOCH })
    }
}

/// The [`Uses`] that a hit leaves as they are. Such a hit writes nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Unchanging(pub u64);

impl Unchanging {
    pub(super) fn of(all: impl IntoIterator<Item = Uses>) -> Self {
        Self(all.into_iter().fold(0, |bits, uses| bits | 1 << uses.0))
    }

    /// What a hit changes `uses` to, if anything.
    #[inline(always)]
    pub(crate) fn after_hit(self, uses: Uses) -> Option<Uses> {
        (self.0 >> (uses.0 % STATES) & 1 == 0).then(|| Uses::counted(uses.count() + 1))
    }
}
