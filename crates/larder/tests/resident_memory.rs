//! The limit holds for the memory that the kernel counts, not only in our own books.
//! A sanitizer has memory of its own, which would be counted too.
#![cfg(all(target_os = "linux", not(larder_sanitizer)))]

mod common;

use common::process::{Growth, alone, status};
use common::{MIB, count_held, fill, key, seeded};
use larder::{Cache, Error};

const LIMIT: usize = 64 * MIB;
const ALLOWED: usize = LIMIT + LIMIT * 3 / 100;

#[test]
fn the_peak_keeps_to_the_limit_for_every_size_of_value() {
    alone("", || {
        let bytes = vec![1; LIMIT / 4];
        for len in [1, 100, 1000, 4096, 33_000, 300_000, 3 * MIB, 5 * MIB, LIMIT / 4] {
            let growth = Growth::start();
            let cache = Cache::builder().max_memory(LIMIT).build().unwrap();
            for id in 0..(10 * LIMIT / (len + 16)).min(5_000_000) {
                cache.set(key(id), &bytes[..len]).unwrap();
            }
            assert!(cache.stats().evictions > 0);
            assert!(growth.peak() <= ALLOWED, "{} with values of {len}", growth.peak());
        }
    });
}

#[test]
fn memory_follows_the_workload_when_sizes_change() {
    alone("", || {
        let bytes = vec![1; 3 * MIB];
        let growth = Growth::start();
        let cache = Cache::builder().max_memory(LIMIT).build().unwrap();
        let mut ids = 0..;
        for len in [20, 3 * MIB, 1000, 200_000, 5000, MIB, 1000] {
            for id in ids.by_ref().take(3 * LIMIT / (len + 36)) {
                cache.set(key(id), &bytes[..len]).unwrap();
            }
            let full = cache.len() * (len + 16);
            assert!(len < 1000 || full > LIMIT * 85 / 100, "{full} with values of {len}");
        }
        assert!(growth.peak() <= ALLOWED, "{}", growth.peak());
    });
}

#[test]
fn eight_threads_writing_all_sizes_keep_to_the_limit() {
    alone("", || {
        let bytes = vec![1; 8 * MIB];
        let growth = Growth::start();
        let cache = Cache::builder().max_memory(LIMIT).build().unwrap();
        std::thread::scope(|scope| {
            for seed in 0..8 {
                let (cache, bytes) = (&cache, &bytes);
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(seed);
                    for _ in 0..60_000 {
                        let longest =
                            [8 * MIB, 100_000, 2000][rng.u32(1..2000).ilog10().min(2) as usize];
                        let longest = if longest > MIB && rng.u8(..8) > 0 { 500 } else { longest };
                        cache
                            .set(key(rng.usize(..50_000)), &bytes[..rng.usize(..longest)])
                            .unwrap();
                    }
                });
            }
        });
        assert!(growth.peak() <= ALLOWED, "{}", growth.peak());
    });
}

#[test]
fn shrinking_lowers_resident_memory() {
    alone("", || {
        let growth = Growth::start();
        let cache = seeded().build().unwrap();
        fill(&cache, 0..3_000_000, 100);
        assert_eq!(count_held(&cache, (0..3_000_000).step_by(10)), 300_000);
        cache.set_max_memory(LIMIT).unwrap();
        assert!(growth.now() <= ALLOWED, "{}", growth.now());
        assert!(cache.len() * (16 + 100 + 22) > LIMIT * 80 / 100, "{}", cache.len());
    });
}

#[test]
fn saving_takes_little_memory_even_for_a_large_value() {
    alone("", || {
        let cache = Cache::builder().build().unwrap();
        fill(&cache, 0..500_000, 100);
        fill(&cache, [0], LIMIT);
        let growth = Growth::start();
        assert_eq!(cache.save(std::io::sink()).unwrap().entries, 500_000);
        assert!(growth.peak() < 3 * MIB, "{}", growth.peak());
    });
}

#[test]
fn a_large_limit_costs_nothing_until_it_is_used() {
    alone("", || {
        let growth = Growth::start();
        let cache = Cache::builder().max_memory(usize::MAX / 2).build().unwrap();
        fill(&cache, 0..100, 100);
        assert!(growth.peak() < 3 * MIB, "{}", growth.peak());
    });
}

#[test]
fn clearing_and_dropping_return_memory_and_threads() {
    alone("", || {
        let (growth, threads) = (Growth::start(), status("Threads"));
        let cache = Cache::builder().build().unwrap();
        for _ in 0..3 {
            fill(&cache, 0..50_000, 1000);
            assert!(growth.now() > 45 * MIB);
            cache.clear();
            assert!(growth.now() < 3 * MIB, "{}", growth.now());
        }
        assert_eq!(status("Threads"), threads + 1);
        drop(cache);
        for _ in 0..1000 {
            fill(&Cache::builder().build().unwrap().clone(), 0..100, 1000);
        }
        assert!(growth.now() < 3 * MIB, "{}", growth.now());
        common::eventually(|| status("Threads") == threads);
    });
}

#[test]
fn memory_that_the_system_refuses_is_an_error_that_loses_nothing() {
    alone("ulimit -v 400000", || {
        let cache = seeded().build().unwrap();
        fill(&cache, 0..1000, 100);
        let bytes = vec![1; 20 * MIB];
        for len in [20 * MIB, 10_000] {
            let refused = (1000..).find_map(|id| cache.set(key(id + len), &bytes[..len]).err());
            assert!(matches!(refused, Some(Error::OutOfMemory { .. })));
        }
        assert!(cache.set(key(0), &bytes).is_err());
        assert_eq!(count_held(&cache, 0..1000), 1000);
        cache.clear();
        cache.set(key(0), &bytes).unwrap();
    });
}
