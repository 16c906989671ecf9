//! Where a hash belongs in a table. Only arithmetic.
//!
//! A table knows each hash by its top bits, the *code*. The code, as a fraction, picks the first
//! line, so a table is roughly in order of hash. Its low 16 bits are the tag, which picks a second
//! line a little further on. Line and tag together give the code back, so a table can be rebuilt
//! without reading keys.
//!
//! As a table grows, more of the code goes into picking a line, and less is left to tell apart the
//! keys in that line. So once in every 32-fold growth, codes are lengthened by hashing keys again.

use super::slot::LANES;
use crate::hash::Hash;

/// The bounds on how many codes share a first line, as powers of two.
const FEWEST_CODES: u32 = 10;
const MOST_CODES: u32 = 15;
/// How far the second line may be from the first.
const FURTHEST: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Shape {
    /// How many lines can be a first line.
    pub homes: u32,
    /// The low bits of a hash that are not in its code.
    pub shift: u8,
    /// One less than a power of two: how far the second line may be from the one after the first.
    pub reach: u8,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub first: usize,
    /// From the first line to the second.
    pub distance: u8,
    pub tag: u16,
}

impl Place {
    #[inline(always)]
    pub(super) fn lines(self) -> [usize; 2] {
        [self.first, self.first + usize::from(self.distance)]
    }
}

impl Shape {
    /// Keeps the codes of the `old` table if they suit the new size.
    pub(super) fn new(homes: usize, old: Option<Self>) -> Self {
        let homes = homes.clamp(3, u32::MAX as usize);
        let suits = |shift: &u8| {
            let codes = (u64::MAX >> shift) / homes as u64;
            (1 << FEWEST_CODES..1 << MOST_CODES).contains(&codes)
        };
        let longest = (64 - MOST_CODES - homes.ilog2()) as u8;
        let shift = old.map(|old| old.shift).filter(suits).unwrap_or(longest);
        let reach = (1 << (homes / 4).clamp(1, FURTHEST).ilog2()) - 1;
        Self { homes: homes as u32, shift, reach }
    }

    pub(super) fn lines(self) -> usize {
        self.homes as usize + usize::from(self.reach) + 1
    }

    pub(super) fn slots(self) -> usize {
        self.homes as usize * LANES
    }

    /// How many hashes share a first line, rounded down.
    pub(super) fn span(self) -> u64 {
        u64::MAX / u64::from(self.homes)
    }

    #[inline(always)]
    pub(super) fn first_line(self, hash: Hash) -> usize {
        ((u128::from(hash.0) * u128::from(self.homes)) >> 64) as usize
    }

    /// The line after the last that a hash up to this one can be in.
    pub(super) fn end_line(self, hash: Hash) -> usize {
        (self.first_line(hash) + usize::from(self.reach) + 3).min(self.lines())
    }

    #[inline(always)]
    pub(super) fn place(self, hash: Hash) -> Place {
        let code = hash.0.wrapping_shr(self.shift.into());
        // A tag of zero marks an empty lane, so such a code shares the next one.
        let code = code + u64::from(code as u16 == 0);
        let first = self.first_line(Hash(code.wrapping_shl(self.shift.into())));
        Place { first, distance: self.distance(code as u16), tag: code as u16 }
    }

    #[inline(always)]
    pub(super) fn distance(self, tag: u16) -> u8 {
        (tag as u8 & self.reach).wrapping_add(1)
    }

    /// The hash, as far as the table knows it, of the slot with this first line and tag. `span` is
    /// [`Self::span`].
    #[inline(always)]
    pub(super) fn recover(self, first: usize, tag: u16, span: u64) -> Hash {
        let lowest = (first as u64 * span) >> self.shift;
        Hash((lowest + u64::from(tag.wrapping_sub(lowest as u16))) << self.shift)
    }

    /// Hashes can be told apart by this table at multiples of this, which is a power of two.
    pub(super) fn grain(self) -> u64 {
        2 << self.shift
    }
}

#[cfg(test)]
mod tests {
    use super::{Hash, Shape};

    #[test]
    fn a_line_and_a_tag_give_back_the_code_at_every_size() {
        let (mut rng, mut shape) = (fastrand::Rng::with_seed(1), None);
        let growing = std::iter::successors(Some(3), |homes| Some(homes + homes / 5 + 1));
        let sizes: Vec<_> = growing.take_while(|&homes| homes < 1 << 31).collect();
        for &homes in sizes.iter().chain(sizes.iter().rev()) {
            let shape = *shape.insert(Shape::new(homes, shape));
            for hash in (0..2000).map(|_| rng.u64(..)).chain([0, 1 << 63, u64::MAX]) {
                let place = shape.place(Hash(hash));
                let recovered = shape.recover(place.first, place.tag, shape.span());
                assert_eq!(recovered.0 / shape.grain(), hash / shape.grain(), "{shape:?}");
                assert!(place.tag != 0 && place.lines()[1] < shape.end_line(Hash(hash)));
            }
        }
    }
}
