//! CONFIG.

use std::sync::atomic::Ordering::Relaxed;

use tokio::task::block_in_place;

use crate::net::listen::KEEPALIVE;
use crate::resp::call::{Call, Outcome, SYNTAX, fail, is, quoted};
use crate::resp::{glob, parser};
use crate::service::slowlog::Slowlog;

pub const POLICY: &str = "allkeys-s3fifo";
const SETTABLE: [&str; 3] = ["maxmemory", "slowlog-log-slower-than", "slowlog-max-len"];

pub fn get(call: &mut Call<'_, '_>) -> Outcome {
    let (service, setup) = (call.service, &call.service.setup);
    let mut settings = vec![
        ("maxmemory", service.cache.max_memory().unwrap_or(0).to_string()),
        ("maxmemory-policy", POLICY.into()),
        ("maxclients", setup.max_connections.to_string()),
        ("proto-max-bulk-len", service.max_value_len().to_string()),
        ("timeout", setup.resp_idle_timeout.map_or(0, |time| time.as_secs().max(1)).to_string()),
        ("tcp-keepalive", KEEPALIVE.as_secs().to_string()),
        ("port", setup.resp_port.unwrap_or(0).to_string()),
        ("databases", service.databases.len().to_string()),
        ("appendonly", "no".into()),
        (
            "save",
            setup.snapshot_every.map_or(String::new(), |time| format!("{} 0", time.as_secs())),
        ),
        ("slowlog-log-slower-than", service.slowlog.threshold.load(Relaxed).to_string()),
        ("slowlog-max-len", service.slowlog.capacity().to_string()),
        ("lua-time-limit", service.scripts.time_limit.as_millis().to_string()),
        ("latency-monitor-threshold", "0".into()),
        ("latency-tracking", "no".into()),
    ];
    let patterns = || call.args.from(2).filter(|pattern| pattern.len() <= 1024);
    settings.retain(|(name, _)| {
        patterns().any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    });
    call.out.map(settings.len());
    for (name, value) in settings {
        call.out.bulk(name);
        call.out.bulk(value);
    }
    Ok(())
}

fn failed<T>(name: &str, why: &str) -> Outcome<T> {
    fail(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {why}"))
}

fn number_between(name: &str, word: &[u8], least: i64, most: i64) -> Outcome<i64> {
    match parser::integer(word) {
        Some(number) if (least..=most).contains(&number) => Ok(number),
        Some(_) => failed(name, &format!("argument must be between {least} and {most} inclusive")),
        None => failed(name, "argument couldn't be parsed into an integer"),
    }
}

/// Either every setting changes, or none.
pub fn set(call: &mut Call<'_, '_>) -> Outcome {
    if !call.args.len().is_multiple_of(2) {
        return Err(SYNTAX);
    }
    let mut given = [None; SETTABLE.len()];
    for (name, value) in call.args.from(2).step_by(2).zip(call.args.from(3).step_by(2)) {
        let Some(at) = SETTABLE.iter().position(|known| is(name, known)) else {
            let name = quoted(name);
            return fail(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{name}'"
            ));
        };
        if given[at].replace(value).is_some() {
            return failed(SETTABLE[at], "duplicate parameter");
        }
    }
    let number = |at: usize, least, most| {
        given[at].map(|word| number_between(SETTABLE[at], word, least, most)).transpose()
    };
    let (threshold, capacity) =
        (number(1, -1, i64::MAX)?, number(2, 0, Slowlog::LARGEST_CAPACITY as i64)?);
    if let Some(word) = given[0] {
        let Some(bytes) = memory_value(word) else {
            return failed("maxmemory", "argument must be a memory value");
        };
        let resized =
            block_in_place(|| call.service.resize(Some(bytes).filter(|&bytes| bytes > 0)));
        resized.or_else(|error| failed("maxmemory", &error.to_string()))?;
    }
    threshold.inspect(|&micros| call.service.slowlog.threshold.store(micros, Relaxed));
    capacity.inspect(|&capacity| call.service.slowlog.set_capacity(capacity as usize));
    Ok(call.out.ok())
}

pub fn reset_stats(call: &mut Call<'_, '_>) -> Outcome {
    call.service.reset_stats(call.db.stats());
    Ok(call.out.ok())
}

/// In Redis's units, where "1g" is 10⁹ and "1gb" is 2³⁰.
fn memory_value(word: &[u8]) -> Option<usize> {
    let (digits, unit) =
        word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    let (_, scale) = units.into_iter().find(|(name, _)| is(unit, name))?;
    parser::integer(digits)?.checked_mul(scale)?.try_into().ok()
}
