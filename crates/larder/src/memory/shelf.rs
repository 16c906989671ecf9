//! Numbered extents, with a compact second list for finding their bytes.
//!
//! Every read of a large cache looks up a random one of thousands of extents. At a word each,
//! instead of three, the list tends to stay in the processor's cache.

use std::slice;

use super::{Charge, Extent, Line, Refusal, UNIT};

/// The bits of an address above those that an extent's alignment leaves zero.
const ADDRESS: usize = !(UNIT - 1);
/// A longer extent is listed with this length.
const MOST_UNITS: usize = !ADDRESS;

#[repr(C)]
pub(crate) struct Shelf {
    /// Each extent's address, with a length in units in the low bits. Null if there is no extent.
    starts: Vec<*mut u8>,
    extents: Vec<Option<Extent>>,
}

// SAFETY: the pointers only lead into the extents that the shelf owns.
unsafe impl Send for Shelf {}

impl Shelf {
    pub(crate) fn new() -> Self {
        Self { starts: Vec::new(), extents: Vec::new() }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    /// Adds an empty place at the end.
    pub(crate) fn extend(&mut self, charge: &mut Charge) -> Result<(), Refusal> {
        charge.reserve(&mut self.starts)?;
        charge.reserve(&mut self.extents)?;
        self.starts.push(std::ptr::null_mut());
        self.extents.push(None);
        Ok(())
    }

    pub(crate) fn truncate(&mut self, len: usize, charge: &mut Charge) {
        self.starts.truncate(len);
        self.extents.truncate(len);
        charge.shrink(&mut self.starts);
        charge.shrink(&mut self.extents);
    }

    pub(crate) fn replace(&mut self, at: usize, extent: Option<Extent>) -> Option<Extent> {
        self.starts[at] = extent.as_ref().map_or(std::ptr::null_mut(), |extent| {
            extent.start().map_addr(|address| address | (extent.len() / UNIT).min(MOST_UNITS))
        });
        std::mem::replace(&mut self.extents[at], extent)
    }

    /// Empty if there is no extent.
    #[inline(always)]
    pub(crate) fn get(&self, at: usize) -> &[u8] {
        self.extents[at].as_deref().unwrap_or_default()
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, at: usize) -> &mut [u8] {
        self.extents[at].as_deref_mut().unwrap_or_default()
    }

    /// Two different extents, to copy from the first to the second.
    #[inline(always)]
    pub(crate) fn pair(&mut self, from: usize, to: usize) -> Option<(&[u8], &mut [u8])> {
        let [from, to] = self.extents.get_disjoint_mut([from, to]).ok()?;
        Some((from.as_deref()?, to.as_deref_mut()?))
    }

    /// From `offset` to the end of the extent, or to nearly 256 KiB if that comes first.
    #[inline(always)]
    pub(crate) fn front(&self, at: usize, offset: usize) -> &[u8] {
        let (start, len) = self.front_parts(at, offset);
        // SAFETY: these bytes lie in an extent that `self` owns, and cannot change while borrowed.
        unsafe { slice::from_raw_parts(start, len) }
    }

    #[inline(always)]
    pub(crate) fn front_mut(&mut self, at: usize, offset: usize) -> &mut [u8] {
        let (start, len) = self.front_parts(at, offset);
        // SAFETY: as for `front`, and `&mut self` makes the access exclusive.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }

    /// The whole extent. Empty if there is none, or no such place.
    #[inline(always)]
    pub(crate) fn lines(&self, at: usize) -> &[Line] {
        let (start, count) = self.line_parts(at);
        // SAFETY: as for `front`; the start is aligned to `UNIT`, and any bits are a valid `Line`.
        unsafe { slice::from_raw_parts(start, count) }
    }

    #[inline(always)]
    pub(crate) fn lines_mut(&mut self, at: usize) -> &mut [Line] {
        let (start, count) = self.line_parts(at);
        // SAFETY: as for `lines`, and `&mut self` makes the access exclusive.
        unsafe { slice::from_raw_parts_mut(start, count) }
    }

    #[inline(always)]
    fn line_parts(&self, at: usize) -> (*mut Line, usize) {
        let start = self.starts.get(at).copied().unwrap_or_default();
        match start.addr() & !ADDRESS {
            units @ 1..MOST_UNITS => (
                start.map_addr(|address| address & ADDRESS).cast(),
                units * (UNIT / size_of::<Line>()),
            ),
            _ => self.odd_line_parts(at),
        }
    }

    #[cold]
    fn odd_line_parts(&self, at: usize) -> (*mut Line, usize) {
        match self.extents.get(at) {
            Some(Some(extent)) => (extent.start().cast(), extent.len() / size_of::<Line>()),
            _ => (std::ptr::dangling_mut(), 0),
        }
    }

    #[inline(always)]
    fn front_parts(&self, at: usize, offset: usize) -> (*mut u8, usize) {
        let start = self.starts[at];
        let len = (start.addr() & !ADDRESS) * UNIT;
        assert!(offset < len);
        (start.map_addr(|address| (address & ADDRESS) + offset), len - offset)
    }
}
