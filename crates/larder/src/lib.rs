//! A fast, strictly bounded in-memory cache for gigabytes of bytes.
//!
//! ```
//! use std::time::Duration;
//!
//! let cache = larder::Cache::builder()
//!     .max_memory(64 << 20)
//!     .default_ttl(Duration::from_secs(600))
//!     .build()?;
//! cache.set("user:1", "Ada")?;
//! assert_eq!(cache.get("user:1"), Some(b"Ada".to_vec()));
//! # Ok::<(), larder::Error>(())
//! ```
//!
//! Entries lie serialised in large buffers behind an index with no pointers, so there is no
//! allocation for each entry, and no read or write does work in proportion to the size of the
//! cache.
//!
//! # Promises
//! - A write is readable at once.
//! - An expired entry is never seen.
//! - The memory limit covers everything: entries, index and bookkeeping.
//! - Nothing is evicted while live entries, with their overhead, take under 80% of the limit.
//!
//! # Where to look
//! | To | See |
//! |---|---|
//! | set limits, a listener or a clock | [`Builder`] |
//! | read with no allocation, or many keys at once | [`Cache::read`], [`Cache::view`], [`Cache::get_many`] |
//! | read or change a time to live | [`Expiry`], [`Cache::ttl`], [`Cache::touch`] |
//! | read and write in one step | [`Cache::update`], [`Cache::transaction`] |
//! | change part of a value in place | [`Entry::edit`], [`Entry::resize`] |
//! | keep sets of keys apart, on one limit | [`Cache::namespace`] |
//! | load a missing value once | [`Cache::get_or_load`], [`Cache::get_or_load_async`] |
//! | refresh ahead, share a failure, or load in batches | [`loading`] |
//! | go through the entries | [`Cache::iter`], [`Cache::scan`], [`Cache::retain`] |
//! | survive a restart, or change the limit | [`snapshot`], [`Cache::set_max_memory`] |
//! | fit more values in the same memory | `Builder::compression`, with the `compression` feature |
//! | learn how much memory it needs | [`Cache::miss_curve`] |
//! | store typed keys and values | `TypedCache`, with the `serde` feature |
//!
//! Diagnostics go to the [`log`] facade, under the target `larder`. None is written for each call.

mod cache;
#[cfg_attr(not(feature = "compression"), allow(unused, reason = "nothing can turn it on"))]
mod compression;
mod engine;
mod error;
mod hash;
pub mod loading;
mod memory;
mod miss_curve;
#[cfg(test)]
#[path = "../tests/internal/model.rs"]
mod model;
#[cfg(test)]
#[path = "../tests/internal/pages.rs"]
mod pages;
mod removal;
mod shard;
pub mod snapshot;
mod stats;
mod sync;
mod time;
#[cfg(test)]
#[path = "../tests/internal/transaction_model.rs"]
mod transaction_model;

pub use cache::builder::Builder;
pub use cache::entry::Entry;
#[cfg(feature = "serde")]
pub use cache::typed::{Codec, CodecError, Postcard, TypedCache};
pub use cache::view::EntryView;
pub use cache::{Cache, Iter, Keys, NamespaceStats, Transaction, ValueMut, Watch, WeakCache};
pub use error::Error;
pub use miss_curve::{MissCurve, MissPoint};
pub use removal::{Cause, Removal};
pub use shard::Eviction;
pub use shard::metadata::Metadata;
pub use stats::{CompressionStats, Stats};
pub use time::{Clock, Expiry, ManualClock, Ttl};

#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
