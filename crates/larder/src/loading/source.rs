//! The function that asks the backend, and what it answers.

use std::convert::Infallible;
use std::fmt;
use std::future::ready;

use super::BoxFuture;
use crate::Expiry;

/// A source's answer for one key, with an expiry of its own. A source that is content with the
/// policy's expiry answers with an `Option`.
///
/// ```
/// use std::time::Duration;
/// use larder::loading::{Answer, Source};
///
/// let tokens: Source<String, String> = Source::new(|user: String| {
///     let (token, seconds_left) = (format!("token for {user}"), 90);
///     Ok(Answer::new(Some(token), Duration::from_secs(seconds_left)))
/// });
/// ```
#[derive(Clone, Debug)]
pub struct Answer<V> {
    pub(super) value: Option<V>,
    pub(super) expiry: Option<Expiry>,
}

impl<V> Answer<V> {
    /// A value, or with `None` the news that there is no such thing, to be cached until `expiry`.
    pub fn new(value: Option<V>, expiry: impl Into<Expiry>) -> Self {
        Self { value, expiry: Some(expiry.into()) }
    }
}

impl<V> From<Option<V>> for Answer<V> {
    fn from(value: Option<V>) -> Self {
        Self { value, expiry: None }
    }
}

/// The function that a loader calls for keys that are missing or due for a refresh. For a key, it
/// gives `Some(value)`, `None` if there is no such thing, or an [`Answer`].
///
/// Every source serves both threads and tasks, but it runs where it is called. A blocking one holds
/// up the task that loads. An async one that needs a runtime needs it on the thread that loads.
///
/// A source may use the cache, but must not wait for a key that it is loading. A thread that does
/// so panics, and a task waits forever.
pub struct Source<K, V, E = Infallible>(pub(super) Function<K, V, E>);

type Call<In, Out, E> = Box<dyn Fn(In) -> BoxFuture<'static, Result<Out, E>> + Send + Sync>;

pub(super) type Pairs<K, V> = Vec<(K, Answer<V>)>;

pub(super) enum Function<K, V, E> {
    Single(Call<K, Answer<V>, E>),
    Batch(Call<Vec<K>, Pairs<K, V>, E>),
}

impl<K: Send + 'static, V: Send + 'static, E: Send + 'static> Source<K, V, E> {
    /// A blocking function that loads one key.
    pub fn new<A: Into<Answer<V>>>(
        load: impl Fn(K) -> Result<A, E> + Send + Sync + 'static,
    ) -> Self {
        Self(Function::Single(Box::new(move |key| Box::pin(ready(load(key).map(A::into))))))
    }

    /// An async function that loads one key.
    pub fn new_async<A, F>(load: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        A: Into<Answer<V>>,
        F: Future<Output = Result<A, E>> + Send + 'static,
    {
        Self(Function::Single(Box::new(move |key| {
            let answer = load(key);
            Box::pin(async { answer.await.map(A::into) })
        })))
    }

    /// A blocking function that loads many keys at once. It gets each key once, and gives pairs of
    /// a key and its answer, in any order. A key that it leaves out is absent, and one that was not
    /// asked for is ignored. Its error is that of every key.
    pub fn batch<A, I>(load: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static) -> Self
    where
        A: Into<Answer<V>>,
        I: IntoIterator<Item = (K, A)>,
    {
        Self(Function::Batch(Box::new(move |keys| Box::pin(ready(load(keys).map(collect))))))
    }

    /// As [`batch`](Self::batch), with an async function.
    pub fn batch_async<A, I, F>(load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        A: Into<Answer<V>>,
        I: IntoIterator<Item = (K, A)>,
        F: Future<Output = Result<I, E>> + Send + 'static,
    {
        Self(Function::Batch(Box::new(move |keys| {
            let answers = load(keys);
            Box::pin(async { answers.await.map(collect) })
        })))
    }
}

fn collect<K, V>(pairs: impl IntoIterator<Item = (K, impl Into<Answer<V>>)>) -> Pairs<K, V> {
    pairs.into_iter().map(|(key, answer)| (key, answer.into())).collect()
}

impl<K, V, E> fmt::Debug for Source<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
