//! An owned run of the pool's bytes.

use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::slice;
use std::sync::Arc;

use super::cpu::{self, Matches};
use super::{Address, LINE, Pool, UNIT};

/// Like `Box<[u8]>`, but drawn from a [`Pool`], and written only with atomic stores, because other
/// threads may be reading it through a window. A new extent holds arbitrary bytes.
pub(crate) struct Extent {
    start: NonNull<u8>,
    len: usize,
    address: Address,
    pool: Arc<Pool>,
}

// SAFETY: an extent is the only writer of its bytes, as a `Box` is.
unsafe impl Send for Extent {}
// SAFETY: a shared extent only reads, unless it is in `Lines`, where all accesses are atomic.
unsafe impl Sync for Extent {}

impl Extent {
    /// The bytes must come straight from the arena of `pool`, which hands out each byte once.
    pub(super) fn new(address: Address, len: usize, pool: Arc<Pool>) -> Self {
        let start = pool.regions().pointer(address).and_then(NonNull::new);
        Self { start: start.expect("the arena has mapped it"), len, address, pool }
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> Address {
        self.address
    }

    /// Unlike the slice's method, this makes no reference to the bytes.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Writes a word, and then two runs of bytes.
    #[inline(always)]
    pub(crate) fn write_all(&mut self, offset: usize, word: u64, first: &[u8], second: &[u8]) {
        let start = self.at(offset, (first.len() + second.len()).saturating_add(8));
        // SAFETY: as for `write`. No slice is over half as long as the address space.
        unsafe {
            cpu::store_word(start, word);
            cpu::copy_in(first.as_ptr(), start.add(8), first.len());
            cpu::copy_in(second.as_ptr(), start.add(8 + first.len()), second.len());
        }
    }

    #[inline(always)]
    pub(crate) fn write(&mut self, offset: usize, bytes: &[u8]) {
        // SAFETY: `at` keeps to the extent, and `&mut self` rules out references into it.
        unsafe { cpu::copy_in(bytes.as_ptr(), self.at(offset, bytes.len()), bytes.len()) }
    }

    /// Eight bytes, little-endian.
    #[inline(always)]
    pub(crate) fn write_word(&mut self, offset: usize, word: u64) {
        // SAFETY: as for `write`.
        unsafe { cpu::store_word(self.at(offset, 8), word) }
    }

    /// Copies bytes to an offset that is lower, or beyond their end.
    #[inline(always)]
    pub(crate) fn copy_within(&mut self, from: Range<usize>, to: usize) {
        assert!(to <= from.start || to >= from.end);
        let len = from.len();
        // SAFETY: as for `write`, and any overlap is of the kind that `copy_in` allows.
        unsafe { cpu::copy_in(self.at(from.start, len), self.at(to, len), len) }
    }

    /// Returns the whole units beyond the first `keep` bytes to the pool.
    pub(crate) fn truncate(&mut self, keep: usize) {
        let keep = keep.max(1).next_multiple_of(UNIT);
        if keep < self.len {
            let rest = std::mem::replace(&mut self.len, keep) - keep;
            self.pool.release(self.address + keep, rest);
        }
    }

    /// Returns the whole units among the first `bytes` to the pool, and says how many bytes that
    /// was. The last unit stays.
    pub(crate) fn release_front(&mut self, bytes: usize) -> usize {
        let (bytes, front) = (bytes.min(self.len - UNIT) / UNIT * UNIT, self.address);
        if bytes > 0 {
            self.start = NonNull::new(self.at(bytes, 0)).expect("it lies in a mapping");
            (self.address, self.len) = (front + bytes, self.len - bytes);
            self.pool.release(front, bytes);
        }
        bytes
    }
}

impl Deref for Extent {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the pool, which `self` keeps alive, leaves these bytes mapped and gives them to
        // no one else until they are released. Mapped bytes are always initialised. Writing needs
        // `&mut self`, and other threads only load.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.pool.release(self.address, self.len);
    }
}

/// A hash table's memory. It never lends its bytes, so it can be written through a shared
/// reference. It is cleared, and counts against the pool, a part at a time, and can be given up in
/// the same way: a table that replaces another then needs little more room than either.
#[repr(C)]
pub(crate) struct Lines {
    /// The line at which `extent` starts. What came before has been released.
    first: usize,
    extent: Extent,
    /// The line up to which it has been cleared.
    cleared: usize,
}

/// It is cleared and released in steps of this many lines.
const STEP: usize = 4096 / LINE;

impl Lines {
    /// `None` if the system refuses.
    pub(crate) fn reserve(pool: &Arc<Pool>, lines: usize) -> Option<Self> {
        Some(Self { extent: pool.reserve(lines * LINE)?, first: 0, cleared: 0 })
    }

    /// Of line zero, even if that has been released.
    pub(crate) fn address(&self) -> Address {
        Address::from_bits(self.extent.address.bits() - (self.first * LINE) as u64)
    }

    /// The bytes that count against the pool.
    pub(crate) fn bytes(&self) -> usize {
        self.cleared.saturating_sub(self.first) * LINE
    }

    pub(crate) fn is_misplaced(&self) -> bool {
        self.extent.pool.is_misplaced(&self.extent)
    }

    /// Makes the first `lines` usable, and some more. Those that were not yet are zeroed.
    pub(crate) fn clear_to(&mut self, lines: usize) {
        if lines <= self.cleared {
            return;
        }
        let end = lines.next_multiple_of(STEP).min(self.first + self.extent.len / LINE);
        let start = std::mem::replace(&mut self.cleared, end);
        let fresh = (start - self.first) * LINE..(end - self.first) * LINE;
        self.extent.pool.commit(self.extent.address + fresh.start, fresh.len());
        fresh.step_by(UNIT).for_each(|offset| self.extent.write(offset, &[0; UNIT]));
    }

    /// Gives up the first `lines`, or nearly all of them.
    pub(crate) fn release_to(&mut self, lines: usize) {
        if lines >= self.first + STEP {
            self.first += self.extent.release_front((lines - self.first) * LINE) / LINE;
        }
    }

    #[inline(always)]
    pub(crate) fn line(&self, line: usize) -> Line<'_> {
        let offset = line.wrapping_sub(self.first).wrapping_mul(LINE);
        // An extent's length is a multiple of a line's.
        assert!(offset < self.extent.len);
        Line { start: self.extent.start.as_ptr().wrapping_add(offset), _lines: PhantomData }
    }

    /// For prefetching. Any line will do.
    #[inline(always)]
    pub(crate) fn pointer(&self, line: usize) -> *const u8 {
        self.extent.start.as_ptr().wrapping_add(line.wrapping_sub(self.first).wrapping_mul(LINE))
    }
}

/// One of some [`Lines`]. Its numbers are little-endian.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    start: *mut u8,
    _lines: PhantomData<&'a Lines>,
}

impl Line<'_> {
    #[inline(always)]
    fn at(self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= LINE - len);
        self.start.wrapping_add(offset)
    }

    #[inline(always)]
    pub(crate) fn word(self, offset: usize) -> u64 {
        // SAFETY: `at` keeps to the line.
        unsafe { cpu::load_word(self.at(offset, 8)) }
    }

    #[inline(always)]
    pub(crate) fn set_word(self, offset: usize, word: u64) {
        // SAFETY: `at` keeps to the line, and no reference to its bytes is ever made.
        unsafe { cpu::store_word(self.at(offset, 8), word) }
    }

    #[inline(always)]
    pub(crate) fn set_half(self, offset: usize, half: u16) {
        // SAFETY: as for `set_word`.
        unsafe { cpu::store_half(self.at(offset, 2), half) }
    }

    #[inline(always)]
    pub(crate) fn set_byte(self, offset: usize, byte: u8) {
        // SAFETY: as for `set_word`.
        unsafe { cpu::store_byte(self.at(offset, 1), byte) }
    }

    /// Compares `wanted` with the eight 16-bit tags that begin this line, and `other`.
    #[inline(always)]
    pub(crate) fn match_tags(self, other: Self, wanted: u16) -> Matches {
        // SAFETY: the bytes lie in the lines.
        unsafe { cpu::match_tags(self.start, other.start, wanted) }
    }
}
