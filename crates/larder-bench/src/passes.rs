//! Timing on a noisy machine: threads that start together, and contenders that take turns.

use std::sync::Barrier;
use std::time::Instant;

use anyhow::Result;

use crate::report::{median, progress};

/// The median of each of `measure`'s figures, for each contender. In a pass all of them get the
/// same input, which `prepare` makes from the pass's number, and a different one goes first.
pub fn interleave<C, I, const FIGURES: usize>(
    title: &str,
    passes: u32,
    contenders: &[C],
    mut prepare: impl FnMut(usize) -> I,
    measure: impl Fn(&C, &I) -> Result<[f64; FIGURES]>,
) -> Result<Vec<[f64; FIGURES]>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for pass in 0..passes as usize {
        progress(format_args!("{title}: pass {} of {passes}", pass + 1));
        let input = prepare(pass);
        for turn in 0..contenders.len() {
            let at = (turn + pass) % contenders.len();
            samples[at].push(measure(&contenders[at], &input)?);
        }
    }
    let medians = |samples: Vec<[f64; FIGURES]>| {
        std::array::from_fn(|at| median(samples.iter().map(|figures| figures[at]).collect()))
    };
    Ok(samples.into_iter().map(medians).collect())
}

/// Calls `serve` with each thread's number, and adds up the hits that it returns. The rate is of
/// `requests`, in millions a second, from the first thread's start to the last one's end.
pub fn time_threads(
    threads: usize,
    requests: usize,
    serve: impl Fn(usize) -> usize + Sync,
) -> (f64, usize) {
    let ready = Barrier::new(threads);
    let run = |thread| {
        ready.wait();
        (Instant::now(), serve(thread), Instant::now())
    };
    let runs: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run(thread))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no cache panics")).collect()
    });
    let start = runs.iter().map(|run| run.0).min().expect("a thread ran");
    let end = runs.iter().map(|run| run.2).max().expect("a thread ran");
    (requests as f64 / (end - start).as_secs_f64() / 1e6, runs.iter().map(|run| run.1).sum())
}

/// As [`time_threads`], with an equal run of `requests` for each thread.
pub fn time_shares<R: Sync>(
    threads: usize,
    requests: &[R],
    serve: impl Fn(usize, &[R]) -> usize + Sync,
) -> (f64, usize) {
    let start = |thread| thread * requests.len() / threads;
    time_threads(threads, requests.len(), |thread| {
        serve(thread, &requests[start(thread)..start(thread + 1)])
    })
}
