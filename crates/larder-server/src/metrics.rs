//! What Prometheus is told.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    Result, TextEncoder,
};

use crate::service::Service;

pub struct Metrics {
    registry: Registry,
    http_requests: IntCounterVec,
    /// The commonest of `http_requests`, found without hashing its labels.
    http_hits: IntCounter,
    http_latency: Histogram,
    pub resp_commands: IntCounter,
    pub resp_errors: IntCounter,
    pub open: IntGaugeVec,
    pub accepted: IntCounterVec,
    pub refused: IntCounterVec,
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, metric: Result<C>) -> Result<C> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let counter = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let latency = HistogramOpts::new(
            "larder_http_request_duration_seconds",
            "From a request's headers to its reply being ready.",
        )
        .buckets(vec![1e-5, 1e-4, 1e-3, 5e-3, 0.01, 0.1, 0.4, 1.0, 10.0]);
        let open = Opts::new("larder_connections", "Connections that are open.");
        let http_requests =
            counter("larder_http_requests_total", "HTTP requests answered.", &["method", "code"])?;
        Ok(Self {
            http_hits: http_requests.with_label_values(&["GET", "200"]),
            http_requests,
            http_latency: register(&registry, Histogram::with_opts(latency))?,
            resp_commands: register(
                &registry,
                IntCounter::new("larder_resp_commands_total", "Redis commands answered."),
            )?,
            resp_errors: register(
                &registry,
                IntCounter::new("larder_resp_errors_total", "Redis error replies."),
            )?,
            open: register(&registry, IntGaugeVec::new(open, &["protocol"]))?,
            accepted: counter(
                "larder_connections_accepted_total",
                "Connections accepted.",
                &["protocol"],
            )?,
            refused: counter(
                "larder_connections_refused_total",
                "Connections refused for being over the limit.",
                &["protocol"],
            )?,
            registry,
        })
    }

    pub fn resp_commands(&self, count: u64, errors: u64) {
        self.resp_commands.inc_by(count);
        if errors > 0 {
            self.resp_errors.inc_by(errors);
        }
    }

    pub fn http_request(&self, method: &hyper::Method, status: hyper::StatusCode, took: Duration) {
        self.http_latency.observe(took.as_secs_f64());
        if method == hyper::Method::GET && status == hyper::StatusCode::OK {
            return self.http_hits.inc();
        }
        // A client may invent methods, and each label would be kept for good.
        let known =
            ["GET", "PUT", "POST", "DELETE", "HEAD"].into_iter().find(|known| method == known);
        self.http_requests.with_label_values(&[known.unwrap_or("other"), status.as_str()]).inc();
    }
}

/// The cache keeps its own counts, so they are read afresh for each scrape.
pub fn render(service: &Service) -> Result<String> {
    let (stats, fresh) = (service.cache.stats(), Registry::new());
    let saves = service.saves();
    let counters = [
        ("hits", "Reads that found a value.", stats.hits),
        ("misses", "Reads that found no value.", stats.misses),
        ("writes", "Values stored or appended to.", stats.writes),
        ("overwrites", "Writes to a key that had a value.", stats.overwrites),
        ("touches", "Changes of expiry alone.", stats.touches),
        ("remove_hits", "Removals that found a value.", stats.remove_hits),
        ("remove_misses", "Removals that found no value.", stats.remove_misses),
        ("evictions", "Live entries given up for room.", stats.evictions),
        ("expirations", "Expired entries freed.", stats.expirations),
        ("tag_collisions", "Index matches that were another key.", stats.tag_collisions),
        ("snapshot_saves", "Snapshots saved.", saves.saves),
        ("snapshot_failures", "Saves that failed.", saves.failures),
    ];
    for (name, help, count) in counters {
        register(&fresh, IntCounter::new(format!("larder_{name}_total"), help))?.inc_by(count);
    }
    let gauges = [
        ("entries", "Entries held.", stats.entries),
        ("live_bytes", "Keys, values and their headers.", stats.live_bytes),
        ("used_bytes", "Memory that counts against the limit.", stats.used_bytes),
        ("max_memory_bytes", "The memory limit, or 0 for none.", stats.max_memory.unwrap_or(0)),
        ("buffered_bytes", "Large requests and replies in flight.", service.budget.used()),
        (
            "snapshot_timestamp_seconds",
            "When the last save ended, or 0.",
            saves.last_saved.unwrap_or(0) as usize,
        ),
    ];
    for (name, help, level) in gauges {
        register(&fresh, IntGauge::new(format!("larder_{name}"), help))?
            .set(level.try_into().unwrap_or(i64::MAX));
    }
    TextEncoder::new()
        .encode_to_string(&[fresh.gather(), service.metrics.registry.gather()].concat())
}
