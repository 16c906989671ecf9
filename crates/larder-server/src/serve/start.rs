//! From settings to a server that listens. Whatever is wrong with them is found here, before any
//! client is served.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use larder::Cache;

use super::Settings;
use crate::cluster::Cluster;
use crate::machine::memory::Allowance;
use crate::net::listen::{self, Listener};
use crate::net::tls::Tls;
use crate::net::{Capacity, Connections, Port};
use crate::service::password::Password;
use crate::service::snapshots::Snapshots;
use crate::service::{Service, Setup};
use crate::stats::Protocol;
use crate::units::show_size;
use crate::{http, resp};

pub struct Started {
    pub service: Arc<Service>,
    pub connections: Arc<Connections>,
    pub tls: Option<Arc<Tls>>,
    /// The line that says what is in force.
    pub summary: String,
}

pub fn start(settings: &Settings) -> Result<Started> {
    let password = settings.password.clone().map(Password::new).transpose()?;
    if password.is_none() && !settings.allow_no_password {
        check_loopback(settings)?;
    }
    let tls = settings.tls.clone().map(Tls::new).transpose()?.map(Arc::new);
    let (allowance, capacity) = (Allowance::read(), Capacity::reserve(settings.max_connections));
    let cache = build_cache(settings, allowance)?;
    let cluster = join_cluster(settings)?;
    let snapshots =
        settings.snapshot.as_ref().map(|path| Snapshots::new(path, &cache)).transpose()?;
    let listeners = bind(settings)?;

    let resp_address = listeners
        .iter()
        .filter(|(protocol, _)| *protocol == Protocol::Resp)
        .find_map(|(_, listener)| listener.address());
    let setup = Setup {
        max_connections: capacity.connections,
        resp_port: resp_address.map(|address| address.port()),
        resp_idle_timeout: settings.resp_timeouts.idle,
        has_tls: tls.is_some(),
        snapshot_every: settings.snapshot_every,
        allowance,
    };
    let mut service = Service::new(cache, settings.limits.clone(), setup, resp::names());
    (service.cluster, service.password, service.snapshots) = (cluster, password, snapshots);
    let service = Arc::new(service);
    warn(settings, &service);

    let summary = summary(settings, &service, &listeners);
    let connections = Connections::new(capacity, Arc::clone(&service.stats));
    for (protocol, listener) in listeners {
        // A Unix socket is guarded by its permissions.
        let tls = tls.clone().filter(|_| listener.address().is_some());
        connections.listen(listener, port(protocol, tls, settings, Arc::clone(&service)));
    }
    Ok(Started { service, connections, tls, summary })
}

fn check_loopback(settings: &Settings) -> Result<()> {
    let mut ips = settings.hosts.iter().flat_map(|host| host.ips());
    let Some(ip) = ips.find(|ip| !ip.to_canonical().is_loopback()) else { return Ok(()) };
    bail!(
        "--bind {ip} lets other machines read and write the cache: set a password \
         (LARDER_PASSWORD or --password-file), or pass --allow-no-password"
    )
}

fn build_cache(settings: &Settings, allowance: Allowance) -> Result<Cache> {
    let limit = settings.max_memory.map_or(Some(allowance.default_cache()), |limit| limit.0);
    let mut builder = Cache::builder()
        .max_memory(limit)
        .compression(settings.compress)
        .miss_curve(true)
        .expected_entries(settings.expected_entries);
    if let Some(shards) = settings.shards {
        builder = builder.shards(shards);
    }
    builder.build().context("cannot build the cache (--max-memory, --shards, --expected-entries)")
}

fn join_cluster(settings: &Settings) -> Result<Option<Cluster>> {
    let Some(nodes) = &settings.cluster_nodes else { return Ok(None) };
    let port = settings.resp_port.context("--cluster-nodes needs a --resp-port")?;
    let ips: Vec<_> = settings.hosts.iter().flat_map(|host| host.ips()).collect();
    Cluster::new(nodes, settings.cluster_self.as_ref(), &ips, port).map(Some)
}

fn bind(settings: &Settings) -> Result<Vec<(Protocol, Listener)>> {
    let mut listeners = Vec::new();
    let ports = [
        (Protocol::Http, Some(settings.http_port), "--port"),
        (Protocol::Resp, settings.resp_port, "--resp-port"),
    ];
    for (protocol, port, flag) in ports {
        let Some(port) = port else { continue };
        listeners.extend(
            listen::bind(&settings.hosts, port, flag)?.into_iter().map(|bound| (protocol, bound)),
        );
    }
    if let Some((path, mode)) = &settings.unix_socket {
        let socket = listen::bind_unix(path, *mode);
        let context = || format!("cannot listen on {path:?} (--unix-socket)");
        listeners.push((Protocol::Resp, socket.with_context(context)?));
    }
    Ok(listeners)
}

fn port(
    protocol: Protocol,
    tls: Option<Arc<Tls>>,
    settings: &Settings,
    service: Arc<Service>,
) -> Port {
    match protocol {
        Protocol::Http => Port {
            protocol,
            tls,
            timeouts: settings.http_timeouts,
            speak: Box::new(move |link| Box::pin(http::serve(link, Arc::clone(&service)))),
        },
        Protocol::Resp => Port {
            protocol,
            tls,
            timeouts: settings.resp_timeouts,
            speak: Box::new(move |link| Box::pin(resp::serve(link, Arc::clone(&service)))),
        },
    }
}

fn warn(settings: &Settings, service: &Service) {
    let (wanted, allowed) = (settings.max_connections as usize, service.setup.max_connections);
    let files = (allowed < wanted).then(|| {
        format!("the limit on open files (ulimit -n) allows {allowed} connections, not {wanted}")
    });
    for warning in settings.warnings.iter().chain(&files).chain(&service.memory_warning()) {
        tracing::warn!("{}", crate::text::one_line(warning));
    }
}

/// It has one URL for each protocol, which scripts may take from it.
fn summary(settings: &Settings, service: &Service, listeners: &[(Protocol, Listener)]) -> String {
    let addresses = |protocol| {
        let listeners = listeners.iter().filter(move |listener| listener.0 == protocol);
        listeners.filter_map(|(_, listener)| listener.address())
    };
    let secure = if service.setup.has_tls { "s" } else { "" };
    let url =
        |(protocol, scheme)| Some(format!("{scheme}{secure}://{}", addresses(protocol).next()?));
    let mut words: Vec<_> =
        [(Protocol::Http, "http"), (Protocol::Resp, "redis")].into_iter().filter_map(url).collect();
    let ips: Vec<_> = addresses(Protocol::Http).map(|address| address.ip().to_string()).collect();
    words.push(format!("bind={}", ips.join(",")));
    words.extend(settings.unix_socket.iter().map(|(path, _)| format!("unix-socket={path:?}")));
    words.push(format!(
        "max-memory={} ttl={} max-value-size={} max-buffered={} max-connections={} password={} \
         threads={} shards={}",
        service.cache.max_memory().map_or("none".into(), show_size),
        service.limits.http_ttl.map_or("none".into(), |ttl| format!("{ttl:?}")),
        show_size(service.max_value_len()),
        show_size(service.budget.limit()),
        service.setup.max_connections,
        if service.password.is_some() { "set" } else { "none" },
        settings.threads,
        service.cache.shard_count(),
    ));
    words.extend(settings.compress.then(|| "compress=on".into()));
    words.extend(service.cluster.iter().map(Cluster::to_string));
    words.join(" ")
}
