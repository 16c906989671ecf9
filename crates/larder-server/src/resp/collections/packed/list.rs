//! The format of small collections: records end to end, in the order of their arrival.

use super::bytes::{Bytes, Fault, Storage};
use super::record::{Record, Records, Span};

pub const FORMAT: u8 = 1;
pub const HEADER: usize = 2;
const MOST_RECORDS: usize = 128;
/// Of a member or value.
const LONGEST: usize = 64;
const MOST_BYTES: usize = HEADER + MOST_RECORDS * 2 * (1 + LONGEST);

#[inline]
pub fn count(bytes: &[u8]) -> Result<usize, Fault> {
    match *bytes {
        [FORMAT, count, ..] if usize::from(count) <= MOST_RECORDS && bytes.len() <= MOST_BYTES => {
            Ok(count.into())
        }
        _ => Err(Fault::Corrupt),
    }
}

#[inline]
pub fn find<'a>(records: Records<'a>, member: &[u8]) -> Result<Option<Record<'a>>, Fault> {
    for record in records {
        let record = record?;
        // Members often share a length and a prefix, and the last byte saves a call to compare.
        if record.member.last() == member.last() && record.member == member {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

/// Whether a list may have `count` records, this among them.
pub fn admits(count: usize, member: &[u8], value: &[u8]) -> bool {
    count <= MOST_RECORDS && member.len().max(value.len()) <= LONGEST
}

/// Writes a record in place of `old`, or at the end, which makes `count` records.
pub fn put<S: Storage>(
    storage: &mut S,
    old: Option<Span>,
    count: usize,
    (member, value): (&[u8], &[u8]),
) -> Result<(), S::Error> {
    let (shape, size) = (storage.shape(), storage.read().len());
    let (start, end) = old.map_or((size, size), |old| (old.start, old.end));
    let new_end = start + shape.record_len(member.len(), value.len());
    let new_size = new_end + (size - end);
    if new_size > size {
        if new_size > storage.limit() {
            return Err(Fault::TooLarge.into());
        }
        storage.resize(new_size)?;
    }
    {
        let mut bytes = storage.edit();
        if end < size {
            bytes.copy(end..size, new_end);
        }
        shape.write(&mut bytes, start, member, value);
        bytes.write(1, &[count as u8]);
    }
    if new_size < size { storage.resize(new_size) } else { Ok(()) }
}

/// Records before `old` keep their places.
pub fn remove<S: Storage>(storage: &mut S, old: Span) -> Result<(), S::Error> {
    let size = storage.read().len();
    let count = count(storage.read())?.checked_sub(1).ok_or(Fault::Corrupt)?;
    {
        let mut bytes = storage.edit();
        bytes.copy(old.end..size, old.start);
        bytes.write(1, &[count as u8]);
    }
    storage.resize(size - old.len())
}
