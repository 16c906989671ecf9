//! Every way of writing keeps to the limit, and takes dead space before live entries.

mod common;
mod harness;

use std::convert::Infallible;

use common::{MIB, SECOND, count_held, fill, holds, key, seeded, threads, value};
use harness::{each_case, pairs, panic_quietly, unwinds, with_watchdog};
use larder::{Builder, Cache, Entry, Error, Expiry, ManualClock};

const LIMIT: usize = 64 * MIB;

/// The calls that lend a locked key to a closure.
#[derive(Clone, Copy, Debug)]
enum Locked {
    Update,
    Transaction,
    TransactionAll,
}

const LOCKED: [Locked; 3] = [Locked::Update, Locked::Transaction, Locked::TransactionAll];

impl Locked {
    fn run<R>(self, cache: &Cache, id: usize, change: impl FnOnce(&mut Entry<'_>) -> R) -> R {
        let key = key(id);
        match self {
            Self::Update => cache.update(key, change),
            Self::Transaction => cache.transaction([key], |keys| change(&mut keys.entry(&key))),
            Self::TransactionAll => cache.transaction_all(|all| change(&mut all.entry(&key))),
        }
    }
}

/// The ways to store a value under a new key.
#[derive(Clone, Copy, Debug)]
enum Way {
    Set,
    SetMany,
    Swap,
    Append,
    GetOrLoad,
    In(Locked),
}

const WAYS: [Way; 8] = [
    Way::Set,
    Way::SetMany,
    Way::Swap,
    Way::Append,
    Way::GetOrLoad,
    Way::In(Locked::Update),
    Way::In(Locked::Transaction),
    Way::In(Locked::TransactionAll),
];

impl Way {
    /// A loader hands over `bytes` and gets them back, so that the caller allocates nothing.
    fn store(self, cache: &Cache, id: usize, bytes: &mut Vec<u8>) -> Result<(), Error> {
        match self {
            Self::Set => cache.set(key(id), bytes),
            Self::SetMany => cache.set_many(&[(key(id), bytes)]),
            Self::Swap => cache.swap(key(id), bytes, Expiry::Never).map(drop),
            Self::Append => cache.append(key(id), bytes, Expiry::Never).map(drop),
            Self::In(locked) => locked.run(cache, id, |entry| entry.set(bytes, Expiry::Never)),
            Self::GetOrLoad => {
                let load = || Ok::<_, Infallible>(std::mem::take(bytes));
                let Ok(loaded) = cache.get_or_load(key(id), Expiry::Never, load);
                *bytes = loaded;
                Ok(())
            }
        }
    }
}

/// How an entry becomes dead space.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Death {
    Removed,
    Expired,
    Shortened,
}

const DEATHS: [Death; 3] = [Death::Removed, Death::Expired, Death::Shortened];

impl Death {
    /// An expired entry is dead only once the clock has moved on by a second.
    fn strike(self, cache: &Cache, id: usize) {
        match self {
            Self::Removed => assert!(cache.remove(key(id))),
            Self::Expired => assert!(cache.touch(key(id), SECOND).unwrap()),
            Self::Shortened => cache.set(key(id), []).unwrap(),
        }
    }
}

fn with_clock(builder: Builder) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build().unwrap(), clock)
}

/// Quicker than `fill`, for entries that are never read.
fn fill_with_zeroes(cache: &Cache, ids: std::ops::Range<usize>, len: usize) {
    let bytes = vec![0; len];
    ids.for_each(|id| cache.set(key(id), &bytes).unwrap());
}

/// What an entry with one of our keys counts for in the promise: its header, key, value and index.
fn cost(value_len: usize) -> usize {
    (if value_len < 16 << 10 { 8 } else { 16 }) + 16 + value_len + 12
}

/// What the entries count for in the promise, if none has expired.
fn live(cache: &Cache) -> usize {
    let stats = cache.stats();
    stats.live_bytes + 12 * stats.entries
}

fn live_percent(cache: &Cache) -> usize {
    live(cache) * 100 / cache.max_memory().unwrap()
}

#[track_caller]
fn assert_nothing_evicted(cache: &Cache) {
    let stats = cache.stats();
    assert!(stats.evictions == 0, "{} evicted, {}% live", stats.evictions, live_percent(cache));
    assert_within_limit(cache);
}

#[track_caller]
fn assert_within_limit(cache: &Cache) {
    let (used, limit) = (cache.stats().used_bytes, cache.max_memory().unwrap());
    assert!(used <= limit, "{used} of {limit} bytes used");
}

/// Stores `count` lasting one-byte values, each followed by one of `len` bytes that dies at once.
fn interleave(cache: &Cache, clock: &ManualClock, count: usize, len: usize, death: Death) {
    let bytes = vec![1; len];
    for id in 0..count {
        cache.set(key(id), [1]).unwrap();
        cache.set(key(count + id), &bytes).unwrap();
        death.strike(cache, count + id);
        clock.advance(SECOND);
        if id % 1024 == 0 && cache.max_memory().is_some() {
            assert_nothing_evicted(cache);
        }
    }
}

/// Interleaves until 78% of the limit is live.
fn assert_interleaving_evicts_nothing(
    cache: &Cache,
    clock: &ManualClock,
    len: usize,
    death: Death,
) {
    let each = cost(1) + if death == Death::Shortened { cost(0) } else { 0 };
    interleave(cache, clock, (cache.max_memory().unwrap() / 100 * 78 - len) / each, len, death);
    assert_nothing_evicted(cache);
}

#[test]
fn tiny_lasting_entries_do_not_pin_the_space_of_short_lived_ones() {
    each_case(pairs([700, 3000, 20_000], DEATHS), |&(len, death)| {
        let (cache, clock) = with_clock(seeded().max_memory(8 * MIB));
        assert_interleaving_evicts_nothing(&cache, &clock, len, death);
    });
}

#[test]
fn tiny_lasting_entries_do_not_pin_space_in_a_large_cache_either() {
    let (cache, clock) = with_clock(seeded().max_memory(LIMIT));
    assert_interleaving_evicts_nothing(&cache, &clock, 20_000, Death::Removed);
}

#[test]
fn with_no_limit_short_lived_entries_leave_little_behind() {
    each_case(pairs([3000, 20_000, 40_000], DEATHS), |&(len, death)| {
        let (cache, clock) = with_clock(seeded().shards(16));
        interleave(&cache, &clock, 100_000, len, death);
        let (used, live) = (cache.stats().used_bytes, live(&cache));
        assert!(used <= 2 * live + 6 * MIB, "{used} bytes used for {live} live");
    });
}

#[test]
fn a_resized_cache_keeps_the_promise_of_its_new_limit() {
    let resizes =
        [(Some(MIB), 16 * MIB), (Some(3072 * MIB), 4 * MIB), (None, 8 * MIB), (None, MIB)];
    each_case(resizes, |&(from, to)| {
        let (cache, clock) = with_clock(seeded().max_memory(from));
        cache.set_max_memory(to.max(cache.shard_count() * (16 << 10))).unwrap();
        assert_interleaving_evicts_nothing(&cache, &clock, 5000, Death::Removed);
    });
}

#[test]
fn shrinking_to_just_above_the_live_entries_evicts_nothing() {
    each_case(pairs([None, Some(256 * MIB)], [10, 1000, 5000, 33_000]), |&(from, len)| {
        let cache = seeded().max_memory(from).build().unwrap();
        let count = 8 * MIB / 100 * 79 / cost(len);
        fill(&cache, 0..4 * count, len);
        (0..4 * count).filter(|id| id % 4 > 0).for_each(|id| Death::Removed.strike(&cache, id));
        cache.set_max_memory(8 * MIB).unwrap();
        assert_nothing_evicted(&cache);
        assert_eq!(count_held(&cache, 0..4 * count), count);
    });
}

#[test]
fn shrinking_far_below_the_live_entries_leaves_the_cache_80_percent_full() {
    each_case(pairs([MIB, 2 * MIB, 8 * MIB], [10, 1000, 5000]), |&(to, len)| {
        let cache = seeded().shards(64).build().unwrap();
        fill_with_zeroes(&cache, 0..24 * MIB / cost(len), len);
        cache.set_max_memory(to).unwrap();
        assert_within_limit(&cache);
        assert!(live(&cache) + cost(len) >= to / 5 * 4, "{}% live", live_percent(&cache));
    });
}

#[test]
fn a_cache_grown_from_the_smallest_limit_reuses_the_space_of_expired_values() {
    const LIVE: usize = 2000;
    let (cache, clock) = with_clock(seeded().max_memory(MIB));
    fill(&cache, 0..5000, 100);
    cache.set_max_memory(3072 * MIB).unwrap();
    let bytes = vec![1; 32 << 10];
    for id in 5000..125_000 {
        cache.set_with_ttl(key(id), &bytes, SECOND * LIVE as u32).unwrap();
        clock.advance(SECOND);
    }
    assert_nothing_evicted(&cache);
    let used = cache.stats().used_bytes;
    assert!(used <= 2 * LIVE * cost(bytes.len()) + 6 * MIB, "{used}");
    assert_eq!(count_held(&cache, 0..5000), 5000);
}

/// A cache of 16 MiB in which 45% is live, and as much again is dead and lies in between.
fn half_dead(shards: usize, death: Death) -> Cache {
    let (cache, clock) = with_clock(seeded().max_memory(16 * MIB).shards(shards));
    let count = 16 * MIB / 100 * 90 / cost(1000);
    fill_with_zeroes(&cache, 0..count, 1000);
    (0..count).step_by(2).for_each(|id| death.strike(&cache, id));
    clock.advance(SECOND);
    cache.reset_stats();
    cache
}

#[test]
fn every_write_takes_dead_space_before_live_entries() {
    each_case(pairs(WAYS, [1, 16]), |&(way, shards)| {
        for (death, len) in pairs(DEATHS, [1000, 100_000, 4 * MIB]) {
            let (cache, mut bytes) = (half_dead(shards, death), value(0, len));
            for id in 100_000..100_000 + 5 * MIB / cost(len) {
                way.store(&cache, id, &mut bytes).unwrap();
                assert_eq!(cache.view(key(id), |stored| stored == bytes), Some(true));
            }
            assert_nothing_evicted(&cache);
        }
    });
}

#[test]
fn a_long_transaction_takes_dead_space_before_live_entries() {
    each_case(pairs([1, 16], DEATHS), |&(shards, death)| {
        let (cache, ids) = (half_dead(shards, death), 100_000..104_800);
        cache.transaction(ids.clone().map(key), |keys| {
            for id in ids.clone() {
                keys.entry(&key(id)).set(value(id, 1000), Expiry::Never).unwrap();
            }
        });
        assert_nothing_evicted(&cache);
        assert_eq!(count_held(&cache, ids.clone()), ids.len());
    });
}

#[test]
fn a_snapshot_is_loaded_into_dead_space() {
    each_case(pairs(DEATHS, [false, true]), |&(death, were_read)| {
        let (source, ids, mut snapshot) = (seeded().build().unwrap(), 100_000..104_800, Vec::new());
        fill(&source, ids.clone(), 1000);
        if were_read {
            assert_eq!(count_held(&source, ids.clone()), ids.len());
        }
        source.save(&mut snapshot).unwrap();
        let cache = half_dead(4, death);
        let loaded = cache.load(&snapshot[..]).unwrap();
        assert_nothing_evicted(&cache);
        assert!(count_held(&cache, ids.clone()) == ids.len(), "{loaded:?}");
    });
}

/// A cache that is 76% live, with a value of `len` bytes under key zero.
fn around_a_large_value(shards: usize, len: usize) -> Cache {
    let cache = seeded().max_memory(LIMIT).shards(shards).build().unwrap();
    fill(&cache, [0], len);
    fill_with_zeroes(&cache, 1..(LIMIT / 100 * 76 - len) / cost(4000), 4000);
    cache
}

const DIRECT_OR_LOCKED: [Option<Locked>; 4] =
    [None, Some(Locked::Update), Some(Locked::Transaction), Some(Locked::TransactionAll)];

#[test]
fn an_append_to_a_large_value_needs_room_only_for_what_it_adds() {
    let shapes = [(1, 15 * MIB), (16, 15 * MIB), (16, 4 * MIB)];
    each_case(pairs(DIRECT_OR_LOCKED, shapes), |&(locked, (shards, len))| {
        let (cache, mut expected) = (around_a_large_value(shards, len), value(0, len));
        for suffix in [5000, 1, 70_000, 900_000].map(|len| value(1, len)) {
            let appended = match locked {
                None => cache.append(key(0), &suffix, Expiry::Never),
                Some(locked) => locked.run(&cache, 0, |entry| entry.append(&suffix, Expiry::Never)),
            };
            expected.extend(suffix);
            assert_eq!(appended, Ok(expected.len()));
            assert_nothing_evicted(&cache);
        }
        assert!(cache.get(key(0)) == Some(expected));
    });
}

#[test]
fn replacing_a_large_value_needs_room_only_for_the_difference() {
    each_case(pairs(DIRECT_OR_LOCKED, [1, 16]), |&(locked, shards)| {
        let cache = around_a_large_value(shards, 15 * MIB);
        for len in [15 * MIB + 5000, 14 * MIB, 16 * MIB] {
            let way = locked.map_or(Way::Set, Way::In);
            way.store(&cache, 0, &mut value(0, len)).unwrap();
            assert_nothing_evicted(&cache);
            assert!(holds(&cache, 0));
        }
    });
}

#[test]
fn a_distant_deadline_for_a_large_value_evicts_nothing() {
    let cache = around_a_large_value(16, 15 * MIB);
    assert_eq!(cache.touch(key(0), SECOND * u32::MAX), Ok(true));
    assert_nothing_evicted(&cache);
    assert!(holds(&cache, 0));
}

#[test]
fn the_limit_holds_again_once_a_closure_that_wrote_has_panicked() {
    each_case(pairs(LOCKED, pairs([1, 16], [false, true]).collect::<Vec<_>>()), |case| {
        let &(locked, (shards, appends)) = case;
        let cache = seeded().max_memory(16 * MIB).shards(shards).build().unwrap();
        fill_with_zeroes(&cache, 1..20_000, 1000);
        fill(&cache, [0], 0);
        let bytes = value(0, 4 * MIB);
        assert!(unwinds(|| {
            locked.run(&cache, 0, |entry| {
                match appends {
                    true => entry.append(&bytes, Expiry::Never).map(drop).unwrap(),
                    false => entry.set(&bytes, Expiry::Never).unwrap(),
                }
                panic_quietly()
            })
        }));
        assert_within_limit(&cache);
        assert!(cache.get(key(0)) == Some(bytes));
        assert!(live_percent(&cache) >= 79, "{}% live", live_percent(&cache));
    });
}

fn full_cache() -> Cache {
    let cache = Cache::builder().max_memory(LIMIT).build().unwrap();
    fill_with_zeroes(&cache, 0..70_000, 1000);
    cache
}

/// One thread for each buffer stores it many times. Returns how many writes were refused.
fn store_from_threads(cache: &Cache, way: Way, buffers: &mut [Vec<u8>]) -> usize {
    const EACH: usize = 25;
    let before = cache.stats().writes;
    std::thread::scope(|scope| {
        for (number, bytes) in buffers.iter_mut().enumerate() {
            let ids = (0..EACH).map(move |round| 100_000 + number * EACH + round);
            // A loader is not told of a refusal, so the statistics count them instead.
            scope.spawn(move || ids.for_each(|id| _ = way.store(cache, id, bytes)));
        }
    });
    buffers.len() * EACH - (cache.stats().writes - before) as usize
}

#[test]
fn eight_threads_storing_large_values_in_a_full_cache_are_never_refused() {
    with_watchdog(|| {
        each_case(WAYS, |&way| {
            let cache = full_cache();
            let refused = store_from_threads(&cache, way, &mut vec![vec![1; 6 * MIB]; 8]);
            assert!(refused == 0, "{refused} writes were refused");
            assert_within_limit(&cache);
        });
    });
}

#[test]
fn eight_threads_replacing_large_values_below_80_percent_evict_nothing() {
    with_watchdog(|| {
        each_case([Way::Set].into_iter().chain(LOCKED.map(Way::In)), |&way| {
            let cache = Cache::builder().max_memory(LIMIT).build().unwrap();
            fill_with_zeroes(&cache, 8..(LIMIT / 100 * 78 - 8 * cost(4 * MIB)) / cost(1000), 1000);
            threads(8, |number, mut rng| {
                let mut bytes = Vec::new();
                for _ in 0..40 {
                    bytes.resize(rng.usize(2 * MIB..=4 * MIB), 1);
                    way.store(&cache, number, &mut bytes).unwrap();
                }
            });
            assert_nothing_evicted(&cache);
        });
    });
}

#[cfg(all(target_os = "linux", not(larder_sanitizer)))]
mod eight_threads_storing_large_values_keep_resident_memory_to_the_limit {
    use super::common::process::{Growth, alone};
    use super::{LIMIT, Locked, MIB, Way, full_cache, store_from_threads, with_watchdog};

    fn check(way: Way) {
        alone("", || {
            with_watchdog(move || {
                let mut buffers = vec![vec![1; 6 * MIB]; 8];
                let growth = Growth::start();
                let refused = store_from_threads(&full_cache(), way, &mut buffers);
                let percent = growth.peak() as f64 * 100.0 / LIMIT as f64;
                assert!(percent <= 103.0, "{percent:.0}% of the limit was resident");
                assert_eq!(refused, 0);
            });
        });
    }

    #[test]
    fn with_update() {
        check(Way::In(Locked::Update));
    }

    #[test]
    fn with_transaction() {
        check(Way::In(Locked::Transaction));
    }

    #[test]
    fn with_swap() {
        check(Way::Swap);
    }

    #[test]
    fn with_get_or_load() {
        check(Way::GetOrLoad);
    }
}

#[test]
fn one_sweep_frees_all_that_has_expired() {
    each_case(pairs([None, Some(4 * MIB)], 0..4), |&(limit, seed)| {
        let (cache, clock) = with_clock(seeded().max_memory(limit).shards(1));
        let (mut rng, bytes) = (fastrand::Rng::with_seed(seed), [1; 1000]);
        for round in 0..100 {
            // So few expire that only a sweep looks for them. The removals leave compaction to do,
            // which may move them behind the sweep, into space that the oldest entries gave up.
            let (keys, longest) = (rng.usize(1000..5000), rng.usize(100..1000));
            for id in 0..keys {
                let expiry = if rng.u8(..50) == 0 { Expiry::After(SECOND) } else { Expiry::Never };
                cache.set_with_expiry(key(id), &bytes[..rng.usize(..longest)], expiry).unwrap();
            }
            let (oldest, percent) = (rng.usize(..keys / 2), rng.u8(30..70));
            for id in (0..keys).filter(|&id| id < oldest || rng.u8(..100) < percent) {
                cache.remove(key(id));
            }
            fill_with_zeroes(&cache, keys..keys + rng.usize(..60), longest);
            clock.advance(SECOND);
            cache.sweep();
            assert_eq!((cache.stats().expiring, cache.sweep()), (0, 0), "in round {round}");
            if rng.bool() {
                cache.clear();
            }
        }
    });
}
