//! Compressing one piece of a value: with LZ4 if it is short, and otherwise with zstd. One
//! dictionary serves both.
//!
//! Zstd saves more, but takes a microsecond to set up for each piece, and more when its tables have
//! left the processor's cache. That would be most of the work for a short one.

mod zstd;

use std::sync::Arc;

use crate::memory::{lz4, zdict};

/// The longest piece for LZ4.
const SHORT: usize = 256;
/// The most that LZ4 can make of one.
const LONGEST_BLOCK: usize = SHORT + SHORT / 255 + 16;

pub(super) fn train(bytes: &[u8], lens: &[usize], len: usize) -> Option<(Encoder, Decoder)> {
    let bytes: Arc<[u8]> = zdict::train(bytes, lens, len, zstd::LEVEL)?.into();
    let (encoder, decoder) = zstd::prepare(&bytes)?;
    let encoder = Encoder { zstd: encoder, lz4: lz4::Indexed::new(Arc::clone(&bytes))? };
    Some((encoder, Decoder { zstd: decoder, bytes }))
}

/// A dictionary, prepared for compressing.
pub(super) struct Encoder {
    zstd: zstd::Encoder,
    lz4: lz4::Indexed,
}

/// A dictionary, prepared for decompressing.
pub(super) struct Decoder {
    zstd: zstd::Decoder,
    bytes: Arc<[u8]>,
}

impl Encoder {
    /// Without those that it shares with the decoder.
    pub(super) fn bytes(&self) -> usize {
        self.zstd.sizeof() + lz4::Stream::BYTES
    }
}

impl Decoder {
    pub(super) fn bytes(&self) -> usize {
        self.zstd.sizeof() + self.bytes.len()
    }
}

/// The working memory of one thread.
pub(super) struct Codec {
    zstd: zstd::Codec,
    lz4: lz4::Stream,
    block: Box<[u8; LONGEST_BLOCK]>,
}

impl Codec {
    pub(super) fn new() -> Option<Self> {
        Some(Self {
            zstd: zstd::Codec::new()?,
            lz4: lz4::Stream::new()?,
            block: Box::new([0; LONGEST_BLOCK]),
        })
    }

    /// `None` unless the block is shorter than the piece.
    pub(super) fn compress(&mut self, with: &Encoder, piece: &[u8]) -> Option<&[u8]> {
        if piece.len() > SHORT {
            return self.zstd.compress(&with.zstd, piece);
        }
        let len = self.lz4.compress(&with.lz4, piece, &mut *self.block)?;
        (len < piece.len()).then(|| &self.block[..len])
    }

    /// Adds the piece of `len` bytes to `out`, which must have the capacity.
    pub(super) fn decompress(
        &mut self,
        with: &Decoder,
        block: &[u8],
        len: usize,
        out: &mut Vec<u8>,
    ) {
        if len > SHORT {
            return self.zstd.decompress(&with.zstd, block, out);
        }
        let start = out.len();
        out.resize(start + len, 0);
        let written = lz4::decompress(&with.bytes, block, &mut out[start..]);
        assert_eq!(written, Some(len), "the block was made with this dictionary");
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.zstd.bytes() + lz4::Stream::BYTES + LONGEST_BLOCK
    }
}
