//! What a workload does, drawn from its seed.

use std::fmt;

use fastrand::Rng;
use larder::{Cache, Eviction};

use crate::common::MIB;

/// A workload keeps no more than this, however high the limit is.
const LARGEST_WORKING_SET: usize = 64 * MIB;
const UNLIMITED_WORKING_SET: usize = 16 * MIB;

const MAX_SHARDS: usize = 16_384;
/// The least memory for each shard that the builder allows.
const BUILT_SHARE: usize = 256 << 10;
/// The least memory for each shard that `set_max_memory` allows.
const RESIZED_SHARE: usize = 16 << 10;

pub struct Recipe {
    pub seed: u64,
    /// `None` leaves the choice to the builder.
    pub shards: Option<usize>,
    pub eviction: Eviction,
    pub metadata: bool,
    pub listener: bool,
    pub compression: bool,
    /// The cache is built with the first one's limit, and resized for each of the others.
    pub phases: Vec<Phase>,
}

#[derive(Debug)]
pub struct Phase {
    limit: Option<usize>,
    /// Whether entries are removed to stay just under 80%, so that none may be evicted.
    pub hovers: bool,
    pub kinds: Vec<Kind>,
    /// Whether the kinds take turns, or are drawn at random.
    pub interleaved: bool,
    pub victims: Victims,
    pub calls: Vec<Call>,
    /// The share of writes that go to an earlier key.
    pub rewrite_percent: u32,
    /// The share of calls that a read follows.
    pub read_percent: u32,
    pub sweeps: bool,
}

/// One population of entries.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub keys: Sizes,
    pub values: Sizes,
    pub lifetime: Lifetime,
    /// How many are written in a row.
    pub run: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Sizes {
    Exactly(usize),
    Uniform(usize, usize),
    LogUniform(usize, usize),
    Bimodal { small: usize, large: usize, large_one_in: usize },
}

#[derive(Clone, Copy, Debug)]
pub enum Lifetime {
    Lasting,
    /// Expires after up to this many ticks of the clock.
    Ticks(u64),
    RemovedAtOnce,
    /// Removed after this many more writes.
    RemovedAfter(usize),
}

/// Which entries a workload removes to keep to its working set.
#[derive(Clone, Copy, Debug)]
pub enum Victims {
    Oldest,
    Newest,
    Random,
    Largest,
    /// Goes round in order of age, keeping some and then removing some.
    Strided {
        keep: usize,
        remove: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Set,
    SetMany,
    Swap,
    Update,
    Append,
    Touch,
    Transaction,
    TransactionAll,
    GetOrLoad,
    LoadSnapshot,
}

const CALLS: [Call; 10] = [
    Call::Set,
    Call::SetMany,
    Call::Swap,
    Call::Update,
    Call::Append,
    Call::Touch,
    Call::Transaction,
    Call::TransactionAll,
    Call::GetOrLoad,
    Call::LoadSnapshot,
];

impl Recipe {
    pub fn generate(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut limit = draw_limit(rng);
        let most_shards = limit.map_or(MAX_SHARDS, |limit| (limit / BUILT_SHARE).min(MAX_SHARDS));
        let shards = match rng.u8(..6) {
            0 => Some(1),
            1 => Some(most_shards),
            2 | 3 => None,
            _ => Some(log_uniform(rng, 1, most_shards)),
        };
        // Half of the workloads never overflow, so that they can demand no eviction at all.
        let (always_hovers, resizes) = (rng.bool(), rng.bool());
        let mut phases = Vec::new();
        for _ in 0..rng.usize(2..=4) {
            let hovers = always_hovers || rng.u8(..4) == 0;
            phases.push(Phase::generate(rng, limit, hovers));
            if resizes {
                limit = draw_limit(rng);
            }
        }
        let eviction = pick(rng, [Eviction::Adaptive, Eviction::Fifo]);
        let (metadata, listener) = (rng.u8(..4) == 0, rng.bool());
        Self { seed, shards, eviction, metadata, listener, compression: false, phases }
    }

    /// Most phases get a limit at which the cache compresses, and in which that costs the most.
    #[cfg(feature = "compression")]
    pub fn compressing(seed: u64) -> Self {
        let mut recipe = Self { compression: true, ..Self::generate(seed) };
        for (at, phase) in recipe.phases.iter_mut().enumerate() {
            phase.limit = phase.limit.map(|limit| if at == 2 { limit } else { limit.max(8 * MIB) });
            (phase.sweeps, phase.hovers) = (true, phase.hovers && at > 0);
        }
        recipe
    }
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shards, eviction, metadata, listener, .. } = self;
        writeln!(
            f,
            "shards: {shards:?}, {eviction:?}, metadata: {metadata}, listener: {listener}"
        )?;
        self.phases.iter().enumerate().try_for_each(|(at, phase)| writeln!(f, "{at}: {phase:?}"))
    }
}

impl Phase {
    fn generate(rng: &mut Rng, limit: Option<usize>, hovers: bool) -> Self {
        let longest = working_set(limit) / 4;
        let kinds = match rng.u8(..4) {
            0 => Kind::fragmenting_pair(rng),
            _ => (0..rng.usize(1..=3)).map(|_| Kind::generate(rng, longest)).collect(),
        };
        let (keep, remove) = (log_uniform(rng, 1, 16), log_uniform(rng, 1, 16));
        let strided = Victims::Strided { keep, remove };
        let mut calls = vec![pick(rng, CALLS)];
        calls.extend(CALLS.into_iter().filter(|_| rng.u8(..5) == 0));
        // A touch alone would write nothing.
        if rng.bool() || calls.iter().all(|&call| call == Call::Touch) {
            calls.push(Call::Set);
        }
        Self {
            limit,
            hovers,
            kinds,
            interleaved: rng.bool(),
            victims: pick(
                rng,
                [Victims::Oldest, Victims::Newest, Victims::Random, Victims::Largest, strided],
            ),
            calls,
            rewrite_percent: pick(rng, [0, 0, 10, 50]),
            read_percent: pick(rng, [0, 20, 100]),
            sweeps: rng.u8(..4) == 0,
        }
    }

    /// The limit, raised to the least that so many shards allow.
    pub fn limit(&self, shards: usize) -> Option<usize> {
        self.limit.map(|limit| limit.max(shards * RESIZED_SHARE))
    }
}

impl Kind {
    /// Small lasting entries between larger short-lived ones, which is what fragments a log most.
    fn fragmenting_pair(rng: &mut Rng) -> Vec<Self> {
        let (small, large) = (log_uniform(rng, 1, 200), log_uniform(rng, 500, 32 << 10));
        let soon = Lifetime::RemovedAfter(log_uniform(rng, 1, 100));
        let short = pick(rng, [Lifetime::RemovedAtOnce, Lifetime::RemovedAtOnce, soon]);
        let kind = |values, lifetime| Self { keys: Sizes::Exactly(8), values, lifetime, run: 1 };
        vec![kind(Sizes::Uniform(1, small), Lifetime::Lasting), kind(Sizes::Exactly(large), short)]
    }

    fn generate(rng: &mut Rng, longest: usize) -> Self {
        let keys = match rng.u8(..10) {
            0 => Sizes::LogUniform(1, Cache::MAX_KEY_LEN),
            1 => Sizes::Uniform(250, 260),
            2 | 3 => Sizes::Exactly(1),
            _ => Sizes::Uniform(4, 40),
        };
        let lifetime = match rng.u8(..8) {
            0 | 1 => Lifetime::Ticks(rng.u64(1..=8)),
            2 => Lifetime::RemovedAtOnce,
            3 => Lifetime::RemovedAfter(log_uniform(rng, 1, 20_000)),
            _ => Lifetime::Lasting,
        };
        let run = pick(rng, [1, 1, 1, 3, 50, 1000]);
        Self { keys, values: Sizes::generate(rng, longest), lifetime, run }
    }
}

impl Sizes {
    fn generate(rng: &mut Rng, longest: usize) -> Self {
        let size = log_uniform(rng, 1, longest);
        // Allocators round to powers of two, and waste most at a half or a third of a segment.
        let boundary = match rng.u8(..3) {
            0 => 1 << rng.u32(9..=longest.ilog2()),
            1 => 4096 * rng.usize(1..=16),
            _ => (pick(rng, [32, 60, 64]) << 10) / rng.usize(1..=4),
        };
        match rng.u8(..8) {
            0 => Self::Exactly(size),
            1 => Self::Uniform(1, size),
            2 => Self::LogUniform(1, longest),
            3 => Self::LogUniform(1, size),
            4 => Self::Bimodal {
                small: log_uniform(rng, 1, 200),
                large: log_uniform(rng, 2000, longest),
                large_one_in: log_uniform(rng, 2, 1000),
            },
            5 => Self::Uniform(boundary - 80, boundary + 16),
            6 => Self::Exactly(boundary + 1),
            _ => Self::Uniform(longest / rng.usize(1..=8), longest),
        }
    }

    pub fn draw(self, rng: &mut Rng) -> usize {
        match self {
            Self::Exactly(size) => size,
            Self::Uniform(least, most) => rng.usize(least..=most),
            Self::LogUniform(least, most) => log_uniform(rng, least, most),
            Self::Bimodal { large, large_one_in, .. } if rng.usize(..large_one_in) == 0 => large,
            Self::Bimodal { small, .. } => small,
        }
    }
}

/// The bytes that a workload is scaled to.
pub fn working_set(limit: Option<usize>) -> usize {
    limit.map_or(UNLIMITED_WORKING_SET, |limit| limit.min(LARGEST_WORKING_SET))
}

pub fn log_uniform(rng: &mut Rng, least: usize, most: usize) -> usize {
    let ratio = (most + 1) as f64 / least as f64;
    ((least as f64 * ratio.powf(rng.f64())) as usize).clamp(least, most)
}

fn draw_limit(rng: &mut Rng) -> Option<usize> {
    match rng.u8(..16) {
        0..3 => None,
        3 => Some(log_uniform(rng, 64 * MIB, 3072 * MIB)),
        4 | 5 => Some(MIB),
        6 | 7 => Some(MIB << rng.u32(1..=6)),
        _ => Some(log_uniform(rng, MIB, 24 * MIB)),
    }
}

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
