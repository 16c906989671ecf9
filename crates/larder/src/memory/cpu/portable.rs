//! For any processor: one atomic byte at a time, and no prefetching.

use super::{Matches, load_byte, store_byte};

pub(super) type Block = [u8; 16];
pub(super) const BITS_PER_TAG: u32 = 1;

#[inline(always)]
unsafe fn load<const N: usize>(shared: *const u8) -> [u8; N] {
    // SAFETY: the caller vouches for `N` bytes.
    std::array::from_fn(|at| unsafe { load_byte(shared.add(at)) })
}

#[inline(always)]
unsafe fn store<const N: usize>(shared: *mut u8, bytes: [u8; N]) {
    // SAFETY: the caller vouches for `N` bytes.
    (0..N).for_each(|at| unsafe { store_byte(shared.add(at), bytes[at]) });
}

#[inline(always)]
pub(in crate::memory) unsafe fn load_word(shared: *const u8) -> u64 {
    // SAFETY: the caller vouches for eight bytes.
    u64::from_le_bytes(unsafe { load(shared) })
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_word(shared: *mut u8, word: u64) {
    // SAFETY: the caller vouches for eight bytes.
    unsafe { store(shared, word.to_le_bytes()) }
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_half(shared: *mut u8, half: u16) {
    // SAFETY: the caller vouches for two bytes.
    unsafe { store(shared, half.to_le_bytes()) }
}

#[inline(always)]
pub(super) unsafe fn load_block(shared: *const u8) -> Block {
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe { load(shared) }
}

#[inline(always)]
pub(super) unsafe fn store_block(shared: *mut u8, block: Block) {
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe { store(shared, block) }
}

/// There is no faster way for a long copy.
#[inline(always)]
pub(super) unsafe fn copy_long(_from: *const u8, _to: *mut u8, _len: usize) -> bool {
    false
}

/// A copy of the exact length serves here.
#[inline(always)]
pub(super) unsafe fn copy_blocks(_from: *const u8, _to: *mut u8, _len: usize) -> bool {
    false
}

/// Compares the eight tags at each pointer with `wanted`.
#[inline(always)]
pub(in crate::memory) unsafe fn match_tags(a: *const u8, b: *const u8, wanted: u16) -> Matches {
    // SAFETY: the caller vouches for sixteen bytes at each.
    let blocks = unsafe { [load_block(a), load_block(b)] };
    let tags = blocks.as_flattened().as_chunks().0.iter().map(|&tag| u16::from_le_bytes(tag));
    Matches(tags.enumerate().fold(0, |found, (at, tag)| found | u64::from(tag == wanted) << at))
}

#[inline(always)]
pub(crate) fn prefetch(_address: *const u8) {}

pub(crate) use {prefetch as prefetch_far, prefetch as prefetch_for_write};
