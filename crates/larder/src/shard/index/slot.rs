//! What the index knows of an entry, in eight bytes: a tag of two and a slot of six.
//!
//! ```text
//! line   | 8 tags of 16 bits, zero if empty | 8 slots of 48 bits |
//! slot   47 address 7 | 6 is in its second line | 5 uses 0
//! ```

use crate::memory::Address;
use crate::shard::policy::Uses;

pub(super) const LANES: usize = 8;
const _: () = assert!(Address::BITS + 1 + Uses::BITS == 48);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Slot(u64);

const SECOND: u64 = 1 << Uses::BITS;

impl Slot {
    #[inline(always)]
    pub(crate) fn new(address: Address, uses: Uses) -> Self {
        Self(address.bits() << (Uses::BITS + 1) | u64::from(uses.bits()))
    }

    /// Where in its line the slot of `lane` starts.
    #[inline(always)]
    pub(super) fn offset(lane: usize) -> usize {
        2 * LANES + 6 * (lane % LANES)
    }

    /// `word` reads eight bytes at an offset in the line.
    #[inline(always)]
    pub(super) fn read(lane: usize, word: impl FnOnce(usize) -> u64) -> Self {
        Self(word(Self::offset(lane) - 2) >> 16)
    }

    pub(super) fn bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn address(self) -> Address {
        Address::from_bits(self.0 >> (Uses::BITS + 1))
    }

    #[inline(always)]
    pub(crate) fn uses(self) -> Uses {
        Uses::from_bits(self.0 as u8)
    }

    #[inline(always)]
    pub(super) fn is_in_second_line(self) -> bool {
        self.0 & SECOND != 0
    }

    #[inline(always)]
    pub(super) fn in_second_line(self, is_second: bool) -> Self {
        Self(self.0 & !SECOND | (u64::from(is_second) * SECOND))
    }
}
