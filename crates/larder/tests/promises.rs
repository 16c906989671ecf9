//! The promises about memory hold after every call of a generated workload.
//!
//! - `used_bytes` is within the limit.
//! - A call evicts only if live entries, with what it writes, take 80% of the limit. It then stops
//!   in time: what is left, with the largest entry that it evicted, still takes 80%.
//! - No write is refused, except in a transaction that has passed a third of the limit.
//! - With no limit, `used_bytes` is at most twice the peak of live bytes, and a fixed allowance.
//!
//! `LARDER_ROOM_SEEDS=n` runs `n` workloads, and `LARDER_ROOM_SEED=k` only the one with seed `k`.

mod common;
mod harness;
mod promises {
    pub mod checked;
    pub mod model;
    pub mod recipe;
    pub mod workload;
}

use harness::{each_case, with_watchdog};
use promises::recipe::Recipe;
use promises::workload::Workload;

const DEFAULT_SEEDS: u64 = if cfg!(larder_sanitizer) { 8 } else { 40 };

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Prints the recipe if it is dropped by a panic.
struct ShownOnFailure(Recipe);

impl Drop for ShownOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("To repeat it, set LARDER_ROOM_SEED={}\n{}", self.0.seed, self.0);
        }
    }
}

fn run(default_seeds: u64, recipe: fn(u64) -> Recipe) {
    let seeds = match setting("LARDER_ROOM_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("LARDER_ROOM_SEEDS").unwrap_or(default_seeds),
    };
    each_case(seeds, |&seed| {
        let _shown = ShownOnFailure(recipe(seed));
        with_watchdog(move || Workload::run(&recipe(seed)));
    });
}

#[test]
fn generated_workloads_keep_to_the_limit_and_lose_nothing_below_80_percent() {
    run(DEFAULT_SEEDS, Recipe::generate);
}

#[cfg(feature = "compression")]
#[test]
fn so_they_do_with_compression() {
    run(DEFAULT_SEEDS / 4, Recipe::compressing);
}
