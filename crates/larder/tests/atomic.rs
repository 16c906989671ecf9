//! A step that reads and writes is never seen in part.

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use common::{
    MIB, SECOND, assert_accounted_for, count_held, each_kind, fill, key, seeded, threads,
};
use larder::{Cache, Error, Expiry, ManualClock};

#[test]
fn no_update_is_lost_between_threads() {
    each_kind(|cache, _| {
        cache.set("swapped", 0_u32.to_le_bytes()).unwrap();
        threads(4, |number, _| {
            for _ in 0..2000 {
                cache.add("added", 1, Expiry::Never).unwrap();
                cache.append("appended", [number as u8], Expiry::Never).unwrap();
                while {
                    let old = cache.get("swapped").unwrap();
                    let new = u32::from_le_bytes(old[..].try_into().unwrap()) + 1;
                    !cache
                        .compare_and_swap("swapped", old, new.to_le_bytes(), Expiry::Keep)
                        .unwrap()
                } {}
            }
        });
        assert_eq!(cache.get("added").unwrap(), b"8000");
        assert_eq!(cache.get("swapped").unwrap(), 8000_u32.to_le_bytes());
        let appended = cache.get("appended").unwrap();
        assert_eq!(appended.iter().map(|&byte| usize::from(byte)).sum::<usize>(), 6 * 2000);
    });
}

#[test]
fn add_accepts_plain_decimal_only_and_never_wraps() {
    let cache = seeded().build().unwrap();
    for text in [
        "",
        " 1",
        "1 ",
        "+1",
        "01",
        "-0",
        "1.0",
        "٣",
        "9223372036854775808",
        "-92233720368547758080",
    ] {
        cache.set("n", text).unwrap();
        assert_eq!(cache.add("n", 1, Expiry::Never), Err(Error::NotAnInteger), "{text:?}");
        assert_eq!(cache.get("n").unwrap(), text.as_bytes());
    }
    for (start, step) in [(i64::MAX, 1), (i64::MIN, -1)] {
        cache.remove("n");
        assert_eq!(cache.add("n", start, Expiry::Never), Ok(start));
        assert_eq!(cache.add("n", step, Expiry::Never), Err(Error::Overflow));
        assert_eq!(cache.add("n", -step, Expiry::Never), Ok(start - step));
    }
}

#[test]
fn a_run_of_appends_copies_each_byte_a_bounded_number_of_times() {
    let cache = seeded().shards(1).build().unwrap();
    let (mut address, mut copied) = (0, 0);
    for id in 0..200_000 {
        let len = cache.append("log", [id as u8; 30], Expiry::Never).unwrap();
        fill(&cache, [id], 10);
        let now = cache.view("log", |bytes| bytes.as_ptr().addr()).unwrap();
        copied += if now == std::mem::replace(&mut address, now) { 0 } else { len };
    }
    let log = cache.get("log").unwrap();
    assert!(log.chunks(30).zip(0_usize..).all(|(bytes, id)| bytes == [id as u8; 30]));
    assert!(copied < 12 * log.len(), "{copied}");
}

#[test]
fn a_transfer_is_never_seen_half_done() {
    each_kind(|cache, _| {
        let accounts: Vec<_> = (0..12).map(key).collect();
        threads(6, |_, mut rng| {
            for _ in 0..1500 {
                let pair = [(); 2].map(|()| accounts[rng.usize(..accounts.len())]);
                cache.transaction(pair, |keys| {
                    keys.entry(&pair[0]).add(-7, Expiry::Never).unwrap();
                    keys.entry(&pair[1]).add(7, Expiry::Never).unwrap();
                });
                let total: i64 = cache.transaction(&accounts, |keys| {
                    accounts.iter().map(|key| keys.entry(key).add(0, Expiry::Never).unwrap()).sum()
                });
                assert_eq!(total, 0);
            }
        });
    });
}

#[test]
fn a_transaction_on_a_full_cache_is_bounded_and_ends_within_the_limit() {
    for shards in [1, 4] {
        let cache = seeded().max_memory(MIB).shards(shards).build().unwrap();
        fill(&cache, 0..10_000, 100);
        let keys: Vec<_> = (20_000..20_100).map(key).collect();
        let stored = cache.transaction(&keys, |all| {
            keys.iter()
                .take_while(|key| all.entry(key).set([0; 50_000], Expiry::Never).is_ok())
                .count()
        });
        assert!((5..8).contains(&stored), "{stored}");
        assert!(cache.stats().used_bytes <= MIB);
    }
}

#[test]
fn a_panic_in_a_closure_keeps_its_writes_and_frees_its_locks() {
    each_kind(|cache, _| {
        fill(&cache, 0..100, 10);
        let attempt = AssertUnwindSafe(|| {
            cache.transaction(["a"], |keys| {
                keys.entry("a").set("1", Expiry::Never).unwrap();
                keys.entry(&key(5)).remove();
            });
        });
        // With a constant hasher every key counts as named.
        let panicked = catch_unwind(attempt).is_err();
        assert!(catch_unwind(AssertUnwindSafe(|| cache.retain(|_| panic!()))).is_err());
        assert_eq!(count_held(&cache, 0..100), 99 + usize::from(panicked));
        assert_eq!(cache.get("a").unwrap(), b"1");
        assert_accounted_for(&cache);
    });
}

#[test]
fn a_watch_notices_every_change_and_nothing_else() {
    type Act = fn(&Cache, &ManualClock);
    let cases: [(Act, [bool; 2]); 9] = [
        (|cache, _| cache.set_with_ttl("k", "v", SECOND).unwrap(), [true, true]),
        (|cache, _| _ = (cache.set("k", "w"), cache.remove("k")), [true, true]),
        (|cache, _| _ = cache.append("k", "", SECOND), [true, true]),
        (|cache, _| _ = cache.touch("k", SECOND), [false, true]),
        (|cache, _| _ = cache.remove("k"), [false, true]),
        (|cache, _| cache.clear(), [false, true]),
        (|_, clock| clock.advance(SECOND), [false, true]),
        (|cache, _| fill(cache, 0..30_000, 100), [false, true]),
        (|cache, _| _ = (cache.get("k"), cache.set("other", "")), [false, false]),
    ];
    for (number, (act, changed)) in cases.into_iter().enumerate() {
        for exists in [false, true] {
            let clock = ManualClock::new();
            let cache = seeded().max_memory(MIB).clock(clock.clone()).build().unwrap();
            cache.set_with_ttl("k", "v", if exists { SECOND } else { Duration::ZERO }).unwrap();
            let watch = cache.watch("k");
            drop(cache.watch("k"));
            act(&cache, &clock);
            let noticed = cache.transaction(["k"], |keys| keys.has_changed(&watch));
            assert_eq!(noticed, changed[usize::from(exists)], "case {number}, {exists}");
        }
    }
}
