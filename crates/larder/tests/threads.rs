//! Under any mix of threads, a read gives a whole value that was written for its key.

mod common;

use std::time::Duration;

use common::{
    MIB, SECOND, assert_accounted_for, each_kind, fill, holds, key, seeded, threads, value,
};
use larder::ManualClock;

#[test]
fn values_stay_whole_under_eviction_expiry_and_sweeping() {
    for limit in [MIB, 8 * MIB] {
        let clock = ManualClock::new();
        let builder = seeded().max_memory(limit).shards(8).clock(clock.clone());
        let cache = builder.sweep_interval(Duration::from_millis(1)).build().unwrap();
        threads(8, |_, mut rng| {
            for _ in 0..60_000 {
                let (id, scale) = (rng.usize(..20_000), rng.u32(..1000));
                let len = rng.usize(..if scale == 0 { limit / 4 } else { scale as usize });
                match rng.u8(..20) {
                    0 => _ = cache.remove(key(id)),
                    1 => clock.advance(SECOND / 1000),
                    2..6 => cache.set_with_ttl(key(id), value(id, len), SECOND).unwrap(),
                    6..10 => fill(&cache, [id], len),
                    10 => cache.get_many(&[key(id), key(id + 1)], |index, found| {
                        assert!(found.is_none_or(|bytes| bytes == value(id + index, bytes.len())));
                    }),
                    _ => _ = holds(&cache, id),
                }
            }
        });
        assert_accounted_for(&cache);
        assert!(cache.stats().used_bytes <= limit);
    }
}

#[test]
fn a_thread_reads_its_own_last_write_while_others_force_compaction() {
    let cache = seeded().max_memory(8 * MIB).build().unwrap();
    threads(6, |number, mut rng| {
        let mut lens = [None; 2400];
        for _ in 0..100_000 {
            let slot = rng.usize(..lens.len());
            let id = slot * 6 + number;
            assert!(cache.get(key(id)) == lens[slot].map(|len| value(id, len)));
            fill(&cache, [id], *lens[slot].insert(rng.usize(..800)));
        }
    });
    assert_eq!(cache.stats().evictions, 0);
}

#[test]
fn clearing_beside_writing_ends_with_all_memory_returned() {
    each_kind(|cache, _| {
        let empty = cache.stats().used_bytes;
        threads(20, |number, mut rng| {
            for _ in 0..100 {
                match number % 2 {
                    0 => cache.clear(),
                    _ => fill(&cache, [(); 5].map(|()| rng.usize(..1000)), rng.usize(..20_000)),
                }
            }
        });
        cache.clear();
        assert_accounted_for(&cache);
        let stats = cache.stats();
        assert_eq!((stats.entries, stats.live_bytes, stats.used_bytes), (0, 0, empty));
    });
}
