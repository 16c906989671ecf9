//! One miniature for each multiple of the limit, the rate of sampling, and the counts of misses.

use std::sync::Arc;

use super::miniature::{Footprint, Miniature, Sample};
use super::{MissCurve, MissPoint};
use crate::memory::{Charge, Pool};
use crate::shard::Eviction;

/// Of the limit, in quarters.
const MULTIPLES: [usize; 6] = [1, 2, 4, 8, 16, 32];
const OWN: usize = 2;
const DOUBLE: usize = 3;
/// The largest miniatures sample fewer keys, so that none has more entries than the double.
const EXTRA_LEVELS: [u8; 6] = [0, 0, 0, 0, LEVELS_TO_HALVE, 2 * LEVELS_TO_HALVE];
/// Each level samples a sixth fewer keys than the one before. Level 0 samples all.
const LEVELS_TO_HALVE: u8 = 4;
const LAST_LEVEL: u8 = 160;
/// It samples more keys than this only if the miniatures would otherwise have few.
const CHEAP_RATE: f64 = 1.0 / 128.0;
/// The share of a full cache's limit that its entries take, until the cache itself shows it.
const FILL: f64 = 0.94;
/// A count loses half its weight in this many minutes.
const HALF_LIFE: f64 = 20.0;

pub(super) fn rate(level: u8) -> f64 {
    (-f64::from(level) / f64::from(LEVELS_TO_HALVE)).exp2()
}

/// The last level whose sample has a key whose hash is this share of the range.
pub(super) fn level(share: f64) -> u8 {
    (-share.log2() * f64::from(LEVELS_TO_HALVE)) as u8
}

/// Misses of the keys in one miniature's sample, scaled up to all keys.
#[derive(Clone, Copy, Default)]
struct Misses {
    simulated: f64,
    real: f64,
}

pub(super) struct Simulation {
    limit: usize,
    pub level: u8,
    fill: f64,
    /// Of the miniature of the limit itself.
    slots: usize,
    miniatures: [Miniature; 6],
    /// Keys that the cache has just missed, each with a bit for the miniatures that hit. The write
    /// that fills such a miss would not have come in a cache of their size.
    unfilled: [(u32, u8); 64],
    misses: [Misses; 6],
    /// The cache's own hits and misses, and the sampled reads that they imply.
    real: [f64; 2],
    sampled_reads: f64,
    /// The number and bytes of the entries that sampled calls have met.
    seen: [f64; 2],
    events: u64,
    charge: Charge,
}

impl Simulation {
    /// It takes a fortieth of the limit, up to 700 KiB.
    pub(super) fn slots_for(limit: usize) -> usize {
        (limit / 7500).min(4096)
    }

    pub(super) fn new(pool: &Arc<Pool>, limit: usize, eviction: Eviction) -> Box<Self> {
        let slots = Self::slots_for(limit);
        let miniatures =
            MULTIPLES.map(|quarters| Miniature::new(slots * quarters.min(8) / 4, eviction));
        let mut charge = Charge::new(pool);
        charge.set(size_of::<Self>() + miniatures.iter().map(Miniature::bytes).sum::<usize>());
        let (unfilled, (misses, real, sampled_reads, seen)) = ([(0, 0); 64], Default::default());
        let mut new = Box::new(Self {
            limit,
            level: 0,
            fill: FILL,
            slots,
            miniatures,
            unfilled,
            misses,
            real,
            sampled_reads,
            seen,
            events: 0,
            charge,
        });
        new.set_level(0, 0);
        new
    }

    /// False if the limit needs other miniatures. What was counted is of the old limit, and goes.
    pub(super) fn try_resize(&mut self, limit: usize, now: u32) -> bool {
        let fits = Self::slots_for(limit) == self.slots;
        if fits && limit != self.limit {
            (self.limit, self.misses, self.real, self.sampled_reads) =
                (limit, Default::default(), [0.0; 2], 0.0);
            self.set_level(self.level, now);
        }
        fits
    }

    fn set_level(&mut self, level: u8, now: u32) {
        self.level = level.min(LAST_LEVEL);
        self.note_fill(self.fill);
        for (miniature, extra) in self.miniatures.iter_mut().zip(EXTRA_LEVELS) {
            miniature.purge(now, |sample| sample.level >= self.level + extra);
        }
    }

    /// `fill` is the share of its limit that the full cache's entries take just now.
    pub(super) fn note_fill(&mut self, fill: f64) {
        self.fill += (fill.clamp(0.75, 1.0) - self.fill) / 16.0;
        for (at, miniature) in self.miniatures.iter_mut().enumerate() {
            let limit = self.limit as f64 * MULTIPLES[at] as f64 / 4.0;
            miniature.capacity = (limit * self.fill * rate(self.level + EXTRA_LEVELS[at])) as usize;
        }
    }

    /// The first level that is no dearer than it need be.
    fn cheapest_level(&self) -> u8 {
        let mean = self.seen[1] / self.seen[0].max(1.0);
        level((self.slots as f64 * mean / self.limit as f64).clamp(CHEAP_RATE, 1.0))
    }

    fn has(&self, at: usize, sample: Sample) -> bool {
        sample.level >= self.level + EXTRA_LEVELS[at]
    }

    /// A miniature that runs out of slots before it runs out of bytes has too large a sample.
    fn insert(&mut self, at: usize, sample: Sample, footprint: Footprint, now: u32) {
        if !self.miniatures[at].has_slot() {
            self.miniatures[at].purge(now, |_| true);
            if self.miniatures[at].occupancy() > 0.9 {
                self.set_level(self.level + 1, now);
            }
        }
        if self.has(at, sample) && self.miniatures[at].has_slot() {
            self.miniatures[at].fit_ghosts(self.charge.pool());
            self.miniatures[at].insert(sample, footprint, now);
        }
    }

    /// `found` is the cache's own result. Returns whether the same read again would change nothing.
    pub(super) fn read(&mut self, sample: Sample, found: Option<Footprint>, now: u32) -> bool {
        let hits: [_; 6] = std::array::from_fn(|at| {
            self.has(at, sample).then(|| self.miniatures[at].read(sample.key, now))
        });
        // The cache has had the key since before it was sampled.
        let is_unknown = found.is_some() && hits[OWN..=DOUBLE] == [Some(None); 2];
        let mut unfilled = 0;
        for (at, hit) in hits.into_iter().enumerate().filter_map(|(at, hit)| Some((at, hit?))) {
            if hit.is_none() || found.is_none() {
                let weight = rate(self.level + EXTRA_LEVELS[at]).recip();
                let counts = hit.is_none() && (at < OWN || !is_unknown);
                self.misses[at].simulated += if counts { weight } else { 0.0 };
                self.misses[at].real += if found.is_none() { weight } else { 0.0 };
            }
            match (hit, found) {
                // After a miss, the application would have stored the value again.
                (None, Some(footprint)) => self.insert(at, sample, footprint, now),
                (Some(_), None) => unfilled |= 1 << at,
                _ => {}
            }
        }
        if unfilled != 0 {
            self.unfilled[sample.key as usize % 64] = (sample.key, unfilled);
        }
        self.note_event(found, now);
        found.is_some() && hits.iter().flatten().all(|&hit| hit == Some(true))
    }

    /// If `hits_renew`, as under idle expiry, the hit that a miniature had in place of this write has
    /// moved its deadline too.
    pub(super) fn write(
        &mut self,
        sample: Sample,
        footprint: Footprint,
        hits_renew: bool,
        now: u32,
    ) {
        let unfilled = &mut self.unfilled[sample.key as usize % 64];
        let spared = if unfilled.0 == sample.key { std::mem::take(&mut unfilled.1) } else { 0 };
        for at in 0..MULTIPLES.len() {
            if !self.has(at, sample) {
                break;
            }
            let (miniature, Footprint { size, deadline }) = (&mut self.miniatures[at], footprint);
            let is_real = spared >> at & 1 == 0;
            if !miniature.change(
                sample.key,
                Some(size),
                (is_real || hits_renew).then_some(deadline),
                now,
            ) {
                self.insert(at, sample, footprint, now);
            } else if is_real {
                miniature.read(sample.key, now);
            }
        }
        self.note_event(Some(footprint), now);
    }

    /// Samples fewer keys once it is known that their entries are small.
    fn note_event(&mut self, entry: Option<Footprint>, now: u32) {
        if let Some(entry) = entry {
            self.seen = [self.seen[0] + 1.0, self.seen[1] + f64::from(entry.size)];
        }
        self.events += 1;
        if self.events >= 1024 && self.events.is_multiple_of(64) {
            let cheapest = self.cheapest_level();
            if cheapest > self.level + 1 {
                self.set_level(cheapest, now);
            }
        }
    }

    pub(super) fn change(&mut self, key: u32, size: Option<u32>, deadline: Option<u32>, now: u32) {
        self.miniatures.iter_mut().for_each(|one| _ = one.change(key, size, deadline, now));
    }

    pub(super) fn remove(&mut self, key: u32) {
        self.miniatures.iter_mut().for_each(|one| one.remove(key));
    }

    pub(super) fn clear(&mut self, namespace: Option<u8>, now: u32) {
        let keep = |sample: Sample| namespace.is_some_and(|cleared| sample.namespace != cleared);
        self.miniatures.iter_mut().for_each(|one| one.purge(now, keep));
    }

    /// Adds the cache's own hits and misses since the last call.
    pub(super) fn count(&mut self, [hits, misses]: [u64; 2]) {
        self.real = [self.real[0] + hits as f64, self.real[1] + misses as f64];
        self.sampled_reads += (hits + misses) as f64 * rate(self.level);
    }

    /// Makes the past count for less, and samples more keys if the miniatures have room for them.
    pub(super) fn age(&mut self, minutes: u64, now: u32) {
        let kept = (-(minutes as f64) / HALF_LIFE).exp2();
        let misses = self.misses.iter_mut().flat_map(|of| [&mut of.simulated, &mut of.real]);
        let counts = misses.chain(&mut self.real).chain(&mut self.seen);
        counts.chain([&mut self.sampled_reads]).for_each(|count| *count *= kept);
        self.set_level(self.level, now);
        if self.level > self.cheapest_level()
            && self.miniatures.iter().all(|one| one.occupancy() < 0.5)
        {
            self.set_level(self.level.saturating_sub(3).max(self.cheapest_level()), now);
        }
    }

    /// A full miniature has as many as it ever will.
    fn has_enough_keys(&self) -> bool {
        let double = &self.miniatures[DOUBLE];
        self.level == 0 || double.len() >= 100 || double.len() >= 30 && double.is_nearly_full()
    }

    /// A sample's own miss ratio depends much on whether it has a hot key. So only its misses are
    /// used, to say how the cache's, which are known, would change.
    pub(super) fn curve(&self) -> MissCurve {
        let ([hits, missed], own) = (self.real, self.misses[OWN]);
        let reads = (hits + missed).max(1.0);
        // As if there had been a few more misses at every size, so that no handful decides.
        let prior = 4.0 / rate(self.level);
        let relative = |of: Misses| (of.simulated + prior) / (of.real + prior);
        let mut ratios = [missed / reads; 6];
        // Where the miniature of the limit itself is wrong, the others tend to be so by half as much.
        for at in (0..OWN).rev() {
            let scale = (missed + 50.0 * prior) / (own.real + 50.0 * prior);
            let more = self.misses[at].simulated - own.simulated.midpoint(own.real);
            ratios[at] = (ratios[OWN] + more * scale / reads).clamp(ratios[at + 1], 1.0);
        }
        for at in OWN + 1..ratios.len() {
            let change = relative(self.misses[at]) / relative(own).sqrt();
            ratios[at] = (ratios[OWN] * change).min(ratios[at - 1]);
        }
        let point = |(quarters, miss_ratio): (usize, f64)| {
            let max_memory = usize::try_from(self.limit as u128 * quarters as u128 / 4);
            MissPoint { max_memory: max_memory.unwrap_or(usize::MAX), miss_ratio }
        };
        MissCurve {
            points: MULTIPLES.into_iter().zip(ratios).map(point).collect(),
            is_reliable: self.sampled_reads >= 2000.0 && self.has_enough_keys(),
            sampled_reads: self.sampled_reads as u64,
        }
    }
}
