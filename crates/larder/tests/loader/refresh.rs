//! Refreshing ahead, serving stale values, and choosing expiry.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use larder::loading::{Answer, LoadPolicy, Loader, Source};
use larder::{Error, Expiry, ManualClock, Ttl};

use crate::common::{MIB, SECOND, assert_accounted_for, eventually, key, seeded};
use crate::rig::{Reply, Rig, begun, down, found, poll};

#[test]
fn hits_after_the_set_age_return_at_once_and_start_one_refresh() {
    Rig::each(|rig| {
        assert_eq!(rig.loader.get("k"), found("k1"));
        rig.pass(9);
        assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("k1"), 0));
        rig.pass(1);
        (0..3).for_each(|_| assert_eq!(rig.loader.get("k"), found("k1")));
        assert_eq!(rig.run_jobs(), 1);
        assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("k2"), 0));
        assert_eq!(rig.cache.ttl("k"), Ttl::Expiring(100 * SECOND));
        let stats = rig.cache.stats();
        assert_eq!((stats.loads, stats.refreshes, stats.hits, stats.misses), (2, 1, 5, 1));
    });
}

#[test]
fn a_hit_that_is_not_due_does_not_wait_for_the_lock() {
    let rig = Rig::with(seeded(), 5, |policy| policy);
    rig.loader.get("k").unwrap();
    std::thread::scope(|scope| {
        rig.cache.inspect("k", |_| {
            let reader = scope.spawn(|| assert_eq!(rig.loader.get("k"), found("k1")));
            eventually(|| reader.is_finished());
        })
    });
}

#[test]
fn hits_under_idle_expiry_keep_a_value_until_its_ttl() {
    let rig = Rig::with(seeded().time_to_idle(3 * SECOND), 0, |policy| policy);
    for _ in 0..50 {
        assert_eq!(rig.loader.get("k"), found("k1"));
        rig.backend().reply = Reply::Error;
        rig.run_jobs();
        rig.pass(2);
    }
    assert_eq!(rig.loader.get("k"), down());
}

#[test]
fn a_loaded_value_is_plain_bytes_to_every_other_call() {
    Rig::each(|rig| {
        let cache = &rig.cache;
        rig.loader.get("k").unwrap();
        assert_eq!(cache.get("k").unwrap(), b"k1");
        assert_eq!(cache.read("k", |entry| entry.kind()), Some(0));
        assert_eq!(cache.append("k", [b'!'; 20_000], Expiry::Never), Ok(20_002));
        assert_eq!(cache.update("k", |entry| entry.resize(3)), Ok(true));
        assert_eq!(cache.iter().collect::<Vec<_>>(), [("k".into(), "k1!".into())]);
        let mut file = Vec::new();
        cache.save(&mut file).unwrap();
        cache.clear();
        cache.load(&file[..]).unwrap();
        assert_eq!(cache.get_with_ttl("k"), Some(("k1!".into(), Some(100 * SECOND))));
    });
}

#[test]
fn the_old_value_serves_until_its_ttl_while_retries_back_off() {
    for reply in [Reply::Error, Reply::Panic] {
        let rig = Rig::with(seeded(), 0, |policy| policy.backoff(2 * SECOND, 20 * SECOND));
        rig.loader.get("k").unwrap();
        rig.backend().reply = reply;
        let mut attempts = Vec::new();
        for second in 0..100 {
            assert_eq!(rig.loader.get("k"), found("k1"));
            if catch_unwind(AssertUnwindSafe(|| rig.run_jobs())).unwrap_or(1) == 1 {
                attempts.push(second);
            }
            rig.pass(1);
        }
        assert_eq!(attempts, [10, 12, 16, 24, 40, 60, 80]);
        assert_eq!(rig.cache.stats().load_failures, 7);
        rig.backend().reply = Reply::Error;
        assert_eq!(rig.loader.get("k"), down());
    }
}

#[test]
fn a_wait_counts_from_the_failure_and_a_success_resets_it() {
    let rig = Rig::new();
    let job = rig.due_job();
    rig.backend().reply = Reply::Error;
    rig.backend().is_stalled = true;
    let mut job = begun(job);
    rig.pass(30);
    let jobs_after = |seconds| {
        rig.pass(seconds);
        rig.loader.get("k").unwrap();
        rig.run_jobs()
    };
    assert_eq!(jobs_after(0), 0);
    rig.backend().is_stalled = false;
    assert!(poll(&mut job).is_ready());
    assert_eq!([0, 1, 1].map(jobs_after), [0, 1, 0]);
    rig.backend().reply = Reply::Value;
    assert_eq!(jobs_after(1), 1);
    rig.backend().reply = Reply::Error;
    assert_eq!([9, 1, 1].map(jobs_after), [0, 1, 1]);
}

#[test]
fn a_job_that_is_dropped_or_cancelled_leaves_the_key_free() {
    let rig = Rig::new();
    drop(rig.due_job());
    rig.loader.get("k").unwrap();
    rig.backend().is_stalled = true;
    drop(begun(rig.take_jobs().pop().unwrap()));
    rig.backend().is_stalled = false;
    rig.pass(1);
    assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("k1"), 1));
    assert_eq!(rig.loader.get("k"), found("k3"));
}

#[test]
fn a_miss_does_not_wait_for_a_job_that_has_not_run() {
    let rig = Rig::new();
    let job = rig.due_job();
    rig.pass(90);
    assert_eq!(rig.loader.get("k"), found("k2"));
    job.run();
    assert_eq!((rig.loader.get("k"), rig.backend().calls.len()), (found("k2"), 2));
}

#[test]
fn a_refresh_that_cannot_be_stored_takes_the_old_value_away() {
    for reply in [Reply::Absent, Reply::Huge] {
        let rig = Rig::with(seeded().max_memory(MIB), 0, |policy| policy.absence_ttl(None));
        let job = rig.due_job();
        rig.backend().reply = reply;
        job.run();
        assert!(rig.cache.is_empty());
    }
}

#[test]
fn a_written_value_ages_from_its_first_hit_which_changes_nothing_else() {
    Rig::each(|rig| {
        rig.cache.set_with_ttl("k", "written", 500 * SECOND).unwrap();
        let watch = rig.cache.watch("k");
        rig.pass(50);
        for seconds in [0, 9] {
            rig.pass(seconds);
            assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("written"), 0));
        }
        assert!(!rig.cache.transaction(["k"], |keys| keys.has_changed(&watch)));
        assert_eq!(rig.cache.ttl("k"), Ttl::Expiring(441 * SECOND));
        rig.pass(1);
        assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("written"), 1));
        assert_eq!(rig.loader.get("k"), found("k1"));
    });
}

#[test]
fn jitter_spreads_expiry_and_refresh_and_only_shortens() {
    let rig = Rig::with(seeded(), 0, |policy| policy.jitter(0.5));
    let keys: Vec<_> = (0..1000).map(key).collect();
    rig.loader.get_many(&keys);
    let ttls: HashSet<_> =
        keys.iter().map(|key| rig.cache.get_with_ttl(key).unwrap().1.unwrap()).collect();
    assert!(ttls.len() > 900 && ttls.iter().all(|ttl| (50 * SECOND..=100 * SECOND).contains(ttl)));
    let due_after = |seconds| {
        rig.pass(seconds);
        keys.iter().for_each(|key| _ = rig.loader.get(key));
        rig.take_jobs().len()
    };
    assert!(matches!([4, 3, 3].map(due_after), [0, 330..470, 1000]));
}

#[test]
fn an_answer_s_expiry_beats_the_policy_s() {
    let (clock, policy) = (ManualClock::new(), LoadPolicy::new().expiry(SECOND));
    let cache = seeded().default_ttl(7 * SECOND).clock(clock.clone()).build().unwrap();
    let source = Source::new(|key: Vec<u8>| {
        Ok(match &key[..] {
            b"own" => Answer::new(Some("v"), 3 * SECOND),
            b"default" => Answer::new(Some("v"), Expiry::Default),
            b"lasting" => Answer::new(Some("v"), None),
            b"absent" => Answer::new(None, 2 * SECOND),
            _ => Some("v").into(),
        })
    });
    let loader: Loader = Loader::new(cache.clone(), policy, source).unwrap();
    let keys = ["own", "default", "lasting", "policy"];
    loader.get_many(&keys);
    let ttls = keys.map(|key| cache.get_with_ttl(key).unwrap().1);
    assert_eq!(ttls, [Some(3 * SECOND), Some(7 * SECOND), None, Some(SECOND)]);
    for loads in [5, 5, 6] {
        assert_eq!((loader.get("absent"), cache.stats().loads), (Ok(None), loads));
        clock.advance(SECOND);
    }
}

#[test]
fn a_full_cache_keeps_its_limit_and_its_values_under_random_calls() {
    Rig::each(|rig| {
        rig.cache.set_max_memory(MIB).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..30_000 {
            let key = random.usize(..3000).to_string().repeat(60);
            rig.backend().reply = [Reply::Value, Reply::Absent, Reply::Error][random.usize(..3)];
            match random.u8(..200) {
                0 => rig.pass(1),
                1..10 => _ = rig.run_jobs(),
                10..60 => rig.cache.set(&key, key.repeat(random.usize(1..9))).unwrap(),
                _ => {
                    let value = rig.loader.get(&key).ok().flatten();
                    assert!(value.is_none_or(|value| value.starts_with(key.as_bytes())));
                }
            }
        }
        let stats = rig.cache.stats();
        assert!(stats.used_bytes <= MIB && stats.evictions > 0 && stats.refreshes > 0, "{stats:?}");
        assert_accounted_for(&rig.cache);
    });
}

#[test]
fn a_bad_setting_is_named() {
    let policy = LoadPolicy::new;
    let cases = [
        (policy().absence_ttl(Duration::ZERO), "absence_ttl"),
        (policy().refresh_after(Duration::ZERO, drop), "refresh_after"),
        (policy().refresh_after(60 * SECOND, drop), "refresh_after"),
        (policy().refresh_after(SECOND, drop).expiry(SECOND), "refresh_after"),
        (policy().jitter(1.0), "jitter"),
        (policy().jitter(-0.1), "jitter"),
        (policy().jitter(f64::NAN), "jitter"),
        (policy().backoff(Duration::ZERO, SECOND), "backoff"),
        (policy().backoff(2 * SECOND, SECOND), "backoff"),
    ];
    let cache = seeded().default_ttl(60 * SECOND).build().unwrap();
    for (policy, name) in cases {
        let made: Result<Loader, _> =
            Loader::new(cache.clone(), policy, Source::new(|k| Ok(Some(k))));
        assert!(matches!(made, Err(Error::InvalidSetting { setting, .. }) if setting == name));
    }
}

#[test]
fn the_longest_durations_overflow_nothing() {
    let rig = Rig::with(seeded().time_to_idle(Duration::MAX), 0, |policy| {
        policy.expiry(Duration::MAX).jitter(0.999).backoff(Duration::MAX, Duration::MAX)
    });
    let job = rig.due_job();
    rig.backend().reply = Reply::Error;
    job.run();
    rig.pass(1_000_000);
    assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("k1"), 0));
    rig.pass(1_000_000);
    assert_eq!((rig.loader.get("k"), rig.run_jobs()), (found("k1"), 0));
}
