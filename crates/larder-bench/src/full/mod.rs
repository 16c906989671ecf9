//! Requests a second in a cache that is always full. A request is a read, with a write if it missed.

mod contender;
mod contest;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};

use self::contender::Contender;
use self::contest::{Contest, Traffic};
use crate::chart::Chart;
use crate::comparison::{Comparison, ratio};
use crate::report::Table;
use crate::subjects::Name;

const MIB: usize = 1 << 20;
const UNIT: &str = "million requests a second";

#[derive(clap::Args)]
pub struct Options {
    /// Requests in each pass
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1024..=20_000_000))]
    requests: u32,
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    passes: u32,
    /// For the first table. Moka may be added, and takes minutes
    #[arg(long, value_delimiter = ',', default_value = "larder,quick_cache,segcache,tinyufo")]
    caches: Vec<Name>,
    #[arg(long, value_delimiter = ',', default_value = "zipf1,zipf2,new1,new2,sharing,shards")]
    workloads: Vec<Workload>,
    #[command(flatten)]
    chart: Chart,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    /// Zipf 0.99 over 40 million keys, 1 thread
    Zipf1,
    /// The same, 2 threads
    Zipf2,
    /// Every key new, 1 thread
    New1,
    /// The same, 2 threads
    New2,
    /// Larder alone: two writers in one cache, against a cache each
    Sharing,
    /// Larder alone: two writers with 64, 256 and 1,024 shards
    Shards,
}

/// A row beside the peers, with its title and its number of threads.
type Row = (Workload, &'static str, usize);

/// Each kind of traffic gets new caches, so that a row does not depend on which others were run.
const BESIDE_PEERS: [(Traffic, [Row; 2]); 2] = [
    (
        Traffic::Zipf,
        [(Workload::Zipf1, "Zipf, 1 thread", 1), (Workload::Zipf2, "Zipf, 2 threads", 2)],
    ),
    (
        Traffic::New,
        [
            (Workload::New1, "every key new, 1 thread", 1),
            (Workload::New2, "every key new, 2 threads", 2),
        ],
    ),
];

/// A row of Larder alone: its title, its number of caches, and their shards if not the default.
type Layout = (&'static str, usize, Option<usize>);

/// Each with its total of bytes. Ratios are to the first layout.
const LARDER_ALONE: [(Workload, usize, &[Layout]); 2] = [
    (
        Workload::Sharing,
        512 * MIB,
        &[("a 256 MiB cache each", 2, None), ("one 512 MiB cache", 1, None)],
    ),
    (
        Workload::Shards,
        1024 * MIB,
        &[
            ("1 GiB, 64 shards", 1, Some(64)),
            ("1 GiB, 256 shards", 1, Some(256)),
            ("1 GiB, 1,024 shards", 1, Some(1024)),
        ],
    ),
];

pub fn run(options: &Options) -> Result<()> {
    for name in &options.caches {
        ensure!(name.evicts(), "{name} does not evict, so it is never full");
    }
    let tables = [beside_peers(options)?, larder_alone(options)?];
    tables.iter().filter(|table| !table.body().is_empty()).for_each(Table::print);
    let title = format!("A full cache of 512 MiB: {UNIT}, and percent missed");
    options.chart.draw(&title, &tables[0], &options.caches)
}

fn beside_peers(options: &Options) -> Result<Table> {
    let mut table = Comparison::new(UNIT, &options.caches);
    let mut missed = Vec::new();
    for (traffic, rows) in BESIDE_PEERS {
        let rows: Vec<_> = rows.iter().filter(|row| options.workloads.contains(&row.0)).collect();
        if rows.is_empty() {
            continue;
        }
        let contenders = options.caches.iter().map(|&name| Contender::named(name, 512 * MIB));
        let mut contest = Contest::warmed(contenders.collect::<Result<_>>()?, traffic)?;
        for &(_, title, threads) in rows {
            let figures =
                contest.measure(title, threads, options.passes, options.requests as usize)?;
            let named = options.caches.iter().zip(figures);
            let (rates, misses): (Vec<_>, Vec<_>) =
                named.map(|(&name, [rate, missed])| ((name, rate), (name, missed))).unzip();
            table.rates(title, &rates);
            if traffic == Traffic::Zipf {
                missed.push((format!("% missed: {title}"), misses));
            }
        }
    }
    missed.iter().for_each(|(title, misses)| table.figures(title, misses));
    Ok(table.finish())
}

fn larder_alone(options: &Options) -> Result<Table> {
    let title = "larder, two writers, every key new";
    let mut table = Table::new([title, UNIT, "ratio"]);
    for (workload, bytes, layouts) in LARDER_ALONE {
        if !options.workloads.contains(&workload) {
            continue;
        }
        let build =
            |&(title, count, shards): &Layout| Contender::larders(title, bytes, count, shards);
        let mut contest =
            Contest::warmed(layouts.iter().map(build).collect::<Result<_>>()?, Traffic::New)?;
        let figures = contest.measure(title, 2, options.passes, options.requests as usize)?;
        for (at, (layout, &[rate, _])) in layouts.iter().zip(&figures).enumerate() {
            let ratio = if at == 0 { String::new() } else { ratio(rate, figures[0][0]) };
            table.row([layout.0, &format!("{rate:.1}"), &ratio]);
        }
    }
    Ok(table)
}
