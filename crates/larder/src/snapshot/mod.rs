//! Saving a cache and loading it again, for warm restarts.
//!
//! ```
//! # use larder::Cache;
//! let cache = Cache::builder().build()?;
//! cache.set("key", "value")?;
//! let mut bytes = Vec::new();
//! cache.save(&mut bytes)?;
//!
//! let restarted = Cache::builder().max_memory(1 << 20).build()?;
//! assert_eq!(restarted.load(&bytes[..])?.entries, 1);
//! assert_eq!(restarted.get("key"), Some(b"value".to_vec()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A snapshot does not depend on the hasher, the shards or the machine, and every later release
//! can load it. Long saves and loads log their progress at level info.

mod blocks;
mod file;
mod load;
mod records;
mod save;

use std::fmt;
use std::io::{self, Read};
use std::time::{Duration, Instant, SystemTime};

use records::Reader;

/// Why a snapshot could not be saved or read.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// Reading or writing failed.
    Io(io::Error),
    /// It is some other kind of file.
    Foreign,
    /// A later release wrote it, in a format that this one does not know.
    #[non_exhaustive]
    Newer {
        /// The version of its format.
        version: u32,
    },
    /// It ends too soon.
    Truncated,
    /// Its bytes have changed since it was written.
    #[non_exhaustive]
    Damaged {
        /// Where the first bad block starts.
        offset: u64,
    },
    /// The system refused memory for an entry.
    #[non_exhaustive]
    OutOfMemory,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Foreign => f.write_str("it is not a Larder snapshot"),
            Self::Newer { version } => {
                write!(f, "the snapshot's format, version {version}, is newer than this release")
            }
            Self::Truncated => f.write_str("the snapshot is truncated"),
            Self::Damaged { offset } => {
                write!(f, "the snapshot is damaged at or after byte {offset}")
            }
            Self::OutOfMemory => f.write_str("the system refused memory"),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// What a snapshot holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The version of its format.
    pub version: u32,
    /// When the save began.
    pub created: SystemTime,
    /// Its entries, whether or not they have expired since.
    pub entries: u64,
    /// The bytes of their keys.
    pub key_bytes: u64,
    /// The bytes of their values.
    pub value_bytes: u64,
    /// The bytes of the whole snapshot.
    pub total_bytes: u64,
}

impl Summary {
    fn new(version: u32, created: SystemTime) -> Self {
        Self { version, created, entries: 0, key_bytes: 0, value_bytes: 0, total_bytes: 0 }
    }

    fn count(&mut self, key_len: usize, value_len: usize) {
        self.entries += 1;
        self.key_bytes += key_len as u64;
        self.value_bytes += value_len as u64;
    }
}

/// What became of a snapshot's entries. Each is counted once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loaded {
    /// Stored in the cache.
    pub entries: u64,
    /// Skipped because they had expired.
    pub expired: u64,
    /// Skipped because the cache already had a value for the key.
    pub present: u64,
    /// Skipped because they are longer than the cache allows.
    pub too_large: u64,
    /// Skipped for lack of room, or stored and then given up for entries that were in use.
    pub no_room: u64,
}

/// Checks a whole snapshot without loading it.
///
/// # Errors
/// Says whether it is foreign, newer, truncated or damaged.
pub fn inspect(reader: impl Read) -> Result<Summary, Error> {
    let mut reader = Reader::open(reader, 0)?;
    while reader.next(|_| Ok(()))? {}
    Ok(reader.summary())
}

/// Logs every few seconds.
struct Progress(Instant);

impl Progress {
    fn start() -> Self {
        Self(Instant::now())
    }

    fn note(&mut self, doing: &str, summary: &Summary) {
        if self.0.elapsed() >= Duration::from_secs(2) {
            self.0 = Instant::now();
            let mebibytes = (summary.key_bytes + summary.value_bytes) >> 20;
            log::info!("{doing} a snapshot: {} entries, {mebibytes} MiB so far", summary.entries);
        }
    }
}
