//! One member with its value or score, in either format.

use std::cmp::Ordering;

use super::bytes::{Bytes, Fault, word};

/// The `next` of a removed node.
pub const DEAD: usize = u32::MAX as usize;
const SCORE: usize = size_of::<f64>();

/// What follows each member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// Any bytes.
    Hash,
    /// Nothing.
    Set,
    /// The eight bytes of a float, which is not NaN.
    SortedSet,
}

impl Shape {
    #[inline]
    pub(super) fn record_len(self, member: usize, value: usize) -> usize {
        let with_length = |len: usize| (len | 1).ilog2() as usize / 7 + 1 + len;
        with_length(member) + if self == Self::Hash { with_length(value) } else { value }
    }

    #[inline]
    pub(super) fn write(self, bytes: &mut impl Bytes, at: usize, member: &[u8], value: &[u8]) {
        let at = write_with_length(bytes, at, member);
        match self {
            Self::Hash => _ = write_with_length(bytes, at, value),
            Self::Set => {}
            Self::SortedSet => bytes.write(at, value),
        }
    }
}

/// Returns where it ends.
#[inline]
fn write_with_length(bytes: &mut impl Bytes, mut at: usize, text: &[u8]) -> usize {
    let mut len = text.len();
    while len >= 0x80 {
        bytes.write(at, &[len as u8 | 0x80]);
        (at, len) = (at + 1, len >> 7);
    }
    bytes.write(at, &[len as u8]);
    bytes.write(at + 1, text);
    at + 1 + text.len()
}

/// Splits off a length and that many bytes.
#[inline(always)]
fn split_with_length(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    if let [len @ ..0x80, rest @ ..] = bytes {
        return rest.split_at_checked(usize::from(*len));
    }
    let last = bytes.iter().take(5).position(|&byte| byte < 0x80)?;
    let len = bytes[..=last].iter().rfold(0, |len, &byte| len << 7 | u64::from(byte & 0x7f));
    bytes[last + 1..].split_at_checked(len.try_into().ok()?)
}

/// Where a record is, until its collection changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u32);

impl Place {
    pub(super) fn offset(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub member: &'a [u8],
    pub value: &'a [u8],
    pub place: Place,
    pub(super) end: usize,
}

impl<'a> Record<'a> {
    /// In a table, the record follows `prefix` bytes of its node.
    #[inline(always)]
    pub(super) fn read(
        bytes: &'a [u8],
        shape: Shape,
        at: usize,
        prefix: usize,
    ) -> Result<Self, Fault> {
        let read = || {
            let (member, rest) = split_with_length(bytes.get(at..)?.get(prefix..)?)?;
            let (value, rest) = match shape {
                Shape::Hash => split_with_length(rest)?,
                Shape::Set => rest.split_at(0),
                Shape::SortedSet => rest
                    .split_at_checked(SCORE)
                    .filter(|split| !Self::score_in(split.0).is_nan())?,
            };
            Some(Self { member, value, place: Place(at as u32), end: bytes.len() - rest.len() })
        };
        read().ok_or(Fault::Corrupt)
    }

    /// The members of a plain set score 1.
    #[inline]
    pub fn score_in(value: &[u8]) -> f64 {
        value.try_into().map_or(1.0, f64::from_le_bytes)
    }

    #[inline]
    pub fn score(&self) -> f64 {
        Self::score_in(self.value)
    }

    #[inline]
    pub fn scored(&self) -> Scored<'a> {
        Scored { score: self.score(), member: self.member, place: self.place }
    }

    #[inline]
    pub(super) fn span(&self) -> Span {
        Span { start: self.place.offset(), value: self.end - self.value.len(), end: self.end }
    }
}

/// A record's offsets, which can be kept while the bytes are written.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub start: usize,
    pub value: usize,
    pub end: usize,
}

impl Span {
    pub fn len(self) -> usize {
        self.end - self.start
    }

    pub fn value_len(self) -> usize {
        self.end - self.value
    }
}

/// A member in the order of a sorted set: by score, and then by its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Scored<'a> {
    pub score: f64,
    pub member: &'a [u8],
    pub place: Place,
}

impl Ord for Scored<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| self.member.cmp(other.member))
    }
}

impl PartialOrd for Scored<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scored<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Scored<'_> {}

/// The live records from an offset to the end of some bytes. It ends after an error.
pub struct Records<'a> {
    bytes: &'a [u8],
    shape: Shape,
    at: usize,
    prefix: usize,
    left: usize,
}

impl<'a> Records<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], shape: Shape, at: usize, prefix: usize, len: usize) -> Self {
        Self { bytes, shape, at, prefix, left: len }
    }

    #[inline(always)]
    fn next_live(&mut self) -> Result<Record<'a>, Fault> {
        loop {
            let record = Record::read(self.bytes, self.shape, self.at, self.prefix)?;
            self.at = record.end;
            if self.prefix == 0 || word(self.bytes, record.place.offset())? != DEAD {
                return Ok(record);
            }
        }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Fault>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let left = self.left.checked_sub(1)?;
        let record = self.next_live();
        self.left = if record.is_ok() { left } else { 0 };
        Some(record)
    }
}
