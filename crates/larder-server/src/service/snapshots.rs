//! The server's snapshot file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use larder::Cache;
use larder::snapshot::{self, Summary};
use tokio::sync::OwnedMutexGuard;
use tokio::task::spawn_blocking;

use crate::machine;

pub type Saved = Result<Summary, String>;

pub struct Snapshots {
    path: PathBuf,
    cache: Cache,
    /// Held for the whole of a save. It has the last one's number and result.
    turn: Arc<tokio::sync::Mutex<(u64, Saved)>>,
    status: Mutex<Status>,
}

#[derive(Clone, Copy, Default)]
pub struct Status {
    pub running_since: Option<Instant>,
    pub saves: u64,
    pub failures: u64,
    pub last_failed: bool,
    pub last_took: Option<Duration>,
    /// When the file was written, by this process or an earlier one.
    pub last_saved: Option<SystemTime>,
    /// [`changes`] when the file's save began, or its load ended.
    pub saved_changes: u64,
}

impl Status {
    fn begun(&self) -> u64 {
        self.saves + self.failures + u64::from(self.running_since.is_some())
    }
}

/// The right to save now.
pub struct Turn(Arc<Snapshots>, OwnedMutexGuard<(u64, Saved)>);

pub fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub fn changes(stats: &larder::Stats) -> u64 {
    stats.writes + stats.touches + stats.remove_hits + stats.cleared
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), suffix.as_ref()].into_iter().collect::<std::ffi::OsString>().into()
}

/// A save writes a file beside `path`, and renames it over `path`.
fn check_replaceable(path: &Path) -> Result<()> {
    ensure!(!path.exists() || path.is_file(), "it is not a regular file");
    ensure!(
        !machine::is_mount_point(path),
        "it is a mounted file, which a save cannot replace; mount its folder instead"
    );
    let temporary = with_suffix(path, ".tmp");
    if fs::symlink_metadata(&temporary).is_ok_and(|found| !found.is_file()) {
        bail!("{temporary:?} is in the way");
    }
    let probe = with_suffix(path, ".probe");
    let _ = fs::remove_file(&probe);
    File::create_new(&probe).and_then(|_| fs::remove_file(&probe))?;
    // This cannot remove a file, but Linux first checks that it may: that the file is not
    // immutable, nor another user's in a sticky folder.
    if cfg!(target_os = "linux")
        && path.is_file()
        && fs::remove_dir(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    {
        bail!("this user may not replace it");
    }
    Ok(())
}

impl Snapshots {
    /// Fails now if a save would fail for its path.
    pub fn new(path: &Path, cache: &Cache) -> Result<Arc<Self>> {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        check_replaceable(&real)
            .with_context(|| format!("cannot write the snapshot {path:?} (--snapshot)"))?;
        let turn = Arc::new((0, Err(String::new())).into());
        Ok(Arc::new(Self { path: real, cache: cache.clone(), turn, status: Mutex::default() }))
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A file that cannot be loaded is set aside, so that no save overwrites it.
    pub fn load(&self) -> Result<()> {
        let (path, start) = (&self.path, Instant::now());
        match self.cache.load_file(path) {
            Ok(loaded) => {
                self.status().last_saved = fs::metadata(path).and_then(|file| file.modified()).ok();
                tracing::info!(
                    "loaded {} entries from {path:?} in {:.1?}; skipped {} expired, {} too large, {} for lack of room",
                    loaded.entries,
                    start.elapsed(),
                    loaded.expired,
                    loaded.too_large,
                    loaded.no_room,
                );
            }
            Err(snapshot::Error::Io(error)) if error.kind() == ErrorKind::NotFound => {
                tracing::info!("there is no snapshot at {path:?} yet");
            }
            Err(error) => {
                self.cache.clear_all();
                let names = (unix_seconds(SystemTime::now())..)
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

    /// Returns once a save that began after this call is on disk. Callers who wait for the same
    /// save to end share the next one.
    pub async fn save(self: &Arc<Self>) -> Saved {
        let begun = self.status().begun();
        let last = Arc::clone(&self.turn).lock_owned().await;
        if last.0 > begun {
            return last.1.clone();
        }
        let turn = self.begin(last);
        spawn_blocking(move || turn.save()).await.map_err(|error| error.to_string())?
    }

    /// `None` if a save is running.
    pub fn try_begin(self: &Arc<Self>) -> Option<Turn> {
        Some(self.begin(Arc::clone(&self.turn).try_lock_owned().ok()?))
    }

    fn begin(self: &Arc<Self>, last: OwnedMutexGuard<(u64, Saved)>) -> Turn {
        self.status().running_since = Some(Instant::now());
        Turn(Arc::clone(self), last)
    }
}

impl Turn {
    /// Blocks until the file is on disk.
    pub fn save(self) -> Saved {
        let Self(snapshots, mut last) = self;
        let (path, changes) = (&snapshots.path, changes(&snapshots.cache.stats()));
        let result = snapshots.cache.save_file(path);
        let result = result.map_err(|error| format!("cannot save the snapshot {path:?}: {error}"));
        let mut status = snapshots.status();
        let took = status.running_since.take().map(|start| start.elapsed());
        (status.last_failed, status.last_took) = (result.is_err(), took);
        match &result {
            Ok(summary) => {
                status.saves += 1;
                (status.last_saved, status.saved_changes) = (Some(SystemTime::now()), changes);
                let (entries, took) = (summary.entries, took.unwrap_or_default());
                tracing::info!("saved {entries} entries to {path:?} in {took:.1?}");
            }
            Err(error) => {
                status.failures += 1;
                tracing::error!("{error}");
            }
        }
        *last = (status.begun(), result.clone());
        // Whoever sees that the save has ended may begin another.
        drop(last);
        result
    }
}
