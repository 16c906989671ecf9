//! Compressing one piece of a value to a bare zstd block (RFC 8878).
//!
//! A frame's headers would add half as much again to a small record. They say nothing that the
//! entry does not, so they are cut off after compressing, and put back before decompressing.

use std::io::Cursor;

use zstd_safe::{CCtx, CDict, DCtx, DDict};

use crate::compression::format::PIECE;

/// Level 3 saves a twentieth more, with tables that are five times as large.
pub(super) const LEVEL: i32 = 1;
/// The magic number, no optional fields, and a window of 128 KiB.
const FRAME_HEADER: [u8; 6] = [0x28, 0xb5, 0x2f, 0xfd, 0, 0x38];
/// The low bits of a block's header: it is the last, and is compressed.
const LAST_COMPRESSED: u32 = 0b101;

pub(super) type Encoder = CDict<'static>;
pub(super) type Decoder = DDict<'static>;

pub(super) fn prepare(dictionary: &[u8]) -> Option<(Encoder, Decoder)> {
    CDict::try_create(dictionary, LEVEL).zip(DDict::try_create(dictionary))
}

/// The working memory of one thread.
pub(super) struct Codec {
    compressing: CCtx<'static>,
    decompressing: DCtx<'static>,
    frame: Vec<u8>,
}

impl Codec {
    pub(super) fn new() -> Option<Self> {
        let (compressing, decompressing) = (CCtx::try_create()?, DCtx::try_create()?);
        Some(Self { compressing, decompressing, frame: Vec::with_capacity(PIECE + 512) })
    }

    /// `None` unless the block is shorter than the piece.
    pub(super) fn compress(&mut self, encoder: &Encoder, piece: &[u8]) -> Option<&[u8]> {
        self.compressing.compress_using_cdict(&mut self.frame, piece, encoder).ok()?;
        let fields = usize::from(*self.frame.get(4)?);
        let has_window = fields & 0x20 == 0;
        let id_len = [0, 1, 2, 4][fields & 3];
        let size_len = [usize::from(!has_window), 2, 4, 8][fields >> 6];
        let rest = self.frame.get(5 + usize::from(has_window) + id_len + size_len..)?;
        let (header, block) = rest.split_first_chunk()?;
        (*header == block_header(block) && block.len() < piece.len()).then_some(block)
    }

    /// Adds the piece to `out`, which must have the capacity.
    pub(super) fn decompress(&mut self, decoder: &Decoder, block: &[u8], out: &mut Vec<u8>) {
        self.frame.clear();
        self.frame.extend_from_slice(&FRAME_HEADER);
        self.frame.extend_from_slice(&block_header(block));
        self.frame.extend_from_slice(block);
        let mut end = Cursor::new(out);
        end.set_position(end.get_ref().len() as u64);
        let result = self.decompressing.decompress_using_ddict(&mut end, &self.frame, decoder);
        result.expect("the block was made with this dictionary");
    }

    #[cfg(test)]
    pub(super) fn bytes(&self) -> usize {
        self.compressing.sizeof() + self.decompressing.sizeof() + self.frame.capacity()
    }
}

fn block_header(block: &[u8]) -> [u8; 3] {
    let [low, middle, high, _] = ((block.len() as u32) << 3 | LAST_COMPRESSED).to_le_bytes();
    [low, middle, high]
}
