//! Starting and stopping.

use std::fs::OpenOptions;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use larder::Cache;
use tokio::net::TcpListener;
use tokio::runtime;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

use crate::cli::units::show_size;
use crate::cli::{Serve, Tuning};
use crate::cluster::{Cluster, Slot};
use crate::machine;
use crate::net::signals::Signals;
use crate::net::{self, Protocol, Tasks};
use crate::service::Service;
use crate::snapshots::Snapshots;

pub fn run(options: &Serve) -> Result<()> {
    start_log(&options.tuning)?;
    // The usual soft limit of 1024 is far below the default for connections.
    let _ = rlimit::increase_nofile_limit(u64::from(options.limits.max_connections.get()) + 1024);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = options.tuning.threads.map_or(cores, usize::from);
    // Even with one thread: slow calls use `block_in_place`, which needs this kind of runtime.
    let runtime = runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    let runtime = runtime.context("cannot start the server's threads")?;
    let result = runtime.block_on(serve(options, threads));
    runtime.shutdown_background();
    result
}

async fn serve(options: &Serve, threads: usize) -> Result<()> {
    let mut signals = Signals::new().context("cannot listen for signals")?;
    let service = Arc::new(Service::new(options, build_cache(options)?, join_cluster(options)?)?);
    let bind = |port| net::bind(SocketAddr::new(options.bind, port));
    let mut listeners = vec![(bind(options.port)?, Protocol::Http)];
    if let Some(port) = options.resp_port.0 {
        listeners.push((bind(port).context("--resp-port")?, Protocol::Resp));
    }
    // Clients who connect meanwhile wait in the backlog.
    tokio::select! {
        loaded = with_snapshots(&service, Snapshots::load) => loaded?,
        () = signals.next() => return Ok(()),
    }
    drop_moved_keys(&service);
    tracing::info!("{}", summary(options, &service, &listeners, threads)?);

    let tasks = Tasks::default();
    for (listener, protocol) in listeners {
        tasks.listen(listener, protocol, &service);
    }
    tokio::select! {
        () = signals.next() => {}
        () = save_often(&service, options.snapshot_every) => {}
    }
    tracing::info!("stopping");
    tokio::select! {
        () = tasks.stop() => {}
        () = tokio::time::sleep(options.limits.shutdown_timeout) => tracing::warn!("some requests did not finish in time"),
        () = signals.next() => tracing::warn!("no longer waiting for requests"),
    }
    tokio::select! {
        saved = with_snapshots(&service, Snapshots::save) => saved,
        () = signals.next() => bail!("stopped before the snapshot was saved"),
    }
}

/// Runs `job` on a thread of its own, if the server has a snapshot file.
async fn with_snapshots<T: 'static>(
    service: &Arc<Service>,
    job: fn(&Snapshots, &Cache) -> Result<T>,
) -> Result<()> {
    let service = Arc::clone(service);
    let run =
        move || service.snapshots.iter().try_for_each(|file| job(file, &service.cache).map(drop));
    tokio::task::spawn_blocking(run).await?
}

async fn save_often(service: &Arc<Service>, interval: Option<Duration>) {
    let Some(interval) = interval else { return std::future::pending().await };
    loop {
        tokio::time::sleep(interval).await;
        // A failure has been logged and counted, and the next save may do better.
        let _ = with_snapshots(service, Snapshots::save).await;
    }
}

fn build_cache(options: &Serve) -> Result<Cache> {
    let limit = options.max_memory.map_or_else(|| Some(machine::default_memory()), |limit| limit.0);
    let expected = options.tuning.expected_entries.unwrap_or(0);
    let mut builder = Cache::builder().max_memory(limit).expected_entries(expected);
    if let Some(shards) = options.tuning.shards {
        builder = builder.shards(shards);
    }
    Ok(builder.build()?)
}

fn join_cluster(options: &Serve) -> Result<Option<Cluster>> {
    let Some(nodes) = &options.cluster_nodes else { return Ok(None) };
    let port = options.resp_port.0.context("--cluster-nodes needs a --resp-port")?;
    Cluster::new(nodes, options.cluster_self.as_ref(), SocketAddr::new(options.bind, port))
        .map(Some)
}

/// A snapshot may have been saved under another list of nodes.
fn drop_moved_keys(service: &Service) {
    let (Some(cluster), cache) = (&service.cluster, &service.cache) else { return };
    cache.retain(|entry| cluster.other_owner(Slot::of(entry.key())).is_none());
    if let moved @ 1.. = cache.reset_stats().remove_hits {
        tracing::info!("dropped {moved} entries that other nodes now own");
    }
}

fn summary(
    options: &Serve,
    service: &Service,
    listeners: &[(TcpListener, Protocol)],
    threads: usize,
) -> Result<String> {
    let secure = if service.tls.is_some() { "s" } else { "" };
    let url = |(listener, protocol): &(TcpListener, Protocol)| {
        let scheme = if matches!(protocol, Protocol::Http) { "http" } else { "redis" };
        Ok(format!("{scheme}{secure}://{}", listener.local_addr()?))
    };
    Ok(format!(
        "larder {} serves {} max-memory={} ttl={} max-value-size={} max-buffered={} \
         max-connections={} password={} threads={threads} shards={}{}",
        env!("CARGO_PKG_VERSION"),
        listeners.iter().map(url).collect::<Result<Vec<_>>>()?.join(" "),
        service.cache.max_memory().map_or("none".into(), show_size),
        options.ttl.0.map_or("none".into(), |ttl| format!("{ttl:?}")),
        show_size(service.max_value_len()),
        show_size(service.budget.limit()),
        service.limits.max_connections,
        if service.password.is_some() { "set" } else { "none" },
        service.cache.shard_count(),
        service.cluster.as_ref().map_or(String::new(), |cluster| format!(" {cluster}")),
    ))
}

fn start_log(options: &Tuning) -> Result<()> {
    let writer = match &options.log_file {
        Some(path) => {
            let file = OpenOptions::new().append(true).create(true).open(path);
            BoxMakeWriter::new(file.with_context(|| format!("cannot open the log file {path:?}"))?)
        }
        None => BoxMakeWriter::new(std::io::stderr),
    };
    let log = tracing_subscriber::fmt().with_max_level(options.log_level).with_target(false);
    log.log_internal_errors(false).with_writer(writer).init();
    Ok(())
}
