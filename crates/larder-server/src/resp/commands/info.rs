//! INFO. Dashboards read it by the names that Redis uses.

use std::sync::PoisonError;
use std::time::{Duration, SystemTime};

use super::config::POLICY;
use crate::machine;
use crate::resp::call::{Call, Outcome, is};
use crate::service::Service;
use crate::service::snapshots::{changes, unix_seconds};
use crate::stats::Protocol::Resp;
use crate::stats::{Cause, Counter, ERROR_CODES, Measure};

/// The release whose commands these are. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.0.15";

/// Read before the sections are, since inside an EXEC they must come from its locks.
struct Contents {
    cache: larder::Stats,
    databases: Vec<larder::NamespaceStats>,
}

type Section = fn(&Service, &Contents) -> String;

const SECTIONS: [(&str, Section); 12] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", |_, _| fields! { role: "master", connected_slaves: 0, master_repl_offset: 0 }),
    ("CPU", cpu),
    ("Commandstats", commands),
    ("Errorstats", errors),
    ("Unsupportedstats", unsupported),
    ("Cluster", |service, _| fields! { cluster_enabled: u8::from(service.cluster.is_some()) }),
    ("Keyspace", keyspace),
];

pub fn info(call: &mut Call<'_, '_>) -> Outcome {
    let (args, cache) =
        (call.args, Contents { cache: call.db.stats(), databases: call.db.databases() });
    let is_named = |name| args.from(1).any(|word| is(word, name));
    let is_default = args.len() == 1 || is_named("default");
    let is_wanted = |title| {
        is_default && title != "Commandstats"
            || [title, "all", "everything"].into_iter().any(is_named)
    };
    let wanted = SECTIONS.into_iter().filter(|(title, _)| is_wanted(*title));
    let sections =
        wanted.map(|(title, fields)| format!("# {title}\r\n{}", fields(call.service, &cache)));
    Ok(call.out.text(&sections.collect::<Vec<_>>().join("\r\n")))
}

pub fn mode(service: &Service) -> &'static str {
    if service.cluster.is_some() { "cluster" } else { "standalone" }
}

/// A size in bytes, and again for people.
fn size(name: &str, bytes: u64) -> String {
    let unit = [(30, 'G'), (20, 'M'), (10, 'K')].into_iter().find(|(shift, _)| bytes >> shift > 0);
    let human = unit.map_or(format!("{bytes}B"), |(shift, unit)| {
        format!("{:.2}{unit}", bytes as f64 / f64::from(1 << shift))
    });
    format!("{name}:{bytes}\r\n{name}_human:{human}\r\n")
}

fn server(service: &Service, _: &Contents) -> String {
    let uptime = service.started.elapsed().unwrap_or_default().as_secs();
    fields! {
        redis_version: REDIS_VERSION,
        larder_version: env!("CARGO_PKG_VERSION"),
        redis_mode: mode(service),
        os: std::env::consts::OS,
        arch_bits: usize::BITS,
        process_id: std::process::id(),
        run_id: service.run_id,
        tcp_port: service.setup.resp_port.unwrap_or(0),
        server_time_usec: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
        uptime_in_seconds: uptime,
        uptime_in_days: uptime / 86_400,
    }
}

fn clients(service: &Service, _: &Contents) -> String {
    fields! {
        connected_clients: service.stats.open_connections(Resp),
        maxclients: service.setup.max_connections,
        blocked_clients: 0,
    }
}

fn memory(service: &Service, Contents { cache, .. }: &Contents) -> String {
    let used = cache.used_bytes as u64;
    let resident = machine::usage().map(|usage| {
        let ratio = usage.resident_bytes as f64 / used.max(1) as f64;
        size("used_memory_rss", usage.resident_bytes)
            + &fields! { mem_fragmentation_ratio: format_args!("{ratio:.2}") }
    });
    let machine = service.setup.allowance.machine.map(|bytes| size("total_system_memory", bytes));
    let (scripts, script_bytes) = service.scripts.usage();
    [
        size("used_memory", used),
        size("used_memory_peak", service.peak_memory(cache) as u64),
        fields! {
            used_memory_dataset: cache.live_bytes,
            used_memory_overhead: cache.used_bytes.saturating_sub(cache.live_bytes),
        },
        resident.unwrap_or_default(),
        machine.unwrap_or_default(),
        size("used_memory_scripts", script_bytes as u64),
        fields! { number_of_cached_scripts: scripts },
        size("maxmemory", cache.max_memory.unwrap_or(0) as u64),
        fields! {
            maxmemory_policy: POLICY,
            compressed_entries: cache.compression.entries,
            compressed_original_bytes: cache.compression.original_bytes,
            compressed_stored_bytes: cache.compression.stored_bytes,
            compression_dictionaries: cache.compression.dictionaries,
            compression_overhead_bytes: cache.compression.overhead_bytes,
        },
    ]
    .concat()
}

fn persistence(service: &Service, Contents { cache, .. }: &Contents) -> String {
    let saves = service.saves();
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    fields! {
        loading: 0,
        rdb_changes_since_last_save: changes(cache).saturating_sub(saves.saved_changes),
        rdb_bgsave_in_progress: u8::from(saves.running_since.is_some()),
        rdb_last_save_time: unix_seconds(saves.last_saved.unwrap_or(service.started)),
        rdb_last_bgsave_status: if saves.last_failed { "err" } else { "ok" },
        rdb_last_bgsave_time_sec: seconds(saves.last_took),
        rdb_current_bgsave_time_sec: seconds(saves.running_since.map(|start| start.elapsed())),
        rdb_saves: saves.saves,
        aof_enabled: 0,
    }
}

fn stats(service: &Service, Contents { cache, .. }: &Contents) -> String {
    let (count, rates) = (|counter| service.stats.since_reset(counter), service.stats.rates());
    let before = service.cache_at_reset.lock().unwrap_or_else(PoisonError::into_inner);
    fields! {
        total_connections_received: count(Counter::Accepted(Resp)),
        total_commands_processed: count(Counter::Answered),
        instantaneous_ops_per_sec: rates.commands.round(),
        total_net_input_bytes: count(Counter::BytesIn(Resp)),
        total_net_output_bytes: count(Counter::BytesOut(Resp)),
        instantaneous_input_kbps: format_args!("{:.2}", rates.bytes_in / 1024.0),
        instantaneous_output_kbps: format_args!("{:.2}", rates.bytes_out / 1024.0),
        rejected_connections: count(Counter::Incidents(Resp, Cause::TooManyConnections)),
        expired_keys: cache.expirations.saturating_sub(before.expirations),
        evicted_keys: cache.evictions.saturating_sub(before.evictions),
        keyspace_hits: cache.hits.saturating_sub(before.hits),
        keyspace_misses: cache.misses.saturating_sub(before.misses),
        pubsub_channels: 0,
        pubsub_patterns: 0,
        total_error_replies: (0..ERROR_CODES.len()).map(Counter::Errors).map(count).sum::<u64>(),
        acl_access_denied_auth: count(Counter::Incidents(Resp, Cause::WrongPassword)),
    }
}

fn cpu(_: &Service, _: &Contents) -> String {
    machine::usage().map_or_else(String::new, |usage| {
        fields! {
            used_cpu_sys: format_args!("{:.6}", usage.system_time.as_secs_f64()),
            used_cpu_user: format_args!("{:.6}", usage.user_time.as_secs_f64()),
        }
    })
}

fn commands(service: &Service, _: &Contents) -> String {
    let line = |(id, name)| {
        let measures = [Measure::Calls, Measure::Nanos, Measure::Rejected, Measure::Failed];
        let [calls, nanos, rejected, failed] =
            measures.map(|measure| service.stats.since_reset(Counter::Command(id, measure)));
        (calls + rejected > 0).then(|| {
            format!(
                "cmdstat_{name}:calls={calls},usec={},usec_per_call={:.2},rejected_calls={rejected},\
                 failed_calls={failed}\r\n",
                nanos / 1000,
                nanos as f64 / 1000.0 / calls.max(1) as f64
            )
        })
    };
    service.stats.names.commands.iter().enumerate().filter_map(line).collect()
}

/// A line for each name whose count is not zero.
fn counts(
    service: &Service,
    prefix: &str,
    names: &[&str],
    counter: fn(usize) -> Counter,
) -> String {
    let counts =
        names.iter().enumerate().map(|(id, name)| (name, service.stats.since_reset(counter(id))));
    let line = |(name, count)| (count > 0).then(|| format!("{prefix}_{name}:count={count}\r\n"));
    counts.filter_map(line).collect()
}

fn errors(service: &Service, _: &Contents) -> String {
    counts(service, "errorstat", &ERROR_CODES, Counter::Errors)
}

fn unsupported(service: &Service, _: &Contents) -> String {
    counts(service, "unsupportedstat", &service.stats.names.unsupported, Counter::Unsupported)
}

fn keyspace(_: &Service, contents: &Contents) -> String {
    let line = |stats: &larder::NamespaceStats| {
        format!(
            "db{}:keys={},expires={},avg_ttl=0\r\n",
            stats.number, stats.entries, stats.expiring
        )
    };
    contents.databases.iter().map(line).collect()
}
