//! What the server counts for Prometheus.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, Result,
};

pub struct Metrics {
    pub registry: Registry,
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

pub fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: Result<C>,
) -> Result<C> {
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
