//! A read-only look at one entry.

use std::fmt;
use std::time::{Duration, SystemTime};

use crate::shard::metadata::Metadata;
use crate::shard::{Env, Found, Shard};
use crate::time::Moment;

/// A live entry, lent under its shard's lock.
#[derive(Clone, Copy)]
pub struct EntryView<'a> {
    pub(crate) shard: &'a Shard,
    pub(crate) env: &'a Env,
    pub(crate) found: Found,
    /// A moment at which the entry was live, if one is known.
    pub(crate) now: Option<Moment>,
}

impl<'a> EntryView<'a> {
    pub(crate) fn new(env: &'a Env, shard: &'a Shard, found: Found) -> Self {
        Self { shard, env, found, now: None }
    }

    /// The key.
    pub fn key(&self) -> &'a [u8] {
        self.shard.key(self.found)
    }

    /// The value.
    pub fn value(&self) -> &'a [u8] {
        self.shard.value(self.found)
    }

    /// How long the entry has left, or `None` if it lasts. Never zero.
    pub fn ttl(&self) -> Option<Duration> {
        let deadline = self.deadline()?;
        let now = self.now.unwrap_or_else(|| self.env.time.now());
        Some(Duration::from_millis(deadline.0.saturating_sub(now.0).max(1)))
    }

    /// When the entry expires by the calendar, or `None` if it lasts. A time given as
    /// [`Expiry::At`](crate::Expiry::At) comes back the same, to the millisecond.
    pub fn expires_at(&self) -> Option<SystemTime> {
        Some(self.env.calendar().wall(self.deadline()?))
    }

    /// `None` unless the cache keeps [metadata](crate::Builder::metadata).
    pub fn metadata(&self) -> Option<Metadata> {
        Some(Metadata::new(self.shard.usage(self.found)?, self.env.calendar()))
    }

    /// About how many bytes the entry takes, with its header and its share of the index.
    pub fn memory_usage(&self) -> usize {
        self.found.footprint()
    }

    pub(crate) fn deadline(&self) -> Option<Moment> {
        Some(self.found.deadline()).filter(|&deadline| deadline != Moment::NEVER)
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
