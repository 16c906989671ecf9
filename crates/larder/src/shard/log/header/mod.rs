//! How entries, and the gaps between them, are laid out in a segment.
//!
//! An entry is a header, the key and the value, at any alignment. Words are little-endian, and the
//! lowest bits say what follows.
//!
//! ```text
//! plain      63 deadline 24 | 23 value length 10 | 9 key length 2 | 00
//! extended   as plain, but ending in 01, and then 16 bits of attributes
//! long       63 value length 34 | 33 key length 18 | 17 attributes 2 | 10, then a 64-bit deadline
//! gap        7 length 3 | 011      or      63 length 3 | 111
//! ```
//!
//! An extended or long header whose attributes say so ends with [`Timers`].

mod attributes;
mod plain;

use std::ops::Range;

use attributes::HAS_TIMERS;
pub(crate) use attributes::{Attributes, DICTIONARIES, Encoding, MAX_KIND};
pub(crate) use plain::PlainHeader;

use super::timers::{Packed, Timers};
use crate::hash::Name;
use crate::memory::Extent;
use crate::time::Moment;

pub(crate) const MAX_KEY_LEN: usize = u16::MAX as usize;
pub(crate) const MAX_VALUE_LEN: usize = 512 << 20;

/// The lengths of the three forms of header.
const PLAIN: usize = 8;
const EXTENDED: usize = 10;
const LONG: usize = 16;
/// In 40 bits, a deadline of all ones means never. The others span 34 years.
const SHORT_NEVER: u64 = (1 << 40) - 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    len: usize,
    attributes: Attributes,
    timers: Option<Packed>,
    key_len: usize,
    value_len: usize,
    pub deadline: Moment,
}

impl Header {
    #[inline(always)]
    pub(crate) fn new(key_len: usize, value_len: usize, deadline: Moment) -> Self {
        Self::with(Attributes::default(), key_len, value_len, deadline)
    }

    #[inline(always)]
    pub(crate) fn with(
        attributes: Attributes,
        key_len: usize,
        value_len: usize,
        deadline: Moment,
    ) -> Self {
        let is_near = deadline.0 < SHORT_NEVER || deadline == Moment::NEVER;
        let len = match key_len < 1 << 8 && value_len < 1 << 14 && is_near {
            true if attributes == Attributes::default() => PLAIN,
            true => EXTENDED,
            false => LONG,
        };
        Self { len, attributes, timers: None, key_len, value_len, deadline }
    }

    /// `None` changes nothing.
    #[inline(always)]
    pub(crate) fn with_timers(self, timers: Option<Timers>) -> Self {
        let Some(timers) = timers else { return self };
        Self { len: self.form().max(EXTENDED) + Timers::SIZE, timers: Some(timers.pack()), ..self }
    }

    #[inline(always)]
    pub(crate) fn timers(self) -> Option<Timers> {
        self.timers.map(Timers::unpack)
    }

    #[inline(always)]
    pub(crate) fn is_absence(self) -> bool {
        self.timers().is_some_and(|timers| timers.is_absence)
    }

    /// The end of the entry's time to live. Only under idle expiry is the deadline earlier.
    pub(crate) fn limit(self) -> Moment {
        self.timers().map_or(self.deadline, |timers| timers.limit.max(self.deadline))
    }

    /// The length without timers.
    #[inline(always)]
    fn form(self) -> usize {
        self.len - self.timers.map_or(0, |_| Timers::SIZE)
    }

    /// Completes a header that has been read as far as its attributes.
    #[inline(always)]
    fn read_timers(self, bytes: &[u8]) -> Self {
        if self.attributes.0 & HAS_TIMERS == 0 {
            return self;
        }
        let timers = Some(*bytes[self.len..].first_chunk().expect("a header is whole"));
        let attributes = Attributes(self.attributes.0 & !HAS_TIMERS);
        Self { len: self.len + Timers::SIZE, attributes, timers, ..self }
    }

    /// For a header that is not plain, whose length this leaves right.
    pub(crate) fn encoded(self, encoding: Encoding) -> Self {
        Self { attributes: self.attributes.encoded(encoding), ..self }
    }

    /// For the same key, and never narrower, so that the key need not move.
    pub(crate) fn changed(self, value_len: usize, deadline: Moment) -> Self {
        let header = Self::with(self.attributes, self.key_len, value_len, deadline);
        let len = header.len.max(self.form()) + (self.len - self.form());
        Self { len, timers: self.timers, ..header }
    }

    /// Reads the header of the entry that `bytes` starts with.
    #[inline(always)]
    pub(crate) fn read(bytes: &[u8]) -> Self {
        let first = word(bytes);
        match first & 0b11 {
            0b00 => Self::plain(first),
            0b01 => {
                let attributes = Attributes(u16::from_le_bytes([bytes[8], bytes[9]]));
                Self { len: EXTENDED, attributes, ..Self::plain(first) }.read_timers(bytes)
            }
            _ => Self {
                len: LONG,
                attributes: Attributes((first >> 2) as u16),
                timers: None,
                key_len: usize::from((first >> 18) as u16),
                value_len: (first >> 34) as usize,
                deadline: Moment(word(&bytes[8..])),
            }
            .read_timers(bytes),
        }
    }

    #[inline(always)]
    fn plain(word: u64) -> Self {
        Self {
            len: PLAIN,
            attributes: Attributes::default(),
            timers: None,
            key_len: usize::from((word >> 2) as u8),
            value_len: (word >> 10) as usize & 0x3fff,
            deadline: if word >> 24 == SHORT_NEVER { Moment::NEVER } else { Moment(word >> 24) },
        }
    }

    /// As a plain header has it.
    #[inline(always)]
    fn first_word(self) -> u64 {
        self.deadline.0 << 24 | (self.value_len as u64) << 10 | (self.key_len as u64) << 2
    }

    #[inline(always)]
    pub(crate) fn write(self, extent: &mut Extent, offset: usize) {
        let mut attributes = self.attributes.0;
        if let Some(timers) = self.timers {
            attributes |= HAS_TIMERS;
            extent.write(offset + self.form(), &timers);
        }
        match self.form() {
            PLAIN => extent.write_word(offset, self.first_word()),
            EXTENDED => {
                extent.write_word(offset, self.first_word() | 0b01);
                extent.write(offset + 8, &attributes.to_le_bytes());
            }
            _ => {
                let lens = (self.value_len as u64) << 34 | (self.key_len as u64) << 18;
                extent.write_word(offset, lens | u64::from(attributes) << 2 | 0b10);
                extent.write_word(offset + 8, self.deadline.0);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn attributes(self) -> Attributes {
        self.attributes
    }

    /// Of the entry that `bytes` starts with.
    #[inline(always)]
    pub(crate) fn name(self, bytes: &[u8]) -> Name<'_> {
        Name { bytes: &bytes[self.key()], namespace: self.attributes.namespace() }
    }

    #[inline(always)]
    pub(crate) fn key(self) -> Range<usize> {
        self.len..self.len + self.key_len
    }

    #[inline(always)]
    pub(crate) fn value(self) -> Range<usize> {
        self.key().end..self.size()
    }

    /// Of the whole entry.
    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        self.key().end + self.value_len
    }
}

#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(*bytes.first_chunk().expect("a header is whole"))
}

/// Marks these bytes as a gap.
#[inline(always)]
pub(super) fn write_gap(extent: &mut Extent, gap: Range<usize>) {
    match gap.len() {
        0 => {}
        len @ 1..8 => extent.write(gap.start, &[(len as u8) << 3 | 0b011]),
        len => extent.write_word(gap.start, (len as u64) << 3 | 0b111),
    }
}

/// The length of the gap that `bytes` starts with, if it starts with one.
#[inline(always)]
pub(super) fn read_gap(bytes: &[u8]) -> Option<usize> {
    match bytes.first()? & 0b111 {
        0b011 => Some(usize::from(bytes[0] >> 3)),
        0b111 => Some((word(bytes) >> 3) as usize),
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
    use super::{
        Attributes, HAS_TIMERS, Header, MAX_KEY_LEN, MAX_VALUE_LEN, PlainHeader, SHORT_NEVER,
        Timers, read_gap, same_key, write_gap,
    };
    use crate::memory::{Claim, Extent, Pool, Request};
    use crate::time::Moment;

    fn extent(pool: &std::sync::Arc<Pool>) -> Extent {
        let request = Request { sizes: 70_000..=70_000, claim: Claim::Ordinary, replaces: None };
        pool.take(request).unwrap()
    }

    #[test]
    fn headers_read_back_on_both_sides_of_every_width() {
        let mut bytes = extent(&Pool::new(1 << 20));
        for key_len in [0, 255, 256, MAX_KEY_LEN] {
            for value_len in [0, 16_383, 16_384, MAX_VALUE_LEN + 16] {
                for deadline in [0, SHORT_NEVER - 1, SHORT_NEVER, u64::MAX - 1, u64::MAX] {
                    for attributes in [0, 1, !HAS_TIMERS].map(Attributes) {
                        let header = Header::with(attributes, key_len, value_len, Moment(deadline));
                        header.write(&mut bytes, 3);
                        assert_eq!(Header::read(&bytes[3..]), header);
                        assert_eq!(read_gap(&bytes[3..]), None);
                        let lens = (header.key().len(), header.value().len());
                        assert_eq!(lens, (key_len, value_len));
                        let timed = header.with_timers(Some(Timers::default()));
                        timed.write(&mut bytes, 3);
                        assert_eq!(Header::read(&bytes[3..]), timed);
                        assert_eq!(timed.changed(value_len, Moment(deadline)), timed);
                    }
                }
            }
        }
    }

    #[test]
    fn attributes_cost_two_bytes_and_last_through_changes() {
        let [plain, extended] = [0, 5].map(|bits| Header::with(Attributes(bits), 1, 1, Moment(9)));
        assert_eq!((plain.size(), extended.size()), (10, 12));
        assert_eq!(extended.changed(1 << 20, Moment::NEVER).attributes, Attributes(5));
    }

    #[test]
    fn a_gap_can_be_any_length() {
        let mut bytes = extent(&Pool::new(1 << 20));
        for len in [1, 2, 7, 8, 9, 70_000] {
            write_gap(&mut bytes, 0..len);
            assert_eq!(read_gap(&bytes[..len]), Some(len));
        }
    }

    #[test]
    fn keys_that_differ_in_any_one_byte_are_told_apart() {
        let pool = Pool::new(1 << 20);
        let mut bytes = extent(&pool);
        let window = pool.regions().window(bytes.address()).unwrap();
        for len in 0..70 {
            let (key, header) = (vec![7; len], Header::new(len, 1, Moment(5)));
            header.write(&mut bytes, 0);
            bytes.write(8, &[7; 80]);
            let matches = |other: &[u8]| {
                let is_same = same_key(&key, other);
                let plain =
                    PlainHeader::of_entry(window, crate::hash::Name { bytes: other, namespace: 0 })
                        .map(|plain| plain.unpack(0));
                assert_eq!(plain, is_same.then_some(header));
                is_same
            };
            assert!(matches(&key) && !matches(&vec![7; len + 1]) && !matches(&vec![7; len + 256]));
            for at in 0..len {
                let mut other = key.clone();
                other[at] = 8;
                assert!(!matches(&other));
            }
        }
    }
}
