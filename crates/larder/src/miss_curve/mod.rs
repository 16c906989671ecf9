//! Estimating how many reads would miss with other memory limits, by miniature simulation
//! (Waldspurger and others, ATC 2017).
//!
//! The keys whose hashes are under a threshold are a sample. A cache of the same share of the limit,
//! given only those keys, misses about as often as the whole.

mod miniature;
mod simulation;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use miniature::{Footprint, Sample};
use simulation::Simulation;

use crate::engine::Engine;
use crate::hash::Key;
use crate::memory::Charge;
use crate::shard::{Header, INDEX_BYTES, Scope};
use crate::sync::{Mutex, Padded, lock, store_if_changed};
use crate::time::Moment;
use crate::{Cache, engine};

/// The miss ratios that recent traffic would have had with other memory limits, from
/// [`Cache::miss_curve`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MissCurve {
    /// From the smallest limit to the largest: a quarter, a half, one, two, four and eight times the
    /// cache's own.
    pub points: Vec<MissPoint>,
    /// False while the sample has too few reads or keys to be trusted.
    pub is_reliable: bool,
    /// The reads that it rests on. Each counts half as much after every twenty minutes.
    pub sampled_reads: u64,
}

/// One point of a [`MissCurve`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct MissPoint {
    /// A memory limit in bytes.
    pub max_memory: usize,
    /// The share of reads that would miss, from 0 to 1.
    pub miss_ratio: f64,
}

impl Cache {
    /// How many reads would miss with less memory, or with more. `None` unless the cache has a limit
    /// and was [built](crate::Builder::miss_curve) to estimate that.
    ///
    /// It assumes that a value which is missed is then stored. It follows changes in the traffic over
    /// about an hour, and starts afresh when the limit changes.
    ///
    /// ```
    /// let cache = larder::Cache::builder().max_memory(64 << 20).miss_curve(true).build()?;
    /// for point in cache.miss_curve().iter().flat_map(|curve| &curve.points) {
    ///     println!("{} MiB: {:.1}%", point.max_memory >> 20, 100.0 * point.miss_ratio);
    /// }
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn miss_curve(&self) -> Option<MissCurve> {
        engine::reentry::check(&self.engine);
        self.engine.simulate(true, |simulation, _| simulation.curve())
    }
}

/// What happened to a sampled key.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// With the entry that it found.
    Read(Option<Header>),
    Write(Header),
    /// Its value is stored in another way.
    Recode(Header),
    /// Whether or not the cache has it: a larger one might.
    Touch(Moment),
    Remove,
}

pub(crate) struct Estimator {
    state: Mutex<State>,
    /// Keys that were hit, and would change nothing by being hit again, each beside the count of
    /// changes at that time. So a hot key that happens to be sampled takes no lock.
    settled: Padded<[AtomicU64; 16]>,
    changes: AtomicU64,
    _charge: Charge,
}

#[derive(Default)]
struct State {
    /// There is none without a limit.
    simulation: Option<Box<Simulation>>,
    /// The cache's hits and misses when they were last counted.
    counted: [u64; 2],
    minute: u64,
}

impl Estimator {
    pub(crate) fn new(pool: &Arc<crate::memory::Pool>) -> Box<Self> {
        let (mut charge, (state, settled)) = (Charge::new(pool), Default::default());
        charge.set(size_of::<Self>());
        Box::new(Self { state, settled, changes: 1.into(), _charge: charge })
    }
}

/// A tick is 64 ms, so 32 bits of them last eight years.
fn ticks(moment: Moment) -> u32 {
    u32::try_from(moment.0 >> 6).unwrap_or(u32::MAX)
}

fn footprint(header: Header) -> Footprint {
    let deadline = ticks(header.deadline);
    Footprint { size: (header.size() + INDEX_BYTES) as u32, deadline }
}

impl Engine {
    /// This comparison is all that a key outside the sample costs.
    #[inline(always)]
    pub(crate) fn is_sampled(&self, key: Key<'_>) -> bool {
        key.hash.0 < self.sample_below.load(Relaxed)
    }

    /// Tells the miss curve, if the key is in its sample.
    #[inline(always)]
    pub(crate) fn sample(&self, key: Key<'_>, event: impl FnOnce() -> Event) {
        if self.is_sampled(key) {
            self.note_sampled(key.hash.0, key.namespace, event());
        }
    }

    #[cold]
    fn note_sampled(&self, hash: u64, namespace: u8, event: Event) {
        let (Some(estimator), key) = (&self.estimator, (hash >> 8) as u32) else { return };
        let settled = &estimator.settled[key as usize % estimator.settled.len()];
        let mark = || estimator.changes.load(Relaxed) << 32 | u64::from(key);
        let (env, mut event, mut renewed) = (&self.env, event, None);
        match &mut event {
            Event::Write(header) if header.timers().is_none() => {
                *header = env.with_idle_time(*header)
            }
            Event::Read(Some(header)) if env.time_to_idle.is_some() => {
                header.deadline = *renewed.insert(env.deadline_after_use(*header));
            }
            Event::Read(Some(_)) if settled.load(Relaxed) == mark() => return,
            _ => {}
        }
        let sample =
            Sample { key, namespace, level: simulation::level(hash as f64 / u64::MAX as f64) };
        self.simulate(false, |simulation, now| {
            renewed.inspect(|&end| simulation.change(key, None, Some(ticks(end)), now));
            match event {
                Event::Read(found) if simulation.read(sample, found.map(footprint), now) => {
                    return settled.store(mark(), Relaxed);
                }
                Event::Read(_) => {}
                Event::Write(header) => {
                    simulation.write(sample, footprint(header), env.time_to_idle.is_some(), now)
                }
                Event::Recode(header) => {
                    simulation.change(key, Some(footprint(header).size), None, now)
                }
                Event::Touch(end) => simulation.change(key, None, Some(ticks(end)), now),
                Event::Remove => simulation.remove(key),
            }
            let changes = estimator.changes.load(Relaxed) + 1;
            estimator.changes.store(changes, Relaxed);
            if changes.is_multiple_of(64) {
                self.fill().inspect(|&fill| simulation.note_fill(fill));
            }
        });
    }

    pub(crate) fn clear_sample(&self, scope: Scope) {
        self.simulate(false, |simulation, now| simulation.clear(scope, now));
    }

    /// Makes the miniatures suit a limit that is about to be set.
    pub(crate) fn resize_sample(&self, limit: usize) {
        let Some(estimator) = &self.estimator else { return };
        let kept = self.simulate(true, |simulation, now| {
            limit != usize::MAX && simulation.try_resize(limit, now)
        });
        if kept != Some(true) {
            let (mut state, env) = (lock(&estimator.state), &self.env);
            state.simulation = None;
            state.simulation =
                (limit != usize::MAX).then(|| Simulation::new(&env.pool, limit, env.eviction));
            state.counted = self.reads.since_start();
            self.sample_below.store(if limit == usize::MAX { 0 } else { u64::MAX }, Relaxed);
        }
    }

    /// `step` also gets the time in ticks. With `counts`, it sees all of the cache's reads so far.
    fn simulate<R>(&self, counts: bool, step: impl FnOnce(&mut Simulation, u32) -> R) -> Option<R> {
        let (estimator, now) = (self.estimator.as_ref()?, self.env.time.now());
        let State { simulation, counted, minute } = &mut *lock(&estimator.state);
        let (simulation, minutes) =
            (simulation.as_mut()?, (now.0 / 60_000).saturating_sub(*minute));
        let mut count = |simulation: &mut Simulation| {
            let before = std::mem::replace(counted, self.reads.since_start());
            simulation.count([counted[0] - before[0], counted[1] - before[1]]);
        };
        if counts || minutes > 0 {
            count(simulation);
        }
        if minutes > 0 {
            simulation.age(minutes, ticks(now));
            *minute += minutes;
        }
        let (level, result) = (simulation.level, step(simulation, ticks(now)));
        if simulation.level != level || minutes > 0 {
            count(simulation);
            let threshold = simulation::rate(simulation.level) * u64::MAX as f64;
            store_if_changed!(self.sample_below, threshold as u64);
        }
        Some(result)
    }
}
