//! What callers see, and what reaches the backend, when a cache loads from a backend that takes
//! 20 ms and fails for a while.
//!
//! Requests start on a fixed schedule, so a slow one holds no other back. Keys come into use one by
//! one during a warm-up as long as the longest time to live, so they do not all expire together.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use hdrhistogram::Histogram;
use larder::loading::{LoadPolicy, Loader, Source};
use tokio::time::{Instant, sleep, sleep_until};

use crate::report::{Table, progress};

const LATENCY: Duration = Duration::from_millis(20);
/// How old a value should get at most, and how old it may get if that avoids an error.
const FRESH: Duration = Duration::from_secs(1);
const STALE: Duration = Duration::from_secs(10);
const MEMORY: usize = 64 << 20;

/// The first is the warm-up, which is not reported.
const PHASES: [Phase; 4] = [
    Phase { name: "warming", length: STALE, fails: false },
    Phase { name: "healthy", length: Duration::from_secs(10), fails: false },
    Phase { name: "failing", length: Duration::from_secs(5), fails: true },
    Phase { name: "recovered", length: Duration::from_secs(5), fails: false },
];

struct Phase {
    name: &'static str,
    length: Duration,
    fails: bool,
}

/// The number of the phase at this time from the start, unless the run is over.
fn phase_at(time: Duration) -> Option<usize> {
    let mut end = Duration::ZERO;
    PHASES.iter().position(|phase| {
        end += phase.length;
        time < end
    })
}

#[derive(clap::Args)]
pub struct Options {
    /// Requests a second
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u32).range(100..=50_000))]
    rate: u32,
    /// How many keys they are spread over, evenly
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=1_000_000))]
    keys: u32,
}

struct Backend {
    start: Instant,
    /// By the phase in which they began.
    calls: [AtomicU64; PHASES.len()],
}

struct Down;

impl Backend {
    async fn query(self: Arc<Self>) -> Result<Vec<u8>, Down> {
        let phase = phase_at(self.start.elapsed());
        phase.inspect(|&phase| _ = self.calls[phase].fetch_add(1, Relaxed));
        sleep(LATENCY).await;
        if phase.is_some_and(|phase| PHASES[phase].fails) { Err(Down) } else { Ok(vec![7; 100]) }
    }
}

#[derive(Clone, Copy)]
enum Setup {
    Larder { refreshes: bool, ttl: Duration },
    Moka { ttl: Duration },
}

const SETUPS: [(&str, Setup); 4] = [
    ("Larder, refresh 1 s, TTL 10 s", Setup::Larder { refreshes: true, ttl: STALE }),
    ("Larder, TTL 1 s", Setup::Larder { refreshes: false, ttl: FRESH }),
    ("moka, TTL 1 s", Setup::Moka { ttl: FRESH }),
    ("moka, TTL 10 s", Setup::Moka { ttl: STALE }),
];

#[derive(Clone)]
enum Contender {
    Larder(Loader<Down>),
    Moka(moka::future::Cache<u32, Vec<u8>>, Arc<Backend>),
}

impl Contender {
    fn new(setup: Setup, backend: Arc<Backend>) -> Result<Self> {
        Ok(match setup {
            Setup::Larder { refreshes, ttl } => {
                let mut policy = LoadPolicy::new().expiry(ttl);
                if refreshes {
                    policy = policy.refresh_after(FRESH, tokio::spawn);
                }
                let source = Source::new_async(move |_| {
                    let query = Arc::clone(&backend).query();
                    async { query.await.map(Some) }
                });
                Self::Larder(Loader::new(larder::Cache::new(MEMORY)?, policy, source)?)
            }
            Setup::Moka { ttl } => {
                Self::Moka(moka::future::Cache::builder().time_to_live(ttl).build(), backend)
            }
        })
    }

    /// How long the request took, and whether it got a value.
    async fn request(self, key: u32) -> (Duration, bool) {
        let start = Instant::now();
        let is_ok = match self {
            Self::Larder(loader) => loader.get_async(key.to_le_bytes()).await.is_ok(),
            Self::Moka(cache, backend) => cache.try_get_with(key, backend.query()).await.is_ok(),
        };
        (start.elapsed(), is_ok)
    }
}

pub fn run(options: &Options) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let mut table = Table::new(["", "backend", "p99, ms", "p99.9, ms", "errors", "backend calls"]);
    for (name, setup) in SETUPS {
        progress(format_args!("loading through {name}"));
        for row in runtime.block_on(measure(setup, options))? {
            table.row([name.to_owned()].into_iter().chain(row));
        }
    }
    table.print();
    Ok(())
}

/// A row for each phase after the warm-up.
async fn measure(setup: Setup, options: &Options) -> Result<Vec<[String; 5]>> {
    let backend = Arc::new(Backend { start: Instant::now(), calls: Default::default() });
    let contender = Contender::new(setup, Arc::clone(&backend))?;
    let mut requests = PHASES.map(|_| Vec::new());
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0.. {
        let due = Duration::from_secs(number) / options.rate;
        let Some(phase) = phase_at(due) else { break };
        sleep_until(backend.start + due).await;
        let in_use = due.div_duration_f64(PHASES[0].length) * f64::from(options.keys);
        let key = random.u32(..(in_use as u32 + 1).min(options.keys));
        requests[phase].push(tokio::spawn(contender.clone().request(key)));
    }
    let mut rows = Vec::new();
    for ((phase, requests), calls) in PHASES.iter().zip(requests).zip(&backend.calls).skip(1) {
        let (mut times, mut errors) = (Histogram::<u32>::new(3)?, 0_u64);
        for request in requests {
            let (time, is_ok) = request.await?;
            times.record(time.as_micros() as u64)?;
            errors += u64::from(!is_ok);
        }
        let millis = |quantile| format!("{:.2}", times.value_at_quantile(quantile) as f64 / 1e3);
        let [errors, calls] = [errors, calls.load(Relaxed)].map(|count| count.to_string());
        rows.push([phase.name.into(), millis(0.99), millis(0.999), errors, calls]);
    }
    Ok(rows)
}
