//! Memory and pauses while a cache fills. Each cache has a process of its own, so that none
//! inherits another's memory.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use hdrhistogram::Histogram;

use crate::keys;
use crate::report::{Table, progress};
use crate::subjects::{Name, Sizing, Subject, dispatch};

const VALUE: [u8; 100] = [7; 100];
const PAYLOAD: usize = 16 + VALUE.len();

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u32).range(1000..=100_000_000))]
    entries: u32,
    #[arg(long, value_delimiter = ',', default_value = Name::ALL)]
    caches: Vec<Name>,
    /// Measures one cache in this process, and prints its cells
    #[arg(long, hide = true)]
    child: Option<Name>,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(name) = options.child {
        println!("{}", dispatch!(name, measure(options.entries))?.join("\t"));
        return Ok(());
    }
    let mut table = Table::new([
        "",
        "extra bytes an entry",
        "median, µs",
        "p99.9",
        "p99.99",
        "slowest",
        "clear, ms",
    ]);
    for name in &options.caches {
        progress(format_args!("filling {name} with {} entries", options.entries));
        let output = Command::new(std::env::current_exe()?)
            .args(["fill", "--entries", &options.entries.to_string(), "--child", &name.to_string()])
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "measuring {name} failed: {}", output.status);
        let line = format!("{name}\t{}", String::from_utf8(output.stdout)?.trim_end());
        table.row(line.split('\t'));
    }
    let noise = time_each(options.entries, |id| _ = std::hint::black_box(id))?;
    table.row(
        ["an empty loop".into(), String::new()].into_iter().chain(noise).chain([String::new()]),
    );
    table.print();
    Ok(())
}

fn measure<S: Subject>(entries: u32) -> Result<Vec<String>> {
    let ttl = Duration::from_secs(3600);
    let before = resident_bytes()?;
    let cache = S::build(Sizing { entries: entries as usize * 9 / 8, payload: PAYLOAD, ttl })?;
    let pauses = time_each(entries, |id| cache.set(&keys::binary(id), &VALUE, ttl))?;
    cache.settle();
    let extra = (resident_bytes()? - before) / f64::from(entries) - PAYLOAD as f64;
    let start = Instant::now();
    cache.clear();
    let clear = format!("{:.0}", start.elapsed().as_secs_f64() * 1e3);
    Ok([format!("{extra:.1}")].into_iter().chain(pauses).chain([clear]).collect())
}

fn time_each(calls: u32, mut call: impl FnMut(u32)) -> Result<[String; 4]> {
    let mut times = Histogram::<u32>::new_with_max(100_000_000_000, 2)?;
    for id in 0..calls {
        let start = Instant::now();
        call(id);
        times.saturating_record(start.elapsed().as_nanos() as u64);
    }
    let micros = |quantile| times.value_at_quantile(quantile) as f64 / 1e3;
    Ok([0.5, 0.999, 0.9999, 1.0].map(|quantile| format!("{:.1}", micros(quantile))))
}

fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status").context("this needs Linux")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes: f64 = line.context("no VmRSS")?.trim_end_matches("kB").trim().parse()?;
    Ok(kibibytes * 1024.0)
}
