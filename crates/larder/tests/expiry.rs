//! An expired entry is never seen.

mod common;

use std::time::{Duration, Instant, SystemTime};

use common::{MIB, SECOND, each_kind, eventually, key, seeded};
use larder::{Cache, Clock, Expiry, ManualClock, Ttl};

const MILLI: Duration = Duration::from_millis(1);
const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// Every way to see that the key "k" has a value.
const READS: &[fn(&Cache) -> bool] = &[
    |cache| cache.get("k").is_some(),
    |cache| cache.get_into("k", &mut Vec::new()),
    |cache| cache.view("k", |_| ()).is_some(),
    |cache| cache.read("k", |_| ()).is_some(),
    |cache| {
        let mut found = false;
        cache.get_many(&["k"], |_, value| found = value.is_some());
        found
    },
    |cache| cache.remove("k"),
    |cache| cache.contains("k"),
    |cache| cache.peek("k").is_some(),
    |cache| cache.ttl("k") != Ttl::Absent,
    |cache| cache.get_with_ttl("k").is_some(),
    |cache| cache.touch("k", SECOND).unwrap(),
    |cache| cache.get_and_touch("k", SECOND).unwrap().is_some(),
    |cache| cache.take("k").is_some(),
    |cache| cache.swap("k", "", SECOND).unwrap().is_some(),
    |cache| cache.set_if_absent("k", "", SECOND).unwrap().is_some(),
    |cache| cache.set_if_present("k", "", SECOND).unwrap(),
    |cache| cache.compare_and_swap("k", "v", "", SECOND).unwrap(),
    |cache| cache.append("k", "", SECOND).unwrap() == 1,
    |cache| cache.add("k", 1, SECOND).is_err(),
    |cache| cache.get_or_load("k", SECOND, || Err::<&str, _>(())).is_ok(),
    |cache| cache.transaction(["k"], |keys| keys.entry("k").get().is_some()),
    |cache| cache.iter().next().is_some(),
    |cache| cache.keys().next().is_some(),
    |cache| cache.random_key().is_some(),
];

#[test]
fn every_read_sees_an_entry_until_its_last_millisecond_and_not_after() {
    each_kind(|cache, clock| {
        for read in READS {
            for (wait, seen) in [(SECOND - MILLI, true), (SECOND, false)].repeat(20) {
                clock.advance(Duration::from_micros(47_300));
                cache.set_with_ttl("k", "v", SECOND).unwrap();
                clock.advance(wait);
                assert_eq!(read(&cache), seen);
            }
        }
    });
}

/// The system's clock takes a path of its own. A slow machine cannot fail this test.
#[test]
fn the_system_clock_is_exact_too() {
    let cache = seeded().build().unwrap();
    for ttl in (1..20).map(|millis| millis * MILLI) {
        let before = Instant::now();
        cache.set_with_ttl("k", "v", ttl).unwrap();
        let after = Instant::now();
        loop {
            let asked = Instant::now();
            if cache.get("k").is_none() {
                break;
            }
            assert!(asked < after + ttl);
        }
        assert!(before.elapsed() + MILLI >= ttl);
    }
}

#[test]
fn a_ttl_of_zero_is_over_at_once_and_ends_the_old_value() {
    each_kind(|cache, _| {
        cache.set("k", "old").unwrap();
        cache.set_with_ttl("k", "new", Duration::ZERO).unwrap();
        assert_eq!(cache.get("k"), None);
    });
}

#[test]
fn a_write_replaces_the_deadline_too() {
    each_kind(|cache, clock| {
        for wait in [Duration::ZERO, 2 * SECOND] {
            cache.set_with_ttl("lasts", "1", SECOND).unwrap();
            cache.set("ends", "1").unwrap();
            clock.advance(wait);
            cache.set("lasts", "2").unwrap();
            cache.set_with_ttl("ends", "2", SECOND).unwrap();
            clock.advance(YEAR);
            assert_eq!(cache.sweep(), 1);
            assert_eq!((cache.get("lasts"), cache.get("ends")), (Some(b"2".to_vec()), None));
        }
    });
}

#[test]
fn the_default_ttl_applies_unless_a_write_has_its_own() {
    let clock = ManualClock::new();
    let cache = seeded().default_ttl(SECOND).clock(clock.clone()).build().unwrap();
    cache.set("default", "").unwrap();
    cache.set_many(&[("batch", "")]).unwrap();
    cache.set_with_ttl("own", "", 2 * SECOND).unwrap();
    clock.advance(SECOND);
    assert_eq!(
        ["default", "batch", "own"].map(|key| cache.get(key).is_some()),
        [false, false, true]
    );
}

#[test]
fn deadlines_stay_exact_through_centuries_and_ignore_the_calendar() {
    each_kind(|cache, clock| {
        cache.set_with_ttl("longest", "", Duration::MAX).unwrap();
        for ttl in [SECOND, 34 * YEAR, YEAR, SECOND, 500 * YEAR, SECOND] {
            cache.set_with_ttl("k", "v", ttl).unwrap();
            for wall in [SystemTime::UNIX_EPOCH + 900 * YEAR, SystemTime::UNIX_EPOCH] {
                clock.set_wall(wall);
                assert_eq!(cache.sweep(), 0);
            }
            clock.advance(ttl - MILLI);
            assert!(cache.get("k").is_some());
            clock.advance(MILLI);
            assert!(cache.get("k").is_none());
        }
        assert!(cache.get("longest").is_some());
    });
}

#[test]
fn a_sweep_frees_exactly_what_has_expired_and_then_its_space() {
    let clock = ManualClock::new();
    let cache = seeded().shards(4).clock(clock.clone()).build().unwrap();
    for id in 0..100_000 {
        cache.set_with_ttl(key(id), [0; 100], SECOND * (1 + id as u32 % 10)).unwrap();
    }
    let full = cache.stats().used_bytes;
    for second in 1..10 {
        clock.advance(SECOND);
        assert_eq!((cache.sweep(), cache.len()), (10_000, 100_000 - second * 10_000));
    }
    assert!(cache.stats().used_bytes < full / 5);
}

#[test]
fn a_steady_stream_with_one_ttl_takes_no_more_memory_as_it_goes_on() {
    for (limit, sweeps) in [(1000 * MIB, true), (1000 * MIB, false), (10 * MIB, true)] {
        let clock = ManualClock::new();
        let cache = seeded().max_memory(limit).shards(2).clock(clock.clone()).build().unwrap();
        let mut used = Vec::new();
        for id in 0..120_000 {
            cache.set_with_ttl(key(id), &[0; 260][id % 40..], 600 * SECOND).unwrap();
            clock.advance(20 * MILLI);
            if sweeps && id % 50 == 0 {
                cache.sweep();
            }
            used.push(cache.stats().used_bytes);
        }
        let (at_first_expiry, most) = (used[30_000], *used.iter().max().unwrap());
        assert!(most < at_first_expiry + at_first_expiry / 20, "{at_first_expiry} to {most}");
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn the_sweeper_empties_an_idle_cache() {
    let clock = ManualClock::new();
    let cache = seeded().sweep_interval(MILLI).clock(clock.clone()).build().unwrap();
    for id in 0..10_000 {
        cache.set_with_ttl(key(id), [0; 1000], SECOND).unwrap();
    }
    clock.advance(SECOND);
    eventually(|| cache.is_empty());
    assert!(cache.stats().used_bytes < MIB / 4 + cache.shard_count() * 4096);
}

#[test]
fn absent_lasting_and_expiring_are_three_answers() {
    each_kind(|cache, clock| {
        assert_eq!(cache.ttl("k"), Ttl::Absent);
        cache.set("k", "v").unwrap();
        assert_eq!(cache.ttl("k"), Ttl::Lasting);
        assert!(cache.touch("k", SECOND).unwrap());
        clock.advance(SECOND - MILLI);
        cache.set_with_expiry("k", "a longer value", Expiry::Keep).unwrap();
        assert_eq!(cache.ttl("k"), Ttl::Expiring(MILLI));
        assert!(cache.touch("k", clock.wall() - SECOND).unwrap());
        assert_eq!((cache.ttl("k"), cache.stats().touches), (Ttl::Absent, 2));
    });
}

#[test]
fn a_calendar_deadline_reads_back_as_given_however_far_off() {
    let cache = seeded().build().unwrap();
    cache.set("k", "v").unwrap();
    for millis in [4_000_000_000_001, 1 << 50, i64::MAX as u64].repeat(3000) {
        let deadline = SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        cache.touch("k", deadline).unwrap();
        assert_eq!(cache.inspect("k", |entry| entry.expires_at()), Some(Some(deadline)));
    }
}

#[test]
fn a_step_of_the_calendar_moves_later_deadlines_and_not_earlier_ones() {
    each_kind(|cache, clock| {
        let deadline = clock.wall() + 10 * SECOND;
        cache.set_with_expiry("before", "", deadline).unwrap();
        clock.set_wall(deadline - SECOND);
        cache.set_with_expiry("after", "", deadline).unwrap();
        let ttls = [10 * SECOND, SECOND].map(Ttl::Expiring);
        assert_eq!([cache.ttl("before"), cache.ttl("after")], ttls);
    });
}
