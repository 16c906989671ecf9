//! The page that Prometheus scrapes.

use prometheus::{IntCounter, IntGauge, Registry, Result, TextEncoder};

use crate::metrics::register;
use crate::service::Service;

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
