//! A read-only look at one entry.

use std::fmt;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use crate::shard::metadata::{Metadata, Usage};
use crate::shard::{Env, Found, Header, INDEX_BYTES, Shard};
use crate::time::Moment;

/// Where a view keeps its value once it has decompressed it.
pub(crate) type Original = OnceLock<Vec<u8>>;

/// A live entry, lent to a [closure](crate::Cache#closures).
#[derive(Clone, Copy)]
pub struct EntryView<'a> {
    env: &'a Env,
    header: Header,
    key: &'a [u8],
    /// The value, after its metadata if the cache keeps that.
    stored: &'a [u8],
    /// If the value is compressed.
    original: Option<&'a Original>,
    /// A moment at which the entry was live, if one is known.
    now: Option<Moment>,
}

impl<'a> EntryView<'a> {
    /// `original` must be empty, or hold this entry's value.
    #[inline(always)]
    pub(crate) fn new(
        env: &'a Env,
        shard: &'a Shard,
        found: Found,
        original: &'a Original,
    ) -> Self {
        let (bytes, header) = (shard.entry(found), found.header());
        Self::of_copy(env, &bytes[header.key()], &bytes[header.value()], header).with(original)
    }

    #[inline(always)]
    pub(crate) fn of_copy(env: &'a Env, key: &'a [u8], stored: &'a [u8], header: Header) -> Self {
        Self { env, header, key, stored, original: None, now: None }
    }

    /// For an entry that may be compressed. Its dictionary must stay while the view lasts, unless
    /// `original` already holds the value.
    #[inline(always)]
    pub(crate) fn with(self, original: &'a Original) -> Self {
        Self { original: self.header.attributes().dictionary().map(|_| original), ..self }
    }

    pub(crate) fn at(self, now: Option<Moment>) -> Self {
        Self { now, ..self }
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// The value. If it is stored compressed, the first call decompresses it.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        let stored = if self.env.keeps_usage { &self.stored[Usage::SIZE..] } else { self.stored };
        match self.original {
            Some(original) => Self::decompress(self.env, self.header, stored, original),
            None => stored,
        }
    }

    #[inline(never)]
    fn decompress(env: &Env, header: Header, stored: &[u8], to: &'a Original) -> &'a [u8] {
        to.get_or_init(|| {
            let parts = env.compressor().zip(header.attributes().dictionary());
            let (compressor, dictionary) = parts.expect("only a compressor compresses");
            compressor.decompress(dictionary, stored)
        })
    }

    /// The [kind](crate::Entry::set_with_kind) of the value.
    #[inline]
    pub fn kind(&self) -> u8 {
        self.header.attributes().kind()
    }

    pub(crate) fn namespace(&self) -> u8 {
        self.header.attributes().namespace()
    }

    /// How long the entry has left, or `None` if it lasts. Never zero.
    pub fn ttl(&self) -> Option<Duration> {
        Some(self.deadline()?.left_at(self.now.unwrap_or_else(|| self.env.time.now())))
    }

    /// When the entry expires by the calendar, or `None` if it lasts. A time given as
    /// [`Expiry::At`](crate::Expiry::At) comes back the same, to the millisecond.
    pub fn expires_at(&self) -> Option<SystemTime> {
        Some(self.env.calendar().wall(self.deadline()?))
    }

    /// `None` unless the cache keeps [metadata](crate::Builder::metadata).
    pub fn metadata(&self) -> Option<Metadata> {
        self.env.calendar_for_usage().map(|dates| Metadata::new(Usage::read(self.stored), dates))
    }

    /// About how many bytes the entry takes as it is stored, with its header and its share of
    /// the index.
    pub fn memory_usage(&self) -> usize {
        self.header.size() + INDEX_BYTES
    }

    pub(crate) fn header(&self) -> Header {
        self.header
    }

    pub(crate) fn deadline(&self) -> Option<Moment> {
        Some(self.header.deadline).filter(|&deadline| deadline != Moment::NEVER)
    }
}

impl fmt::Debug for EntryView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntryView")
            .field("key", &format_args!("\"{}\"", self.key().escape_ascii()))
            .field("len", &self.value().len())
            .field("ttl", &self.ttl())
            .finish()
    }
}
