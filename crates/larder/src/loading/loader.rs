//! The loader of bytes.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use super::backend::{Encoded, Raw};
use super::flight::{Caller, block_on};
use super::leader::read_raw;
use super::pipeline::Pipeline;
use super::{LoadError, LoadPolicy, Source};
use crate::{Cache, Error};

/// A cache that fills itself from a [`Source`] whose error is `E`. Clones are cheap, and all are
/// the same loader. See the [module](super) for an example, and for what it promises.
pub struct Loader<E = Infallible>(Arc<Pipeline<E>>);

impl<E: Send + Sync + 'static> Loader<E> {
    /// A loader for the keys of this handle's [namespace](Cache::namespace).
    ///
    /// # Errors
    /// [`Error::InvalidSetting`], for the policy.
    pub fn new<V: Into<Vec<u8>> + Send + 'static>(
        cache: Cache,
        policy: LoadPolicy,
        source: Source<Vec<u8>, V, E>,
    ) -> Result<Self, Error> {
        Pipeline::new(cache, policy, Encoded { source, encoding: Raw }).map(Self)
    }

    /// The cache underneath, for writes, removals and statistics.
    pub fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// The value, loaded if it is missing, or `None` if the source has no such thing.
    ///
    /// # Errors
    /// That of the load which this call made or waited for. Errors are not cached.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, LoadError<E>> {
        self.0.get(key.as_ref(), &read_raw)
    }

    /// As [`get`](Self::get), for any async runtime. If the future is dropped during its load, a
    /// caller who was waiting takes over.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, LoadError<E>> {
        self.0.get_async(key.as_ref(), &read_raw).await
    }

    /// The result of [`get`](Self::get) for each key, in order. A [batch](Source::batch) source is
    /// called once, for the missing keys that no one else is loading. Any other is called for one
    /// key after another.
    ///
    /// ```
    /// use larder::loading::{LoadPolicy, Loader, Source};
    ///
    /// let source = Source::batch(|keys: Vec<Vec<u8>>| {
    ///     assert_eq!(keys, [b"b", b"c"]);
    ///     Ok([(b"b".to_vec(), Some("loaded"))])
    /// });
    /// let loader: Loader = Loader::new(larder::Cache::new(64 << 20)?, LoadPolicy::new(), source)?;
    /// loader.cache().set("a", "cached")?;
    /// let results = loader.get_many(&["a", "b", "c"]);
    /// assert_eq!(results, [Ok(Some("cached".into())), Ok(Some("loaded".into())), Ok(None)]);
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
    ) -> Vec<Result<Option<Vec<u8>>, LoadError<E>>> {
        block_on(self.0.get_many(keys, Caller::this_thread(), &read_raw))
    }

    /// As [`get_many`](Self::get_many), for any async runtime.
    pub async fn get_many_async<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
    ) -> Vec<Result<Option<Vec<u8>>, LoadError<E>>> {
        self.0.get_many(keys, Caller::Task, &read_raw).await
    }
}

impl<E> Clone for Loader<E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<E> fmt::Debug for Loader<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("policy", &self.0.policy).finish_non_exhaustive()
    }
}
