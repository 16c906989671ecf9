use super::server::POLICY;
use crate::resp::call::{Call, Outcome, is};
use crate::service::Service;
use crate::snapshots::unix_seconds;

/// The release whose commands these are. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.0.15";

pub fn mode(service: &Service) -> &'static str {
    if service.cluster.is_some() { "cluster" } else { "standalone" }
}

fn human(bytes: usize) -> String {
    let unit = [(30, 'G'), (20, 'M'), (10, 'K')].into_iter().find(|(shift, _)| bytes >> shift > 0);
    unit.map_or(format!("{bytes}B"), |(shift, name)| {
        format!("{:.2}{name}", bytes as f64 / f64::from(1 << shift))
    })
}

pub fn info(call: &mut Call<'_, '_>) -> Outcome {
    let (service, stats) = (call.service, call.db.stats());
    let (metrics, saves, label) = (&service.metrics, service.saves(), ["resp"]);
    let (uptime, limit) =
        (unix_seconds().saturating_sub(service.started), stats.max_memory.unwrap_or(0));
    let keyspace = fields! { db0: format_args!("keys={},expires={},avg_ttl=0", stats.entries, stats.expiring) };
    let sections = [
        (
            "Server",
            fields! {
                redis_version: REDIS_VERSION,
                larder_version: env!("CARGO_PKG_VERSION"),
                redis_mode: mode(service),
                os: std::env::consts::OS,
                arch_bits: usize::BITS,
                process_id: std::process::id(),
                uptime_in_seconds: uptime,
                uptime_in_days: uptime / 86_400,
            },
        ),
        (
            "Clients",
            fields! {
                connected_clients: metrics.open.with_label_values(&label).get(),
                maxclients: service.limits.max_connections,
                blocked_clients: 0,
            },
        ),
        (
            "Memory",
            fields! {
                used_memory: stats.used_bytes,
                used_memory_human: human(stats.used_bytes),
                used_memory_dataset: stats.live_bytes,
                maxmemory: limit,
                maxmemory_human: human(limit),
                maxmemory_policy: POLICY,
            },
        ),
        (
            "Persistence",
            fields! {
                loading: 0,
                rdb_bgsave_in_progress: u8::from(saves.pending > 0),
                rdb_last_save_time: saves.last_saved.unwrap_or(service.started),
                rdb_last_bgsave_status: if saves.last_failed { "err" } else { "ok" },
                rdb_saves: saves.saves,
                aof_enabled: 0,
            },
        ),
        (
            "Stats",
            fields! {
                total_connections_received: metrics.accepted.with_label_values(&label).get(),
                total_commands_processed: metrics.resp_commands.get(),
                rejected_connections: metrics.refused.with_label_values(&label).get(),
                expired_keys: stats.expirations,
                evicted_keys: stats.evictions,
                keyspace_hits: stats.hits,
                keyspace_misses: stats.misses,
                total_error_replies: metrics.resp_errors.get(),
            },
        ),
        ("Replication", fields! { role: "master", connected_slaves: 0 }),
        ("Cluster", fields! { cluster_enabled: u8::from(service.cluster.is_some()) }),
        ("Keyspace", if stats.entries > 0 { keyspace } else { String::new() }),
    ];
    let is_wanted = |title| {
        let names = [title, "all", "default", "everything"];
        call.args.len() == 1
            || call.args.from(1).any(|word| names.iter().any(|name| is(word, name)))
    };
    let wanted = sections.into_iter().filter(|(title, _)| is_wanted(*title));
    let text = wanted
        .map(|(title, fields)| format!("# {title}\r\n{fields}"))
        .collect::<Vec<_>>()
        .join("\r\n");
    Ok(call.out.text(&text))
}
