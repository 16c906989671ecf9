//! Operations a second. All caches are alive together, and take turns on the same requests.

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use clap::value_parser;

use crate::chart::Chart;
use crate::comparison::Comparison;
use crate::filled::{BATCH, Filled};
use crate::passes::interleave;
use crate::subjects::Name;
use crate::workloads::{DEFAULTS, Pick, WORKLOADS, Workload};

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u32).range(1000..=100_000_000))]
    entries: u32,
    /// Requests in each pass
    #[arg(long, default_value_t = 2_000_000, value_parser = value_parser!(u32).range(1024..=20_000_000))]
    requests: u32,
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u32).range(1..=100))]
    passes: u32,
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "larder,quick_cache,segcache,tinyufo,moka,dashmap,bare")]
    caches: Vec<Name>,
    /// Names, or "others" for all but the six of the default
    #[arg(long, value_delimiter = ',', default_value = "get,batch,chain,zipf,mix,evict")]
    #[arg(value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|w| w.name).chain(["others"])))]
    workloads: Vec<String>,
    #[command(flatten)]
    chart: Chart,
}

pub fn run(options: &Options) -> Result<()> {
    let mut table = Comparison::new("million operations a second", &options.caches);
    let is_asked = |name| options.workloads.iter().any(|asked| asked == name);
    let is_chosen = |at, name| is_asked(name) || at >= DEFAULTS && is_asked("others");
    let chosen = WORKLOADS.iter().enumerate().filter(|(at, w)| is_chosen(*at, w.name));
    let mut left: Vec<_> = chosen.map(|(_, workload)| workload).collect();
    while let Some(setup) = left.first().map(|workload| workload.setup) {
        let entries = options.entries as usize / setup.thinning;
        let names = options.caches.iter().filter(|name| name.evicts() || setup.fullness < 100);
        let caches = names.map(|&name| Filled::new(name, setup, entries));
        let caches = caches.collect::<Result<Vec<_>>>()?;
        for workload in left.extract_if(.., |workload| workload.setup == setup) {
            table.rates(workload.title, &measure(options, workload, entries, &caches)?);
        }
    }
    let table = table.finish();
    table.print();
    let title = format!("Million operations a second, {} entries", options.entries);
    options.chart.draw(&title, &table, &options.caches)
}

/// Each cache's median rate.
fn measure(
    options: &Options,
    workload: &Workload,
    entries: usize,
    caches: &[Filled],
) -> Result<Vec<(Name, f64)>> {
    let count = (options.requests as usize).next_multiple_of(BATCH * workload.threads);
    let only_hits = workload.write_percent == 0 && workload.pick != Pick::Absent;
    let caches: Vec<_> =
        caches.iter().filter(|cache| only_hits || cache.name != Name::Bare).collect();
    let rates = interleave(
        workload.title,
        options.passes,
        &caches,
        |pass| workload.requests(entries, 2 * entries + pass * count, count),
        |cache, requests| Ok([cache.rate(workload, requests)?]),
    )?;
    Ok(caches.iter().zip(rates).map(|(cache, [rate])| (cache.name, rate)).collect())
}
