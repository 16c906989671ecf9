//! What every connection shares.

pub mod clients;
pub mod password;
pub mod scripts;
pub mod slowlog;
pub mod snapshots;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use clients::Clients;
use larder::{Cache, Expiry};
use password::Password;
use scripts::Scripts;
use slowlog::Slowlog;
use snapshots::Snapshots;
use tokio::sync::SetOnce;

use crate::budget::Budget;
use crate::cluster::Cluster;
use crate::machine::memory::Allowance;
use crate::stats::{Names, Stats};
use crate::units::show_size;

#[derive(Clone, Default)]
pub struct Limits {
    pub max_value_size: Option<usize>,
    pub max_header_size: usize,
    pub max_json_depth: usize,
    pub last_database: u8,
    pub max_buffered: Option<usize>,
    /// For HTTP writes that give none.
    pub http_ttl: Option<Duration>,
    pub scripts: scripts::Limits,
}

/// How the server was set up, for the commands and pages that report it.
#[derive(Default)]
pub struct Setup {
    pub max_connections: usize,
    pub resp_port: Option<u16>,
    pub resp_idle_timeout: Option<Duration>,
    pub has_tls: bool,
    pub snapshot_every: Option<Duration>,
    pub allowance: Allowance,
}

pub struct Service {
    /// The handle for database 0.
    pub cache: Cache,
    pub databases: Vec<Cache>,
    pub cluster: Option<Cluster>,
    pub password: Option<Password>,
    pub snapshots: Option<Arc<Snapshots>>,
    pub limits: Limits,
    pub setup: Setup,
    pub budget: Arc<Budget>,
    /// The part of the budget for commands that wait until their clients read earlier replies.
    pub backlog: Arc<Budget>,
    pub stats: Arc<Stats>,
    pub clients: Clients,
    pub slowlog: Slowlog,
    pub scripts: Arc<Scripts>,
    /// The cache's own counts at the last CONFIG RESETSTAT.
    pub cache_at_reset: Mutex<larder::Stats>,
    peak_memory: AtomicUsize,
    /// Set once the snapshot has loaded.
    pub ready: SetOnce<()>,
    pub started: SystemTime,
    pub run_id: String,
}

impl Service {
    /// One that stands alone, with no password and no snapshot.
    pub fn new(cache: Cache, limits: Limits, setup: Setup, names: Names) -> Self {
        let largest = limits.max_value_size.unwrap_or(usize::MAX).min(cache.max_value_len());
        let buffers = limits.max_buffered.unwrap_or(setup.allowance.default_buffers(largest));
        Self {
            databases: (0..=limits.last_database).map(|number| cache.namespace(number)).collect(),
            scripts: Scripts::new(limits.scripts, buffers),
            cache,
            cluster: None,
            password: None,
            snapshots: None,
            limits,
            setup,
            budget: Budget::new(buffers),
            backlog: Budget::new(buffers / 4),
            stats: Arc::new(Stats::new(names)),
            clients: Clients::default(),
            slowlog: Slowlog::default(),
            cache_at_reset: Mutex::default(),
            peak_memory: AtomicUsize::new(0),
            ready: SetOnce::new(),
            started: SystemTime::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
        }
    }

    /// A value larger than the budget could never be sent or read back.
    pub fn max_value_len(&self) -> usize {
        let set = self.limits.max_value_size.unwrap_or(usize::MAX);
        set.min(self.cache.max_value_len()).min(self.budget.limit())
    }

    pub fn http_expiry(&self) -> Expiry {
        self.limits.http_ttl.map_or(Expiry::Never, Expiry::After)
    }

    pub fn saves(&self) -> snapshots::Status {
        self.snapshots.as_ref().map(|file| *file.status()).unwrap_or_default()
    }

    /// The most memory that the cache has been seen to use, `stats` included.
    pub fn peak_memory(&self, stats: &larder::Stats) -> usize {
        self.peak_memory.fetch_max(stats.used_bytes, Relaxed).max(stats.used_bytes)
    }

    pub fn reset_stats(&self, stats: larder::Stats) {
        self.stats.reset();
        self.peak_memory.store(stats.used_bytes, Relaxed);
        *self.cache_at_reset.lock().unwrap_or_else(std::sync::PoisonError::into_inner) = stats;
    }

    /// Blocks until the cache has shrunk.
    pub fn resize(&self, limit: Option<usize>) -> Result<(), larder::Error> {
        self.cache.set_max_memory(limit)?;
        tracing::info!("max-memory is now {}", limit.map_or("none".into(), show_size));
        self.memory_warning().inspect(|warning| tracing::warn!("{warning}"));
        Ok(())
    }

    pub fn memory_warning(&self) -> Option<String> {
        Allowance::read().warning(self.cache.max_memory(), self.budget.limit())
    }

    pub fn refusal_warning(&self) -> String {
        let limit = self.setup.max_connections;
        format!("cannot accept connections beyond the limit of {limit} (--max-connections)")
    }
}
