//! The page that Prometheus scrapes. It is made afresh from the server's and the cache's counts.

use hyper::StatusCode;
use hyper::http::request::Parts;
use prometheus::proto::{
    self, Bucket, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{Result, TextEncoder};

use crate::service::Service;
use crate::service::snapshots::unix_seconds;
use crate::stats::{
    Cause, Counter, ERROR_CODES, HTTP_LATENCY_BOUNDS, HTTP_METHODS, HTTP_STATUSES, Measure,
    Protocol, Stats,
};

pub fn count_request(stats: &Stats, head: &Parts, status: StatusCode, nanos: u64) {
    let (method, path) = (&head.method, head.uri.path());
    // An open status page would otherwise be most of a quiet server's traffic.
    if matches!(path, "/api/v1/status" | "/api/v1/miss-curve") && status == StatusCode::OK {
        return;
    }
    let method =
        HTTP_METHODS.iter().position(|known| method == known).unwrap_or(HTTP_METHODS.len() - 1);
    let status =
        HTTP_STATUSES.iter().position(|&known| status == known).unwrap_or(HTTP_STATUSES.len() - 1);
    let bucket = HTTP_LATENCY_BOUNDS.iter().take_while(|&&bound| nanos > bound).count();
    let counters = stats.local();
    counters.add(Counter::HttpRequests { method, status }, 1);
    counters.add(Counter::HttpLatency(bucket), 1);
    counters.add(Counter::HttpNanos, nanos);
    if path.starts_with("/api/v1/cache") || path.starts_with("/cache") {
        counters.add(Counter::HttpKeyRequests, 1);
        counters.add(Counter::HttpKeyNanos, nanos);
    }
}

#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    /// Starts a metric, which is a counter if its name ends in "_total", and otherwise a gauge.
    fn metric(&mut self, name: &str, help: &str) -> &mut Self {
        let mut family = MetricFamily::default();
        family.set_name(format!("larder_{name}"));
        family.set_help(help.into());
        family.set_field_type(if name.ends_with("_total") {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        });
        self.0.push(family);
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        let Some(family) = self.0.last_mut() else { return };
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let (mut metric, mut counter, mut gauge) =
            (Metric::default(), proto::Counter::default(), Gauge::default());
        counter.set_value(value);
        gauge.set_value(value);
        metric.set_label(labels.iter().map(pair).collect());
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        family.mut_metric().push(metric);
    }
}

pub fn render(service: &Service) -> Result<String> {
    let mut page = Page::default();
    cache(&mut page, service);
    miss_curve(&mut page, service);
    connections(&mut page, &service.stats);
    requests(&mut page, &service.stats);
    commands(&mut page, &service.stats);
    #[cfg(target_os = "linux")]
    page.0.extend(prometheus::core::Collector::collect(
        &prometheus::process_collector::ProcessCollector::for_self(),
    ));
    page.0.retain(|family| !family.get_metric().is_empty());
    TextEncoder::new().encode_to_string(&page.0)
}

fn cache(page: &mut Page, service: &Service) {
    let (stats, saves) = (service.cache.stats(), service.saves());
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
        page.metric(&format!("{name}_total"), help).sample(&[], count as f64);
    }
    let compression = &stats.compression;
    let gauges = [
        ("entries", "Entries held.", stats.entries),
        ("live_bytes", "Keys, values and their headers.", stats.live_bytes),
        ("used_bytes", "Memory that counts against the limit.", stats.used_bytes),
        ("max_memory_bytes", "The memory limit, or 0 for none.", stats.max_memory.unwrap_or(0)),
        ("compressed_entries", "Entries whose values are compressed.", compression.entries),
        (
            "compressed_original_bytes",
            "Those values before compression.",
            compression.original_bytes,
        ),
        ("compressed_stored_bytes", "Those values as they are stored.", compression.stored_bytes),
        ("compression_dictionaries", "Dictionaries held.", compression.dictionaries),
        (
            "compression_overhead_bytes",
            "Dictionaries, samples and working memory.",
            compression.overhead_bytes,
        ),
        ("buffered_bytes", "Large requests and replies in flight.", service.budget.in_flight()),
        ("max_buffered_bytes", "The limit on those.", service.budget.limit()),
        ("max_connections", "The limit on connections.", service.setup.max_connections),
    ];
    for (name, help, level) in gauges {
        page.metric(name, help).sample(&[], level as f64);
    }
    page.metric("snapshot_timestamp_seconds", "When the snapshot was written, or 0.")
        .sample(&[], saves.last_saved.map_or(0, unix_seconds) as f64);
}

fn miss_curve(page: &mut Page, service: &Service) {
    let Some(curve) = service.cache.miss_curve() else { return };
    page.metric(
        "estimated_miss_ratio",
        "The share of reads that would miss at a multiple of the limit.",
    );
    for (point, multiple) in curve.points.iter().zip(["0.25", "0.5", "1", "2", "4", "8"]) {
        page.sample(&[("multiple", multiple)], point.miss_ratio);
    }
    page.metric("miss_curve_reliable", "0 while the sample is too small to trust those.")
        .sample(&[], u8::from(curve.is_reliable).into());
}

fn connections(page: &mut Page, stats: &Stats) {
    let mut by_protocol = |name, help, count: &dyn Fn(Protocol) -> u64| {
        page.metric(name, help);
        for protocol in Protocol::ALL {
            page.sample(&[("protocol", protocol.name())], count(protocol) as f64);
        }
    };
    let total = |counter: fn(Protocol) -> Counter| move |protocol| stats.total(counter(protocol));
    let refused = |protocol| Counter::Incidents(protocol, Cause::TooManyConnections);
    by_protocol("connections", "Connections that are open.", &|protocol| {
        stats.open_connections(protocol)
    });
    by_protocol("connections_accepted_total", "Connections accepted.", &total(Counter::Accepted));
    by_protocol("connections_refused_total", "Connections over the limit.", &total(refused));
    by_protocol("received_bytes_total", "Bytes read from clients.", &total(Counter::BytesIn));
    by_protocol("sent_bytes_total", "Bytes written to clients.", &total(Counter::BytesOut));
    page.metric("incidents_total", "Timeouts, refusals, and errors that end a connection.");
    for &cause in Cause::ALL {
        for protocol in Protocol::ALL {
            let count = stats.total(Counter::Incidents(protocol, cause));
            page.sample(&[("cause", cause.name()), ("protocol", protocol.name())], count as f64);
        }
    }
}

fn requests(page: &mut Page, stats: &Stats) {
    page.metric("http_requests_total", "HTTP requests answered.");
    for (method, name) in HTTP_METHODS.into_iter().enumerate() {
        for (status, code) in HTTP_STATUSES.into_iter().enumerate() {
            let count = stats.total(Counter::HttpRequests { method, status });
            if count > 0 || (name, code) == ("GET", 200) {
                page.sample(&[("code", &code.to_string()), ("method", name)], count as f64);
            }
        }
    }
    let (mut count, mut histogram, mut metric) = (0, Histogram::default(), Metric::default());
    let bucket = |(at, bound)| {
        let mut bucket = Bucket::default();
        count += stats.total(Counter::HttpLatency(at));
        bucket.set_cumulative_count(count);
        bucket.set_upper_bound(bound as f64 / 1e9);
        bucket
    };
    histogram.set_bucket(HTTP_LATENCY_BOUNDS.into_iter().enumerate().map(bucket).collect());
    histogram
        .set_sample_count(count + stats.total(Counter::HttpLatency(HTTP_LATENCY_BOUNDS.len())));
    histogram.set_sample_sum(stats.total(Counter::HttpNanos) as f64 / 1e9);
    metric.set_histogram(histogram);
    page.metric(
        "http_request_duration_seconds",
        "From a request's headers to its reply being ready.",
    );
    if let Some(family) = page.0.last_mut() {
        family.set_field_type(MetricType::HISTOGRAM);
        family.set_metric(vec![metric]);
    }
}

fn commands(page: &mut Page, stats: &Stats) {
    page.metric("resp_commands_total", "Redis commands answered.")
        .sample(&[], stats.total(Counter::Answered) as f64);
    let errors: u64 = (0..ERROR_CODES.len()).map(|code| stats.total(Counter::Errors(code))).sum();
    page.metric("resp_errors_total", "Redis error replies.").sample(&[], errors as f64);
    let mut by_name =
        |label, names: &[&str], counter: &dyn Fn(usize) -> Counter, unit, name, help| {
            page.metric(name, help);
            for (id, name) in names.iter().enumerate() {
                if let count @ 1.. = stats.total(counter(id)) {
                    page.sample(&[(label, name)], count as f64 / unit);
                }
            }
        };
    let help = "Redis error replies, by their first word.";
    by_name("code", &ERROR_CODES, &Counter::Errors, 1.0, "resp_error_replies_total", help);
    let help = "Calls of commands that Redis has and Larder lacks.";
    by_name(
        "command",
        &stats.names.unsupported,
        &Counter::Unsupported,
        1.0,
        "resp_unsupported_total",
        help,
    );
    for (measure, unit, name, help) in [
        (Measure::Calls, 1.0, "resp_command_calls_total", "Calls that ran."),
        (Measure::Nanos, 1e9, "resp_command_seconds_total", "The time that they took."),
        (Measure::Failed, 1.0, "resp_command_failed_total", "Calls that ran and gave an error."),
        (Measure::Rejected, 1.0, "resp_command_rejected_total", "Calls refused before they ran."),
    ] {
        by_name(
            "command",
            &stats.names.commands,
            &|id| Counter::Command(id, measure),
            unit,
            name,
            help,
        );
    }
}
