//! Where a collection's bytes lie, and checked access to them.

use std::ops::{Deref, Range};

use super::Shape;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The bytes are not a collection.
    Corrupt,
    /// It would outgrow [`Storage::limit`].
    TooLarge,
}

/// Holds one collection.
pub trait Storage {
    type Error: From<Fault>;

    fn shape(&self) -> Shape;

    /// The most bytes that it may hold.
    fn limit(&self) -> usize;

    /// For a new table. Whoever chooses the members must not be able to guess it.
    fn seed(&self) -> u64;

    fn read(&mut self) -> &[u8];

    /// Only called when something is about to be written.
    fn edit(&mut self) -> impl Bytes;

    /// Changes nothing if it fails, which it may only do when growing.
    fn resize(&mut self, len: usize) -> Result<(), Self::Error>;
}

/// Bytes that can be changed without a `&mut [u8]`, which the cache does not lend.
pub trait Bytes: Deref<Target = [u8]> {
    /// May panic out of bounds.
    fn write(&mut self, at: usize, bytes: &[u8]);

    /// May panic out of bounds.
    fn copy(&mut self, from: Range<usize>, to: usize);
}

impl Bytes for &mut [u8] {
    fn write(&mut self, at: usize, bytes: &[u8]) {
        self[at..][..bytes.len()].copy_from_slice(bytes);
    }

    fn copy(&mut self, from: Range<usize>, to: usize) {
        self.copy_within(from, to);
    }
}

pub const WORD: usize = 4;

#[inline(always)]
pub fn word(bytes: &[u8], at: usize) -> Result<usize, Fault> {
    let word = bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Fault::Corrupt)?;
    Ok(u32::from_le_bytes(*word) as usize)
}

#[inline(always)]
pub fn set_word(bytes: &mut impl Bytes, at: usize, word: usize) {
    bytes.write(at, &(word as u32).to_le_bytes());
}

pub fn zero(bytes: &mut impl Bytes, range: Range<usize>) {
    const ZEROES: &[u8] = &[0; 1024];
    for at in range.clone().step_by(ZEROES.len()) {
        bytes.write(at, &ZEROES[..ZEROES.len().min(range.end - at)]);
    }
}
