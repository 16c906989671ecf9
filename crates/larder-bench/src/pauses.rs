//! The time of each call while a cache fills, evicts and expires, and the memory that it takes.
//! Each cache has a process of its own, so that none inherits another's memory.

use std::hint::black_box;
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use hdrhistogram::Histogram;

use crate::chart::Chart;
use crate::keys;
use crate::process::resident_bytes;
use crate::report::{Table, progress};
use crate::subjects::{Name, Sizing, Subject, dispatch};

const VALUE: [u8; 100] = [7; 100];
const PAYLOAD: usize = 16 + VALUE.len();
const HOUR: Duration = Duration::from_secs(3600);

const ROWS: [&str; 9] = [
    "filling: p99.99, µs",
    "filling: slowest, µs",
    "evicting: p99.99, µs",
    "evicting: slowest, µs",
    "expiring: p99.99, µs",
    "expiring: slowest, µs",
    "clear, ms",
    "drop, ms",
    "extra bytes an entry",
];

/// One for each of `ROWS`. What a cache cannot do is not a number.
type Figures = [f64; ROWS.len()];

#[derive(clap::Args)]
pub struct Options {
    /// How many to fill with. A quarter as many are evicted, expire, and are cleared
    #[arg(long, default_value_t = 20_000_000, value_parser = value_parser!(u32).range(1000..=100_000_000))]
    entries: u32,
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "larder,quick_cache,segcache,tinyufo,moka,dashmap")]
    caches: Vec<Name>,
    #[command(flatten)]
    chart: Chart,
    /// Measures one cache in this process, and prints its figures
    #[arg(long, hide = true)]
    child: Option<Name>,
}

pub fn run(options: &Options) -> Result<()> {
    let entries = options.entries;
    if let Some(name) = options.child {
        dispatch!(name, measure(name, entries))?.iter().for_each(|figure| println!("{figure}"));
        return Ok(());
    }
    ensure!(!options.caches.contains(&Name::Bare), "bare stores nothing, so it has no pauses");
    let mut columns = Vec::new();
    for name in &options.caches {
        progress(format_args!("filling {name} with {entries} entries"));
        let output = Command::new(std::env::current_exe()?)
            .args(["pauses", "--entries", &entries.to_string(), "--child", &name.to_string()])
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "measuring {name} failed: {}", output.status);
        let figures = str::from_utf8(&output.stdout)?.lines().map(str::parse);
        columns.push(figures.collect::<Result<Vec<f64>, _>>()?);
    }
    // More calls, so that it lasts about as long as a fill.
    columns.push(time_each(0..entries * 5, |id| _ = black_box(id))?.into());

    let names = options.caches.iter().map(Name::to_string);
    let mut table =
        Table::new([String::new()].into_iter().chain(names).chain(["empty loop".into()]));
    for (at, title) in ROWS.into_iter().enumerate() {
        let cells = columns.iter().map(|column| match column.get(at) {
            Some(figure @ ..1000.0) => format!("{figure:.1}"),
            Some(figure @ 1000.0..) => format!("{figure:.0}"),
            _ => String::new(),
        });
        table.row([title.to_owned()].into_iter().chain(cells));
    }
    table.print();
    options.chart.draw("Pauses and memory (less is better)", &table, &options.caches)
}

fn measure<S: Subject>(name: Name, entries: u32) -> Result<Figures> {
    let before = resident_bytes()?;
    let (cache, start) = (build::<S>(entries, HOUR)?, Instant::now());
    let set = |id| cache.set(&keys::binary(id), &VALUE, HOUR);
    let filling = time_each(0..entries, set)?;
    let fill_time = start.elapsed();
    cache.settle();
    let extra = (resident_bytes()? - before) / f64::from(entries) - PAYLOAD as f64;

    let (quarter, mut evicting, mut expiring) = (entries / 4, [f64::NAN; 2], [f64::NAN; 2]);
    if name.evicts() {
        // These use up the room that is left.
        (entries..entries + quarter).for_each(set);
        evicting = time_each(entries + quarter..entries + 2 * quarter, set)?;
    }
    let dropping = millis(|| drop(cache));
    if name.expires() {
        expiring = expire::<S>(quarter, fill_time / 2 + Duration::from_secs(1))?;
    }
    let clearing = if name.clears() { clear::<S>(quarter)? } else { f64::NAN };
    let rest = [clearing, dropping, extra];
    Ok([&filling[..], &evicting, &expiring, &rest].concat()[..].try_into()?)
}

fn build<S: Subject>(entries: u32, ttl: Duration) -> Result<S> {
    let stored = entries as usize;
    S::build(Sizing::for_entries(stored * 9 / 8, stored, PAYLOAD, ttl))
}

/// Gives all entries one deadline, and from then on times reads of them and writes of new ones.
fn expire<S: Subject>(entries: u32, wait: Duration) -> Result<[f64; 2]> {
    let (cache, start) = (build::<S>(entries, wait)?, Instant::now());
    let left = || wait.saturating_sub(start.elapsed());
    (0..entries).for_each(|id| cache.set(&keys::binary(id), &VALUE, left()));
    std::thread::sleep(left());
    let mut value = Vec::new();
    time_each(0..entries, |id| match id % 2 {
        0 => cache.set(&keys::binary(entries + id), &VALUE, HOUR),
        _ => _ = cache.get(&keys::binary(id), &mut value),
    })
}

/// Milliseconds to clear this many entries.
fn clear<S: Subject>(entries: u32) -> Result<f64> {
    let cache = build::<S>(entries, HOUR)?;
    (0..entries).for_each(|id| cache.set(&keys::binary(id), &VALUE, HOUR));
    cache.settle();
    Ok(millis(|| cache.clear()))
}

/// The 99.99th percentile and the slowest, in microseconds.
fn time_each(ids: Range<u32>, mut call: impl FnMut(u32)) -> Result<[f64; 2]> {
    let mut times = Histogram::<u32>::new_with_max(100_000_000_000, 2)?;
    for id in ids {
        let start = Instant::now();
        call(id);
        times.saturating_record(start.elapsed().as_nanos() as u64);
    }
    Ok([0.9999, 1.0].map(|quantile| times.value_at_quantile(quantile) as f64 / 1e3))
}

fn millis(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}
