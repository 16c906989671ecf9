//! Random operations on a cache and on a plain map, which must agree. In unit tests segments and
//! tables are tiny, so every boundary is crossed often.

#[path = "../tests/common/hashers.rs"]
mod hashers;

use std::collections::HashMap;
use std::time::Duration;

use hashers::Fnv;

use crate::{Builder, Cache, Clock, Eviction, ManualClock};

#[derive(Clone)]
struct Held {
    value: Vec<u8>,
    deadline: Option<Duration>,
}

struct Model {
    cache: Cache,
    clock: ManualClock,
    map: HashMap<Vec<u8>, Held>,
    rng: fastrand::Rng,
    keys: u32,
    longest: usize,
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
        let mut value = vec![0; len];
        self.rng.fill(&mut value);
        value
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

    fn step(&mut self) {
        let (key, value, ttl) = (self.key(), self.value(), self.ttl());
        match self.rng.u32(..1000) {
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
        let cache = builder.clone().clock(clock.clone()).sweep_interval(None).build().unwrap();
        let rng = fastrand::Rng::with_seed(seed);
        let mut model = Model { cache, clock, map: HashMap::new(), rng, keys, longest };
        (0..8000).for_each(|_| model.step());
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
