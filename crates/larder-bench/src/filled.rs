//! A cache of any kind, filled for a [`Setup`] and ready to be timed on a list of requests.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::keys::{self, Keys};
use crate::passes::time_shares;
use crate::report::progress;
use crate::subjects::{Name, Sizing, Subject, dispatch};
use crate::workloads::{Calls, Pick, Request, Setup, Workload};

const TTL: Duration = Duration::from_secs(3600);
pub const BATCH: usize = 32;
static BYTES: [u8; 4096] = [7; 4096];

/// Serves one thread's requests, and returns the number of hits.
type Server = Box<dyn Fn(&Workload, &[Request]) -> usize + Sync>;

pub struct Filled {
    pub name: Name,
    server: Server,
}

impl Filled {
    pub fn new(name: Name, setup: Setup, entries: usize) -> Result<Self> {
        progress(format_args!("filling {name} with {entries} entries"));
        Ok(Self { name, server: dispatch!(name, fill(setup, entries))? })
    }

    /// Million requests a second. A wrong number of hits is an error only for Larder, since a peer
    /// may refuse or evict an entry before it is full.
    pub fn rate(&self, workload: &Workload, requests: &[Request]) -> Result<f64> {
        let reads = requests.iter().filter(|request| request.write == 0).count();
        let expected = if workload.pick == Pick::Absent { 0 } else { reads };
        let (rate, hits) =
            time_shares(workload.threads, requests, |_, share| (self.server)(workload, share));
        match self.name {
            _ if hits == expected => {}
            Name::Larder => bail!("larder had {hits} hits, not {expected}"),
            name => progress(format_args!("{name} had {hits} hits, not {expected}")),
        }
        Ok(rate)
    }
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
    let cache = S::build(Sizing::for_entries(room, entries, payload, TTL))?;
    let mut rng = fastrand::Rng::with_seed(0);
    // A cache that is to be full is filled twice over, so that it is evicting already.
    for id in 0..if setup.fullness == 100 { 2 * entries } else { entries } {
        let value = &BYTES[..rng.usize(setup.shortest..=setup.longest)];
        cache.set(key(id as u32).as_ref(), value, TTL);
    }
    cache.settle();
    Ok(Box::new(move |workload, requests| serve(&cache, key, workload.calls, requests)))
}

fn serve<K: AsRef<[u8]>>(
    cache: &impl Subject,
    key: impl Fn(u32) -> K,
    calls: Calls,
    requests: &[Request],
) -> usize {
    let (mut value, mut hits) = (Vec::with_capacity(BYTES.len()), 0);
    match calls {
        Calls::Single => {
            for request in requests {
                let key = key(request.id);
                // No cache may know the length at compile time.
                let key = black_box(key.as_ref());
                match request.write as usize {
                    0 => hits += usize::from(cache.get(key, black_box(&mut value))),
                    len => cache.set(key, &BYTES[..len], TTL),
                }
            }
        }
        Calls::Batched => {
            for batch in requests.as_chunks::<BATCH>().0 {
                hits += cache.get_batch(&batch.map(|request| key(request.id)), &mut value);
            }
        }
        Calls::Chained => {
            for request in requests {
                let key = key(request.id ^ link(&value));
                hits += usize::from(cache.get(black_box(key.as_ref()), black_box(&mut value)));
            }
        }
    }
    hits
}

/// Zero, as a value's bytes are all alike, but the processor must load both ends of the value to
/// learn that. So a chain reads the same keys as single gets do, and differs only in the waiting.
#[inline(always)]
fn link(value: &[u8]) -> u32 {
    value.first().zip(value.last()).map_or(0, |(first, last)| u32::from(first ^ last))
}
