//! Nothing live is evicted while there is room, and room is not wasted.

mod common;

use common::hashers::Fnv;
use common::{MIB, SECOND, count_held, fill, holds, key, seeded, value};
use larder::{Cache, Cause, Eviction, Expiry, ManualClock, Transaction};

/// Key, header and index.
const OVERHEAD: usize = 16 + 22;

#[test]
fn keys_and_values_fill_85_percent_of_a_full_cache() {
    for limit in [MIB, 5 * MIB, 64 * MIB] {
        let lens = std::iter::successors(Some(1000), |len| Some(len * 4 / 3));
        let lens = lens.take_while(|&len| len < limit / 20).chain([4096, 8192, 32_768, limit / 20]);
        for len in lens {
            let (cache, bytes) = (seeded().max_memory(limit).build().unwrap(), vec![0; len]);
            for id in 0..3 * limit / len {
                cache.set(key(id), &bytes).unwrap();
            }
            let percent = cache.len() * (16 + len) * 100 / limit;
            assert!(percent >= 85, "{percent}% of {limit} with values of {len}");
        }
    }
}

/// Keeps the live bytes just under 80% while sizes change and entries are removed or expire.
fn churn(limit: usize, longest: usize, seed: u64) {
    let clock = ManualClock::new();
    let cache = seeded().max_memory(limit).clock(clock.clone()).build().unwrap();
    let (mut rng, bytes) = (fastrand::Rng::with_seed(seed), vec![0; longest]);
    // Each key's cost, and the second at which it expires.
    let mut held = vec![(0, 0); 4 * limit / (longest + OVERHEAD)];
    let (mut live, mut written, mut now) = (0, 0, 0);
    while written < 12 * limit {
        let (id, len) = (rng.usize(..held.len()), rng.usize(..=longest));
        live -= std::mem::take(&mut held[id].0);
        if live + len + OVERHEAD >= limit / 5 * 4 {
            cache.remove(key(id));
            continue;
        }
        let ttl = if rng.bool() { rng.u32(1..4) } else { 1000 };
        cache.set_with_ttl(key(id), &bytes[..len], SECOND * ttl).unwrap();
        held[id] = (len + OVERHEAD, now + ttl);
        (live, written) = (live + held[id].0, written + held[id].0);
        if written / (limit / 2) > now as usize {
            now += 1;
            clock.advance(SECOND);
            let expired = held.iter_mut().filter(|entry| entry.1 <= now);
            live -= expired.map(|entry| std::mem::take(&mut entry.0)).sum::<usize>();
        }
    }
    assert_eq!(cache.stats().evictions, 0, "values of up to {longest} in {limit}");
}

#[test]
fn nothing_is_evicted_below_80_percent_whatever_was_overwritten_removed_or_expired() {
    for limit in [MIB, 3 * MIB, 32 * MIB] {
        for longest in [10, 200, 3000, 20_000, 100_000, limit / 4] {
            for seed in 0..if limit < 32 * MIB { 4 } else { 1 } {
                churn(limit, longest, seed);
            }
        }
    }
}

#[test]
fn expired_entries_go_before_older_live_ones() {
    let clock = ManualClock::new();
    let cache = seeded().max_memory(16 * MIB).clock(clock.clone()).build().unwrap();
    fill(&cache, 0..50_000, 100);
    for id in 50_000..110_000 {
        cache.set_with_ttl(key(id), [0; 100], SECOND).unwrap();
    }
    clock.advance(SECOND);
    fill(&cache, [110_000], 4 * MIB);
    fill(&cache, 110_001..120_000, 100);
    assert_eq!((cache.stats().evictions, count_held(&cache, 0..50_000)), (0, 50_000));
}

#[test]
fn rewriting_and_expiry_level_off_with_or_without_a_limit() {
    for builder in [seeded(), seeded().max_memory(64 * MIB)] {
        let clock = ManualClock::new();
        let cache = builder.clock(clock.clone()).build().unwrap();
        let (mut rng, bytes) = (fastrand::Rng::with_seed(3), [0; 200]);
        fill(&cache, 0..100_000, 100);
        let before = cache.stats().used_bytes;
        for id in 100_000..1_100_000 {
            cache.set(key(rng.usize(1000..100_000)), &bytes[..rng.usize(..200)]).unwrap();
            cache.set_with_ttl(key(id), [0; 100], 10 * SECOND).unwrap();
            clock.advance(SECOND / 1000);
        }
        let stats = cache.stats();
        assert!(stats.used_bytes < before * 2, "{before} and then {stats:?}");
        assert_eq!((stats.evictions, count_held(&cache, 0..1000)), (0, 1000));
    }
}

#[test]
fn a_write_to_a_full_cache_is_readable_at_once() {
    for eviction in [Eviction::Adaptive, Eviction::Fifo] {
        let cache = seeded().max_memory(MIB).eviction(eviction).build().unwrap();
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..20_000 {
            let (id, scale) = (rng.usize(..3000), rng.u32(..=18));
            let bytes = value(id, rng.usize(..=1 << scale));
            cache.set(key(id), &bytes).unwrap();
            assert!(cache.get(key(id)) == Some(bytes));
            assert!(cache.stats().used_bytes <= MIB);
        }
    }
}

fn read_then_scan(eviction: Eviction) -> Cache {
    let cache = seeded().max_memory(16 * MIB).eviction(eviction).build().unwrap();
    fill(&cache, 0..60_000, 100);
    assert_eq!(count_held(&cache, 0..60_000), 60_000);
    fill(&cache, 60_000..600_000, 100);
    cache
}

#[test]
fn a_scan_does_not_flush_entries_in_use() {
    assert_eq!(count_held(&read_then_scan(Eviction::Adaptive), 0..60_000), 60_000);
}

#[test]
fn fifo_keeps_the_newest_entries_read_or_not() {
    let cache = read_then_scan(Eviction::Fifo);
    assert_eq!(count_held(&cache, 0..470_000), 0);
    assert_eq!(count_held(&cache, 490_000..600_000), 110_000);
}

#[test]
fn no_write_evicts_more_than_a_few_segments() {
    let cache = seeded().max_memory(64 * MIB).shards(2).build().unwrap();
    let mut evicted = 0;
    for id in 0..1_500_000 {
        fill(&cache, [id], 100);
        assert!(holds(&cache, id));
        let now = cache.stats().evictions;
        assert!(now - std::mem::replace(&mut evicted, now) <= 1500);
    }
    assert!(evicted > 1_000_000);
}

#[test]
fn entries_that_expired_here_and_there_make_room_for_large_values() {
    let clock = ManualClock::new();
    let cache = seeded().max_memory(128 * MIB).clock(clock.clone()).build().unwrap();
    let mut id = 0;
    while cache.stats().used_bytes < 126 * MIB {
        for _ in 0..1000 {
            fill(&cache, [id, id + 1], 100);
            cache.set_with_ttl(key(id + 2), [0; 100], SECOND).unwrap();
            id += 3;
        }
    }
    clock.advance(SECOND);
    let (expiring, mut expired) = (id as u64 / 3, 0);
    for id in id..id + 100 {
        fill(&cache, [id], 100_000);
        let now = cache.stats().expirations;
        let removed = now - std::mem::replace(&mut expired, now);
        assert!(removed < expiring / 5, "one write waited for {removed} of {expiring} to go");
    }
    assert_eq!(cache.stats().evictions, 0);
}

#[test]
fn a_large_value_that_keeps_returning_is_not_evicted_by_its_own_write() {
    let (cache, mut next) = (seeded().max_memory(16 * MIB).build().unwrap(), 1);
    for _ in 0..8 {
        cache.remove(key(0));
        fill(&cache, [0], 4 * MIB);
        while cache.contains(key(0)) {
            fill(&cache, next..next + 100, 100);
            next += 100;
        }
        fill(&cache, [0], 4 * MIB);
        assert!(cache.contains(key(0)));
    }
}

#[test]
fn an_overwrite_of_the_oldest_entry_is_not_evicted_by_its_own_write() {
    let cache = seeded().max_memory(4 * MIB).shards(1).eviction(Eviction::Fifo).build().unwrap();
    fill(&cache, 0..150_000, 8);
    let mut oldest = 0;
    for id in 150_000..160_000 {
        fill(&cache, [id], 100);
        oldest = (oldest..).find(|&id| cache.contains(key(id))).unwrap();
        fill(&cache, [oldest], 8);
        assert!(cache.contains(key(oldest)));
        oldest += 1;
    }
}

#[test]
fn a_clear_in_a_transaction_makes_room_unless_the_listener_is_to_hear_of_it() {
    let cache = seeded().max_memory(4 * MIB).on_removal_for([Cause::Removed], |_| ());
    let cache = cache.build().unwrap();
    fill(&cache, 0..5000, 1000);
    cache.transaction_all(|all| {
        all.clear();
        (0..3000).for_each(|id| all.entry(&key(id)).set(value(id, 1000), Expiry::Never).unwrap());
    });
    assert_eq!(count_held(&cache, 0..5000), 3000);
}

#[test]
fn a_transaction_in_a_full_cache_keeps_all_that_it_wrote() {
    for (shards, count, len) in [(1, 40, 100_000), (2, 2, 2 * MIB), (2, 3000, 1000), (16, 4, MIB)] {
        for locks_all in [false, true] {
            let cache = seeded().max_memory(16 * MIB).shards(shards).build().unwrap();
            for id in count..30_000 {
                fill(&cache, [id], 1000);
                assert!(holds(&cache, id));
            }
            let write = |keys: &mut Transaction<'_>| {
                for id in 0..count {
                    keys.entry(&key(id)).set(value(id, len), Expiry::Never).unwrap();
                }
            };
            if locks_all {
                cache.transaction_all(write);
            } else {
                cache.transaction((0..count).map(key), write);
            }
            assert_eq!(count_held(&cache, 0..count), count, "{shards} shards, all: {locks_all}");
            assert!(cache.stats().used_bytes <= 16 * MIB);
        }
    }
}

#[test]
fn a_transaction_that_outgrows_the_cache_keeps_only_its_own_writes() {
    for eviction in [Eviction::Adaptive, Eviction::Fifo] {
        let cache = seeded().max_memory(4 * MIB).shards(3).eviction(eviction).build().unwrap();
        fill(&cache, 5000..5300, 1000);
        cache.transaction_all(|all| {
            for id in 0..4400 {
                all.entry(&key(id)).set(value(id, 1000), Expiry::Never).unwrap();
            }
        });
        assert_eq!(count_held(&cache, 5000..5300), 0);
        assert!(count_held(&cache, 0..4400) > 3500 && cache.stats().used_bytes <= 4 * MIB);
    }
}

#[test]
fn ghosts_of_many_tiny_entries_leave_with_them() {
    let cache = seeded().max_memory(8 * MIB).shards(2).build().unwrap();
    let ids = (0..600_000_u32).map(u32::to_le_bytes);
    ids.clone().for_each(|id| cache.set(id, []).unwrap());
    ids.for_each(|id| _ = cache.remove(id));
    let stats = cache.stats();
    assert!(stats.evictions > 0 && stats.used_bytes < MIB / 8, "{stats:?}");
}

#[test]
fn a_write_is_kept_before_other_keys_with_the_same_hash() {
    let cache = seeded().max_memory(MIB).hasher(Fnv::<0>::default()).build().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for id in 0..3000 {
        let bytes = value(id, rng.usize(..if id % 10 == 0 { MIB / 4 } else { 5000 }));
        match id % 3 {
            0 => cache.set(key(id), bytes),
            1 => cache.update(key(id), |entry| entry.set(bytes, Expiry::Never)),
            _ => {
                cache.transaction([key(id)], |keys| keys.entry(&key(id)).set(bytes, Expiry::Never))
            }
        }
        .unwrap();
        assert!(holds(&cache, id), "write {id}");
    }
}
