//! The public handle.

mod atomic;
mod batch;
pub(crate) mod builder;
pub(crate) mod entry;
mod iter;
mod namespace;
mod transaction;
#[cfg(feature = "serde")]
pub(crate) mod typed;
mod undo;
mod value_mut;
pub(crate) mod view;
mod watch;
mod whole;

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use iter::{Iter, Keys};
pub use namespace::NamespaceStats;
pub use transaction::Transaction;
pub use value_mut::ValueMut;
pub use watch::Watch;

use crate::cache::builder::Builder;
use crate::engine::sweeper::Sweeper;
use crate::engine::{Access, Engine};
use crate::error::Error;
use crate::hash::{Key, Name};
use crate::miss_curve::Event;
use crate::removal::Cause;
use crate::stats::Stats;
use view::EntryView;

/// A concurrent cache from bytes to bytes. Clones are cheap, and all are the same cache.
///
/// ```
/// let cache = larder::Cache::builder().max_memory(64 << 20).build()?;
/// cache.set("greeting", "hello")?;
/// assert_eq!(cache.get("greeting"), Some(b"hello".to_vec()));
/// assert_eq!(cache.view("greeting", |bytes| bytes.len()), Some(5));
/// assert!(cache.remove("greeting"));
/// # Ok::<(), larder::Error>(())
/// ```
///
/// # Closures
/// A closure that is lent a value may run under the lock of that value's shard, so keep it short.
/// If it calls the same cache, that call panics. If it panics, the cache stays whole and usable.
///
/// A closure may call another cache, but all threads must nest two caches in the same order. If one
/// calls `b` from a closure of `a` while another calls `a` from a closure of `b`, they can deadlock,
/// as with any two locks.
///
/// # Forking
/// A child process may use and drop a cache that it inherits, if no other thread of the program was
/// inside a call to it at the `fork`. The sweeper does not count: a fork waits for it. The child has
/// no sweeper until it builds a cache, so call [`sweep`](Self::sweep) there if that matters.
#[derive(Clone)]
pub struct Cache {
    pub(crate) engine: Arc<Engine>,
    sweeper: Option<Arc<Sweeper>>,
    namespace: u8,
}

impl Cache {
    /// The longest key, in bytes.
    pub const MAX_KEY_LEN: usize = crate::shard::MAX_KEY_LEN;

    /// Starts with the default settings: no memory limit, and no expiry.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn from_parts(engine: Arc<Engine>, sweeper: Option<Sweeper>) -> Self {
        Self { engine, sweeper: sweeper.map(Arc::new), namespace: 0 }
    }

    #[inline(always)]
    fn name<'a>(&self, bytes: &'a [u8]) -> Name<'a> {
        Name { bytes, namespace: self.namespace }
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.engine.key(self.name(bytes))
    }

    /// Stores a value, with the default time to live if there is one. It is readable at once.
    ///
    /// # Errors
    /// [`Error::KeyTooLong`], [`Error::ValueTooLarge`] or [`Error::OutOfMemory`]. A full cache is
    /// no error: it evicts.
    #[inline]
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.set_bytes(key.as_ref(), value.as_ref(), self.engine.default_ttl)
    }

    /// Stores a value that expires after `ttl`, counted in whole milliseconds. Zero means at once.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    #[inline]
    pub fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        self.set_bytes(key.as_ref(), value.as_ref(), Some(ttl))
    }

    fn set_bytes(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<(), Error> {
        self.engine.set(self.key(key), value, ttl)
    }

    /// A copy of the value.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.get_bytes(key.as_ref())
    }

    fn get_bytes(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.engine.read(self.key(key), Access::Get)
    }

    /// Replaces the contents of `buffer` with the value, and says whether there was one. A miss
    /// leaves `buffer` empty. It allocates only if `buffer` is too small.
    #[inline(always)]
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut Vec<u8>) -> bool {
        self.engine.read_into(self.key(key.as_ref()), Access::Get, buffer)
    }

    /// Lends the value to `look`, with no copy. See [Closures](Self#closures).
    #[inline]
    pub fn view<R>(&self, key: impl AsRef<[u8]>, look: impl FnOnce(&[u8]) -> R) -> Option<R> {
        self.engine.lend_locked(self.name(key.as_ref()), Access::Get, |entry| {
            entry.map(|entry| look(entry.value()))
        })
    }

    /// Lends the entry to `look` in the faster way: a small one is copied with no lock, and a large
    /// one is lent in place. Unlike [`view`](Self::view), it lets threads that read the same small
    /// value run side by side. See [Closures](Self#closures).
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set("key", "value")?;
    /// assert_eq!(cache.read("key", |entry| (entry.value().len(), entry.ttl())), Some((5, None)));
    /// # Ok::<(), larder::Error>(())
    /// ```
    #[inline]
    pub fn read<R>(
        &self,
        key: impl AsRef<[u8]>,
        look: impl FnOnce(EntryView<'_>) -> R,
    ) -> Option<R> {
        self.engine.lend(self.key(key.as_ref()), Access::Get, |entry| entry.map(look))
    }

    /// Removes the entry, and says whether there was a live one.
    #[inline]
    pub fn remove(&self, key: impl AsRef<[u8]>) -> bool {
        self.remove_bytes(key.as_ref())
    }

    fn remove_bytes(&self, key: &[u8]) -> bool {
        let engine = &*self.engine;
        let key = self.key(key);
        let mut shard = engine.lock_for_write(key.hash);
        engine.sample(key, || Event::Remove);
        let now = shard.now(&engine.env);
        let found = shard.find(&engine.env, key, now);
        match found {
            Some(found) => shard.remove(found, Cause::Removed),
            None => shard.note_missed_removal(key.name()),
        }
        engine.finish_write(shard, 0, key);
        found.is_some()
    }

    /// The number of entries. Expired ones count until a read, a write or a sweep frees them.
    pub fn len(&self) -> usize {
        self.engine.len(self.namespace)
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes every entry and returns the memory to the system, one shard at a time. If other
    /// [namespaces](Self::namespace) have entries, it must pass over them all, in short steps.
    pub fn clear(&self) {
        self.engine.clear(Some(self.namespace));
    }

    /// Frees every expired entry and returns how many there were. Other calls go on meanwhile.
    ///
    /// The background sweeper does this, unless [`Builder::sweep_interval`] turned it off. In a cache
    /// that compresses, it also trains a dictionary if one is due, and compresses older entries.
    pub fn sweep(&self) -> usize {
        self.engine.finish_compressing();
        self.engine.sweep(|| true)
    }

    /// Counts of what the cache has done and holds.
    pub fn stats(&self) -> Stats {
        self.engine.stats(false)
    }

    /// Returns the statistics and starts their counts again from zero, losing none in between.
    pub fn reset_stats(&self) -> Stats {
        self.engine.stats(true)
    }

    /// A handle that does not keep the cache alive, for a removal listener to hold.
    pub fn downgrade(&self) -> WeakCache {
        WeakCache {
            engine: Arc::downgrade(&self.engine),
            sweeper: self.sweeper.as_ref().map(Arc::downgrade),
            namespace: self.namespace,
        }
    }

    /// The memory limit in bytes, if there is one.
    pub fn max_memory(&self) -> Option<usize> {
        self.engine.max_memory()
    }

    /// Changes the memory limit, or with `None` lifts it. Growing loses nothing. Shrinking evicts
    /// in small steps while other calls go on, and returns once the memory is back with the system.
    ///
    /// The number of shards does not change, so in a cache that starts tiny, many writers share few
    /// locks. If it may grow far, build it with the large limit and then lower that.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set_max_memory(64 << 20)?;
    /// assert_eq!(cache.max_value_len(), 16 << 20);
    /// cache.set_max_memory(None)?;
    /// # Ok::<(), larder::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidSetting`] below 1 MiB, or 16 KiB for each shard.
    pub fn set_max_memory(&self, bytes: impl Into<Option<usize>>) -> Result<(), Error> {
        self.engine.set_limit(bytes.into().unwrap_or(usize::MAX))
    }

    /// The longest value, in bytes: a quarter of the memory limit, and at most 512 MiB.
    pub fn max_value_len(&self) -> usize {
        self.engine.max_value_len()
    }

    /// The number of shards. See [`Builder::shards`].
    pub fn shard_count(&self) -> usize {
        self.engine.env.shards
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("shards", &self.shard_count()).finish_non_exhaustive()
    }
}

/// A handle that does not keep the cache alive. A listener that held a [`Cache`] would never let
/// it be dropped.
///
/// ```
/// use std::sync::{Arc, OnceLock};
/// use larder::{Cache, Cause, WeakCache};
///
/// let handle = Arc::new(OnceLock::<WeakCache>::new());
/// let inside = Arc::clone(&handle);
/// let cache = Cache::builder()
///     .on_removal_for([Cause::Removed], move |gone| {
///         if let Some(cache) = inside.get().and_then(WeakCache::upgrade) {
///             cache.remove([b"thumbnail:", gone.key].concat());
///         }
///     })
///     .build()?;
/// handle.get_or_init(|| cache.downgrade());
/// cache.set_many(&[("cat", "large"), ("thumbnail:cat", "small")])?;
/// cache.remove("cat");
/// assert!(cache.is_empty());
/// # Ok::<(), larder::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct WeakCache {
    engine: Weak<Engine>,
    sweeper: Option<Weak<Sweeper>>,
    namespace: u8,
}

impl WeakCache {
    /// The cache, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<Cache> {
        let sweeper = match &self.sweeper {
            Some(sweeper) => Some(sweeper.upgrade()?),
            None => None,
        };
        Some(Cache { engine: self.engine.upgrade()?, sweeper, namespace: self.namespace })
    }
}
