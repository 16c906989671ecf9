//! How long loaded values live, and when they are refreshed.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::leader::Write;
use super::{Answer, Refresh};
use crate::hash::{Hash, spread};
use crate::shard::Timers;
use crate::time::Moment;
use crate::{Cache, Error, Expiry};

/// The settings of a [`Loader`](super::Loader). All are optional, and are checked when the loader
/// is made.
#[derive(Clone)]
#[must_use]
pub struct LoadPolicy {
    expiry: Expiry,
    absence_ttl: Option<Duration>,
    refresh: Option<(Duration, Spawner)>,
    jitter: f64,
    first_backoff: Duration,
    longest_backoff: Duration,
}

type Spawner = Arc<dyn Fn(Refresh) + Send + Sync>;

impl Default for LoadPolicy {
    fn default() -> Self {
        Self {
            expiry: Expiry::Default,
            absence_ttl: None,
            refresh: None,
            jitter: 0.0,
            first_backoff: Duration::from_secs(1),
            longest_backoff: Duration::from_secs(60),
        }
    }
}

impl LoadPolicy {
    /// Values get the cache's default time to live, absences are not cached, and nothing is
    /// refreshed.
    pub fn new() -> Self {
        Self::default()
    }

    /// When a value expires, unless its [`Answer`] says otherwise. While the source is failing,
    /// this is how old a value can get.
    pub fn expiry(mut self, expiry: impl Into<Expiry>) -> Self {
        self.expiry = expiry.into();
        self
    }

    /// How long to remember that there is no such thing, unless the [`Answer`] says otherwise. At
    /// least a millisecond. Without it, the source is asked each time.
    ///
    /// A cached absence is an entry that only loaders see. It counts in [`Cache::len`] and against
    /// the memory limit, and is evicted like any other. Reading it counts as a miss. Any write or
    /// removal of the key ends it.
    pub fn absence_ttl(mut self, ttl: impl Into<Option<Duration>>) -> Self {
        self.absence_ttl = ttl.into();
        self
    }

    /// Once a value is this old, a hit returns it at once and gives `spawn` a job that loads it
    /// again. `spawn` may be `tokio::spawn`, or `|job| std::thread::spawn(|| job.run())`.
    ///
    /// The age must be at least a millisecond, and less than the time to live. That of a value
    /// which came from a plain write or a snapshot counts from a loader's first hit.
    ///
    /// Each such entry takes up to 14 more bytes. The cache's own calls read it under its shard's
    /// lock. A loader needs no lock, unless the cache has idle expiry or metadata, the key has over
    /// 255 bytes, or the value is compressed or has 16 KiB or more.
    pub fn refresh_after<R>(
        mut self,
        age: Duration,
        spawn: impl Fn(Refresh) -> R + Send + Sync + 'static,
    ) -> Self {
        self.refresh = Some((age, Arc::new(move |job| drop(spawn(job)))));
        self
    }

    /// Shortens each entry's time to live and refresh age by a random share, up to this one, so
    /// that entries that were loaded together do not fall due together. From 0 to less than 1. A
    /// calendar time stays as it is.
    pub fn jitter(mut self, share: f64) -> Self {
        self.jitter = share;
        self
    }

    /// After a failed refresh, the key's next one waits for `first`. The wait doubles with each
    /// further failure, up to `longest`. By default they are a second and a minute.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        (self.first_backoff, self.longest_backoff) = (first, longest);
        self
    }

    pub(super) fn check(&self, cache: &Cache) -> Result<(), Error> {
        let too_short = |time: Duration| time.as_millis() == 0;
        let (age, ttl) = (self.refresh_age(), ttl_of(self.expiry, cache));
        let (setting, requirement) = if self.absence_ttl.is_some_and(too_short) {
            ("absence_ttl", "at least 1 ms; leave it out to cache no absences")
        } else if age.is_some_and(|age| too_short(age) || ttl.is_some_and(|ttl| age >= ttl)) {
            ("refresh_after", "at least 1 ms, and less than the time to live")
        } else if !(0.0..1.0).contains(&self.jitter) {
            ("jitter", "from 0 to less than 1")
        } else if too_short(self.first_backoff) || self.longest_backoff < self.first_backoff {
            ("backoff", "at least 1 ms at first, and no less at its longest")
        } else {
            return Ok(());
        };
        Err(Error::InvalidSetting { setting, requirement })
    }

    pub(super) fn refresh_age(&self) -> Option<Duration> {
        self.refresh.as_ref().map(|&(age, _)| age)
    }

    pub(super) fn spawn(&self, job: Refresh) {
        if let Some((_, spawn)) = &self.refresh {
            spawn(job);
        }
    }

    /// What to store for an answer, if anything. `hash` is the key's.
    pub(super) fn write_for<'a>(
        &self,
        answer: &'a Answer<Vec<u8>>,
        cache: &Cache,
        hash: Hash,
    ) -> Option<Write<'a>> {
        let now = cache.engine.env.time.now();
        let (expiry, timers) = match answer.value {
            Some(_) => {
                let refresh = self.refresh_time(hash, now);
                let timers = refresh.map(|refresh| Timers { refresh, ..Timers::default() });
                (answer.expiry.unwrap_or(self.expiry), timers)
            }
            None => {
                let timers = Timers { is_absence: true, ..Timers::default() };
                (answer.expiry.or(self.absence_ttl.map(Expiry::After))?, Some(timers))
            }
        };
        let expiry =
            ttl_of(expiry, cache).map_or(expiry, |ttl| self.shorten(ttl, hash, now).into());
        Some(Write { value: answer.value.as_deref().unwrap_or_default(), expiry, timers })
    }

    /// When a value that is new at `now` is due, if values are refreshed.
    pub(super) fn refresh_time(&self, hash: Hash, now: Moment) -> Option<Moment> {
        Some(now.after(self.shorten(self.refresh_age()?, hash, now)))
    }

    /// The wait after this many refreshes have failed.
    pub(super) fn backoff_after(&self, failures: u8) -> Duration {
        let factor = 2_u32.saturating_pow(failures.saturating_sub(1).into());
        self.first_backoff.saturating_mul(factor).min(self.longest_backoff)
    }

    /// The share depends only on the key and the time. So an entry's refresh stays ahead of its
    /// expiry, and a cache with a fixed hasher and a manual clock repeats itself.
    fn shorten(&self, time: Duration, hash: Hash, now: Moment) -> Duration {
        let random = (spread(hash.0 ^ now.0) >> 32) as f64 / (1_u64 << 32) as f64;
        time.saturating_sub(time.mul_f64(self.jitter * random))
    }
}

fn ttl_of(expiry: Expiry, cache: &Cache) -> Option<Duration> {
    match expiry {
        Expiry::After(ttl) => Some(ttl),
        Expiry::Default => cache.engine.default_ttl,
        Expiry::Never | Expiry::At(_) | Expiry::Keep => None,
    }
}

impl fmt::Debug for LoadPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadPolicy")
            .field("expiry", &self.expiry)
            .field("absence_ttl", &self.absence_ttl)
            .field("refresh_after", &self.refresh_age())
            .field("jitter", &self.jitter)
            .field("backoff", &(self.first_backoff..=self.longest_backoff))
            .finish_non_exhaustive()
    }
}
