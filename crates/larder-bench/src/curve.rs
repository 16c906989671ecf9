//! The miss curve beside real runs at each of its limits.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use larder::Cache;

use crate::report::{Table, progress};
use crate::trace::Trace;

#[derive(clap::Args)]
pub struct Options {
    /// As for `misses`
    folder: PathBuf,
    /// The limits at which the curve is estimated
    #[arg(long, value_delimiter = ',', default_value = "4,8,16,32,64,128")]
    #[arg(value_parser = clap::value_parser!(u16).range(4..))]
    mebibytes: Vec<u16>,
}

pub fn run(options: &Options) -> Result<()> {
    let mut table = Table::new(["largest error, points", "1/4", "1/2", "1", "2", "4", "8"]);
    for (name, path) in Trace::list(&options.folder)? {
        progress(format_args!("replaying {name:?}"));
        let trace = Trace::read(&path).with_context(|| format!("cannot read {path:?}"))?;
        let limits = options.mebibytes.iter().map(|&mebibytes| usize::from(mebibytes) << 20);
        let mut runs = BTreeMap::new();
        for limit in limits.clone().flat_map(|limit| (0..6).map(move |at| (limit / 4) << at)) {
            if let std::collections::btree_map::Entry::Vacant(run) = runs.entry(limit) {
                let cache = Cache::builder().max_memory(limit).miss_curve(true).build()?;
                run.insert((trace.replay_on(&cache), cache.miss_curve().context("it has none")?));
            }
        }
        let mut largest = [0.0_f64; 6];
        for limit in limits {
            for (largest, point) in largest.iter_mut().zip(&runs[&limit].1.points) {
                *largest =
                    largest.max((100.0 * point.miss_ratio - runs[&point.max_memory].0).abs());
            }
        }
        table.row([name].into_iter().chain(largest.map(|error| format!("{error:.1}"))));
    }
    table.print();
    Ok(())
}
