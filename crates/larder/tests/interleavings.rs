//! Shards that share a full pool, under schedules that shuttle chooses. See `.ci/run`.
#![cfg(larder_shuttle)]

mod common;

use common::{MIB, SECOND, assert_accounted_for, count_held, fill, holds, key, seeded, value};
use larder::{Cache, Expiry, ManualClock};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};

/// Runs the jobs at once on a cache that holds `entries` of 10,000 bytes. A deadlock fails.
fn explore(entries: usize, jobs: &'static [fn(&Cache)], check: fn(&Cache)) {
    explore_from(move |cache, _| fill(cache, 0..entries, 10_000), jobs, check);
}

fn explore_from(
    prepare: impl Fn(&Cache, &ManualClock) + Copy + Send + Sync + 'static,
    jobs: &'static [fn(&Cache)],
    check: fn(&Cache),
) {
    let scenario = move || {
        let clock = ManualClock::new();
        let cache = seeded().max_memory(MIB).shards(3).clock(clock.clone()).build().unwrap();
        prepare(&cache, &clock);
        let spawn = |&job: &fn(&Cache)| {
            let cache = cache.clone();
            thread::spawn(move || job(&cache))
        };
        let threads: Vec<_> = jobs.iter().map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(cache.stats().used_bytes <= MIB);
        assert_accounted_for(&cache);
        check(&cache);
    };
    Runner::new(RandomScheduler::new_from_seed(1, 1000), Config::new()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(2, 4, 1000), Config::new()).run(scenario);
}

#[test]
fn large_and_small_writers_all_get_room() {
    explore(
        100,
        &[
            |cache| fill(cache, 200..202, MIB / 4),
            |cache| fill(cache, 201..203, MIB / 5),
            |cache| fill(cache, 300..320, 3000),
            |cache| _ = count_held(cache, 0..30),
        ],
        |cache| assert!(count_held(cache, 0..320) == cache.len() && cache.len() > 3),
    );
}

#[test]
fn transactions_in_opposite_orders_on_a_full_cache_finish() {
    fn write(cache: &Cache, ids: [usize; 4]) {
        cache.transaction(ids.map(key), |keys| {
            for id in ids {
                keys.entry(&key(id)).set(value(id, 50_000), Expiry::Never).unwrap();
            }
        });
    }
    explore(
        100,
        &[
            |cache| write(cache, [200, 201, 202, 203]),
            |cache| write(cache, [203, 202, 201, 200]),
            |cache| fill(cache, [300], MIB / 4),
        ],
        |cache| assert_eq!(count_held(cache, 0..301), cache.len()),
    );
}

#[test]
fn a_clear_during_a_wait_for_room_strands_nothing() {
    explore(
        100,
        &[|cache| fill(cache, 200..203, MIB / 4), Cache::clear, |cache| _ = cache.sweep()],
        |cache| {
            cache.clear();
            fill(cache, 0..80, 10_000);
            assert_eq!(cache.len(), 80);
        },
    );
}

#[test]
fn a_key_is_never_missing_while_its_value_is_replaced() {
    explore(
        50,
        &[
            |cache| [MIB / 4, MIB / 5, MIB / 4].into_iter().for_each(|len| fill(cache, [0], len)),
            |cache| (1..20).for_each(|id| assert!(cache.remove(key(id)))),
            |cache| (0..20).for_each(|_| assert!(holds(cache, 0))),
        ],
        |cache| assert_eq!((cache.stats().evictions, cache.len()), (0, 31)),
    );
}

#[test]
fn writers_who_race_for_expired_entries_evict_nothing() {
    let prepare = |cache: &Cache, clock: &ManualClock| {
        fill(cache, 0..36, 10_000);
        (36..96).for_each(|id| cache.set_with_ttl(key(id), [0; 10_000], SECOND).unwrap());
        clock.advance(SECOND);
    };
    let jobs: &[fn(&Cache)] = &[
        |cache| fill(cache, [200], MIB / 4),
        |cache| fill(cache, [201], MIB / 8),
        |cache| fill(cache, 300..310, 3000),
    ];
    explore_from(prepare, jobs, |cache| assert_eq!(cache.stats().evictions, 0));
}

#[test]
fn a_writer_evicts_nothing_while_others_free_the_garbage_that_it_was_after() {
    let prepare = |cache: &Cache, _: &ManualClock| {
        fill(cache, 0..30, 10_000);
        fill(cache, 1000..1260, 2500);
        (1000..1260).step_by(4).for_each(|id| assert!(cache.remove(key(id))));
    };
    let jobs: &[fn(&Cache)] = &[
        |cache| fill(cache, [200], 40_000),
        |cache| {
            let ids = 1000..1260;
            cache.transaction_all(|all| ids.for_each(|id| _ = all.entry(&key(id)).remove()));
            fill(cache, [201], MIB / 4);
        },
    ];
    explore_from(prepare, jobs, |cache| assert_eq!(cache.stats().evictions, 0));
}
