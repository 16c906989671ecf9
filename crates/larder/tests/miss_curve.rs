//! The miss curve says what caches of other sizes do with the same traffic.

mod common;

use std::time::Duration;

use common::{MIB, SECOND, key, seeded};
use fastrand::Rng;
use larder::{Builder, Cache, Expiry, ManualClock};

const VALUE: [u8; 500] = [0; 500];

fn estimating(limit: usize) -> Builder {
    seeded().max_memory(limit).miss_curve(true)
}

/// Reads keys that are skewed over `keys`, and stores those that are missed. `between` follows each.
fn requests(cache: &Cache, keys: usize, expiry: Expiry, mut between: impl FnMut(&Cache, usize)) {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300_000 {
        let id = (rng.f64().powi(3) * keys as f64) as usize;
        if cache.get(key(id)).is_none() {
            cache.set_with_expiry(key(id), VALUE, expiry).unwrap();
        }
        between(cache, id);
    }
}

fn ratios(cache: &Cache) -> Vec<f64> {
    cache.miss_curve().unwrap().points.iter().map(|point| point.miss_ratio).collect()
}

/// Returns the estimates, which must be within three points of real runs.
fn compare(builder: fn(usize) -> Builder, traffic: impl Fn(&Cache, &ManualClock)) -> Vec<f64> {
    let run = |limit| {
        let clock = ManualClock::new();
        let cache = builder(limit).clock(clock.clone()).build().unwrap();
        traffic(&cache, &clock);
        cache
    };
    let cache = run(8 * MIB);
    let curve = cache.miss_curve().unwrap();
    let limits: Vec<_> = curve.points.iter().map(|point| point.max_memory / MIB).collect();
    assert!(curve.is_reliable && limits == [2, 4, 8, 16, 32, 64], "{curve:?}");
    for point in curve.points {
        let real = 1.0 - run(point.max_memory).stats().hit_ratio();
        assert!((point.miss_ratio - real).abs() < 0.03, "{point:?} against {real}");
    }
    ratios(&cache)
}

#[test]
fn it_follows_real_runs() {
    let ratios = compare(estimating, |cache, _| requests(cache, 60_000, Expiry::Never, |_, _| {}));
    assert!(ratios[0] > 0.5 && ratios[5] < 0.25, "{ratios:?}");
}

#[test]
fn more_memory_does_not_save_the_misses_of_expiry() {
    let ratios = compare(estimating, |cache, clock| {
        requests(cache, 60_000, (50 * SECOND).into(), |_, _| {
            clock.advance(Duration::from_millis(1))
        });
    });
    assert!(ratios[5] > 0.4, "{ratios:?}");
}

#[test]
fn nor_those_of_idle_expiry() {
    let ratios = compare(
        |limit| estimating(limit).time_to_idle(10 * SECOND),
        |cache, clock| {
            requests(cache, 60_000, Expiry::Never, |_, _| clock.advance(Duration::from_millis(1)));
        },
    );
    assert!(ratios[5] > 0.5, "{ratios:?}");
}

#[test]
fn few_keys_that_are_only_read_are_sampled_sparsely() {
    let cache = estimating(1 << 30).build().unwrap();
    (0..200).for_each(|id| cache.set(key(id), VALUE).unwrap());
    (0..200_000).for_each(|round| assert!(cache.get(key(round % 200)).is_some()));
    assert!(cache.miss_curve().unwrap().sampled_reads < 5000);
}

#[test]
fn nor_those_of_removals_and_clears() {
    let ratios = compare(estimating, |cache, _| {
        let mut rng = Rng::with_seed(2);
        requests(cache, 60_000, Expiry::Never, |cache, _| match rng.u32(..100_000) {
            0 => cache.clear(),
            1..20_000 => _ = cache.remove(key(rng.usize(..60_000))),
            20_000..40_000 => _ = cache.touch(key(rng.usize(..60_000)), Duration::ZERO),
            _ => {}
        });
    });
    assert!(ratios[5] > 0.3, "{ratios:?}");
}

#[cfg(feature = "compression")]
#[test]
fn it_counts_values_as_they_are_stored() {
    let traffic = |limit| {
        let cache = estimating(limit).compression(true).build().unwrap();
        let mut rng = Rng::with_seed(3);
        for round in 0..400_000 {
            let id = rng.usize(..120_000);
            if cache.get(key(id)).is_none() {
                cache.set(key(id), common::records::record(0, id as u64, 400)).unwrap();
            }
            (round % 1000 == 0).then(|| cache.sweep());
        }
        cache
    };
    let (estimate, real) =
        (ratios(&traffic(8 * MIB))[3], 1.0 - traffic(16 * MIB).stats().hit_ratio());
    assert!((estimate - real).abs() < 0.03 && real < 0.35, "{estimate} against {real}");
}

#[test]
fn it_forgets_old_traffic_within_about_an_hour() {
    let clock = ManualClock::new();
    let cache = estimating(8 * MIB).clock(clock.clone()).build().unwrap();
    let pass = |_: &Cache, _| clock.advance(Duration::from_millis(6));
    requests(&cache, 1_000_000, Expiry::Never, pass);
    assert!(ratios(&cache)[2] > 0.7);
    (0..3).for_each(|_| requests(&cache, 2000, Expiry::Never, pass));
    assert!(ratios(&cache).iter().all(|&ratio| ratio < 0.05), "{:?}", ratios(&cache));
}

#[test]
fn it_needs_a_limit_and_enough_reads_and_starts_afresh_with_another_limit() {
    assert_eq!(seeded().max_memory(MIB).build().unwrap().miss_curve(), None);
    let cache = estimating(MIB).max_memory(None).build().unwrap();
    assert_eq!(cache.miss_curve(), None);
    for limit in [8 * MIB, 64 * MIB, 40 * MIB, MIB] {
        cache.set_max_memory(limit).unwrap();
        let curve = cache.miss_curve().unwrap();
        assert_eq!((curve.is_reliable, curve.sampled_reads), (false, 0));
        assert_eq!(curve.points[2].max_memory, limit);
        requests(&cache, 60_000, Expiry::Never, |_, _| {});
        assert!(cache.miss_curve().unwrap().is_reliable && cache.stats().used_bytes <= limit);
    }
}

#[test]
fn its_memory_is_counted_and_bounded() {
    let used = |builder: Builder| builder.build().unwrap().stats().used_bytes;
    for (limit, most) in [(4 * MIB, 4 * MIB / 38), (1 << 30, 700 << 10)] {
        let cost = used(estimating(limit)) - used(estimating(limit).miss_curve(false));
        assert!((most / 2..most).contains(&cost), "{cost}");
    }
}
