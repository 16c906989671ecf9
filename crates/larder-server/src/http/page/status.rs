//! What the status page shows, as JSON. It names keys and clients, and never holds a value.

use std::cmp::Reverse;
use std::time::SystemTime;

use hyper::header::{self, HeaderValue};
use serde_json::{Value, json};

use crate::http::reply::{self, JSON, Reply};
use crate::service::clients::Client;
use crate::service::slowlog::SlowCommand;
use crate::service::{Service, snapshots};
use crate::stats::{Cause, Counter, HotKey, Protocol, Stats, Totals};
use crate::text;

/// The most rows in a list of keys or clients.
const ROWS: usize = 10;
const SLOW_ROWS: usize = 5;

pub fn report(service: &Service) -> Reply {
    let (cache, stats) = (service.cache.stats(), &*service.stats);
    let totals = stats.history.totals();
    let steps: Vec<_> = totals.windows(2).map(|pair| step(&pair[0], &pair[1])).collect();
    let hot_key =
        |key: HotKey| json!({"key": key.name, "share": key.share, "per_second": key.per_second});
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": seconds_since(service.started),
        "entries": cache.entries,
        "memory": memory(service, &cache),
        "history": steps,
        "incidents": incidents(&totals),
        "hot_keys": stats.hot_keys.hottest(ROWS).into_iter().map(hot_key).collect::<Value>(),
        "connections": {
            "http": stats.open_connections(Protocol::Http),
            "resp": stats.open_connections(Protocol::Resp),
            "limit": service.setup.max_connections,
        },
        "clients": clients(service),
        "slow_commands": slow_commands(service),
        "unsupported": unsupported(stats),
        "snapshot": snapshot(service, &cache),
    });
    let mut reply = reply::content(JSON, status.to_string());
    reply.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

fn seconds_since(time: SystemTime) -> u64 {
    time.elapsed().unwrap_or_default().as_secs()
}

fn memory(service: &Service, cache: &larder::Stats) -> Value {
    let compression = &cache.compression;
    json!({
        "max_memory": cache.max_memory,
        "used_bytes": cache.used_bytes,
        "live_bytes": cache.live_bytes,
        "warning": service.setup.allowance.warning(cache.max_memory, service.budget.limit()),
        "compression": {
            "entries": compression.entries,
            "original_bytes": compression.original_bytes,
            "stored_bytes": compression.stored_bytes,
            "overhead_bytes": compression.overhead_bytes,
        },
    })
}

fn step(old: &Totals, new: &Totals) -> Value {
    let rise = |count: fn(&Totals) -> u64| count(new).saturating_sub(count(old));
    json!({
        "millis": (new.at - old.at).as_millis() as u64,
        "hits": rise(|totals| totals.hits),
        "misses": rise(|totals| totals.misses),
        "evictions": rise(|totals| totals.evictions),
        "expirations": rise(|totals| totals.expirations),
        "http_requests": rise(|totals| totals.http_requests),
        "http_nanos": rise(|totals| totals.http_nanos),
        "resp_commands": rise(|totals| totals.resp_commands),
        "resp_nanos": rise(|totals| totals.resp_nanos),
        "unsupported": rise(|totals| totals.unsupported),
    })
}

/// Those within the history.
fn incidents(totals: &[Totals]) -> Value {
    let [old, .., new] = totals else { return json!([]) };
    let row = |(at, cause): (usize, &Cause)| {
        let count = new.incidents[at].saturating_sub(old.incidents[at]);
        (count > 0).then(|| json!({"cause": cause.name(), "count": count}))
    };
    Cause::ALL.iter().enumerate().filter_map(row).collect()
}

/// The Redis clients that were last active.
fn clients(service: &Service) -> Value {
    let (mut clients, clock) = (service.clients.list(), &service.stats.clock);
    clients.sort_by_cached_key(|client| Reverse(client.activity().last_tick));
    clients.truncate(ROWS);
    // So that rows keep their places from one poll to the next.
    clients.sort_by_key(|client| client.id);
    let row = |client: &Client| {
        let activity = *client.activity();
        let labels = client.labels();
        json!({
            "address": text::name(client.peer.remote.to_string().as_bytes()),
            "name": text::name(labels.name.as_bytes()),
            "library": text::name(labels.library.as_bytes()),
            "last_command": activity.last_command,
            "idle_seconds": clock.delta(activity.last_tick, clock.raw()).as_secs(),
        })
    };
    clients.iter().map(|client| row(client)).collect()
}

fn slow_commands(service: &Service) -> Value {
    let row = |slow: &SlowCommand| {
        json!({
            "command": slow.command,
            "key": slow.key,
            "micros": slow.micros,
            "age_seconds": seconds_since(slow.ended),
        })
    };
    service.slowlog.entries().newest_first.iter().take(SLOW_ROWS).map(row).collect()
}

/// Since the start, the most called first.
fn unsupported(stats: &Stats) -> Value {
    let calls = |(id, name)| (stats.total(Counter::Unsupported(id)), name);
    let mut rows: Vec<_> = stats.names.unsupported.iter().enumerate().map(calls).collect();
    rows.retain(|&(calls, _)| calls > 0);
    rows.sort_by_key(|&(calls, _)| Reverse(calls));
    rows.into_iter().map(|(calls, name)| json!({"command": name, "calls": calls})).collect()
}

fn snapshot(service: &Service, cache: &larder::Stats) -> Option<Value> {
    let status = *service.snapshots.as_ref()?.status();
    Some(json!({
        "age_seconds": status.last_saved.map(seconds_since),
        "took_seconds": status.last_took.map(|took| took.as_secs_f64()),
        "every_seconds": service.setup.snapshot_every.map(|every| every.as_secs_f64()),
        "changes": snapshots::changes(cache).saturating_sub(status.saved_changes),
        "is_running": status.running_since.is_some(),
        "last_failed": status.last_failed,
    }))
}
