//! What the cache asks of the processor: atomic copies, tag matching and prefetching.
//!
//! Rust has no atomic `memcpy`, and forbids racing atomic accesses of different sizes. So every
//! load and store here counts as a series of relaxed atomic accesses to single bytes. The portable
//! target does exactly that. The others use inline assembly, which the compiler cannot see into:
//! wide instructions, or a call of the C library's `memmove`. Neither can give a result that the
//! series of bytes could not.
//!
//! # Safety
//! Every unsafe function here needs its pointers to be valid for the bytes that it touches. A
//! "shared" pointer may be used by other threads through this module at the same time.

#[cfg(all(target_pointer_width = "64", target_endian = "little", not(larder_portable)))]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(not(any(target_arch = "aarch64", target_arch = "x86_64")), path = "portable.rs")]
mod target;
#[cfg(not(all(target_pointer_width = "64", target_endian = "little", not(larder_portable))))]
#[path = "portable.rs"]
mod target;

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use target::{Block, load_block, store_block};
pub(super) use target::{load_word, match_tags, store_half, store_word};
pub(crate) use target::{prefetch, prefetch_far, prefetch_for_write};

pub(crate) const BLOCK: usize = size_of::<Block>();

#[inline(always)]
unsafe fn load_byte(shared: *const u8) -> u8 {
    // SAFETY: the caller vouches for the pointer, and all racing accesses are to single bytes.
    unsafe { AtomicU8::from_ptr(shared.cast_mut()).load(Relaxed) }
}

#[inline(always)]
pub(super) unsafe fn store_byte(shared: *mut u8, byte: u8) {
    // SAFETY: as for `load_byte`.
    unsafe { AtomicU8::from_ptr(shared).store(byte, Relaxed) }
}

/// Copies from shared memory to memory that no other thread uses.
#[inline(always)]
pub(super) unsafe fn copy_out(shared: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller vouches for `len` bytes at both pointers, and `copy` keeps to them.
    unsafe {
        copy(
            len,
            || target::copy_long(shared, to, len),
            (|at| load_block(shared.add(at)), |at, block| write(to.add(at), block)),
            (|at| load_word(shared.add(at)), |at, word: u64| write(to.add(at), word.to_le())),
            |at| to.add(at).write(load_byte(shared.add(at))),
        );
    }
}

/// The most that [`copy_out_blocks`] copies.
pub(super) const MOST_IN_BLOCKS: usize = 16 * BLOCK;

/// As [`copy_out`], but it may go on to the end of a block, for which the caller vouches too. `len`
/// is from 1 to [`MOST_IN_BLOCKS`].
///
/// So `len` need decide only branches, which the processor predicts, and no store's address. Loads
/// may wait for a store whose address is unknown, and a length that is still on its way from memory
/// would then keep the caller's next read from starting.
#[inline(always)]
pub(super) unsafe fn copy_out_blocks(shared: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller vouches for whole blocks at both pointers.
    unsafe {
        if !target::copy_blocks(shared, to, len) {
            copy_out(shared, to, len);
        }
    }
}

/// Copies to shared memory from memory that no other thread writes. The two may overlap if `from`
/// is the higher.
#[inline(always)]
pub(super) unsafe fn copy_in(from: *const u8, shared: *mut u8, len: usize) {
    // SAFETY: the caller vouches for `len` bytes at both pointers, and `copy` keeps to them.
    unsafe {
        copy(
            len,
            || target::copy_long(from, shared, len),
            (|at| read(from.add(at)), |at, block| store_block(shared.add(at), block)),
            (|at| u64::from_le(read(from.add(at))), |at, word| store_word(shared.add(at), word)),
            |at| store_byte(shared.add(at), from.add(at).read()),
        );
    }
}

#[inline(always)]
unsafe fn read<T>(from: *const u8) -> T {
    // SAFETY: the caller vouches for the pointer, and any bits are a valid word or block.
    unsafe { from.cast::<T>().read_unaligned() }
}

#[inline(always)]
unsafe fn write<T>(to: *mut u8, value: T) {
    // SAFETY: the caller vouches for the pointer.
    unsafe { to.cast::<T>().write_unaligned(value) }
}

/// Covers `len` bytes with the widest pieces that fit, given how to load and store each width. The
/// last piece overlaps the one before it. It is loaded first, so that a copy to a lower address
/// never reads what it has overwritten.
#[inline(always)]
fn copy(
    len: usize,
    copy_long: impl Fn() -> bool,
    (load, store): (impl Fn(usize) -> Block, impl Fn(usize, Block)),
    (load_word, store_word): (impl Fn(usize) -> u64, impl Fn(usize, u64)),
    copy_byte: impl Fn(usize),
) {
    if len > 2 * BLOCK {
        if !copy_long() {
            let (end, last) = (len - BLOCK, load(len - BLOCK));
            (0..end).step_by(BLOCK).for_each(|at| store(at, load(at)));
            store(end, last);
        }
    } else if len >= BLOCK {
        let ends = [load(0), load(len - BLOCK)];
        store(0, ends[0]);
        store(len - BLOCK, ends[1]);
    } else if len >= 8 {
        let ends = [load_word(0), load_word(len - 8)];
        store_word(0, ends[0]);
        store_word(len - 8, ends[1]);
    } else {
        (0..len).for_each(copy_byte);
    }
}

/// Which of the sixteen tags of two lines were equal to the one wanted.
#[derive(Clone, Copy)]
pub(crate) struct Matches(u64);

impl Matches {
    /// A bit for each tag: one byte for the first line, and one for the second.
    #[inline(always)]
    pub(crate) fn by_line(self) -> [u8; 2] {
        let mut bits = self.0;
        if target::BITS_PER_TAG == 4 {
            bits = (bits | bits >> 3) & 0x0303_0303_0303_0303;
            bits = (bits | bits >> 6) & 0x000f_000f_000f_000f;
            bits = (bits | bits >> 12) & 0x0000_00ff_0000_00ff;
            bits |= bits >> 24;
        }
        (bits as u16).to_le_bytes()
    }
}

/// The positions, from 0 to 7 in the first line and from 8 to 15 in the second.
impl Iterator for Matches {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let bit = (self.0 != 0).then(|| self.0.trailing_zeros())?;
        self.0 &= self.0 - 1;
        Some((bit / target::BITS_PER_TAG) as usize % 16)
    }
}

#[cfg(test)]
mod tests {
    use super::{BLOCK, MOST_IN_BLOCKS, copy_in, copy_out, copy_out_blocks, match_tags};

    #[test]
    fn the_tags_that_match_are_those_that_are_equal() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let tags = [(); 16].map(|()| rng.u16(..) & 0x8081);
            let (wanted, mut bytes) = (tags[rng.usize(..16)], tags.map(u16::to_le_bytes));
            let start = bytes.as_flattened_mut().as_mut_ptr();
            // SAFETY: there are 16 bytes at each pointer.
            let matches = unsafe { match_tags(start, start.add(16), wanted) };
            let expected: Vec<_> = (0..16).filter(|&at| tags[at] == wanted).collect();
            assert_eq!(matches.collect::<Vec<_>>(), expected);
            let bits: u16 = expected.iter().map(|at| 1 << at).sum();
            assert_eq!(matches.by_line(), bits.to_le_bytes());
        }
    }

    #[test]
    fn a_copy_in_blocks_ends_with_the_block_of_its_last_byte() {
        let original: Vec<u8> = (0..400_u32).map(|at| 1 + (at % 251) as u8).collect();
        for len in 1..=MOST_IN_BLOCKS {
            let mut out = [0; 400];
            // SAFETY: both have more than `MOST_IN_BLOCKS` bytes.
            unsafe { copy_out_blocks(original.as_ptr(), out.as_mut_ptr(), len) }
            assert_eq!(out[..len], original[..len]);
            assert!(out[len.next_multiple_of(BLOCK)..].iter().all(|&byte| byte == 0), "{len}");
        }
    }

    #[test]
    fn copies_of_every_length_are_exact_even_when_they_overlap() {
        let original: Vec<u8> = (0..6000_u32).map(|at| (at * 7 % 251) as u8).collect();
        for len in (0..200).chain([2047, 2048, 5000]) {
            for distance in [0, 1, 7, 15, 31, 33, 900] {
                let [mut bytes, mut expected, mut out] = [(); 3].map(|()| original.clone());
                let start = bytes.as_mut_ptr();
                // SAFETY: every range ends before byte 6000.
                unsafe {
                    copy_out(start.add(3 + distance), out.as_mut_ptr().add(3), len);
                    copy_in(start.add(3 + distance), start.add(3), len);
                }
                expected.copy_within(3 + distance..3 + distance + len, 3);
                assert!(bytes == expected && out == expected, "{len} bytes by {distance}");
            }
        }
    }
}
