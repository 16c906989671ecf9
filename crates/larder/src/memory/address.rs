//! Positions in a pool's memory.

use std::ops::Add;

/// Region `n` has the addresses from 2^(22 + n) up to twice that, so the highest set bit of an
/// address names its region, and the bits below are the offset. Lower addresses are in no region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(u64);

const FIRST_REGION_BITS: u32 = 22;

impl Address {
    /// Enough for 2 TiB.
    pub(crate) const BITS: u32 = 41;
    pub(crate) const NULL: Self = Self(0);
    pub(super) const REGIONS: usize = (Self::BITS - FIRST_REGION_BITS) as usize;

    /// Takes the low [`Self::BITS`] bits.
    #[inline(always)]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    /// Any number is safe to use as an address, though it may be in no region.
    #[inline(always)]
    pub(crate) fn unchecked(bits: u64) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// The first address of a region, which is also the most bytes that it can have.
    pub(super) fn of_region(region: usize) -> Self {
        Self(1 << (FIRST_REGION_BITS as usize + region))
    }

    /// The address must be in a region.
    pub(super) fn region(self) -> usize {
        self.highest_bit() - FIRST_REGION_BITS as usize
    }

    #[inline(always)]
    pub(super) fn highest_bit(self) -> usize {
        (self.0 | 1).ilog2() as usize
    }

    /// The distance from `start`. It is huge if `start` is the higher address.
    #[inline(always)]
    pub(crate) fn offset_from(self, start: Self) -> usize {
        usize::try_from(self.0.wrapping_sub(start.0)).unwrap_or(usize::MAX)
    }
}

impl Add<usize> for Address {
    type Output = Self;

    #[inline(always)]
    fn add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes as u64))
    }
}
