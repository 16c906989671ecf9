//! What the throughput benchmark asks of a cache.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

use crate::keys::Keys;

/// How caches are filled before the clock starts. Workloads with the same setup share the caches.
#[derive(Clone, Copy, PartialEq)]
pub struct Setup {
    pub keys: Keys,
    /// Values are from `shortest` to `longest` bytes long.
    pub shortest: usize,
    pub longest: usize,
    /// The entries take this percentage of the capacity.
    pub fullness: usize,
    /// Only one in this many of the entries asked for is stored, to keep the bytes within reason.
    pub thinning: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pick {
    Uniform,
    Zipf,
    One,
    Absent,
    /// Each key once, and never seen before.
    New,
}

/// How one thread's calls follow each other.
#[derive(Clone, Copy)]
pub enum Calls {
    /// One at a time, though the processor may overlap one call's waits with the next's.
    Single,
    Batched,
    /// Each get's key is computed from the value before it, so no waits overlap.
    Chained,
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub title: &'static str,
    pub setup: Setup,
    pub pick: Pick,
    pub write_percent: u32,
    pub threads: usize,
    pub calls: Calls,
}

pub const USUAL: Setup =
    Setup { keys: Keys::Binary, shortest: 100, longest: 100, fullness: 50, thinning: 1 };
const TINY: Setup = Setup { shortest: 10, longest: 10, ..USUAL };
const LARGE: Setup = Setup { shortest: 4096, longest: 4096, thinning: 25, ..USUAL };

pub const fn gets(name: &'static str, title: &'static str, setup: Setup, pick: Pick) -> Workload {
    Workload { name, title, setup, pick, write_percent: 0, threads: 1, calls: Calls::Single }
}

const fn mix(name: &'static str, title: &'static str, setup: Setup) -> Workload {
    Workload { write_percent: 50, threads: 2, ..gets(name, title, setup, Pick::Uniform) }
}

/// So many of the first [`WORKLOADS`] are the default.
pub const DEFAULTS: usize = 6;

pub const WORKLOADS: [Workload; 15] = [
    gets("get", "single gets, 1 thread", USUAL, Pick::Uniform),
    Workload { calls: Calls::Batched, ..gets("batch", "batches of 32 gets", USUAL, Pick::Uniform) },
    Workload {
        calls: Calls::Chained,
        ..gets("chain", "each get waits for the last", USUAL, Pick::Uniform)
    },
    Workload {
        pick: Pick::Zipf,
        write_percent: 10,
        ..mix("zipf", "Zipf, 90% reads, 2 threads", USUAL)
    },
    mix("mix", "50% writes, 2 threads", USUAL),
    Workload {
        write_percent: 100,
        ..gets("evict", "inserts, always evicting", Setup { fullness: 100, ..USUAL }, Pick::New)
    },
    gets("miss", "gets that miss", USUAL, Pick::Absent),
    Workload { threads: 2, ..gets("hot", "gets of one key, 2 threads", USUAL, Pick::One) },
    Workload { threads: 16, ..mix("crowd", "50% writes, 16 threads", USUAL) },
    gets("tiny-get", "10-byte values, gets", TINY, Pick::Uniform),
    mix("tiny-mix", "10-byte values, 50% writes, 2 threads", TINY),
    gets("large-get", "4 KiB values, gets", LARGE, Pick::Uniform),
    mix("large-mix", "4 KiB values, 50% writes, 2 threads", LARGE),
    gets("text", "text keys, gets", Setup { keys: Keys::Text, ..USUAL }, Pick::Uniform),
    Workload {
        write_percent: 100,
        threads: 1,
        ..mix(
            "resize",
            "overwrites of 20 to 180 bytes, 75% full",
            Setup { shortest: 20, longest: 180, fullness: 75, ..USUAL },
        )
    },
];

#[derive(Clone, Copy)]
pub struct Request {
    pub id: u32,
    /// The length of the value to write, or zero to read.
    pub write: u32,
}

impl Workload {
    /// `used` is how many ids earlier requests may have written.
    pub fn requests(&self, entries: usize, used: usize, count: usize) -> Vec<Request> {
        let mut rng = fastrand::Rng::with_seed(used as u64);
        let mut popular = zipf(entries, used as u64);
        let request = |number: usize| {
            let id = match self.pick {
                Pick::Uniform => rng.usize(..entries),
                Pick::Zipf => popular.next().unwrap_or(0),
                Pick::One => 0,
                Pick::Absent => u32::MAX as usize - rng.usize(..entries),
                Pick::New => used + number,
            };
            let writes = rng.u32(..100) < self.write_percent;
            let len = rng.usize(self.setup.shortest..=self.setup.longest);
            Request { id: id as u32, write: if writes { len as u32 } else { 0 } }
        };
        (0..count).map(request).collect()
    }
}

/// Endless ids below `keys`, with exponent 0.99 as in YCSB.
pub fn zipf(keys: usize, seed: u64) -> impl Iterator<Item = usize> {
    let ranks = Zipf::new(keys as f64, 0.99).expect("there is at least one key");
    // Scattered, so that popular keys are not neighbours in any log.
    let scatter = move |rank| rank as usize * 2_654_435_761 % keys;
    ranks.sample_iter(SmallRng::seed_from_u64(seed)).map(scatter)
}
