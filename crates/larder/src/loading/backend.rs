//! A source with its types of key and value turned into bytes, so that one pipeline serves all.

use std::collections::HashMap;
use std::sync::Arc;

use super::source::{Function, Pairs};
use super::{Answer, BoxFuture, LoadError, Source};
use crate::Error;

/// One for each key, in order.
pub(super) type Answers<E> = Result<Vec<Answer<Vec<u8>>>, LoadError<E>>;

pub(super) trait Backend<E>: Send + Sync {
    /// The most keys that [`fetch`](Self::fetch) takes.
    fn batch_size(&self) -> usize;

    /// There is at least one key, and none is repeated.
    fn fetch<'a>(&'a self, keys: &'a [&'a [u8]]) -> BoxFuture<'a, Answers<E>>;
}

/// How a source's keys and values are stored.
pub(super) trait Encoding<K, V>: Send + Sync {
    fn decode_key(&self, bytes: &[u8]) -> Result<K, Error>;

    fn encode_key(&self, key: K) -> Result<Vec<u8>, Error>;

    fn encode_value(&self, value: V) -> Result<Vec<u8>, Error>;
}

pub(super) struct Raw;

impl<V: Into<Vec<u8>>> Encoding<Vec<u8>, V> for Raw {
    fn decode_key(&self, bytes: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(bytes.to_vec())
    }

    fn encode_key(&self, key: Vec<u8>) -> Result<Vec<u8>, Error> {
        Ok(key)
    }

    fn encode_value(&self, value: V) -> Result<Vec<u8>, Error> {
        Ok(value.into())
    }
}

pub(super) struct Encoded<K, V, E, C> {
    pub source: Source<K, V, E>,
    pub encoding: C,
}

impl<K, V, E, C: Encoding<K, V>> Encoded<K, V, E, C> {
    fn encode(&self, Answer { value, expiry }: Answer<V>) -> Result<Answer<Vec<u8>>, Error> {
        let value = value.map(|value| self.encoding.encode_value(value)).transpose()?;
        Ok(Answer { value, expiry })
    }

    fn encode_in_order(
        &self,
        keys: &[&[u8]],
        pairs: Pairs<K, V>,
    ) -> Result<Vec<Answer<Vec<u8>>>, Error> {
        let mut answers = HashMap::with_capacity(pairs.len());
        for (key, answer) in pairs {
            answers.insert(self.encoding.encode_key(key)?, answer);
        }
        keys.iter().map(|&key| self.encode(answers.remove(key).unwrap_or(None.into()))).collect()
    }
}

impl<K: Send, V: Send, E: Send + Sync, C: Encoding<K, V>> Backend<E> for Encoded<K, V, E, C> {
    fn batch_size(&self) -> usize {
        match self.source.0 {
            Function::Single(_) => 1,
            Function::Batch(_) => usize::MAX,
        }
    }

    fn fetch<'a>(&'a self, keys: &'a [&'a [u8]]) -> BoxFuture<'a, Answers<E>> {
        let decode = |key: &&[u8]| self.encoding.decode_key(key).map_err(LoadError::Codec);
        let share = |error| LoadError::Source(Arc::new(error));
        Box::pin(async move {
            let encoded = match &self.source.0 {
                Function::Single(load) => {
                    let answer = load(decode(&keys[0])?).await.map_err(share)?;
                    self.encode(answer).map(|answer| vec![answer])
                }
                Function::Batch(load) => {
                    let decoded = keys.iter().map(decode).collect::<Result<_, _>>()?;
                    self.encode_in_order(keys, load(decoded).await.map_err(share)?)
                }
            };
            encoded.map_err(LoadError::Codec)
        })
    }
}
