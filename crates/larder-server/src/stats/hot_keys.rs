//! The keys that recent requests named most, estimated from a sample.
//!
//! The table is Space-Saving (Metwally and others, ICDT 2005), with weights that decay. The sample
//! has about the same size at any load, so a quiet server counts every request and a busy one pays
//! no more than a few hundred updates a second.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::History;
use crate::text::{self, LONGEST_NAME};

/// A key with more than one sample in this many is sure to be in the table.
const SLOTS: usize = 256;
const SAMPLES_PER_STEP: usize = 512;
/// The part of each weight that is left after a step.
const DECAY: f64 = 0.8;

pub struct HotKeys {
    /// One request in this many is sampled.
    interval: AtomicUsize,
    hasher: RandomState,
    table: Mutex<Table>,
}

/// A request that was chosen for the sample.
pub struct Sample {
    /// Its place in the batch.
    pub at: usize,
    /// How many requests it stands for.
    weight: usize,
}

#[derive(Default)]
struct Table {
    slots: Vec<Slot>,
    total_weight: f64,
    /// In this step: the samples since the interval was set, and the requests that all stand for.
    samples: usize,
    requests: usize,
}

struct Slot {
    hash: u64,
    weight: f64,
    /// The weight of the key that it replaced. It protects a new key, but is not reported.
    inherited: f64,
    is_repeated: bool,
    /// One byte more than is shown, to tell whether there is more.
    name: [u8; LONGEST_NAME + 1],
    len: usize,
}

pub struct HotKey {
    pub name: String,
    /// Of all recent uses of keys.
    pub share: f64,
    pub per_second: f64,
}

impl Default for HotKeys {
    fn default() -> Self {
        let table = Table { slots: Vec::with_capacity(SLOTS), ..Table::default() };
        Self { interval: 1.into(), hasher: RandomState::new(), table: table.into() }
    }
}

impl HotKeys {
    /// Chooses at most one of a batch of requests. It draws at random, since a fixed stride would
    /// fall in step with a client that repeats a pattern.
    #[inline]
    pub fn choose(&self, batch: usize) -> Option<Sample> {
        let weight = self.interval.load(Relaxed).max(batch);
        let at = fastrand::usize(..weight);
        (at < batch).then_some(Sample { at, weight })
    }

    /// Counts one of the request's keys, which stands for them all.
    #[cold]
    pub fn record<'a>(&self, sample: Sample, mut keys: impl Iterator<Item = &'a [u8]> + Clone) {
        let count = keys.clone().count();
        let key = keys.nth(fastrand::usize(..count.max(1)));
        let Some(key) = key.filter(|key| key.len() <= larder::Cache::MAX_KEY_LEN) else { return };
        let hash = self.hasher.hash_one(key);
        let mut table = self.table();
        table.add(hash, key, sample.weight as f64 * count as f64);
        table.requests = table.requests.saturating_add(sample.weight);
        table.samples += 1;
        // A burst must not be sampled at the rate of the quiet step before it.
        if table.samples > SAMPLES_PER_STEP + SAMPLES_PER_STEP / 2 {
            table.samples = SAMPLES_PER_STEP;
            self.interval.store(sample.weight.saturating_mul(2), Relaxed);
        }
    }

    /// Ends a step of the [`History`]: ages the weights, and fits the interval to the load.
    pub fn decay(&self) {
        let mut table = self.table();
        self.interval.store((table.requests / SAMPLES_PER_STEP).max(1), Relaxed);
        (table.samples, table.requests) = (0, 0);
        table.total_weight *= DECAY;
        table.slots.retain_mut(|slot| {
            slot.weight *= DECAY;
            slot.inherited *= DECAY;
            slot.weight >= 0.1
        });
    }

    /// Hottest first. A key that was sampled only once is left out as chance.
    pub fn hottest(&self, most: usize) -> Vec<HotKey> {
        // Under steady traffic, a weight averages this many seconds of it.
        let seconds = History::STEP.as_secs_f64() * (1.0 / (1.0 - DECAY) - 0.5);
        let table = self.table();
        let mut slots: Vec<_> = table.slots.iter().filter(|slot| slot.is_repeated).collect();
        slots.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let describe = |slot: &Slot| HotKey {
            name: text::name(&slot.name[..slot.len]),
            share: slot.weight / table.total_weight,
            per_second: slot.weight / seconds,
        };
        slots.into_iter().take(most).map(describe).collect()
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn add(&mut self, hash: u64, key: &[u8], weight: f64) {
        self.total_weight += weight;
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.hash == hash) {
            slot.weight += weight;
            slot.is_repeated = true;
            return;
        }
        let (mut name, len) = ([0; LONGEST_NAME + 1], key.len().min(LONGEST_NAME + 1));
        name[..len].copy_from_slice(&key[..len]);
        let new = Slot { hash, weight, inherited: 0.0, is_repeated: false, name, len };
        let rank = |slot: &Slot| slot.weight + slot.inherited;
        if self.slots.len() < SLOTS {
            self.slots.push(new);
        } else if let Some(least) = self.slots.iter_mut().min_by(|a, b| rank(a).total_cmp(&rank(b)))
        {
            *least = Slot { inherited: rank(least), ..new };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{HotKeys, SAMPLES_PER_STEP, SLOTS};

    /// Batches of ten, in which the last key is `hot` and no other key comes twice. Returns the
    /// number of samples.
    fn step(keys: &HotKeys, hot: &str) -> usize {
        let samples = (0..50_000).filter_map(|_| keys.choose(10)).map(|sample| {
            let key = if sample.at == 9 { hot.into() } else { fastrand::u64(..).to_string() };
            keys.record(sample, [key.as_bytes()].into_iter());
        });
        let count = samples.count();
        keys.decay();
        count
    }

    #[test]
    fn a_small_sample_finds_the_hot_key_and_follows_a_change() {
        fastrand::seed(1);
        let keys = HotKeys::default();
        assert!(step(&keys, "old") < 8 * SAMPLES_PER_STEP, "a burst is sampled too often");
        for hot in ["old", "new"] {
            (0..20).for_each(|_| assert!(step(&keys, hot) < 2 * SAMPLES_PER_STEP));
            let top = &keys.hottest(1)[0];
            assert_eq!(top.name, hot);
            assert!((0.08..0.12).contains(&top.share), "{}", top.share);
            assert!((18_000.0..28_000.0).contains(&top.per_second), "{}", top.per_second);
            assert_eq!(keys.table().slots.len(), SLOTS);
        }
        (0..100).for_each(|_| keys.decay());
        assert!(keys.hottest(1).is_empty());
        assert!((0..100).all(|_| keys.choose(1).is_some()), "a quiet server counts everything");
    }
}
