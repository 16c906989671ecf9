//! The server's snapshot file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use larder::Cache;
use larder::snapshot::{self, Summary};

pub struct Snapshots {
    path: PathBuf,
    /// Held for the whole of a save.
    turn: Mutex<()>,
    status: Mutex<Status>,
}

#[derive(Clone, Copy, Default)]
pub struct Status {
    /// Saves that are running or waiting their turn.
    pub pending: usize,
    pub saves: u64,
    pub failures: u64,
    pub last_failed: bool,
    /// In seconds since 1970.
    pub last_saved: Option<u64>,
}

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), suffix.as_ref()].into_iter().collect::<std::ffi::OsString>().into()
}

impl Snapshots {
    /// Fails now if a save would fail for its path.
    pub fn new(path: &Path) -> Result<Self> {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        ensure!(!real.exists() || real.is_file(), "the snapshot {path:?} is not a regular file");
        let probe = with_suffix(&real, ".probe");
        let _ = fs::remove_file(&probe);
        File::create_new(&probe)
            .and_then(|_| fs::remove_file(&probe))
            .with_context(|| format!("cannot write the snapshot {path:?}"))?;
        Ok(Self { path: real, turn: Mutex::default(), status: Mutex::default() })
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A file that cannot be loaded is set aside, so that no save overwrites it.
    pub fn load(&self, cache: &Cache) -> Result<()> {
        let (path, start) = (&self.path, Instant::now());
        match cache.load_file(path) {
            Ok(loaded) => tracing::info!(
                "loaded {} entries from {path:?} in {:.1?}; skipped {} expired, {} too large, {} for lack of room",
                loaded.entries,
                start.elapsed(),
                loaded.expired,
                loaded.too_large,
                loaded.no_room,
            ),
            Err(snapshot::Error::Io(error)) if error.kind() == ErrorKind::NotFound => {
                tracing::info!("there is no snapshot at {path:?} yet");
            }
            Err(error) => {
                cache.clear();
                let names = (unix_seconds()..)
                    .map(|time| with_suffix(path, &format!(".unloadable-{time}")));
                let aside =
                    names.into_iter().find(|name| !name.exists()).context("no name is free")?;
                fs::rename(path, &aside)
                    .with_context(|| format!("cannot load {path:?} ({error}), nor set it aside"))?;
                tracing::error!(
                    "cannot load {path:?}: {error}; it is now {aside:?}, and the cache starts EMPTY"
                );
            }
        }
        Ok(())
    }

    /// Blocks until the file is on disk.
    pub fn save(&self, cache: &Cache) -> Result<Summary> {
        self.status().pending += 1;
        self.save_pending(cache)
    }

    /// As [`Self::save`], for a caller who has added one to `pending`.
    pub fn save_pending(&self, cache: &Cache) -> Result<Summary> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let (path, start) = (&self.path, Instant::now());
        let result =
            cache.save_file(path).with_context(|| format!("cannot save the snapshot {path:?}"));
        let mut status = self.status();
        status.pending -= 1;
        status.last_failed = result.is_err();
        match &result {
            Ok(summary) => {
                (status.saves, status.last_saved) = (status.saves + 1, Some(unix_seconds()));
                tracing::info!(
                    "saved {} entries to {path:?} in {:.1?}",
                    summary.entries,
                    start.elapsed()
                );
            }
            Err(error) => {
                status.failures += 1;
                tracing::error!("{error:#}");
            }
        }
        result
    }
}
