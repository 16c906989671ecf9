//! A server's life: it listens, loads its snapshot, serves, drains its connections and saves.

mod settings;
mod signals;
mod start;
mod systemd;

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail};
pub use settings::Settings;
use signals::{Request, Signals};
use start::Started;
use tokio::runtime;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::cluster::Slot;
use crate::log::{self, LogFile};
use crate::machine::allocator;
use crate::net::tls::Tls;
use crate::service::password::Password;
use crate::service::{Service, snapshots};
use crate::stats::{History, Stats};

/// Room for Luau's compiler at its deepest, called from a script at its deepest.
const STACK: usize = 8 << 20;

pub fn run(settings: &Settings) -> Result<()> {
    allocator::limit_arenas(settings.threads);
    // Even with one thread: slow calls use `block_in_place`, which needs this kind of runtime.
    let mut builder = runtime::Builder::new_multi_thread();
    let runtime =
        builder.worker_threads(settings.threads).thread_stack_size(STACK).enable_all().build();
    let runtime = runtime.context("cannot start the server's threads (--threads)")?;
    let result = runtime.block_on(serve(settings));
    runtime.shutdown_background();
    result
}

async fn serve(settings: &Settings) -> Result<()> {
    let signals = Signals::new().context("cannot listen for signals")?;
    let log = log::start(settings.log_level, settings.log_file.as_deref())?;
    let Started { service, connections, tls, summary } = start::start(settings)?;
    let files = Files { log, tls, service: Arc::clone(&service) };
    let mut operator = Operator { signals, files: Arc::new(files.into()) };

    tracing::debug!("listening on {summary}");
    let loading = Arc::clone(&service);
    let loaded = tokio::select! {
        loaded = spawn_blocking(move || load(&loading)) => Some(loaded?),
        () = operator.stop() => None,
    };
    let Some(Ok(())) = loaded else {
        connections.cut().await;
        return loaded.unwrap_or(Ok(()));
    };
    let _ = service.ready.set(());
    tracing::info!("larder {} serves {summary}", env!("CARGO_PKG_VERSION"));
    systemd::notify("READY=1");

    tokio::select! {
        () = operator.stop() => {}
        never = save_often(&service) => match never {},
        never = sample(&service) => match never {},
        never = keep_history(&service) => match never {},
    }
    tracing::info!("stopping");
    systemd::notify("STOPPING=1");
    tokio::select! {
        () = connections.drain() => {}
        () = sleep(settings.shutdown_timeout) => tracing::warn!("some requests did not finish in time"),
        () = operator.stop() => tracing::warn!("no longer waiting for requests"),
    }
    connections.cut().await;
    let Some(snapshots) = &service.snapshots else { return Ok(()) };
    tokio::select! {
        saved = snapshots.save() => saved.map(drop).map_err(|error| anyhow!(error)),
        () = operator.stop() => bail!("stopped before the snapshot was saved"),
    }
}

fn load(service: &Service) -> Result<()> {
    let (Some(snapshots), cache) = (&service.snapshots, &service.cache) else { return Ok(()) };
    snapshots.load()?;
    let unreachable = |stats: &larder::NamespaceStats| stats.number > service.limits.last_database;
    for stats in cache.namespaces().into_iter().filter(unreachable) {
        tracing::warn!(
            "the snapshot has {} entries in database {}, which this server lacks (--databases, \
             --cluster-nodes): they are kept, but no client can reach them",
            stats.entries,
            stats.number
        );
    }
    // It may have been saved under another list of nodes.
    if let Some(cluster) = &service.cluster {
        cache.retain(|entry| cluster.other_owner(Slot::of(entry.key())).is_none());
        if let moved @ 1.. = cache.reset_stats().remove_hits {
            tracing::info!("dropped {moved} entries that other nodes now own");
        }
    }
    snapshots.status().saved_changes = snapshots::changes(&cache.stats());
    Ok(())
}

async fn save_often(service: &Service) -> Infallible {
    let Some((snapshots, interval)) = service.snapshots.as_ref().zip(service.setup.snapshot_every)
    else {
        return std::future::pending().await;
    };
    loop {
        sleep(interval).await;
        // A failure has been logged and counted, and the next save may do better.
        let _ = snapshots.save().await;
    }
}

async fn sample(service: &Service) -> Infallible {
    loop {
        service.peak_memory(&service.cache.stats());
        allocator::trim();
        for _ in 0..4 {
            service.stats.sample();
            sleep(Stats::SAMPLE_EVERY).await;
        }
    }
}

async fn keep_history(service: &Service) -> Infallible {
    loop {
        service.stats.end_step(&service.cache.stats());
        sleep(History::STEP).await;
    }
}

/// Whoever sends signals.
struct Operator {
    signals: Signals,
    /// Locked for a reload, so that the last one to read a file is the last to apply it.
    files: Arc<Mutex<Files>>,
}

/// What a reload opens again.
struct Files {
    log: Option<Arc<LogFile>>,
    tls: Option<Arc<Tls>>,
    service: Arc<Service>,
}

impl Operator {
    /// Returns at a signal to stop, and reloads meanwhile.
    async fn stop(&mut self) {
        while self.signals.next().await == Request::Reload {
            let files = Arc::clone(&self.files);
            // Opening a file can block for good, as with a pipe.
            spawn_blocking(move || files.lock().map(|files| files.reload()).ok());
        }
    }
}

impl Files {
    fn reload(&self) {
        let results = [
            ("log file", self.log.as_deref().map(LogFile::reopen)),
            ("certificate", self.tls.as_deref().map(Tls::reload)),
            ("password", self.service.password.as_ref().map(Password::reload)),
        ];
        let mut reloaded = Vec::new();
        for (name, result) in results {
            match result {
                Some(Ok(())) => reloaded.push(name),
                Some(Err(error)) => tracing::error!("{error:#}; the earlier {name} stays in use"),
                None => {}
            }
        }
        let names = if reloaded.is_empty() { "nothing".into() } else { reloaded.join(", ") };
        tracing::info!("reloaded on SIGHUP: {names}");
    }
}
