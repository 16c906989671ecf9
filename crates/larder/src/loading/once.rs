//! Get, or load once, with a function that comes with the call.

use std::convert::Infallible;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;

use super::flight::{Caller, Outcome, block_on};
use super::leader::{Leader, Met, Read, read_raw};
use crate::{Cache, Expiry};

/// # Loading
impl Cache {
    /// The value, loaded and stored if there is none. Of the threads and tasks that ask for a key
    /// at once, one loads and the others wait for its value. No lock is held during a load.
    ///
    /// - If the loader fails, panics or is cancelled, only its caller sees that. One of those who
    ///   waited then runs its own loader. A [`Loader`](super::Loader) shares the error instead.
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
        match self.get_or_lead(key.as_ref(), &read_raw) {
            Break(value) => Ok(value),
            Continue(leader) => leader.finish(load().map(V::into), expiry.into()),
        }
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
        // `load` is awaited here, since each future that it passed through would hold a copy.
        let leader = match self.get_or_lead_async(key.as_ref(), &read_raw).await {
            Break(value) => return Ok(value),
            Continue(leader) => leader,
        };
        let loaded = load.await.map(V::into);
        leader.finish(loaded, expiry.into())
    }

    /// As [`get_or_load`](Self::get_or_load), with a loader that cannot fail.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// let answer = cache.get_or_insert_with("answer", larder::Expiry::Never, || "42");
    /// assert_eq!(answer, b"42");
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn get_or_insert_with<V: Into<Vec<u8>>>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        make: impl FnOnce() -> V,
    ) -> Vec<u8> {
        let Ok(value) = self.get_or_load(key, expiry, || Ok::<_, Infallible>(make()));
        value
    }

    /// As [`get_or_load_async`](Self::get_or_load_async), with a loader that cannot fail.
    pub async fn get_or_insert_with_async<V: Into<Vec<u8>>>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        make: impl Future<Output = V>,
    ) -> Vec<u8> {
        let make = pin!(make);
        let load = async { Ok::<_, Infallible>(make.await) };
        let Ok(value) = self.get_or_load_async(key, expiry, load).await;
        value
    }

    /// The value, from the cache or from another caller's load, or else the duty to load it.
    pub(crate) fn get_or_lead<T>(&self, key: &[u8], read: &impl Read<T>) -> ControlFlow<T, Leader> {
        self.get_readable(key, read)?;
        block_on(self.wait_or_lead(key, Caller::this_thread(), read))
    }

    pub(crate) async fn get_or_lead_async<T>(
        &self,
        key: &[u8],
        read: &impl Read<T>,
    ) -> ControlFlow<T, Leader> {
        self.get_readable(key, read)?;
        self.wait_or_lead(key, Caller::Task, read).await
    }

    fn get_readable<T>(&self, key: &[u8], read: &impl Read<T>) -> ControlFlow<T> {
        let value = self.get(key).and_then(|bytes| self.read_or_discard(key, bytes, read));
        value.map_or(Continue(()), Break)
    }

    async fn wait_or_lead<T>(
        &self,
        key: &[u8],
        caller: Caller,
        read: &impl Read<T>,
    ) -> ControlFlow<T, Leader> {
        loop {
            let bytes = match self.try_lead(key, caller) {
                Err(Met::Value(bytes)) => bytes,
                Err(Met::Absent | Met::Expired) => {
                    self.purge(key);
                    continue;
                }
                Err(Met::Flight(flight)) => match flight.wait(caller).await {
                    Outcome::Value(bytes) => bytes.to_vec(),
                    Outcome::Absent | Outcome::Failed(_) | Outcome::Abandoned => continue,
                },
                Ok(mut leader) => {
                    leader.begin(true);
                    return Continue(leader);
                }
            };
            if let Some(value) = self.read_or_discard(key, bytes, read) {
                return Break(value);
            }
        }
    }
}
