//! Operations a second. All caches are alive together, and take turns on the same requests.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;
use clap::value_parser;

use crate::chart::Chart;
use crate::keys::{self, Keys};
use crate::report::{Table, median, progress};
use crate::subjects::{Name, Sizing, Subject, dispatch};
use crate::workloads::{Pick, Request, Setup, WORKLOADS, Workload};

const TTL: Duration = Duration::from_secs(3600);
const BATCH: usize = 32;
static BYTES: [u8; 4096] = [7; 4096];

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
    /// Names, or "others" for all but the five of the default
    #[arg(long, value_delimiter = ',', default_value = "get,batch,zipf,mix,evict")]
    #[arg(value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|w| w.name).chain(["others"])))]
    workloads: Vec<String>,
    #[command(flatten)]
    chart: Chart,
}

/// Serves one thread's requests, and returns the number of hits.
type Server = Box<dyn Fn(&Workload, &[Request]) -> usize + Sync>;

pub fn run(options: &Options) -> Result<()> {
    let names = options.caches.iter().map(Name::to_string);
    let mut table = Table::new(
        ["million operations a second".into()].into_iter().chain(names).chain(["ratio".into()]),
    );
    let is_asked = |name| options.workloads.iter().any(|asked| asked == name);
    let is_chosen = |at, name| is_asked(name) || at >= 5 && is_asked("others");
    let chosen = WORKLOADS.iter().enumerate().filter(|(at, w)| is_chosen(*at, w.name));
    let mut left: Vec<_> = chosen.map(|(_, workload)| workload).collect();
    while let Some(setup) = left.first().map(|workload| workload.setup) {
        let entries = options.entries as usize / setup.thinning;
        let mut servers = Vec::new();
        for &name in &options.caches {
            if name.evicts() || setup.fullness < 100 {
                progress(format_args!("filling {name} with {entries} entries"));
                servers.push((name, dispatch!(name, fill(setup, entries))?));
            }
        }
        for workload in left.extract_if(.., |workload| workload.setup == setup) {
            let rates = measure(options, workload, entries, &servers)?;
            table.row(row(options, workload, &rates));
        }
    }
    table.print();
    let title = format!("Million operations a second, {} entries", options.entries);
    options.chart.draw(&title, &table, &options.caches)
}

fn fill<S: Subject>(setup: Setup, entries: usize) -> Result<Server> {
    match setup.keys {
        Keys::Binary => fill_with::<S, _>(setup, entries, keys::binary),
        Keys::Text => fill_with::<S, _>(setup, entries, keys::text),
    }
}

fn fill_with<S: Subject, K: AsRef<[u8]>>(
    setup: Setup,
    entries: usize,
    key: impl Fn(u32) -> K + Copy + Sync + 'static,
) -> Result<Server> {
    let key_len = (0..1000).map(|id| key(id).as_ref().len()).sum::<usize>().div_ceil(1000);
    let payload = key_len + (setup.shortest + setup.longest) / 2;
    let room = entries * 100 / setup.fullness;
    let cache = S::build(Sizing { entries: room, stored: entries, payload, ttl: TTL })?;
    let mut rng = fastrand::Rng::with_seed(0);
    // A cache that is to be full is filled twice over, so that it is evicting already.
    for id in 0..if setup.fullness == 100 { 2 * entries } else { entries } {
        let value = &BYTES[..rng.usize(setup.shortest..=setup.longest)];
        cache.set(key(id as u32).as_ref(), value, TTL);
    }
    cache.settle();
    Ok(Box::new(move |workload, requests| serve(&cache, key, workload.batched, requests)))
}

fn serve<K: AsRef<[u8]>>(
    cache: &impl Subject,
    key: impl Fn(u32) -> K,
    batched: bool,
    requests: &[Request],
) -> usize {
    let (mut value, mut hits) = (Vec::with_capacity(BYTES.len()), 0);
    if batched {
        for batch in requests.as_chunks::<BATCH>().0 {
            hits += cache.get_batch(&batch.map(|request| key(request.id)), &mut value);
        }
        return hits;
    }
    for request in requests {
        let key = key(request.id);
        // No cache may know the length at compile time.
        let key = black_box(key.as_ref());
        match request.write as usize {
            0 => hits += usize::from(cache.get(key, black_box(&mut value))),
            len => cache.set(key, &BYTES[..len], TTL),
        }
    }
    hits
}

/// Each cache's rate in each pass.
fn measure(
    options: &Options,
    workload: &Workload,
    entries: usize,
    servers: &[(Name, Server)],
) -> Result<Vec<(Name, Vec<f64>)>> {
    let count = (options.requests as usize).next_multiple_of(BATCH * workload.threads);
    let only_hits = workload.write_percent == 0 && workload.pick != Pick::Absent;
    let servers: Vec<_> =
        servers.iter().filter(|(name, _)| only_hits || *name != Name::Bare).collect();
    let mut rates: Vec<_> = servers.iter().map(|&&(name, _)| (name, Vec::new())).collect();
    for pass in 0..options.passes as usize {
        progress(format_args!("{}: pass {} of {}", workload.title, pass + 1, options.passes));
        let requests = workload.requests(entries, 2 * entries + pass * count, count);
        let reads = requests.iter().filter(|request| request.write == 0).count();
        for turn in 0..servers.len() {
            let at = (turn + pass) % servers.len();
            let (name, server) = servers[at];
            let (time, hits) = time(workload, server, &requests);
            rates[at].1.push(count as f64 / time.as_secs_f64() / 1e6);
            let expected = if workload.pick == Pick::Absent { 0 } else { reads };
            match name {
                _ if hits == expected => {}
                Name::Larder => bail!("larder had {hits} hits, not {expected}"),
                _ => progress(format_args!("{name} had {hits} hits, not {expected}")),
            }
        }
    }
    Ok(rates)
}

fn time(workload: &Workload, server: &Server, requests: &[Request]) -> (Duration, usize) {
    let ready = Barrier::new(workload.threads);
    let runs: Vec<_> = std::thread::scope(|scope| {
        let spawn = |share| {
            let ready = &ready;
            scope.spawn(move || {
                ready.wait();
                (Instant::now(), server(workload, share), Instant::now())
            })
        };
        let threads: Vec<_> =
            requests.chunks(requests.len() / workload.threads).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().expect("no cache panics")).collect()
    });
    let start = runs.iter().map(|run| run.0).min().expect("a thread ran");
    let end = runs.iter().map(|run| run.2).max().expect("a thread ran");
    (end - start, runs.iter().map(|run| run.1).sum())
}

/// The ratio is Larder's median over the best median among the other caches.
fn row(options: &Options, workload: &Workload, rates: &[(Name, Vec<f64>)]) -> Vec<String> {
    let rate = |name: Name| {
        rates.iter().find(|(other, _)| *other == name).map(|(_, rates)| median(rates.clone()))
    };
    let rivals = options.caches.iter().filter(|name| name.evicts() && **name != Name::Larder);
    let best = rivals.filter_map(|&name| rate(name)).reduce(f64::max);
    let ratio = rate(Name::Larder).zip(best).map(|(ours, best)| format!("{:.2}x", ours / best));
    let cells = options.caches.iter().map(|&name| rate(name).map(|rate| format!("{rate:.1}")));
    let cells = cells.chain([ratio]).map(Option::unwrap_or_default);
    [workload.title.to_owned()].into_iter().chain(cells).collect()
}
