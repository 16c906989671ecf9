//! Starting and stopping.

use std::fs::OpenOptions;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use larder::Cache;
use tokio::net::TcpListener;
use tokio::runtime;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

use crate::cli::units::show_size;
use crate::cli::{Serve, Tuning};
use crate::machine;
use crate::net::signals::Signals;
use crate::net::{self, Protocol, Tasks};
use crate::service::Service;

pub fn run(options: &Serve) -> Result<()> {
    start_log(&options.tuning)?;
    // The usual soft limit of 1024 is far below the default for connections.
    let _ = rlimit::increase_nofile_limit(u64::from(options.limits.max_connections.get()) + 1024);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = options.tuning.threads.map_or(cores, usize::from);
    let mut runtime = match threads {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.worker_threads(threads).enable_all().build();
    let runtime = runtime.context("cannot start the server's threads")?;
    let result = runtime.block_on(serve(options, threads));
    runtime.shutdown_background();
    result
}

async fn serve(options: &Serve, threads: usize) -> Result<()> {
    let mut signals = Signals::new().context("cannot listen for signals")?;
    let service = Arc::new(Service::new(options, build_cache(options)?)?);
    let http = net::bind(SocketAddr::new(options.bind, options.port))?;
    tracing::info!("{}", summary(options, &service, &http, threads)?);

    let tasks = Tasks::default();
    tasks.listen(http, Protocol::Http, &service);
    signals.next().await;
    tracing::info!("stopping");
    tokio::select! {
        () = tasks.stop() => {}
        () = tokio::time::sleep(options.limits.shutdown_timeout) => tracing::warn!("some requests did not finish in time"),
        () = signals.next() => tracing::warn!("stopping at once"),
    }
    Ok(())
}

fn build_cache(options: &Serve) -> Result<Cache> {
    let mut builder =
        Cache::builder().expected_entries(options.tuning.expected_entries.unwrap_or(0));
    if let Some(limit) =
        options.max_memory.map_or_else(|| Some(machine::default_memory()), |limit| limit.0)
    {
        builder = builder.max_memory(limit);
    }
    if let Some(shards) = options.tuning.shards {
        builder = builder.shards(shards);
    }
    Ok(builder.build()?)
}

fn summary(
    options: &Serve,
    service: &Service,
    http: &TcpListener,
    threads: usize,
) -> Result<String> {
    let secure = if service.tls.is_some() { "s" } else { "" };
    Ok(format!(
        "larder {} serves http{secure}://{} max-memory={} ttl={} max-value-size={} max-buffered={} \
         max-connections={} password={} threads={threads} shards={}",
        env!("CARGO_PKG_VERSION"),
        http.local_addr()?,
        service.cache.stats().max_memory.map_or("none".into(), show_size),
        options.ttl.0.map_or("none".into(), |ttl| format!("{ttl:?}")),
        show_size(service.max_value_len()),
        show_size(service.budget.limit()),
        service.limits.max_connections,
        if service.password.is_some() { "set" } else { "none" },
        service.cache.shard_count(),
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
