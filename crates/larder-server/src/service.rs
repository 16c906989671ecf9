//! What every connection shares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use larder::{Cache, Expiry};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::budget::Budget;
use crate::cli::{Limits, Serve, units};
use crate::cluster::Cluster;
use crate::metrics::Metrics;
use crate::net;
use crate::password::Password;
use crate::snapshots::{self, Snapshots};

pub struct Service {
    pub cache: Cache,
    pub cluster: Option<Cluster>,
    /// For HTTP writes that give none.
    pub http_expiry: Expiry,
    pub limits: Limits,
    pub password: Option<Password>,
    pub tls: Option<TlsAcceptor>,
    pub budget: Arc<Budget>,
    pub connections: Arc<Semaphore>,
    pub metrics: Metrics,
    pub snapshots: Option<Arc<Snapshots>>,
    pub snapshot_every: Option<Duration>,
    /// In seconds since 1970.
    pub started: u64,
    clients: AtomicU64,
}

impl Service {
    pub fn new(options: &Serve, cache: Cache, cluster: Option<Cluster>) -> Result<Self> {
        let (limits, security) = (options.limits.clone(), &options.security);
        let password = Password::from_options(security)?;
        ensure!(
            options.bind.to_canonical().is_loopback()
                || password.is_some()
                || security.allow_no_password,
            "--bind {} lets other machines read and write the cache: set a password \
             (LARDER_PASSWORD or --password-file), or pass --allow-no-password",
            options.bind
        );
        let largest = limits.max_value_size.unwrap_or(usize::MAX).min(cache.max_value_len());
        let files = security.tls_cert.as_deref().zip(security.tls_key.as_deref());
        let connections = (limits.max_connections.get() as usize).min(Semaphore::MAX_PERMITS);
        Ok(Self {
            http_expiry: options.ttl.0.map_or(Expiry::Never, Expiry::After),
            password,
            tls: files.map(|(chain, key)| net::tls::acceptor(chain, key)).transpose()?,
            budget: Budget::new(limits.max_buffered.unwrap_or((2 * largest).max(64 << 20))),
            connections: Arc::new(Semaphore::new(connections)),
            metrics: Metrics::new()?,
            snapshots: options.snapshot.as_deref().map(Snapshots::new).transpose()?.map(Arc::new),
            snapshot_every: options.snapshot_every,
            started: snapshots::unix_seconds(),
            clients: AtomicU64::new(0),
            cache,
            cluster,
            limits,
        })
    }

    /// A value larger than the budget could never be sent or read back.
    pub fn max_value_len(&self) -> usize {
        let set = self.limits.max_value_size.unwrap_or(usize::MAX);
        set.min(self.cache.max_value_len()).min(self.budget.limit())
    }

    pub fn next_client_id(&self) -> u64 {
        self.clients.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn saves(&self) -> snapshots::Status {
        self.snapshots.as_ref().map(|file| *file.status()).unwrap_or_default()
    }

    /// Blocks until the cache has shrunk.
    pub fn resize(&self, limit: Option<usize>) -> Result<(), larder::Error> {
        self.cache.set_max_memory(limit)?;
        tracing::info!("max-memory is now {}", limit.map_or("none".into(), units::show_size));
        Ok(())
    }
}
