//! What a loader's caller gets in place of a value.

use std::fmt;
use std::sync::Arc;

use crate::Error;

/// Why a load failed. All who waited for the load get a clone.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The source's own error.
    Source(Arc<E>),
    /// A typed key or value could not be encoded, or not decoded from its own encoding.
    Codec(Error),
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Source(error) => Self::Source(Arc::clone(error)),
            Self::Codec(error) => Self::Codec(error.clone()),
        }
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source(error) => error.fmt(f),
            Self::Codec(error) => error.fmt(f),
        }
    }
}

/// `E` need not be an `Error` itself, so that `?` works with a `String` or a boxed error too.
impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {}
