//! Whether a second reader adds to the work done, from one hot key to many.

use anyhow::Result;
use clap::value_parser;

use crate::comparison::Comparison;
use crate::filled::Filled;
use crate::passes::interleave;
use crate::subjects::Name;
use crate::workloads::{Pick, Request, USUAL, Workload, gets};

/// Every row reads from caches of this size, so that fewer keys do not also mean fewer shards.
const ENTRIES: usize = 100_000;
const KEYS: [(usize, &str); 3] = [(1, "1 key"), (100, "100 keys"), (ENTRIES, "100,000 keys")];

const ONE: Workload = gets("one", "1 thread", USUAL, Pick::Uniform);
const TWO: Workload = Workload { threads: 2, ..gets("two", "2 threads", USUAL, Pick::Uniform) };

#[derive(clap::Args)]
pub struct Options {
    /// Gets by each thread in each pass
    #[arg(long, default_value_t = 2_000_000, value_parser = value_parser!(u32).range(1024..=20_000_000))]
    requests: u32,
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    passes: u32,
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "larder,quick_cache,segcache,tinyufo,moka,dashmap,bare")]
    caches: Vec<Name>,
}

pub fn run(options: &Options) -> Result<()> {
    let caches = options.caches.iter().map(|&name| Filled::new(name, USUAL, ENTRIES));
    let caches = caches.collect::<Result<Vec<_>>>()?;
    let count = options.requests as usize;
    let mut table = Comparison::new("million gets a second", &options.caches);
    for (keys, title) in KEYS {
        let requests = |pass| TWO.requests(keys, pass, TWO.threads * count);
        let both = |cache: &Filled, requests: &Vec<Request>| {
            Ok([cache.rate(&ONE, &requests[..count])?, cache.rate(&TWO, requests)?])
        };
        let rates = interleave(title, options.passes, &caches, requests, both)?;
        let row = |figure: fn(&[f64; 2]) -> f64| -> Vec<_> {
            options.caches.iter().copied().zip(rates.iter().map(figure)).collect()
        };
        table.rates(&format!("{title}, {}", ONE.title), &row(|[one, _]| *one));
        table.rates(&format!("{title}, {}", TWO.title), &row(|[_, two]| *two));
        table.figures(&format!("{title}, two over one"), &row(|[one, two]| two / one));
    }
    table.finish().print();
    Ok(())
}
