//! An owned run of the pool's bytes.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::slice;
use std::sync::Arc;

use super::arena::Span;
use super::{Pool, UNIT};

/// One cache line, as two rows of eight words.
pub(crate) type Line = [[u32; 8]; 2];

/// Like `Box<[u8]>`, but drawn from a [`Pool`]. A new extent holds arbitrary bytes.
pub(crate) struct Extent {
    start: NonNull<u8>,
    len: u32,
    region: u32,
    pool: Arc<Pool>,
}

// SAFETY: an extent is the only owner of its bytes, as a `Box` is.
unsafe impl Send for Extent {}
// SAFETY: a shared extent only reads.
unsafe impl Sync for Extent {}

impl Extent {
    /// `span` must come straight from the arena of `pool`, which hands out each byte once.
    pub(super) fn new(span: Span, pool: Arc<Pool>) -> Self {
        let start = NonNull::new(span.start).expect("mappings are never at address zero");
        let len = u32::try_from(span.len).expect("no extent reaches 4 GiB");
        Self { start, len, region: span.region, pool }
    }

    pub(super) fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub(crate) fn lines_mut(&mut self) -> &mut [Line] {
        let count = self.len() / size_of::<Line>();
        // SAFETY: as for `deref_mut`; the start is aligned to `UNIT`, and any bits are a `Line`.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr().cast(), count) }
    }

    /// Returns the whole units beyond the first `keep` bytes to the pool.
    pub(crate) fn trim(&mut self, keep: usize) {
        let keep = keep.max(1).next_multiple_of(UNIT);
        if keep < self.len() && self.len() <= super::arena::LARGEST_SHARED {
            self.pool.release(self.span_from(keep));
            self.len = keep as u32;
        }
    }

    fn span_from(&self, offset: usize) -> Span {
        let start = self.start.as_ptr().wrapping_add(offset);
        Span { start, len: self.len() - offset, region: self.region }
    }
}

impl Deref for Extent {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the pool, which `self` keeps alive, leaves these bytes mapped and gives them to
        // no one else until they are released. Mapped bytes are always initialised.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Extent {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `&mut self` makes the access exclusive.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.pool.release(self.span_from(0));
    }
}
