//! Memory and time for each entry as a cache grows to hundreds of millions of small ones.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::value_parser;
use larder::Cache;

use crate::bare::Bare;
use crate::process::resident_bytes;
use crate::report::{Table, median, progress};
use crate::subjects::Subject;

/// An 8-byte key and an 8-byte value.
const PAYLOAD: usize = 16;
const BATCH: usize = 32;
const READS: usize = 1 << 21;
const PASSES: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    /// Each million takes up to 40 MB
    #[arg(long, value_delimiter = ',', default_value = "3,30,300", value_parser = value_parser!(u32).range(1..=100_000))]
    millions: Vec<u32>,
}

pub fn run(options: &Options) -> Result<()> {
    let mut table = Table::new([
        "million entries",
        "extra bytes an entry",
        "insert, ns",
        "get",
        "get in a batch",
        "bare get",
        "bare get in a batch",
    ]);
    for &millions in &options.millions {
        let entries = u64::from(millions) * 1_000_000;
        progress(format_args!("filling with {entries} entries"));
        let figures = measure(entries)?;
        let bare = time_reads(&Bare::new(entries as usize, PAYLOAD)?, entries);
        let cells = figures.into_iter().chain(bare).map(|figure| format!("{figure:.1}"));
        table.row([millions.to_string()].into_iter().chain(cells));
    }
    table.print();
    Ok(())
}

fn value_of(id: u64) -> [u8; 8] {
    id.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()
}

fn measure(entries: u64) -> Result<[f64; 4]> {
    let before = resident_bytes()?;
    let cache = Cache::builder().max_memory(entries as usize * (PAYLOAD + 24)).build()?;
    let start = Instant::now();
    (0..entries).try_for_each(|id| cache.set(id.to_le_bytes(), value_of(id)))?;
    let insert = start.elapsed().as_nanos() as f64 / entries as f64;
    let extra = (resident_bytes()? - before) / entries as f64 - PAYLOAD as f64;

    progress(format_args!("verifying them"));
    let mut right = 0;
    for first in (0..entries).step_by(BATCH) {
        let keys: [_; BATCH] = std::array::from_fn(|at| (first + at as u64).to_le_bytes());
        cache.get_many(&keys, |at, value| {
            right += u64::from(value == Some(&value_of(first + at as u64)));
        });
    }
    ensure!(right == entries, "only {right} of {entries} entries read back");
    let [single, batched] = time_reads(&cache, entries);
    Ok([extra, insert, single, batched])
}

/// Nanoseconds for a random read, alone and in a batch.
fn time_reads(cache: &impl Subject, entries: u64) -> [f64; 2] {
    let (mut rng, mut value) = (fastrand::Rng::with_seed(entries), Vec::new());
    [false, true].map(|batched| {
        let pass = |_| {
            let start = Instant::now();
            for _ in 0..READS / BATCH {
                let keys = [(); BATCH].map(|()| rng.u64(..entries).to_le_bytes());
                let value = black_box(&mut value);
                black_box(match batched {
                    true => cache.get_batch(&keys, value),
                    false => keys.iter().filter(|key| cache.get(black_box(*key), value)).count(),
                });
            }
            start.elapsed().as_nanos() as f64 / READS as f64
        };
        median((0..PASSES).map(pass).collect())
    })
}
