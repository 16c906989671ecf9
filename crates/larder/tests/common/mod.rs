#![allow(dead_code, reason = "each test file uses a part")]

pub mod hashers;
pub mod process;
pub mod records;

use std::time::Duration;

use hashers::Fnv;
use larder::{Builder, Cache, Eviction, ManualClock};

pub const MIB: usize = 1 << 20;
pub const SECOND: Duration = Duration::from_secs(1);

/// A cache that behaves the same in every run.
pub fn seeded() -> Builder {
    Cache::builder().hasher(<Fnv>::default()).sweep_interval(None)
}

/// Runs `test` on small caches of several kinds, some of them awkward.
pub fn each_kind(test: impl Fn(Cache, ManualClock)) {
    let kinds = [
        Cache::builder().sweep_interval(None),
        seeded().max_memory(MIB),
        seeded().max_memory(4 * MIB).shards(13).eviction(Eviction::Fifo),
        seeded().max_memory(4 * MIB).hasher(Fnv::<0>::default()),
    ];
    for builder in kinds {
        println!("with {builder:?}");
        let clock = ManualClock::new();
        test(builder.clock(clock.clone()).build().unwrap(), clock);
    }
}

pub fn key(id: usize) -> [u8; 16] {
    (id as u128 * 0x1_0000_0000_0000_0001).to_le_bytes()
}

/// A value that depends on `id` and `len` in every byte.
pub fn value(id: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed((id as u64) << 30 ^ len as u64).fill(&mut bytes);
    bytes
}

pub fn holds(cache: &Cache, id: usize) -> bool {
    cache.view(key(id), |bytes| assert!(bytes == value(id, bytes.len()), "key {id}")).is_some()
}

pub fn fill(cache: &Cache, ids: impl IntoIterator<Item = usize>, len: usize) {
    for id in ids {
        cache.set(key(id), value(id, len)).unwrap();
    }
}

pub fn count_held(cache: &Cache, ids: impl IntoIterator<Item = usize>) -> usize {
    ids.into_iter().filter(|&id| holds(cache, id)).count()
}

pub fn assert_accounted_for(cache: &Cache) {
    let stats = cache.stats();
    let left = stats.evictions + stats.expirations + stats.remove_hits + stats.cleared;
    assert_eq!(stats.writes - stats.overwrites, stats.entries as u64 + left, "{stats:?}");
}

/// Waits for another thread. The limit is only there to end a hung test.
pub fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..60_000 {
        if condition() {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    panic!("the condition never came true");
}

/// Runs `work` on several threads, each with its number and its own random numbers.
pub fn threads(count: u64, work: impl Fn(usize, fastrand::Rng) + Sync) {
    std::thread::scope(|scope| {
        for number in 0..count {
            let work = &work;
            scope.spawn(move || work(number as usize, fastrand::Rng::with_seed(number)));
        }
    });
}
