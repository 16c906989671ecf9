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
//! allocation for each entry, and no call does work in proportion to the size of the cache.
//!
//! # Promises
//! - A write is readable at once.
//! - An expired entry is never seen.
//! - The memory limit covers everything: entries, index and bookkeeping.
//! - Nothing is evicted while live entries, with their overhead, take under 80% of the limit.

mod builder;
mod cache;
mod clock;
mod engine;
mod error;
mod hash;
mod memory;
#[cfg(test)]
mod model;
mod shard;
mod stats;
mod sweeper;
mod sync;

pub use builder::Builder;
pub use cache::Cache;
pub use clock::{Clock, ManualClock};
pub use error::Error;
pub use shard::Eviction;
pub use stats::Stats;
