//! Miss ratios at equal real memory: from cold, with a write after each miss.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::chart::Chart;
use crate::replay::Replays;
use crate::report::{Table, progress};
use crate::simulated::Simulated;
use crate::trace::Trace;

const KEY: usize = 16;

/// Each peer pays for its bytes beyond key and value out of the limit, as Larder does. FIFO pays
/// BigCache's.
const FIFO_EXTRA: usize = 51;
const QUICK_CACHE_EXTRA: usize = 105;
const MOKA_EXTRA: usize = 317;

#[derive(clap::Args)]
pub struct Options {
    /// Holds files named *.txt or *.txt.gz, with a key and its value's size, or 0, on each line
    folder: PathBuf,
    /// The limit, as a percentage of all distinct keys and values; at least 1 MiB
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..=100))]
    percent: u8,
    /// For a second table, Larder alone replays each trace from this many threads in one cache
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    #[command(flatten)]
    chart: Chart,
}

pub fn run(options: &Options) -> Result<()> {
    let traces = Trace::list(&options.folder)?;
    let caches = ["larder", "FIFO", "LRU", "quick_cache", "moka"];
    let mut table = Table::new([&["% missed", "limit, MiB"], &caches[..], &["ratio"]].concat());
    let mut replays = Replays::new(options.threads.into());
    let mut logs = 0.0;
    for (name, path) in &traces {
        progress(format_args!("replaying {name:?}"));
        let trace = Trace::read(path).with_context(|| format!("cannot read {path:?}"))?;
        let all: usize = trace.sizes.iter().map(|&size| KEY + size as usize).sum();
        let limit = (all * usize::from(options.percent) / 100).max(1 << 20);
        let missed = [
            trace.replay_on(&larder::Cache::builder().max_memory(limit).build()?),
            simulated(&trace, Simulated::new(limit, false), FIFO_EXTRA),
            simulated(&trace, Simulated::new(limit, true), 0),
            quick_cache(&trace, limit),
            moka(&trace, limit),
        ];
        let ratio = missed[0] / missed[1..].iter().copied().fold(f64::MAX, f64::min);
        logs += ratio.ln();
        let start = [name.clone(), format!("{:.1}", limit as f64 / f64::from(1 << 20))];
        let cells = missed.map(|percent| format!("{percent:.2}"));
        table.row(start.into_iter().chain(cells).chain([format!("{ratio:.3}")]));
        replays.add(name, &trace, limit)?;
    }
    let mean = format!("{:.3}", (logs / traces.len() as f64).exp());
    table.row(["geometric mean", "", "", "", "", "", "", &mean]);
    table.print();
    replays.print();
    options.chart.draw("Percent of requests missed (less is better)", &table, &caches)
}

fn simulated(trace: &Trace, mut cache: Simulated, extra: usize) -> f64 {
    trace.replay(|id, size| cache.request(id, KEY + size + extra))
}

fn quick_cache(trace: &Trace, limit: usize) -> f64 {
    #[derive(Clone)]
    struct ByValue;

    impl quick_cache::Weighter<u32, usize> for ByValue {
        fn weight(&self, _: &u32, size: &usize) -> u64 {
            (KEY + size + QUICK_CACHE_EXTRA) as u64
        }
    }

    let mean = trace.sizes.iter().map(|&size| size as usize).sum::<usize>() / trace.sizes.len();
    let entries = limit / (KEY + mean + QUICK_CACHE_EXTRA);
    let cache = quick_cache::sync::Cache::with_weighter(entries, limit as u64, ByValue);
    trace.replay(|id, size| cache.get(&id).ok_or_else(|| cache.insert(id, size)).is_ok())
}

/// Its queued work is run often, or it would hold more than the limit.
fn moka(trace: &Trace, limit: usize) -> f64 {
    let weigh = |_: &u32, size: &usize| (KEY + size + MOKA_EXTRA) as u32;
    let cache = moka::sync::Cache::builder().max_capacity(limit as u64).weigher(weigh).build();
    let mut requests = 0;
    trace.replay(|id, size| {
        requests += 1;
        if requests % 16 == 0 {
            cache.run_pending_tasks();
        }
        cache.get(&id).ok_or_else(|| cache.insert(id, size)).is_ok()
    })
}
