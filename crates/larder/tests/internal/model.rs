//! Random operations on a cache and on a plain map, which must agree. In unit tests segments and
//! tables are tiny, so every boundary is crossed often.

#[path = "../common/hashers.rs"]
pub(crate) mod hashers;
#[path = "../common/records.rs"]
mod records;

use std::collections::HashMap;
use std::time::Duration;

use hashers::Fnv;

use crate::{Builder, Cache, Clock, Error, Eviction, Expiry, ManualClock, Ttl};

#[derive(Clone)]
struct Held {
    value: Vec<u8>,
    deadline: Option<Duration>,
}

/// Random bytes, or in a cache that compresses, mostly records whose style keeps changing.
pub(crate) struct Values {
    compresses: bool,
    made: u64,
}

impl Values {
    pub(crate) fn of(cache: &Cache) -> Self {
        Self { compresses: cache.engine.env.compressor().is_some(), made: 0 }
    }

    pub(crate) fn make(&mut self, rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        self.made += 1;
        if self.compresses && rng.u8(..8) > 0 {
            return records::record(self.made / 1500, rng.u64(..), len);
        }
        let mut value = vec![0; len];
        rng.fill(&mut value);
        value
    }
}

struct Model {
    cache: Cache,
    clock: ManualClock,
    map: HashMap<Vec<u8>, Held>,
    rng: fastrand::Rng,
    keys: u32,
    longest: usize,
    resizes: bool,
    values: Values,
    trained: usize,
}

impl Model {
    fn key(&mut self) -> Vec<u8> {
        let id = self.rng.u32(..self.keys);
        id.to_le_bytes().repeat([1, 2, 4, 7, 70][id as usize % 5])
    }

    fn value(&mut self) -> Vec<u8> {
        let len = match self.rng.u8(..20) {
            0 => self.rng.usize(..=self.longest),
            1..6 => 24,
            _ => self.rng.usize(..=self.longest.isqrt() * 2),
        };
        self.values.make(&mut self.rng, len)
    }

    fn ttl(&mut self) -> Duration {
        let scale = [2, 100, 3000, 1 << 42][self.rng.usize(..4)];
        Duration::from_millis(self.rng.u64(..scale))
    }

    fn store(&mut self, key: Vec<u8>, value: Vec<u8>, ttl: Option<Duration>) {
        let deadline = ttl.map(|ttl| self.clock.now() + ttl);
        self.map.insert(key, Held { value, deadline });
    }

    /// What the cache may hold for `key`.
    fn expected(&self, key: &[u8]) -> Option<&Held> {
        self.map.get(key).filter(|held| held.deadline.is_none_or(|end| self.clock.now() < end))
    }

    /// A miss of a live key is right only once the cache has evicted.
    fn check(&mut self, key: &[u8], found: Option<&[u8]>) {
        if found.is_some() || self.cache.stats().evictions == 0 {
            assert!(found == self.expected(key).map(|held| &held.value[..]));
        } else {
            self.map.remove(key);
        }
    }

    /// An expiry, and the time to live that it gives a key whose entry is `old`.
    fn expiry(&mut self, old: Option<&Held>) -> (Expiry, Option<Duration>) {
        let ttl = self.ttl();
        match self.rng.u8(..5) {
            0 => (Expiry::Default, None),
            1 => (Expiry::Never, None),
            2 => (Expiry::Keep, old.and_then(|old| self.left(old))),
            3 => (Expiry::At(self.clock.wall() + ttl), Some(ttl)),
            _ => (Expiry::After(ttl), Some(ttl)),
        }
    }

    fn left(&self, held: &Held) -> Option<Duration> {
        held.deadline.map(|deadline| deadline - self.clock.now())
    }

    /// Checks the key's value and expiry, after which the model knows them for certain.
    fn settle(&mut self, key: &[u8]) -> Option<Held> {
        self.check(key, self.cache.peek(key).as_deref());
        let held = self.expected(key).cloned();
        let ttl = |held| self.left(held).map_or(Ttl::Lasting, Ttl::Expiring);
        assert_eq!(self.cache.ttl(key), held.as_ref().map_or(Ttl::Absent, ttl));
        assert_eq!(self.cache.contains(key), held.is_some());
        held
    }

    fn atomic_step(&mut self, key: Vec<u8>, value: Vec<u8>) {
        let (cache, old) = (self.cache.clone(), self.settle(&key));
        let (expiry, ttl) = self.expiry(old.as_ref());
        let (before, kept) =
            (old.as_ref().map(|old| old.value.clone()), old.as_ref().map(|old| self.left(old)));
        let evictions = cache.stats().evictions;
        // Whether the call was right, and what the key should now hold.
        let (right, after) = match self.rng.u8(..12) {
            0 => (cache.set_with_expiry(&key, &value, expiry).is_ok(), Some((value, ttl))),
            1 => (cache.swap(&key, &value, expiry).unwrap() == before, Some((value, ttl))),
            2 => {
                let right = cache.set_if_absent(&key, &value, expiry).unwrap() == before;
                (right, before.zip(kept).or(Some((value, ttl))))
            }
            3 => {
                let stored = cache.set_if_present(&key, &value, expiry).unwrap();
                (stored == old.is_some(), stored.then_some((value, ttl)))
            }
            4 => {
                let guess = before.clone().filter(|_| self.rng.bool()).unwrap_or(vec![1]);
                let stored = cache.compare_and_swap(&key, &guess, &value, expiry).unwrap();
                (
                    stored == (before == Some(guess)),
                    if stored { Some((value, ttl)) } else { before.zip(kept) },
                )
            }
            5 => (cache.take(&key) == before, None),
            6 => (cache.touch(&key, expiry).unwrap() == old.is_some(), before.zip(Some(ttl))),
            7 => (cache.get_and_touch(&key, expiry).unwrap() == before, before.zip(Some(ttl))),
            8 => {
                let whole = [before.clone().unwrap_or_default(), value.clone()].concat();
                match cache.append(&key, &value, expiry) {
                    Ok(len) => (len == whole.len(), Some((whole, kept.unwrap_or(ttl)))),
                    Err(_) => (whole.len() > cache.max_value_len(), before.zip(kept)),
                }
            }
            9 => {
                let amount = self.rng.i64(-1000..1000);
                let number = before.as_ref().map_or(Some(0), |text| {
                    str::from_utf8(text)
                        .ok()?
                        .parse::<i64>()
                        .ok()
                        .filter(|n| n.to_string().as_bytes() == text)
                });
                let sum = number.map(|number| number + amount);
                let right = cache.add(&key, amount, expiry) == sum.ok_or(Error::NotAnInteger);
                (
                    right,
                    sum.map(|sum| (sum.to_string().into(), kept.unwrap_or(ttl)))
                        .or(before.zip(kept)),
                )
            }
            10 => {
                let loaded =
                    cache.get_or_load(&key, expiry, || Ok::<_, ()>(value.clone())).unwrap();
                let after = before.zip(kept).unwrap_or((value, ttl));
                (loaded == after.0, Some(after))
            }
            _ => return self.rename(key, old),
        };
        if cache.stats().evictions > evictions
            && old.is_some()
            && !self.matches(&key, &after, right)
        {
            // Making room for the write evicted its own key first, so the call saw no value.
            cache.remove(&key);
            self.map.remove(&key);
            return;
        }
        assert!(self.matches(&key, &after, right));
        match after {
            Some((value, ttl)) => self.store(key, value, ttl),
            None => _ = self.map.remove(&key),
        }
    }

    fn matches(
        &self,
        key: &[u8],
        after: &Option<(Vec<u8>, Option<Duration>)>,
        right: bool,
    ) -> bool {
        let live = after.as_ref().filter(|(_, ttl)| *ttl != Some(Duration::ZERO));
        let found = self.cache.get_with_ttl(key);
        right && found.as_ref() == live
    }

    fn rename(&mut self, from: Vec<u8>, old: Option<Held>) {
        let to = self.key();
        self.cache.transaction([&from, &to], |keys| {
            let mut source = keys.entry(&from);
            let found = source.peek().map(|entry| (entry.value().to_vec(), entry.expires_at()));
            assert_eq!(source.remove(), old.is_some());
            if let Some((value, end)) = found {
                keys.entry(&to).set(value, end.map_or(Expiry::Never, Expiry::At)).unwrap();
            }
        });
        self.map.remove(&from);
        self.map.extend(old.map(|old| (to, old)));
    }

    fn iteration_step(&mut self) {
        let doomed = self.rng.usize(..40);
        self.cache.retain(|entry| entry.value().len() != doomed);
        self.map.retain(|_, held| held.value.len() != doomed);
        let seen: HashMap<_, _> = self.cache.iter().collect();
        assert_eq!(self.cache.keys().count(), seen.len());
        assert!(seen.keys().all(|key| self.map.contains_key(key)));
        for key in self.map.keys().cloned().collect::<Vec<_>>() {
            self.check(&key, seen.get(&key).map(Vec::as_slice));
        }
    }

    fn step(&mut self) {
        let (key, value, ttl) = (self.key(), self.value(), self.ttl());
        match self.rng.u32(..1600) {
            1000..1590 => self.atomic_step(key, value),
            1590.. => self.iteration_step(),
            0..300 => {
                self.cache.set(&key, &value).unwrap();
                assert!(self.cache.get(&key).as_ref() == Some(&value));
                self.store(key, value, None);
            }
            300..550 => {
                self.cache.set_with_ttl(&key, &value, ttl).unwrap();
                self.store(key, value, Some(ttl));
            }
            550..570 => {
                let pairs = [(key, value), (self.key(), self.value())];
                self.cache.set_many(&pairs).unwrap();
                pairs.into_iter().for_each(|(key, value)| self.store(key, value, None));
            }
            570..680 => {
                let held = self.expected(&key).map(|held| held.value.clone());
                let removed = self.cache.remove(&key).then(|| held.expect("it was live"));
                self.check(&key, removed.as_deref());
                self.map.remove(&key);
            }
            680..700 => {
                let (keys, mut found) = ([key, self.key(), self.key()], Vec::new());
                self.cache.get_many(&keys, |_, value| found.push(value.map(<[u8]>::to_vec)));
                keys.iter().zip(found).for_each(|(key, value)| self.check(key, value.as_deref()));
            }
            700..740 => self.clock.advance(Duration::from_millis(self.rng.u64(..50))),
            740..743 => {
                self.cache.sweep();
                let live = self.map.keys().filter(|key| self.expected(key).is_some()).count();
                let stats = self.cache.stats();
                assert!(stats.entries == live || stats.evictions > 0 && stats.entries < live);
            }
            749..770 if self.values.compresses => {
                let before = self.cache.stats().compression.dictionaries;
                self.cache.sweep();
                self.trained += usize::from(self.cache.stats().compression.dictionaries > before);
            }
            744..748 if self.resizes => {
                let most = if self.values.compresses { 40 << 20 } else { 3 << 20 };
                let limit = self.rng.bool().then(|| self.rng.usize(1 << 20..most));
                self.cache.set_max_memory(limit).unwrap();
            }
            748 => {
                let mut bytes = Vec::new();
                self.cache.save(&mut bytes).unwrap();
                self.cache.transaction_all(|all| all.clear());
                let loaded = self.cache.load(&bytes[..]).unwrap();
                if loaded.no_room + loaded.too_large > 0 {
                    self.map.retain(|key, _| self.cache.contains(key));
                }
            }
            743 if self.rng.u8(..8) == 0 => {
                self.cache.clear();
                self.map.clear();
            }
            _ => self.check(&key, self.cache.get(&key).as_deref()),
        }
        self.cache.engine.validate();
    }
}

/// Returns how many entries were evicted.
fn run(builder: Builder, keys: u32, longest: usize) -> u64 {
    let seeds = std::env::var("LARDER_MODEL_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    let run_one = |seed| {
        println!("seed {seed}");
        let clock = ManualClock::new();
        let builder = match seed % 3 {
            0 => builder.clone(),
            1 => builder.clone().metadata(true).expected_entries(500),
            _ => builder.clone().on_removal(|_| {}).miss_curve(true),
        };
        let cache = builder.clock(clock.clone()).sweep_interval(None).build().unwrap();
        let rng = fastrand::Rng::with_seed(seed);
        let resizes = seed % 2 == 1 && cache.max_memory().is_some();
        let (map, values) = (HashMap::new(), Values::of(&cache));
        let mut model =
            Model { cache, clock, map, rng, keys, longest, resizes, values, trained: 0 };
        (0..10_000).for_each(|_| model.step());
        assert!(model.trained > 3 || !model.values.compresses || resizes, "{}", model.trained);
        model.cache.stats().evictions
    };
    (0..seeds).map(run_one).sum()
}

fn small(shards: usize) -> Builder {
    Cache::builder().max_memory(1 << 20).shards(shards).hasher(<Fnv>::default())
}

#[test]
fn a_cache_with_room_is_an_exact_map() {
    assert_eq!(run(Cache::builder().shards(3).hasher(<Fnv>::default()), 600, 70_000), 0);
    assert_eq!(run(small(1), 2000, 200), 0);
}

#[test]
fn a_full_cache_gives_the_last_value_or_none() {
    assert!(run(small(1), 2000, 20_000) > 0);
    assert!(run(small(4), 600, 1 << 18) > 0);
    assert!(run(small(2).eviction(Eviction::Fifo), 2000, 20_000) > 0);
}

#[test]
fn colliding_hashes_never_confuse_entries() {
    assert_eq!(run(small(4).hasher(Fnv::<0>::default()), 150, 2000), 0);
    assert!(run(small(4).hasher(Fnv::<0>::default()), 300, 1 << 18) > 0);
    assert!(run(small(2).hasher(Fnv::<0x1f>::default()), 1000, 50_000) > 0);
}

#[cfg(feature = "compression")]
#[test]
fn compression_changes_no_result() {
    let builder = || small(3).max_memory(8 << 20).compression(true);
    assert_eq!(run(builder().max_memory(None), 600, 70_000), 0);
    assert!(run(builder(), 2000, 1 << 20) > 0);
}
