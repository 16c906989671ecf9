use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::Cache;
use crate::compression::{Compressor, LEAST_LIMIT};
use crate::engine::sweeper::Sweeper;
use crate::engine::{Engine, MIN_MEMORY};
use crate::error::Error;
use crate::hash::{KeyHasher, MAX_SHARDS};
use crate::memory::Pool;
use crate::removal::{Cause, Causes, Listener, Removal};
use crate::shard::{Env, Eviction};
use crate::time::Offset;
use crate::time::{Clock, Time};

/// With less than this, a shard's half-filled segments would take too much of its share.
const LEAST_BUILT_SHARE: usize = 256 << 10;

/// The settings of a [`Cache`]. All are optional.
///
/// ```
/// use std::time::Duration;
///
/// let cache = larder::Cache::builder()
///     .max_memory(64 << 20)
///     .default_ttl(Duration::from_secs(600))
///     .build()?;
/// assert_eq!(cache.max_value_len(), 16 << 20);
/// # Ok::<(), larder::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    max_memory: Option<usize>,
    default_ttl: Option<Duration>,
    time_to_idle: Option<Duration>,
    shards: Option<usize>,
    eviction: Eviction,
    sweep_interval: Option<Duration>,
    hasher: Option<KeyHasher>,
    clock: Option<Arc<dyn Clock>>,
    listener: Option<Listener>,
    metadata: bool,
    compression: bool,
    miss_curve: bool,
    expected_entries: usize,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            max_memory: None,
            default_ttl: None,
            time_to_idle: None,
            shards: None,
            eviction: Eviction::default(),
            sweep_interval: Some(Duration::from_secs(1)),
            hasher: None,
            clock: None,
            listener: None,
            metadata: false,
            compression: false,
            miss_curve: false,
            expected_entries: 0,
        }
    }
}

impl Builder {
    /// The most memory to use, in bytes, for entries, index and all bookkeeping. At least 1 MiB.
    ///
    /// Memory is taken only as it is needed. With no limit, the cache grows and never evicts.
    pub fn max_memory(mut self, bytes: impl Into<Option<usize>>) -> Self {
        self.max_memory = bytes.into();
        self
    }

    /// How long entries live when a write does not say. At least a millisecond.
    ///
    /// Without it, they last until they are evicted or removed.
    pub fn default_ttl(mut self, ttl: impl Into<Option<Duration>>) -> Self {
        self.default_ttl = ttl.into();
        self
    }

    /// Makes every entry expire once it has not been used for this long, or at the end of its time
    /// to live if that is sooner. At least a millisecond.
    ///
    /// Reads, writes and touches are uses. Iteration and calls such as [`Cache::peek`] and
    /// [`Cache::contains`] are not. [`Cache::ttl`] gives the time left if there is no further use,
    /// and a snapshot saves that as the time to live.
    ///
    /// Each entry takes up to 14 more bytes, and each hit takes its shard's lock.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let (clock, minute) = (larder::ManualClock::new(), Duration::from_secs(60));
    /// let cache = larder::Cache::builder().time_to_idle(2 * minute).clock(clock.clone()).build()?;
    /// cache.set_many(&[("used", "1"), ("idle", "2")])?;
    /// clock.advance(minute);
    /// cache.get("used");
    /// clock.advance(minute);
    /// assert!(cache.contains("used") && !cache.contains("idle"));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn time_to_idle(mut self, idle: impl Into<Option<Duration>>) -> Self {
        self.time_to_idle = idle.into();
        self
    }

    /// How many separately locked parts the cache has, from 1 to 16,384.
    ///
    /// The default grows with the memory limit and the number of cores. A limit allows one shard
    /// for each 256 KiB, and a higher count is lowered to that. Most reads take no lock, so it is
    /// writers who gain from more.
    pub fn shards(mut self, count: usize) -> Self {
        self.shards = Some(count);
        self
    }

    /// Which entries to give up when the cache is full.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.eviction = eviction;
        self
    }

    /// How often a background thread frees expired entries. One second by default.
    ///
    /// One thread serves all the caches of a process. It also readies memory ahead of a growing
    /// cache, which spares writers a pause.
    ///
    /// `None` leaves this cache out; call [`Cache::sweep`] when it suits you. Either way an expired
    /// entry is never returned, and writes reuse its space.
    pub fn sweep_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.sweep_interval = interval.into();
        self
    }

    /// Replaces the default hasher, which is fast and randomly seeded.
    ///
    /// The hasher gets each key in one call of `write`, and must always give the same hash for it.
    /// A poor hasher makes the cache slow, but never wrong.
    pub fn hasher(mut self, hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        self.hasher = Some(KeyHasher::custom(hasher));
        self
    }

    /// Replaces the system's clock, for instance with a [`ManualClock`](crate::ManualClock).
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }

    /// Builds the index for this many entries at once, so that filling need not grow it.
    ///
    /// It is only a hint. It is scaled down to 3% of the memory limit, and to 100 million.
    pub fn expected_entries(mut self, count: usize) -> Self {
        self.expected_entries = count;
        self
    }

    /// Keeps [`Metadata`](crate::Metadata) for each entry, at 16 bytes each and a slower read.
    ///
    /// ```
    /// let cache = larder::Cache::builder().metadata(true).build()?;
    /// cache.set("key", "value")?;
    /// cache.get("key");
    /// let metadata = cache.inspect("key", |entry| entry.metadata()).flatten();
    /// assert_eq!(metadata.map(|metadata| metadata.reads), Some(1));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn metadata(mut self, keep: bool) -> Self {
        self.metadata = keep;
        self
    }

    /// Compresses values with a dictionary that the cache learns from them. Records that look alike
    /// then take a half to a fifth of the memory, and a read or write about a microsecond more.
    /// Every call still sees the original bytes, so a call that lends a value decompresses a copy.
    ///
    /// It needs a limit of 8 MiB, and is for values of 32 bytes to 1 MiB. It learns on the
    /// [sweeper's](Self::sweep_interval) thread, or without that in [`Cache::sweep`].
    ///
    /// **Sizes and timings can show what values have in common.** Leave it off where one party's
    /// secrets share a cache with values that another can choose.
    ///
    /// ```
    /// let cache = larder::Cache::builder().max_memory(64 << 20).compression(true).build()?;
    /// let record = |id| format!(r#"{{"id":{id},"status":"active","role":"customer"}}"#);
    /// for id in 0..2000 {
    ///     cache.set(format!("user:{id}"), record(id))?;
    /// }
    /// cache.sweep(); // Only so as not to wait for the sweeper.
    /// let saved = cache.stats().compression;
    /// assert!(saved.stored_bytes < saved.original_bytes / 2);
    /// assert_eq!(cache.get("user:7"), Some(record(7).into_bytes()));
    /// # Ok::<(), larder::Error>(())
    /// ```
    #[cfg(feature = "compression")]
    pub fn compression(mut self, compress: bool) -> Self {
        self.compression = compress;
        self
    }

    /// Estimates the [miss curve](Cache::miss_curve) from a sample of keys. That takes a fortieth of
    /// the memory limit, up to 700 KiB. A sampled call takes a lock that all share. That is under one
    /// call in a hundred, but more if the cache holds under half a million entries when it is full.
    pub fn miss_curve(mut self, estimate: bool) -> Self {
        self.miss_curve = estimate;
        self
    }

    /// Calls `listener` exactly once for each entry that leaves, except when the cache is dropped.
    ///
    /// It runs on the thread that caused the departure or came upon it, before that call returns
    /// and outside all locks. So it may call the cache, through a [`WeakCache`](crate::WeakCache).
    /// Events from different threads may arrive in any order. Until the listener has run, a copy
    /// of the entry is held outside the memory limit. A panic in it is caught and logged.
    ///
    /// If the call was made from another cache's [closure](Cache#closures), the listener runs when
    /// that has ended. A listener that blocks on the sweeper's thread delays the sweeps of all
    /// caches. Dropping the cache waits for it there, for a second at most.
    ///
    /// ```
    /// use larder::{Cache, Cause};
    ///
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// let cache = Cache::builder()
    ///     .on_removal(move |gone| _ = sender.send((gone.value.to_vec(), gone.cause)))
    ///     .build()?;
    /// cache.set("key", "old")?;
    /// cache.set("key", "new")?;
    /// assert_eq!(receiver.try_recv(), Ok((b"old".to_vec(), Cause::Replaced)));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn on_removal(mut self, listener: impl Fn(Removal<'_>) + Send + Sync + 'static) -> Self {
        self.listener = Some(Listener::new(Causes::ALL, listener));
        self
    }

    /// As [`on_removal`](Self::on_removal), for some causes only. Other departures are not copied.
    /// A cache has one listener: the last one given.
    pub fn on_removal_for(
        mut self,
        causes: impl IntoIterator<Item = Cause>,
        listener: impl Fn(Removal<'_>) + Send + Sync + 'static,
    ) -> Self {
        self.listener = Some(Listener::new(Causes::of(causes), listener));
        self
    }

    /// Makes the cache.
    ///
    /// # Errors
    /// [`Error::InvalidSetting`], [`Error::NoThread`] or [`Error::OutOfMemory`].
    pub fn build(self) -> Result<Cache, Error> {
        self.build_with(Pool::new)
    }

    /// `new_pool` gets the limit.
    pub(crate) fn build_with(
        self,
        new_pool: impl FnOnce(usize) -> Arc<Pool>,
    ) -> Result<Cache, Error> {
        self.check()?;
        let limit = self.max_memory.unwrap_or(usize::MAX);
        let shards = self.shards.unwrap_or_else(|| default_shards(self.max_memory));
        let pool = new_pool(limit);
        let compressor = self.compression.then(|| Compressor::new(&pool));
        if self.compression && limit < LEAST_LIMIT {
            log::warn!("nothing is compressed while the memory limit is under 8 MiB");
        }
        let env = Env {
            pool,
            hasher: self.hasher.unwrap_or_else(KeyHasher::random),
            time: self.clock.map_or(Time::System, Time::custom),
            eviction: self.eviction,
            shards: shards.min(limit / LEAST_BUILT_SHARE),
            offset: Offset::default(),
            listener: self
                .listener
                .map(|given| Listener { compressor: compressor.clone(), ..given }),
            keeps_usage: self.metadata,
            time_to_idle: self.time_to_idle,
            compressor,
        };
        log::debug!("new cache: {} shards, limit {:?}", env.shards, self.max_memory);
        let engine = Arc::new(Engine::new(env, self.default_ttl, self.miss_curve));
        engine.resize_sample(limit);
        engine.presize(self.expected_entries.min(limit / 400).min(100_000_000))?;
        engine.begin_sampling();
        let start = |interval| Sweeper::start(&engine, interval);
        let sweeper = self.sweep_interval.map(start).transpose()?;
        Ok(Cache::from_parts(engine, sweeper))
    }

    fn check(&self) -> Result<(), Error> {
        let too_short = |time: Option<Duration>| time.is_some_and(|time| time.as_millis() == 0);
        let (setting, requirement) = if self.max_memory.is_some_and(|bytes| bytes < MIN_MEMORY) {
            ("max_memory", "at least 1 MiB")
        } else if self.shards.is_some_and(|count| count == 0 || count > MAX_SHARDS) {
            ("shards", "from 1 to 16384")
        } else if too_short(self.default_ttl) {
            ("default_ttl", "at least 1 ms; leave it out for entries that last")
        } else if too_short(self.time_to_idle) {
            ("time_to_idle", "at least 1 ms; leave it out for no idle expiry")
        } else if too_short(self.sweep_interval) {
            ("sweep_interval", "at least 1 ms, or None for no sweeper")
        } else {
            return Ok(());
        };
        Err(Error::InvalidSetting { setting, requirement })
    }
}

/// More shards mean fewer waits for a lock, but more open segments, and more state to keep in the
/// processor's cache. The square root balances the two.
fn default_shards(max_memory: Option<usize>) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let for_cores = (4 * cores).min(1024);
    let Some(mebibytes) = max_memory.map(|bytes| bytes >> 20) else { return for_cores.max(64) };
    (2 * mebibytes.isqrt()).max(for_cores).min(mebibytes).min(1024)
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("max_memory", &self.max_memory)
            .field("default_ttl", &self.default_ttl)
            .field("time_to_idle", &self.time_to_idle)
            .field("shards", &self.shards)
            .field("eviction", &self.eviction)
            .field("sweep_interval", &self.sweep_interval)
            .finish_non_exhaustive()
    }
}
