//! The search for room ends, and keeps both promises, when its figures are stale or its way is barred.

mod common;
mod harness;

use std::sync::mpsc;
use std::sync::{Barrier, Mutex};

use common::{MIB, SECOND, count_held, fill, key, seeded, threads};
use harness::with_watchdog;
use larder::{Cause, Expiry, ManualClock};

#[test]
fn a_deadline_that_no_entry_has_any_longer_does_not_stop_eviction() {
    with_watchdog(|| {
        let clock = ManualClock::new();
        let cache = seeded().max_memory(MIB).clock(clock.clone()).build().unwrap();
        for id in 0..5000 {
            cache.set_with_ttl(key(id), [0; 100], SECOND).unwrap();
            assert!(cache.touch(key(id), Expiry::Never).unwrap());
        }
        clock.advance(SECOND);
        fill(&cache, [5000], MIB / 4);
        fill(&cache, 5001..20_000, 100);
        assert!(cache.stats().evictions > 0 && cache.stats().expirations == 0);
    });
}

#[test]
fn updates_in_tiny_shards_do_not_wait_for_each_other_forever() {
    with_watchdog(|| {
        let cache = seeded().max_memory(64 * MIB).shards(64).build().unwrap();
        cache.set_max_memory(MIB).unwrap();
        threads(4, |number, mut rng| {
            for id in (number..16_000).step_by(4) {
                let value = vec![0; rng.usize(..200)];
                cache.update(key(id), |entry| entry.set(value, Expiry::Never)).unwrap();
            }
        });
        assert!(cache.stats().evictions > 0 && cache.stats().used_bytes <= MIB);
    });
}

#[test]
fn a_transaction_that_ends_by_removing_much_evicts_nothing_afterwards() {
    for written in (10..400).step_by(20) {
        let cache = seeded().max_memory(16 * MIB).build().unwrap();
        fill(&cache, 0..20_000, 1000);
        let evicted = cache.transaction_all(|all| {
            for id in 20_000..20_000 + written {
                all.entry(&key(id)).set([0; 1000], Expiry::Never).unwrap();
            }
            (0..20_000).step_by(3).for_each(|id| _ = all.entry(&key(id)).remove());
            all.stats().evictions
        });
        assert_eq!(cache.stats().evictions, evicted, "after {written} writes");
    }
}

#[test]
fn entries_that_wait_for_a_listener_after_a_clear_push_nothing_out() {
    let ((told, was_told), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    let may_go_on = Mutex::new(may_go_on);
    let cache =
        seeded().max_memory(4 * MIB).shards(1).on_removal_for([Cause::Cleared], move |_| {
            _ = told.send(());
            _ = may_go_on.lock().unwrap().recv();
        });
    let cache = cache.build().unwrap();
    fill(&cache, 0..5000, 1000);
    std::thread::scope(|scope| {
        scope.spawn(|| cache.clear());
        was_told.recv().unwrap();
        fill(&cache, 5000..7000, 1000);
        drop(go_on);
    });
    assert_eq!(count_held(&cache, 0..7000), 2000);
}

#[test]
fn what_expires_during_an_update_makes_room_for_it_but_its_own_value_stays() {
    for shards in [1, 8] {
        let clock = ManualClock::new();
        let builder = seeded().max_memory(16 * MIB).shards(shards).clock(clock.clone());
        let cache = builder.build().unwrap();
        fill(&cache, 0..7000, 1000);
        cache.set_with_ttl("own", [1; 20_000], SECOND).unwrap();
        (7000..14_500).for_each(|id| cache.set_with_ttl(key(id), [0; 1000], SECOND).unwrap());
        let len = cache.update("own", |entry| {
            assert!(entry.peek().is_some());
            clock.advance(SECOND);
            entry.append(vec![2; 3 * MIB], Expiry::Never)
        });
        assert_eq!((len, cache.stats().evictions), (Ok(3 * MIB + 20_000), 0));
    }
}

#[test]
fn deadlines_and_new_readers_keep_a_full_cache_within_its_limit() {
    let cache = seeded().max_memory(MIB).build().unwrap();
    fill(&cache, 0..20_000, 100);
    for id in 0..20_000 {
        cache.touch(key(id), 1000 * SECOND).unwrap();
        assert!(cache.stats().used_bytes <= MIB);
    }
    let all_alive = Barrier::new(200);
    threads(200, |_, _| {
        cache.get("absent");
        all_alive.wait();
    });
    assert!(cache.stats().used_bytes <= MIB && cache.stats().misses == 200);
}

#[test]
fn short_segments_that_cannot_be_merged_do_not_keep_a_write_compacting() {
    with_watchdog(|| {
        for seed in 0..4 {
            let (clock, mut rng) = (ManualClock::new(), fastrand::Rng::with_seed(seed));
            let cache = seeded().clock(clock.clone()).shards(64).build().unwrap().namespace(255);
            cache.set_max_memory(MIB).unwrap();
            for _ in 0..12_000 {
                let key = rng.u32(..3000).to_string().repeat(60);
                clock.advance(SECOND * u32::from(rng.u8(..150) == 0));
                let kinds = [(key.len() * rng.usize(1..9), 1000), (key.len() + 4, 100), (12, 5)];
                let (len, seconds) = kinds[rng.usize(..3)];
                cache.set_with_ttl(&key, vec![0; len], seconds * SECOND).unwrap();
            }
            assert!(cache.stats().evictions > 0 && cache.stats().used_bytes <= MIB);
        }
    });
}
