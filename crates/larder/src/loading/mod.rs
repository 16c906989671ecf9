//! Get, or load once.

pub(crate) mod flight;

use std::sync::Arc;
use std::thread::{self, ThreadId};

use crate::hash::Key;
use crate::loading::flight::{Flight, Outcome};
use crate::time::Expiry;
use crate::{Cache, Cause, EntryView};

/// The caller who loads. However it ends, the others are let go.
struct Leader<'a> {
    cache: &'a Cache,
    key: Key<'a>,
    flight: Arc<Flight>,
    outcome: Outcome,
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let engine = &*self.cache.engine;
        let at = engine.shard_of(self.key.hash);
        engine.lock(at).end_load(self.key.name(), &self.flight);
        self.flight.land(self.outcome.take());
    }
}

/// # Loading
impl Cache {
    /// The value, loaded and stored if there is none. Of the threads and tasks that ask for a key
    /// at once, one loads and the others wait for its value. No lock is held during a load.
    ///
    /// - If the loader fails, panics or is cancelled, only its caller sees that. One of those who
    ///   waited then runs its own loader.
    /// - If the key is written, removed or cleared during the load, the loaded value goes to those
    ///   who were already waiting, and is not stored.
    /// - A value that the cache refuses, say for its size, is returned and not stored, with a
    ///   warning in the log.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = larder::Cache::builder().build()?;
    /// let ttl = Duration::from_secs(60);
    /// let page = cache.get_or_load("/about", ttl, || std::io::Result::Ok("<h1>About</h1>"))?;
    /// assert_eq!(cache.get("/about"), Some(page));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The loader's.
    ///
    /// # Panics
    /// If the loader asks to load its own key, which would wait forever.
    pub fn get_or_load<V: Into<Vec<u8>>, E>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Vec<u8>, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let thread = Some(thread::current().id());
        flight::block_on(self.load_once(key.as_ref(), expiry.into(), thread, async { load() }))
    }

    /// As [`get_or_load`](Self::get_or_load), for any async runtime. `load` is polled only if this
    /// caller is the one to load. It must not itself wait for a load of the same key.
    ///
    /// ```
    /// # async fn fetch(url: &str) -> std::io::Result<Vec<u8>> { Ok(url.into()) }
    /// async fn page(cache: &larder::Cache, url: &str) -> std::io::Result<Vec<u8>> {
    ///     cache.get_or_load_async(url, larder::Expiry::Default, fetch(url)).await
    /// }
    /// ```
    ///
    /// # Errors
    /// The loader's.
    pub async fn get_or_load_async<V: Into<Vec<u8>>, E>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Vec<u8>, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        self.load_once(key.as_ref(), expiry.into(), None, load).await
    }

    async fn load_once<V: Into<Vec<u8>>, E>(
        &self,
        key: &[u8],
        expiry: Expiry,
        thread: Option<ThreadId>,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Vec<u8>, E> {
        let engine = &*self.engine;
        let key = self.key(key);
        let mut leader = loop {
            let joined = {
                let mut shard = engine.lock(engine.shard_of(key.hash));
                match shard.find_any(&engine.env, key) {
                    // A listener must not run between joining and leading: it might load this key.
                    Some(found) if engine.env.time.has_reached(found.deadline()) => {
                        shard.remove(found, Cause::Expired);
                        continue;
                    }
                    Some(found) => {
                        Err(EntryView::new(&engine.env, &shard, found, &Default::default())
                            .value()
                            .to_vec())
                    }
                    None => Ok(shard.join_load(key.name())),
                }
            };
            let flight = match joined {
                Err(value) => return Ok(value),
                Ok((flight, true)) => break Leader { cache: self, key, flight, outcome: None },
                Ok((flight, false)) => flight,
            };
            let is_own = thread.is_some() && flight.loading_thread.get() == thread.as_ref();
            assert!(!is_own, "a loader asked to load its own key, which would wait forever");
            if let Some(value) = flight.outcome().await {
                return Ok(value.to_vec());
            }
        };
        if let Some(thread) = thread {
            leader.flight.loading_thread.get_or_init(|| thread);
        }
        let value: Vec<u8> = load.await?.into();
        let stored = self.retrying(key, value.len(), |entry| {
            let is_current = entry.shard().is_loading(key.name(), &leader.flight);
            if is_current { entry.set(&value, expiry) } else { Ok(()) }
        });
        if let Err(error) = stored {
            log::warn!("a loaded value was not stored: {error}");
        }
        engine.lock(engine.shard_of(key.hash)).end_load(key.name(), &leader.flight);
        // No one can join now, and the value is copied only for those who have.
        let has_waiters = Arc::strong_count(&leader.flight) > 1;
        leader.outcome = has_waiters.then(|| value.as_slice().into());
        Ok(value)
    }
}
