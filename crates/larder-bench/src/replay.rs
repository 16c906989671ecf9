//! Larder alone on a trace, from threads that share one cache, with every hit checked.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use larder::Cache;

use crate::keys;
use crate::passes::{interleave, time_threads};
use crate::report::Table;
use crate::trace::Trace;
use crate::values::Values;

/// A thread takes this many consecutive requests at a time: few enough to keep the trace's order
/// nearly, and enough that the shared counter costs little.
const RUN: usize = 64;
const PASSES: u32 = 3;

pub struct Replays {
    /// One comes first, as the base for comparison.
    thread_counts: Vec<usize>,
    table: Table,
}

impl Replays {
    pub fn new(threads: usize) -> Self {
        let mut thread_counts = vec![1, threads];
        thread_counts.dedup();
        let headings = thread_counts.iter().flat_map(|&threads| {
            let who = if threads == 1 { "1 thread".into() } else { format!("{threads} threads") };
            [format!("{who}: % missed"), format!("{who}: million requests a second")]
        });
        let table = Table::new(["larder, every hit checked".into()].into_iter().chain(headings));
        Self { thread_counts, table }
    }

    pub fn add(&mut self, name: &str, trace: &Trace, limit: usize) -> Result<()> {
        let values = Values::new(trace.largest_value());
        let measure = |&threads: &usize, (): &()| replay(trace, &values, limit, threads);
        let title = format!("{name:?}, checked");
        let figures = interleave(&title, PASSES, &self.thread_counts, |_| (), measure)?;
        let cells = figures.as_flattened().iter().map(|figure| format!("{figure:.2}"));
        self.table.row([name.to_owned()].into_iter().chain(cells));
        Ok(())
    }

    pub fn print(&self) {
        self.table.print();
    }
}

/// From cold: the percentage missed, and million requests a second.
fn replay(trace: &Trace, values: &Values, limit: usize, threads: usize) -> Result<[f64; 2]> {
    let cache = Cache::builder().max_memory(limit).build()?;
    let (next, count) = (AtomicUsize::new(0), trace.requests.len());
    let (rate, hits) = time_threads(threads, count, |_| {
        let (mut found, mut hits) = (Vec::new(), 0);
        while let Some(run) = trace.requests.chunks(RUN).nth(next.fetch_add(1, Ordering::Relaxed)) {
            for &id in run {
                let key = keys::binary(id);
                let value = values.of(id, trace.sizes[id as usize] as usize);
                if cache.get_into(key, &mut found) {
                    assert!(found == value, "key {id} has a wrong value");
                    hits += 1;
                } else if value.len() <= cache.max_value_len() {
                    cache.set(key, value).expect("the value fits");
                }
            }
        }
        hits
    });
    Ok([100.0 * (count - hits) as f64 / count as f64, rate])
}
