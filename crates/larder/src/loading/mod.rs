//! Loading that keeps a service fast while its backend is slow or down.
//!
//! A [`Loader`] is made of a cache, a [`LoadPolicy`] and a [`Source`], which is the function that
//! asks the backend. It serves threads, and tasks on any runtime. With the `serde` feature,
//! `TypedLoader` is the same for typed keys and values.
//!
//! ```
//! use std::time::Duration;
//! use larder::Cache;
//! use larder::loading::{LoadPolicy, Loader, Source};
//!
//! let policy = LoadPolicy::new()
//!     .expiry(Duration::from_secs(600))
//!     .absence_ttl(Duration::from_secs(5))
//!     .refresh_after(Duration::from_secs(30), |job| std::thread::spawn(|| job.run()));
//! let source = Source::new(|path: Vec<u8>| {
//!     std::io::Result::Ok((path == b"/about").then_some("<h1>About</h1>"))
//! });
//! let pages = Loader::new(Cache::new(64 << 20)?, policy, source)?;
//! assert_eq!(pages.get("/about")?, Some(b"<h1>About</h1>".to_vec()));
//! assert_eq!(pages.get("/nowhere")?, None);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What is consistent when
//! - A key has one load at a time, and those who wait for it get its value, absence or error. If it
//!   panics or is cancelled, one of them loads instead. No lock is held during a load.
//! - A load or refresh never undoes a write, removal or clear that came after its start. Its result
//!   then goes to those who were already waiting, and is not stored.
//! - If a refresh fails, the old value serves until it expires, and never longer.
//! - A value that the cache refuses, say for its size, is returned and not stored, with a warning
//!   in the log.
//!
//! For a load with no policy, see [`Cache::get_or_load`](crate::Cache::get_or_load).

mod backend;
mod error;
pub(crate) mod flight;
mod leader;
mod loader;
mod once;
mod pipeline;
mod policy;
mod refresh;
mod source;
#[cfg(feature = "serde")]
mod typed;

pub use error::LoadError;
pub use loader::Loader;
pub use policy::LoadPolicy;
pub use refresh::Refresh;
pub use source::{Answer, Source};
#[cfg(feature = "serde")]
pub use typed::TypedLoader;

type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
