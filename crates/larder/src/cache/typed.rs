//! Typed keys and values, over a codec.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::ControlFlow::{Break, Continue};
use std::pin::pin;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Cache, Error, Expiry, Ttl};

/// A codec's own error. Its text goes into [`Error::Encode`] or [`Error::Decode`].
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// Turns keys and values into bytes and back. Equal keys must give equal bytes.
///
/// A self-describing format, such as JSON, reads the types that [`Postcard`] cannot:
///
/// ```
/// use larder::{Cache, Codec, CodecError, TypedCache};
/// use serde::{Deserialize, Serialize, de::DeserializeOwned};
///
/// struct Json;
///
/// impl Codec for Json {
///     fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, CodecError> {
///         Ok(serde_json::to_vec(value)?)
///     }
///
///     fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, CodecError> {
///         Ok(serde_json::from_slice(bytes)?)
///     }
/// }
///
/// #[derive(Serialize, Deserialize, Debug, PartialEq)]
/// struct User {
///     #[serde(skip_serializing_if = "Option::is_none")]
///     email: Option<String>,
/// }
///
/// let users = TypedCache::<u64, User, _>::with_codec(Cache::new(64 << 20)?, Json);
/// users.set(&7, &User { email: None })?;
/// assert_eq!(users.get(&7)?, Some(User { email: None }));
/// # Ok::<(), larder::Error>(())
/// ```
pub trait Codec {
    /// The bytes for `value`.
    ///
    /// # Errors
    /// If the codec cannot represent it.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, CodecError>;

    /// The value for all of `bytes`.
    ///
    /// # Errors
    /// If they are not the encoding of a `T`.
    fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, CodecError>;
}

/// The default codec: [postcard](https://postcard.jamesmunns.com), compact and with a stable format.
///
/// Its bytes do not describe themselves. So it cannot read serde's untagged enums or flattened
/// fields, and after a type changes, old bytes may decode as something else: version your keys.
///
/// Nor can it leave a field out. **A value with `#[serde(skip_serializing_if)]` is stored, and then
/// fails to decode, or decodes wrongly.** For such types, use a self-describing [`Codec`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Postcard;

impl Codec for Postcard {
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, CodecError> {
        Ok(postcard::to_stdvec(value)?)
    }

    fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, CodecError> {
        match postcard::take_from_bytes(bytes)? {
            (value, []) => Ok(value),
            (_, rest) => Err(format!("{} bytes are left over", rest.len()).into()),
        }
    }
}

/// A [`Cache`] whose keys are `K` and whose values are `V`.
///
/// A key may be given in a borrowed form that serialises the same, such as `str` for `String`.
/// Typed caches that share one `Cache` share its keys: keep them apart with an enum or a prefix.
///
/// ```
/// use larder::{Cache, TypedCache};
///
/// #[derive(serde::Serialize, serde::Deserialize, Debug, PartialEq)]
/// struct User { name: String, age: u8 }
///
/// let users = TypedCache::<u64, User>::new(Cache::builder().build()?);
/// users.set(&7, &User { name: "Ada".into(), age: 36 })?;
/// assert_eq!(users.get(&7)?.map(|user| user.age), Some(36));
/// # Ok::<(), larder::Error>(())
/// ```
///
/// # Errors
/// Besides the errors of the same call on `Cache`, every call can give [`Error::Encode`], and every
/// call that returns a value can give [`Error::Decode`].
pub struct TypedCache<K, V, C = Postcard> {
    cache: Cache,
    codec: C,
    types: PhantomData<fn(K) -> V>,
}

impl<K, V> TypedCache<K, V> {
    /// Uses [`Postcard`], which cannot read back a type with `skip_serializing_if`, `flatten` or
    /// `untagged`. For those, give [`with_codec`](Self::with_codec) a self-describing [`Codec`].
    pub fn new(cache: Cache) -> Self {
        Self::with_codec(cache, Postcard)
    }
}

impl<K, V, C> TypedCache<K, V, C> {
    /// Uses another codec.
    pub fn with_codec(cache: Cache, codec: C) -> Self {
        Self { cache, codec, types: PhantomData }
    }

    /// The cache underneath, for statistics, clearing and all else that needs no types.
    pub fn raw(&self) -> &Cache {
        &self.cache
    }
}

#[allow(clippy::missing_errors_doc, reason = "they are the same for all, and on the type")]
impl<K: Serialize, V: Serialize + DeserializeOwned, C: Codec> TypedCache<K, V, C> {
    pub(crate) fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, Error> {
        self.codec.encode(value).map_err(|error| Error::Encode { reason: error.to_string() })
    }

    pub(crate) fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Error> {
        self.codec.decode(bytes).map_err(|error| Error::Decode { reason: error.to_string() })
    }

    /// As [`Cache::get`]. Decoding runs outside the lock.
    pub fn get<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
    {
        self.cache.get(self.encode(key)?).map(|bytes| self.decode(&bytes)).transpose()
    }

    /// As [`Cache::get_many`], but it returns the values, in order. Give it `&[1, 2]` for numbers,
    /// and `["a", "b"]` or a reference to a collection for strings.
    pub fn get_many<'k, Q: Serialize + ?Sized + 'k>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> Result<Vec<Option<V>>, Error>
    where
        K: Borrow<Q>,
    {
        let keys: Vec<_> =
            keys.into_iter().map(|key| self.encode(key)).collect::<Result<_, _>>()?;
        let mut values = Vec::with_capacity(keys.len());
        self.cache.get_many(&keys, |_, bytes| values.push(bytes.map(<[u8]>::to_vec)));
        values.into_iter().map(|bytes| bytes.map(|bytes| self.decode(&bytes)).transpose()).collect()
    }

    /// As [`Cache::contains`].
    pub fn contains<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        Ok(self.cache.contains(self.encode(key)?))
    }

    /// As [`Cache::set_many`]. If any pair cannot be encoded, nothing is stored.
    pub fn set_many(&self, pairs: &[(K, V)]) -> Result<(), Error> {
        let encode = |(key, value): &(K, V)| Ok((self.encode(key)?, self.encode(value)?));
        self.cache.set_many(&pairs.iter().map(encode).collect::<Result<Vec<_>, Error>>()?)
    }

    /// As [`Cache::set`].
    pub fn set<Q: Serialize + ?Sized>(&self, key: &Q, value: &V) -> Result<(), Error>
    where
        K: Borrow<Q>,
    {
        self.set_with_expiry(key, value, Expiry::Default)
    }

    /// As [`Cache::set_with_expiry`].
    pub fn set_with_expiry<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        value: &V,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error>
    where
        K: Borrow<Q>,
    {
        self.cache.set_with_expiry(self.encode(key)?, self.encode(value)?, expiry)
    }

    /// As [`Cache::remove`].
    pub fn remove<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        Ok(self.cache.remove(self.encode(key)?))
    }

    /// As [`Cache::ttl`].
    pub fn ttl<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Ttl, Error>
    where
        K: Borrow<Q>,
    {
        Ok(self.cache.ttl(self.encode(key)?))
    }

    /// As [`Cache::touch`].
    pub fn touch<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
    ) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        self.cache.touch(self.encode(key)?, expiry)
    }

    /// Lends the value, or `None`, to `change` in one atomic step, and stores or removes what it
    /// leaves there. A value that is left the same is not written. See [Closures](Cache#closures).
    pub fn update<Q: Serialize + ?Sized, R>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
        change: impl FnOnce(&mut Option<V>) -> R,
    ) -> Result<R, Error>
    where
        K: Borrow<Q>,
    {
        self.cache.update(self.encode(key)?, |entry| {
            let mut value = entry.peek().map(|old| self.decode(old.value())).transpose()?;
            let result = change(&mut value);
            match value.map(|value| self.encode(&value)).transpose()? {
                Some(bytes) if entry.peek().is_some_and(|old| old.value() == bytes) => {}
                Some(bytes) => entry.set(bytes, expiry)?,
                None => _ = entry.remove(),
            }
            Ok(result)
        })
    }

    /// As [`Cache::get_or_load`]. The loader's error type must be able to hold a codec's error, as
    /// [`std::io::Error`] and `Box<dyn Error>` can.
    ///
    /// Stored bytes that do not decode, say because the type has changed, are removed, and the
    /// value is loaded again.
    pub fn get_or_load<Q: Serialize + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let (key, read) = (self.encode(key)?, |bytes: &mut Vec<u8>| self.decode(bytes));
        let leader = match self.cache.get_or_lead(&key, &read) {
            Break(value) => return Ok(value),
            Continue(leader) => leader,
        };
        let loaded = load().and_then(|value| Ok(self.encode(&value)?));
        Ok(self.decode(&leader.finish(loaded, expiry.into())?)?)
    }

    /// As [`Cache::get_or_load_async`].
    pub async fn get_or_load_async<Q: Serialize + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let (key, read) = (self.encode(key)?, |bytes: &mut Vec<u8>| self.decode(bytes));
        let leader = match self.cache.get_or_lead_async(&key, &read).await {
            Break(value) => return Ok(value),
            Continue(leader) => leader,
        };
        let loaded = load.await.and_then(|value| Ok(self.encode(&value)?));
        Ok(self.decode(&leader.finish(loaded, expiry.into())?)?)
    }

    /// As [`Cache::get_or_insert_with`].
    pub fn get_or_insert_with<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
        make: impl FnOnce() -> V,
    ) -> Result<V, Error>
    where
        K: Borrow<Q>,
    {
        self.get_or_load(key, expiry, || Ok(make()))
    }

    /// As [`Cache::get_or_insert_with_async`].
    pub async fn get_or_insert_with_async<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        expiry: impl Into<Expiry>,
        make: impl Future<Output = V>,
    ) -> Result<V, Error>
    where
        K: Borrow<Q>,
    {
        let make = pin!(make);
        self.get_or_load_async(key, expiry, async { Ok(make.await) }).await
    }

    /// As [`Cache::iter`].
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V), Error>>
    where
        K: DeserializeOwned,
    {
        self.cache.iter().map(|(key, value)| Ok((self.decode(&key)?, self.decode(&value)?)))
    }
}

impl<K, V, C: Clone> Clone for TypedCache<K, V, C> {
    fn clone(&self) -> Self {
        Self::with_codec(self.cache.clone(), self.codec.clone())
    }
}

impl<K, V, C> fmt::Debug for TypedCache<K, V, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedCache").field(&self.cache).finish()
    }
}
