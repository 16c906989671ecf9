//! A pool's address space: a few mappings that double in size, and last as long as the pool.
//!
//! ```text
//! one mapping   | data | guard: one window long | hints: a word for each 4 KiB of data |
//! ```
//!
//! The guard lets a window start at any address of the data, so one comparison checks a read.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, fence};

use super::cpu::{self, Matches};
use super::os::{HUGE_PAGE, Mapping};
use super::{Address, LINE};

/// A multiple of every system's page size, so that the hints start on a page.
const GUARD: usize = 64 << 10;
const _: () = assert!(GUARD >= Window::LEN);

/// The first two lists have a place for each bit that could be the highest of an address.
pub(crate) struct Regions {
    /// The address after the region's data, or zero while there is none. It is set once, and last.
    ends: [AtomicU64; 64],
    /// Where the region's data would start if it began at address zero.
    origins: [AtomicPtr<u8>; 64],
    mappings: [OnceLock<Box<Mapping>>; Address::REGIONS],
}

impl Regions {
    pub(super) fn new() -> Self {
        Self {
            ends: [const { AtomicU64::new(0) }; 64],
            origins: [const { AtomicPtr::new(std::ptr::null_mut()) }; 64],
            mappings: Default::default(),
        }
    }

    /// The bytes of data that share a hint.
    pub(crate) const HINT_SPAN: usize = 4096;

    /// Maps a region with `len` bytes of data. False if the system refuses.
    pub(super) fn map(&self, region: usize, len: usize) -> bool {
        let start = Address::of_region(region).bits();
        assert!(len.is_multiple_of(HUGE_PAGE) && len as u64 <= start);
        let hints = (Self::hint_bytes(len + Self::HINT_SPAN)).next_multiple_of(GUARD);
        let Some(mapping) = Mapping::new(len + GUARD + hints) else { return false };
        let origin = mapping.start().wrapping_sub(start as usize);
        assert!(self.mappings[region].set(Box::new(mapping)).is_ok(), "a region is mapped once");
        let bit = Address::of_region(region).highest_bit();
        self.origins[bit].store(origin, Relaxed);
        self.ends[bit].store(start + len as u64, Release);
        true
    }

    pub(super) fn mapping(&self, region: usize) -> &Mapping {
        self.mappings[region].get().expect("the region is mapped")
    }

    /// Gives whole pages of data back to the system. The arena calls this only for pages that no
    /// extent covers, or whose extent is being made.
    pub(super) fn discard(&self, region: usize, pages: Range<usize>) {
        // To a slow reader this is a write of zeroes, which must not come before the release.
        fence(Release);
        // SAFETY: only an extent lends references into the data.
        unsafe { self.mapping(region).discard(pages) }
    }

    /// Gives back the pages that hold the hints for these bytes of data.
    pub(super) fn discard_hints(&self, region: usize, data: Range<usize>) {
        let end = self.ends[Address::of_region(region).highest_bit()].load(Acquire);
        let hints = (end - Address::of_region(region).bits()) as usize + GUARD;
        let pages = hints + Self::hint_bytes(data.start)..hints + Self::hint_bytes(data.end);
        // SAFETY: hints are atomics.
        unsafe { self.mapping(region).discard(pages) }
    }

    pub(super) const fn hint_bytes(data: usize) -> usize {
        data / Self::HINT_SPAN * size_of::<AtomicU32>()
    }

    /// The origin and end of the region that has `address` in its data.
    #[inline(always)]
    fn bounds(&self, address: Address) -> Option<(*mut u8, u64)> {
        let bit = address.highest_bit();
        let end = self.ends[bit].load(Acquire);
        (address.bits() < end).then(|| (self.origins[bit].load(Relaxed), end))
    }

    #[inline(always)]
    pub(super) fn pointer(&self, address: Address) -> Option<*mut u8> {
        Some(self.bounds(address)?.0.wrapping_add(address.bits() as usize))
    }

    /// `None` if the address is in no region. Any address is safe to ask for.
    #[inline(always)]
    pub(crate) fn window(&self, address: Address) -> Option<Window<'_>> {
        Some(Window { start: self.pointer(address)?, _regions: PhantomData })
    }

    /// The word that all addresses in the same [`Self::HINT_SPAN`] share, and the next such word.
    /// They mean nothing to the pool, and may become zero while no extent covers their addresses.
    #[inline(always)]
    pub(crate) fn hints(&self, address: Address) -> Option<&[AtomicU32; 2]> {
        let (origin, end) = self.bounds(address)?;
        let offset = (address.bits() - (1 << address.highest_bit())) as usize;
        let hint = origin.wrapping_add(end as usize).wrapping_add(GUARD + Self::hint_bytes(offset));
        // SAFETY: the words are aligned and lie among the region's hints, which have one to spare
        // and stay mapped while `self` lives. No window reaches past the guard, so they are only
        // ever used as this type.
        Some(unsafe { &*hint.cast() })
    }

    #[inline(always)]
    pub(crate) fn prefetch_hints(&self, address: Address) {
        self.hints(address).inspect(|hints| cpu::prefetch(hints.as_ptr().cast()));
    }
}

/// [`Window::LEN`] bytes of a pool, which other threads may be writing.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    /// In the data of a region, so the whole window lies in its data or its guard.
    start: *const u8,
    _regions: PhantomData<&'a Regions>,
}

impl Window<'_> {
    pub(crate) const LEN: usize = 32 << 10;

    #[inline(always)]
    fn at(self, offset: usize, len: usize) -> *const u8 {
        assert!(offset <= Self::LEN && len <= Self::LEN - offset);
        self.start.wrapping_add(offset)
    }

    /// Eight bytes, little-endian.
    #[inline(always)]
    pub(crate) fn word(self, offset: usize) -> u64 {
        // SAFETY: `at` keeps to the window.
        unsafe { cpu::load_word(self.at(offset, 8)) }
    }

    /// Compares `wanted` with the tags that begin the first line, and the line `other` lines on.
    #[inline(always)]
    pub(crate) fn match_tags(self, other: u8, wanted: u16) -> Matches {
        // SAFETY: `at` keeps to the window.
        unsafe { cpu::match_tags(self.start, self.at(usize::from(other) * LINE, 16), wanted) }
    }

    /// Whether the bytes at `offset` are equal to `bytes`.
    #[inline(always)]
    pub(crate) fn has(self, offset: usize, bytes: &[u8]) -> bool {
        let Some(last) = bytes.last_chunk() else {
            let word = bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
            return (self.word(offset) ^ word) & ((1 << (8 * bytes.len())) - 1) == 0;
        };
        let start = self.at(offset, bytes.len());
        // SAFETY: each word ends within the bytes that `at` has checked.
        let differs =
            |at, word| unsafe { cpu::load_word(start.add(at)) ^ u64::from_le_bytes(word) };
        let words = bytes.as_chunks().0;
        let mut difference = differs(0, words[0]) | differs(bytes.len() - 8, *last);
        if bytes.len() > 16 {
            (1..words.len()).for_each(|at| difference |= differs(8 * at, words[at]));
        }
        difference == 0
    }

    /// Fills `buffer` from `offset` on.
    #[inline(always)]
    pub(crate) fn copy_to(self, offset: usize, buffer: &mut [MaybeUninit<u8>]) -> &[u8] {
        let (to, len) = (buffer.as_mut_ptr().cast(), buffer.len());
        // SAFETY: `at` keeps to the window, and the copy initialises all of `buffer`.
        unsafe {
            cpu::copy_out(self.at(offset, len), to, len);
            std::slice::from_raw_parts(to, len)
        }
    }

    /// Replaces the contents of `vec` with `len` bytes, if it has the capacity. That is fastest if
    /// the capacity reaches to the end of a [block](cpu::BLOCK), which is then filled with any bytes.
    #[inline(always)]
    pub(crate) fn copy_to_vec(self, offset: usize, len: usize, vec: &mut Vec<u8>) -> Option<()> {
        vec.clear();
        let last = len.wrapping_sub(1) | (cpu::BLOCK - 1);
        if last < cpu::MOST_IN_BLOCKS && last < vec.capacity() {
            let from = self.at(offset, cpu::MOST_IN_BLOCKS);
            // SAFETY: the blocks end at `last`, which is within the window and the capacity.
            unsafe { cpu::copy_out_blocks(from, vec.as_mut_ptr(), len) }
        } else {
            self.copy_to(offset, vec.spare_capacity_mut().get_mut(..len)?);
        }
        // SAFETY: the first `len` bytes have just been initialised.
        unsafe { vec.set_len(len) };
        Some(())
    }

    /// Starts loading a usual entry. Its later lines would otherwise wait for its header.
    #[inline(always)]
    pub(crate) fn prefetch_entry(self) {
        [0, 64, 127].into_iter().for_each(|offset| cpu::prefetch(self.pointer(offset)));
    }

    /// As [`Self::prefetch_entry`], for one of a batch.
    #[inline(always)]
    pub(crate) fn prefetch_entry_far(self) {
        [0, 64, 127].into_iter().for_each(|offset| cpu::prefetch_far(self.pointer(offset)));
    }

    /// For prefetching.
    #[inline(always)]
    pub(crate) fn pointer(self, offset: usize) -> *const u8 {
        self.start.wrapping_add(offset)
    }
}
