//! LZ4 blocks with a dictionary that is indexed once, and shared by threads. The safe wrappers of
//! LZ4 index it again for each block, or for each thread.

use std::ffi::{c_char, c_int};
use std::ptr::NonNull;
use std::sync::Arc;

use lz4_sys::{LZ4_createStream, LZ4_freeStream, LZ4StreamEncode};

// Stable in the LZ4 1.10 that `lz4_sys` builds, but not declared by it.
unsafe extern "C" {
    fn LZ4_loadDictSlow(stream: *mut LZ4StreamEncode, bytes: *const c_char, len: c_int) -> c_int;
    fn LZ4_resetStream_fast(stream: *mut LZ4StreamEncode);
    fn LZ4_attach_dictionary(stream: *mut LZ4StreamEncode, dictionary: *const LZ4StreamEncode);
    fn LZ4_compress_fast_continue(
        stream: *mut LZ4StreamEncode,
        from: *const c_char,
        to: *mut c_char,
        len: c_int,
        capacity: c_int,
        acceleration: c_int,
    ) -> c_int;
    fn LZ4_decompress_safe_usingDict(
        from: *const c_char,
        to: *mut c_char,
        len: c_int,
        capacity: c_int,
        dictionary: *const c_char,
        dictionary_len: c_int,
    ) -> c_int;
}

/// A hash table for finding matches.
pub(crate) struct Stream(NonNull<LZ4StreamEncode>);

// SAFETY: it owns its table, which is tied to no thread.
unsafe impl Send for Stream {}
// SAFETY: nothing writes to the table through a shared reference.
unsafe impl Sync for Stream {}

impl Stream {
    pub(crate) const BYTES: usize = (16 << 10) + 32;

    pub(crate) fn new() -> Option<Self> {
        // SAFETY: it has no requirements, and returns null if the system refuses memory.
        NonNull::new(unsafe { LZ4_createStream() }).map(Self)
    }

    /// Returns the block's length, or `None` if it does not fit in `out`.
    pub(crate) fn compress(
        &mut self,
        with: &Indexed,
        piece: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        let (len, capacity) = (piece.len().try_into().ok()?, out.len().try_into().ok()?);
        let (stream, from, to) = (self.0.as_ptr(), piece.as_ptr().cast(), out.as_mut_ptr().cast());
        // SAFETY: the reset makes the stream forget the last piece and dictionary, which may be gone.
        // It then only reads `with`, whose bytes are alive, and keeps within both slices.
        let written = unsafe {
            LZ4_resetStream_fast(stream);
            LZ4_attach_dictionary(stream, with.index.0.as_ptr());
            LZ4_compress_fast_continue(stream, from, to, len, capacity, 1)
        };
        usize::try_from(written).ok().filter(|&written| written > 0)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // SAFETY: it came from `LZ4_createStream`, and is not used again.
        unsafe { LZ4_freeStream(self.0.as_ptr()) };
    }
}

/// A dictionary, prepared for compressing.
pub(crate) struct Indexed {
    index: Stream,
    _bytes: Arc<[u8]>,
}

impl Indexed {
    pub(crate) fn new(bytes: Arc<[u8]>) -> Option<Self> {
        let (index, len) = (Stream::new()?, bytes.len().try_into().ok()?);
        // SAFETY: the index keeps a pointer to the bytes, which stay in place as long as it does.
        unsafe { LZ4_loadDictSlow(index.0.as_ptr(), bytes.as_ptr().cast(), len) };
        Some(Self { index, _bytes: bytes })
    }
}

/// Returns the piece's length, or `None` if the block is damaged or `out` is too short.
pub(crate) fn decompress(dictionary: &[u8], block: &[u8], out: &mut [u8]) -> Option<usize> {
    let [len, capacity, dictionary_len] =
        [block.len(), out.len(), dictionary.len()].map(|len| c_int::try_from(len).ok());
    let (from, to, with) =
        (block.as_ptr().cast(), out.as_mut_ptr().cast(), dictionary.as_ptr().cast());
    // SAFETY: whatever the block holds, it keeps within the three slices, and keeps no pointer.
    let written =
        unsafe { LZ4_decompress_safe_usingDict(from, to, len?, capacity?, with, dictionary_len?) };
    written.try_into().ok()
}
