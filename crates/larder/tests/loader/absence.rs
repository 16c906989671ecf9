//! Caching that there is no such thing.

use std::sync::mpsc;

use larder::{Cache, Cause, Expiry, Ttl};

use crate::common::{MIB, SECOND, assert_accounted_for, key, seeded};
use crate::rig::{Reply, Rig, found};

/// Caches the absence of "k", which the backend then has.
fn cache_absence(rig: &Rig) {
    rig.backend().reply = Reply::Absent;
    assert_eq!(rig.loader.get("k"), Ok(None));
    rig.backend().reply = Reply::Value;
}

#[test]
fn an_absence_lasts_for_its_own_ttl() {
    Rig::each(|rig| {
        cache_absence(&rig);
        rig.pass(4);
        assert_eq!((rig.loader.get("k"), rig.loader.get_many(&["k"])), (Ok(None), vec![Ok(None)]));
        rig.pass(1);
        assert_eq!(rig.loader.get("k"), found("k2"));
    });
}

#[test]
fn plain_reads_neither_see_an_absence_nor_end_it() {
    Rig::each(|rig| {
        let cache = &rig.cache;
        cache_absence(&rig);
        assert_eq!((cache.get("k"), cache.peek("k"), cache.ttl("k")), (None, None, Ttl::Absent));
        assert!(!cache.contains("k") && !cache.get_into("k", &mut Vec::new()));
        assert_eq!(
            [cache.view("k", |_| ()), cache.read("k", |_| ()), cache.inspect("k", |_| ())],
            [None; 3]
        );
        cache.get_many(&["k"], |_, value| assert_eq!(value, None));
        assert_eq!((cache.iter().count(), cache.random_key()), (0, None));
        assert_eq!(cache.transaction_all(|all| all.random_key()), None);
        assert_eq!(cache.save(Vec::new()).unwrap().entries, 0);
        assert_eq!((rig.loader.get("k"), cache.stats().hits), (Ok(None), 0));
    });
}

#[test]
fn writes_and_removals_find_no_value_and_end_an_absence() {
    let changes: [fn(&Cache); 10] = [
        |cache| assert!(!cache.remove("k")),
        |cache| assert_eq!(cache.take("k"), None),
        |cache| assert_eq!(cache.touch("k", Expiry::Never), Ok(false)),
        |cache| assert_eq!(cache.set_if_present("k", "v", SECOND), Ok(false)),
        |cache| assert_eq!(cache.set_if_absent("k", "v", SECOND), Ok(None)),
        |cache| assert_eq!(cache.add("k", 1, SECOND), Ok(1)),
        |cache| cache.set_with_ttl("k", "", SECOND).unwrap(),
        |cache| assert_eq!(cache.get_or_insert_with("k", SECOND, || "v"), b"v"),
        |cache| cache.retain(|_| panic!("an absence is not a value")),
        Cache::clear,
    ];
    for change in changes {
        Rig::each(|rig| {
            cache_absence(&rig);
            change(&rig.cache);
            rig.pass(1);
            assert_eq!(rig.loader.get("k"), found("k2"));
            assert_accounted_for(&rig.cache);
        });
    }
}

#[test]
fn the_listener_hears_of_the_value_that_an_absence_replaces_and_never_of_the_absence() {
    let (sender, heard) = mpsc::channel();
    let builder =
        seeded().on_removal(move |gone| _ = sender.send((gone.value.to_vec(), gone.cause)));
    let rig = Rig::with(builder, 0, |policy| policy);
    let job = rig.due_job();
    rig.backend().reply = Reply::Absent;
    job.run();
    rig.pass(5);
    assert_eq!(rig.cache.sweep(), 1);
    cache_absence(&rig);
    rig.cache.clear();
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [("k1".into(), Cause::Replaced)]);
}

#[test]
fn absences_stay_within_the_limit() {
    let rig = Rig::with(seeded().max_memory(MIB), 0, |policy| policy);
    rig.backend().reply = Reply::Absent;
    (0..50_000).for_each(|id| assert_eq!(rig.loader.get(key(id)), Ok(None)));
    let stats = rig.cache.stats();
    assert!(stats.used_bytes <= MIB && stats.evictions > 0 && stats.entries > 15_000, "{stats:?}");
}
