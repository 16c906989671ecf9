//! How a compressed value is stored. It never leaves the process, so it may change.
//!
//! ```text
//! the original length, 7 bits a byte | [2: block's length] block | ... | last block
//! ```
//!
//! A value is cut into pieces, so that working memory does not grow with it. A block that is as long
//! as its piece is the piece itself.

use smallvec::SmallVec;

use super::codec::{Codec, Decoder, Encoder};

pub(super) const PIECE: usize = 16 << 10;

/// A usual record compresses with no allocation.
pub(super) type Bytes = SmallVec<[u8; 512]>;

/// Returns whether that saves an eighth, and more than the entry's header grows by.
pub(super) fn compress(codec: &mut Codec, with: &Encoder, value: &[u8], out: &mut Bytes) -> bool {
    let (mut rest, most) = (value.len(), (value.len() - value.len() / 8).saturating_sub(2));
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
    let mut pieces = value.chunks(PIECE);
    while let Some(piece) = pieces.next() {
        let block = codec.compress(with, piece).unwrap_or(piece);
        if pieces.len() > 0 {
            out.extend_from_slice(&(block.len() as u16).to_le_bytes());
        }
        if out.len() + block.len() > most {
            return false;
        }
        out.extend_from_slice(block);
    }
    true
}

/// The original length, and the blocks.
pub(crate) fn split(stored: &[u8]) -> (usize, &[u8]) {
    let (digits, blocks) = stored.split_at(1 + stored.iter().take_while(|&&b| b >= 0x80).count());
    (digits.iter().rev().fold(0, |len, &digit| len << 7 | usize::from(digit & 0x7f)), blocks)
}

/// Replaces the contents of `out` with the value.
pub(super) fn decompress(codec: &mut Codec, with: &Decoder, stored: &[u8], out: &mut Vec<u8>) {
    let (len, mut blocks) = split(stored);
    out.clear();
    out.reserve_exact(len);
    for start in (0..len).step_by(PIECE) {
        let mut block = blocks;
        if len - start > PIECE {
            (block, blocks) =
                blocks[2..].split_at(u16::from_le_bytes([blocks[0], blocks[1]]).into());
        }
        let piece_len = PIECE.min(len - start);
        match block.len() == piece_len {
            true => out.extend_from_slice(block),
            false => codec.decompress(with, block, piece_len, out),
        }
    }
    assert_eq!(out.len(), len, "a value decompresses to the length that it had");
}

#[cfg(all(test, feature = "compression"))]
mod tests {
    use super::{Bytes, PIECE, compress, decompress};
    use crate::compression::codec::{Codec, train};
    use crate::compression::workspace::WORKSPACE_BYTES;

    #[test]
    fn values_come_back_on_both_sides_of_every_boundary_in_bounded_memory() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text: Vec<u8> =
            (0..20_000).flat_map(|_| format!("{{\"id\":{}}},", rng.u16(..)).into_bytes()).collect();
        let (encoder, decoder) = train(&text, &[1000; 200], 64 << 10).unwrap();
        // A piece that does not compress, and one that zstd would write as a run.
        rng.fill(&mut text[2 * PIECE..3 * PIECE]);
        text[4 * PIECE..5 * PIECE].fill(7);
        let (mut codec, mut out) = (Codec::new().unwrap(), vec![1, 2, 3]);
        for edge in [128, 256, PIECE, PIECE + 256, 2 * PIECE, 3 * PIECE, 5 * PIECE, 8 * PIECE] {
            for value in (edge - 3..edge + 3).map(|len| &text[..len]) {
                let mut stored = Bytes::new();
                assert!(compress(&mut codec, &encoder, value, &mut stored));
                decompress(&mut codec, &decoder, &stored, &mut out);
                assert!(out == value && codec.bytes() < WORKSPACE_BYTES);
            }
        }
        assert!(!compress(&mut codec, &encoder, &text[2 * PIECE..][..500], &mut Bytes::new()));
    }
}
