//! The limit can change while the cache runs.

mod common;

use common::{MIB, assert_accounted_for, count_held, fill, holds, seeded, threads};

#[test]
fn growing_loses_nothing_and_the_room_is_used() {
    let cache = seeded().max_memory(MIB).build().unwrap();
    fill(&cache, 0..20_000, 100);
    for (limit, ids) in [(Some(8 * MIB), 20_000..55_000), (None, 55_000..200_000)] {
        let before = cache.len();
        cache.set_max_memory(limit).unwrap();
        fill(&cache, ids.clone(), 100);
        assert_eq!((cache.len(), cache.max_memory()), (before + ids.len(), limit));
    }
    assert_eq!(cache.max_value_len(), 512 * MIB);
}

#[test]
fn shrinking_keeps_the_entries_in_use_and_fills_the_new_limit() {
    let cache = seeded().build().unwrap();
    fill(&cache, [0], 40 * MIB);
    fill(&cache, 1..300_000, 1000);
    let in_use = || count_held(&cache, (1..300_000).step_by(20));
    assert_eq!(in_use(), 15_000);
    cache.set_max_memory(450 * MIB).unwrap();
    assert_eq!(cache.len(), 300_000);
    cache.set_max_memory(32 * MIB).unwrap();
    assert_eq!(in_use(), 15_000);
    assert!(cache.len() * 1016 > 32 * MIB / 100 * 85 && cache.stats().used_bytes <= 32 * MIB);
    cache.set_max_memory(MIB).unwrap();
    fill(&cache, 0..10_000, 100);
    assert!(cache.len() > 1000 && cache.stats().used_bytes <= MIB, "{:?}", cache.stats());
}

#[test]
fn shrinking_gives_back_an_index_that_was_built_for_more_entries() {
    for (entries, limit) in [(0, 16 * MIB), (9000, MIB), (600_000, 36 * MIB)] {
        let builder = seeded().max_memory(1024 * MIB).shards(4).expected_entries(2_000_000);
        let cache = builder.build().unwrap();
        fill(&cache, 0..entries, 8);
        cache.set_max_memory(limit).unwrap();
        fill(&cache, entries..entries + 1000, 100);
        assert_eq!(count_held(&cache, 0..entries + 1000), entries + 1000);
        assert!(cache.stats().used_bytes <= limit);
    }
}

#[test]
fn a_limit_that_is_too_small_changes_nothing() {
    let cache = seeded().shards(1024).build().unwrap();
    for limit in [0, MIB - 1, 15 * MIB] {
        assert!(cache.set_max_memory(limit).unwrap_err().to_string().starts_with("max_memory"));
    }
    assert_eq!(cache.max_memory(), None);
}

#[test]
fn resizes_beside_traffic_and_each_other_keep_values_whole() {
    let cache = seeded().max_memory(16 * MIB).build().unwrap();
    threads(6, |number, mut rng| {
        for step in 0..40_000 {
            if number < 2 && step % 2000 == 0 {
                cache.set_max_memory(rng.bool().then(|| rng.usize(MIB..20 * MIB))).unwrap();
            }
            fill(&cache, [rng.usize(..100_000)], rng.usize(..1000));
            holds(&cache, rng.usize(..100_000));
        }
    });
    cache.set_max_memory(2 * MIB).unwrap();
    assert!(cache.stats().used_bytes <= 2 * MIB);
    assert_accounted_for(&cache);
}
