//! A header as one word: matched against a key with no lock, and written in one store.

use super::{Attributes, EXTENDED, Encoding, HAS_TIMERS, Header, PLAIN, SHORT_NEVER, Timers};
use crate::hash::Name;
use crate::memory::{Extent, Window};
use crate::time::Moment;

/// A plain header as it is stored, for the paths on which every instruction counts. For a read, it
/// may also be the first word of an extended one that names only a namespace.
#[derive(Clone, Copy)]
pub(crate) struct PlainHeader(u64);

impl PlainHeader {
    /// No deadline that a plain header can hold is later, but for never.
    pub(crate) const LAST_DEADLINE: Moment = Moment(SHORT_NEVER - 1);

    /// `None` if the entry needs a longer header.
    #[inline(always)]
    pub(crate) fn new(key_len: usize, value_len: usize, deadline: Moment) -> Option<Self> {
        let header = Header::new(key_len, value_len, deadline);
        (header.len == PLAIN).then(|| Self(header.first_word()))
    }

    /// Whether the two have the same lengths, and `new` expires no sooner, and does expire unless
    /// this does not.
    #[inline(always)]
    pub(crate) fn can_become(self, new: Self) -> bool {
        // The deadline is the top of the word, so equal lengths leave it to decide the order.
        (self.0 ^ new.0) << 40 == 0
            && (self.0 == new.0 || self.0 < new.0 && new.0 >> 24 != SHORT_NEVER)
    }

    #[inline(always)]
    pub(crate) fn write(self, extent: &mut Extent, offset: usize) {
        extent.write_word(offset, self.0);
    }

    #[inline(always)]
    pub(crate) fn write_entry(self, extent: &mut Extent, offset: usize, key: &[u8], value: &[u8]) {
        extent.write_all(offset, self.0, key, value);
    }

    /// Of the entry at the start of `window`, if it is short, of kind 0, and has this key. All of
    /// such an entry lies in the window.
    #[inline(always)]
    pub(crate) fn of_entry(
        window: Window<'_>,
        Name { bytes: key, namespace }: Name<'_>,
    ) -> Option<Self> {
        const { assert!(EXTENDED + (1 << 8) + (1 << 14) <= Window::LEN) };
        let (word, plain) = (window.word(0), (key.len() as u64) << 2);
        let matches = key.len() < 1 << 8
            && match namespace {
                0 => word & 0x3ff == plain && window.has(PLAIN, key),
                _ => {
                    word & 0x3ff == plain | 0b01
                        && window.word(PLAIN) as u16 == namespace.into()
                        && window.has(EXTENDED, key)
                }
            };
        matches.then_some(Self(word))
    }

    /// As [`Self::of_entry`], for an entry that is compressed. Also returns its dictionary.
    pub(crate) fn of_compressed(window: Window<'_>, key: Name<'_>) -> Option<(Self, u8)> {
        let (word, attributes) = (window.word(0), Attributes(window.word(PLAIN) as u16));
        let matches = key.bytes.len() < 1 << 8
            && word & 0x3ff == (key.bytes.len() as u64) << 2 | 0b01
            && attributes.encoded(Encoding::Raw) == Attributes::new(key.namespace, 0)
            && window.has(EXTENDED, key.bytes);
        matches.then_some(Self(word)).zip(attributes.dictionary())
    }

    /// As [`Self::of_entry`], for an entry that has timers and is not compressed. Its header must
    /// be read with [`Self::unpack_timed`].
    pub(crate) fn of_timed(window: Window<'_>, key: Name<'_>) -> Option<Self> {
        const { assert!(EXTENDED + Timers::SIZE + (1 << 8) + (1 << 14) <= Window::LEN) };
        let word = window.word(0);
        let matches = key.bytes.len() < 1 << 8
            && word & 0x3ff == (key.bytes.len() as u64) << 2 | 0b01
            && window.word(PLAIN) as u16 == HAS_TIMERS | u16::from(key.namespace)
            && window.has(EXTENDED + Timers::SIZE, key.bytes);
        matches.then_some(Self(word))
    }

    pub(crate) fn unpack_timed(self, window: Window<'_>, namespace: u8) -> Header {
        let words = [EXTENDED, EXTENDED + 8].map(|at| window.word(at).to_le_bytes());
        let timers = words.as_flattened().first_chunk().copied();
        Header { len: EXTENDED + Timers::SIZE, timers, ..self.unpack(namespace) }
    }

    /// If this is false, the entry may still last forever.
    #[inline(always)]
    pub(crate) fn outlives(self, moment: Moment) -> bool {
        self.0 >> 24 > moment.0
    }

    /// Where the value starts in an entry that [`Self::of_entry`] accepts for this key. It is known
    /// before the entry has arrived.
    #[inline(always)]
    pub(crate) fn value_offset(key: Name<'_>) -> usize {
        key.bytes.len() + if key.namespace == 0 { PLAIN } else { EXTENDED }
    }

    /// The value's offset and length.
    #[inline(always)]
    pub(crate) fn value(self) -> (usize, usize) {
        let header = self.unpack(0);
        (header.value().start, header.value_len)
    }

    #[inline(always)]
    pub(crate) fn unpack(self, namespace: u8) -> Header {
        let len = PLAIN + (EXTENDED - PLAIN) * (self.0 & 1) as usize;
        Header { len, attributes: Attributes::new(namespace, 0), ..Header::plain(self.0) }
    }
}
