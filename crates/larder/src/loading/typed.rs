//! The loader of typed keys and values.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::{Encoded, Encoding};
use super::flight::{Caller, block_on};
use super::leader::Read;
use super::pipeline::{Lookup, Pipeline};
use super::{LoadError, LoadPolicy, Source};
use crate::{Codec, Error, Postcard, TypedCache};

/// A [`Loader`](super::Loader) over a [`TypedCache`]. Stored bytes that do not decode, say because
/// the type has changed, are removed, and the value is loaded again.
///
/// ```
/// use larder::loading::{LoadPolicy, Source, TypedLoader};
/// use larder::{Cache, TypedCache};
///
/// let source = Source::new(|id: u64| std::io::Result::Ok(Some(format!("user {id}"))));
/// let cache = TypedCache::new(Cache::new(64 << 20)?);
/// let names = TypedLoader::new(cache, LoadPolicy::new(), source)?;
/// assert_eq!(names.get(&7)?.as_deref(), Some("user 7"));
/// assert!(names.cache().contains(&7)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct TypedLoader<K, V, E = Infallible, C = Postcard> {
    pipeline: Arc<Pipeline<E>>,
    cache: Arc<TypedCache<K, V, C>>,
}

impl<K, V, C> Encoding<K, V> for Arc<TypedCache<K, V, C>>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
    C: Codec + Send + Sync,
{
    fn decode_key(&self, bytes: &[u8]) -> Result<K, Error> {
        self.decode(bytes)
    }

    fn encode_key(&self, key: K) -> Result<Vec<u8>, Error> {
        self.encode(&key)
    }

    fn encode_value(&self, value: V) -> Result<Vec<u8>, Error> {
        self.encode(&value)
    }
}

#[allow(clippy::missing_errors_doc, reason = "they are those of the same call on `Loader`")]
impl<K, V, E, C> TypedLoader<K, V, E, C>
where
    K: Serialize + DeserializeOwned + Send + 'static,
    V: Serialize + DeserializeOwned + Send + 'static,
    E: Send + Sync + 'static,
    C: Codec + Send + Sync + 'static,
{
    /// As [`Loader::new`](super::Loader::new). The source gets keys as decoded from their bytes.
    pub fn new(
        cache: TypedCache<K, V, C>,
        policy: LoadPolicy,
        source: Source<K, V, E>,
    ) -> Result<Self, Error> {
        let cache = Arc::new(cache);
        let backend = Encoded { source, encoding: Arc::clone(&cache) };
        Ok(Self { pipeline: Pipeline::new(cache.raw().clone(), policy, backend)?, cache })
    }

    /// The cache underneath, for writes and removals.
    pub fn cache(&self) -> &TypedCache<K, V, C> {
        &self.cache
    }

    /// As [`Loader::get`](super::Loader::get).
    pub fn get<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        K: Borrow<Q>,
    {
        self.pipeline.get(&self.cache.encode(key).map_err(LoadError::Codec)?, &self.read())
    }

    /// As [`Loader::get_async`](super::Loader::get_async).
    pub async fn get_async<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        K: Borrow<Q>,
    {
        let key = self.cache.encode(key).map_err(LoadError::Codec)?;
        self.pipeline.get_async(&key, &self.read()).await
    }

    /// As [`Loader::get_many`](super::Loader::get_many), with keys as for [`TypedCache::get_many`].
    pub fn get_many<'k, Q: Serialize + ?Sized + 'k>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> Vec<Result<Option<V>, LoadError<E>>>
    where
        K: Borrow<Q>,
    {
        let keys = keys.into_iter().map(|key| self.cache.encode(key)).collect();
        block_on(self.get_encoded(keys, Caller::this_thread()))
    }

    /// As [`Loader::get_many_async`](super::Loader::get_many_async).
    pub async fn get_many_async<'k, Q: Serialize + ?Sized + 'k>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> Vec<Result<Option<V>, LoadError<E>>>
    where
        K: Borrow<Q>,
    {
        let keys = keys.into_iter().map(|key| self.cache.encode(key)).collect();
        self.get_encoded(keys, Caller::Task).await
    }

    async fn get_encoded(
        &self,
        keys: Vec<Result<Vec<u8>, Error>>,
        caller: Caller,
    ) -> Vec<Lookup<V, E>> {
        let encoded: Vec<_> = keys.iter().flatten().collect();
        let mut results = self.pipeline.get_many(&encoded, caller, &self.read()).await.into_iter();
        let result = |key: Result<_, _>| match key {
            Ok(_) => results.next().expect("each key has a result"),
            Err(error) => Err(LoadError::Codec(error)),
        };
        keys.into_iter().map(result).collect()
    }

    fn read(&self) -> impl Read<V> {
        |bytes: &mut Vec<u8>| self.cache.decode(bytes)
    }
}

impl<K, V, E, C> Clone for TypedLoader<K, V, E, C> {
    fn clone(&self) -> Self {
        Self { pipeline: Arc::clone(&self.pipeline), cache: Arc::clone(&self.cache) }
    }
}

impl<K, V, E, C> fmt::Debug for TypedLoader<K, V, E, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedLoader").field("policy", &self.pipeline.policy).finish_non_exhaustive()
    }
}
