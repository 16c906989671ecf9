//! What every connection shares.

use std::sync::Arc;

use anyhow::{Result, ensure};
use larder::{Cache, Expiry};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::budget::Budget;
use crate::cli::{Limits, Serve};
use crate::metrics::Metrics;
use crate::net;
use crate::password::Password;

pub struct Service {
    pub cache: Cache,
    /// For HTTP writes that give none.
    pub http_expiry: Expiry,
    pub limits: Limits,
    pub password: Option<Password>,
    pub tls: Option<TlsAcceptor>,
    pub budget: Arc<Budget>,
    pub connections: Arc<Semaphore>,
    pub metrics: Metrics,
}

impl Service {
    pub fn new(options: &Serve, cache: Cache) -> Result<Self> {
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
            cache,
            limits,
        })
    }

    /// A value larger than the budget could never be sent or read back.
    pub fn max_value_len(&self) -> usize {
        let set = self.limits.max_value_size.unwrap_or(usize::MAX);
        set.min(self.cache.max_value_len()).min(self.budget.limit())
    }

    /// Clearing gigabytes takes long enough to stall the other connections of a thread.
    pub async fn clear(&self) {
        let cache = self.cache.clone();
        tokio::task::spawn_blocking(move || cache.clear()).await.expect("clearing does not panic");
    }
}
