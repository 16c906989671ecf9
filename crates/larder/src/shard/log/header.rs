//! How entries, and the gaps between them, are laid out in a segment.
//!
//! An entry is a header, the key and the value, at any alignment. Words are little-endian, and the
//! two lowest bits say what follows.
//!
//! ```text
//! short header   63 deadline 24 | 23 value length 10 | 9 key length 2 | 00
//! long header    63 value length 32 | 31 key length 16 | 15 (zero) 2 | 01    then a 64-bit deadline
//! short gap      7 length 2 | 10
//! long gap       31 length 2 | 11
//! ```

use std::ops::Range;

use crate::time::Moment;

pub(crate) const MAX_KEY_LEN: usize = u16::MAX as usize;
pub(crate) const MAX_VALUE_LEN: usize = 512 << 20;

const SHORT: usize = 8;
const LONG: usize = 16;
/// A short header's deadline of all ones means never. The others span 34 years.
const SHORT_NEVER: u64 = (1 << 40) - 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    len: u32,
    key_len: u32,
    value_len: u32,
    pub deadline: Moment,
}

impl Header {
    #[inline(always)]
    pub(crate) fn new(key_len: usize, value_len: usize, deadline: Moment) -> Self {
        let near = deadline.0 < SHORT_NEVER || deadline == Moment::NEVER;
        let len = if key_len < 1 << 8 && value_len < 1 << 14 && near { SHORT } else { LONG };
        Self { len: len as u32, key_len: key_len as u32, value_len: value_len as u32, deadline }
    }

    /// For the same key, and never narrower, so that the key need not move.
    pub(crate) fn changed(self, value_len: usize, deadline: Moment) -> Self {
        let header = Self::new(self.key_len as usize, value_len, deadline);
        Self { len: header.len.max(self.len), ..header }
    }

    /// Reads the header of the entry that `bytes` starts with.
    #[inline(always)]
    pub(crate) fn read(bytes: &[u8]) -> Self {
        let first = word(bytes);
        if first & 1 == 0 {
            let deadline = first >> 24;
            Self {
                len: SHORT as u32,
                key_len: (first >> 2) as u32 & 0xff,
                value_len: (first >> 10) as u32 & 0x3fff,
                deadline: if deadline == SHORT_NEVER { Moment::NEVER } else { Moment(deadline) },
            }
        } else {
            Self {
                len: LONG as u32,
                key_len: first as u32 >> 16,
                value_len: (first >> 32) as u32,
                deadline: Moment(word(&bytes[SHORT..])),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn write(self, bytes: &mut [u8]) {
        let (key_len, value_len) = (u64::from(self.key_len), u64::from(self.value_len));
        if self.len as usize == SHORT {
            bytes[..SHORT].copy_from_slice(&self.short().to_le_bytes());
        } else {
            bytes[..SHORT].copy_from_slice(&(value_len << 32 | key_len << 16 | 1).to_le_bytes());
            bytes[SHORT..LONG].copy_from_slice(&self.deadline.0.to_le_bytes());
        }
    }

    #[inline(always)]
    fn short(self) -> u64 {
        self.deadline.0 << 24 | u64::from(self.value_len) << 10 | u64::from(self.key_len) << 2
    }

    #[inline(always)]
    pub(crate) fn key(self) -> Range<usize> {
        self.len as usize..self.len as usize + self.key_len as usize
    }

    #[inline(always)]
    pub(crate) fn value(self) -> Range<usize> {
        self.key().end..self.size()
    }

    /// Of the whole entry.
    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        self.key().end + self.value_len as usize
    }
}

/// The value of the entry that `bytes` starts with, if the entry has a short header and this key,
/// and outlives `horizon`.
#[inline(always)]
pub(crate) fn plain_value<'a>(bytes: &'a [u8], key: &[u8], horizon: Moment) -> Option<&'a [u8]> {
    let (first, rest) = bytes.split_first_chunk()?;
    let first = u64::from_le_bytes(*first);
    if first & 0x3ff != (key.len() as u64) << 2 || first >> 24 <= horizon.0 {
        return None;
    }
    let value_len = (first >> 10) as usize & 0x3fff;
    let (stored, value) = rest.get(..key.len() + value_len)?.split_at(key.len());
    same_key(stored, key).then_some(value)
}

/// Replaces the value and deadline of the entry that `bytes` starts with, if the entry has a short
/// header, this key and a value of the same length, and expires after `now` but not after
/// `deadline`. An entry that would stop expiring is left alone too.
#[inline(always)]
pub(crate) fn overwrite_plain(
    bytes: &mut [u8],
    key: &[u8],
    value: &[u8],
    now: Moment,
    deadline: Moment,
) -> Option<()> {
    let header = Header::new(key.len(), value.len(), deadline);
    let (first, rest) = bytes.split_first_chunk_mut().filter(|_| header.len as usize == SHORT)?;
    let (old, new) = (u64::from_le_bytes(*first), header.short());
    // The deadline is the top of the word, so equal lengths leave it to decide the order.
    let starts_lasting = new >> 24 == SHORT_NEVER && old != new;
    if (old ^ new) << 40 != 0 || old >> 24 <= now.0 || old > new || starts_lasting {
        return None;
    }
    let (stored, place) = rest.get_mut(..key.len() + value.len())?.split_at_mut(key.len());
    same_key(stored, key).then(|| {
        *first = new.to_le_bytes();
        place.copy_from_slice(value);
    })
}

#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("a header is whole"))
}

/// Marks all of `bytes` as a gap.
#[inline]
pub(crate) fn write_gap(bytes: &mut [u8]) {
    match bytes.len() {
        0 => {}
        len @ 1..64 => bytes[0] = (len as u8) << 2 | 0b10,
        len => bytes[..4].copy_from_slice(&((len as u32) << 2 | 0b11).to_le_bytes()),
    }
}

/// The length of the gap that `bytes` starts with, if it starts with one.
#[inline(always)]
pub(crate) fn read_gap(bytes: &[u8]) -> Option<usize> {
    match bytes.first()? & 0b11 {
        0b10 => Some(usize::from(bytes[0] >> 2)),
        0b11 => Some(u32::from_le_bytes(*bytes.first_chunk()?) as usize >> 2),
        _ => None,
    }
}

/// Compares keys. The common lengths take two overlapping loads in place of a call.
#[inline(always)]
pub(crate) fn same_key(a: &[u8], b: &[u8]) -> bool {
    if a.len() != b.len() {
        return false;
    }
    match a.len() {
        8..=16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        17..=32 => {
            a.first_chunk::<16>() == b.first_chunk() && a.last_chunk::<16>() == b.last_chunk()
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use super::{Header, MAX_KEY_LEN, MAX_VALUE_LEN, SHORT_NEVER, read_gap, same_key, write_gap};
    use crate::time::Moment;

    #[test]
    fn headers_read_back_on_both_sides_of_every_width() {
        for key_len in [0, 255, 256, MAX_KEY_LEN] {
            for value_len in [0, 16_383, 16_384, MAX_VALUE_LEN] {
                for deadline in [0, SHORT_NEVER - 1, SHORT_NEVER, u64::MAX - 1, u64::MAX] {
                    let header = Header::new(key_len, value_len, Moment(deadline));
                    let mut bytes = [0xff; 16];
                    header.write(&mut bytes);
                    assert_eq!(Header::read(&bytes), header);
                    assert_eq!(read_gap(&bytes), None);
                    assert_eq!((header.key().len(), header.value().len()), (key_len, value_len));
                }
            }
        }
    }

    #[test]
    fn a_gap_can_be_any_length() {
        for len in [1, 2, 63, 64, 65, 70_000] {
            let mut bytes = vec![0; len];
            write_gap(&mut bytes);
            assert_eq!(read_gap(&bytes), Some(len));
        }
    }

    #[test]
    fn keys_that_differ_in_any_one_byte_are_told_apart() {
        for len in 0..40 {
            let key = vec![7; len];
            assert!(same_key(&key, &key.clone()));
            assert!(!same_key(&key, &vec![7; len + 1]));
            for at in 0..len {
                let mut other = key.clone();
                other[at] = 8;
                assert!(!same_key(&key, &other));
            }
        }
    }
}
