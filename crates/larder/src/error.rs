use std::{fmt, io};

use crate::memory::Refusal;

/// Why a cache could not be built, or a write was refused. A refused write changes nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The key is longer than [`Cache::MAX_KEY_LEN`](crate::Cache::MAX_KEY_LEN).
    #[non_exhaustive]
    KeyTooLong {
        /// The key's length in bytes.
        len: usize,
        /// The longest allowed.
        max: usize,
    },
    /// The value is longer than [`Cache::max_value_len`](crate::Cache::max_value_len).
    #[non_exhaustive]
    ValueTooLarge {
        /// The value's length in bytes.
        len: usize,
        /// The longest allowed.
        max: usize,
    },
    /// The value to add to is not an `i64` in plain decimal.
    NotAnInteger,
    /// The sum does not fit in an `i64`.
    Overflow,
    /// A typed key or value could not be encoded.
    #[non_exhaustive]
    Encode {
        /// The codec's reason.
        reason: String,
    },
    /// Stored bytes are not an encoding of the type asked for.
    #[non_exhaustive]
    Decode {
        /// The codec's reason.
        reason: String,
    },
    /// A setting is out of range.
    #[non_exhaustive]
    InvalidSetting {
        /// The name of the setting or argument.
        setting: &'static str,
        /// What it must be.
        requirement: &'static str,
    },
    /// The operating system refused memory and eviction could not make up for it, or a
    /// [transaction](crate::Cache::transaction) went past its stated size.
    #[non_exhaustive]
    OutOfMemory {
        /// How much was asked for.
        bytes: usize,
    },
    /// The operating system refused to start the sweeper's thread.
    #[non_exhaustive]
    NoThread {
        /// The system's reason.
        reason: String,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::KeyTooLong { len, max } => {
                write!(f, "the key is {len} bytes long, and the limit is {max}")
            }
            Self::ValueTooLarge { len, max } => {
                write!(f, "the value is {len} bytes long, and the limit is {max}")
            }
            Self::InvalidSetting { setting, requirement } => {
                write!(f, "{setting} must be {requirement}")
            }
            Self::NotAnInteger => f.write_str("the value is not a 64-bit integer in decimal"),
            Self::Overflow => f.write_str("the sum does not fit in 64 bits"),
            Self::Encode { reason } => write!(f, "could not encode: {reason}"),
            Self::Decode { reason } => write!(f, "could not decode the stored bytes: {reason}"),
            Self::OutOfMemory { bytes } => write!(f, "could not get {bytes} bytes of memory"),
            Self::NoThread { reason } => write!(f, "could not start the sweeper: {reason}"),
        }
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Decode { .. } | Error::NotAnInteger => io::ErrorKind::InvalidData,
            Error::OutOfMemory { .. } => io::ErrorKind::OutOfMemory,
            Error::NoThread { .. } => io::ErrorKind::Other,
            _ => io::ErrorKind::InvalidInput,
        };
        Self::new(kind, error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let (Refusal::Full(bytes) | Refusal::System(bytes)) = refusal;
        Self::OutOfMemory { bytes }
    }
}
