//! An entry expires once it has gone unused for the time to idle, or at the end of its time to
//! live.

mod common;

use std::time::Duration;

use common::{MIB, SECOND, assert_accounted_for, fill, holds, seeded};
use larder::{Builder, Cache, Error, Expiry, ManualClock, Ttl};

/// A cache with a time to idle of ten seconds.
fn idling(builder: Builder) -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    (builder.time_to_idle(10 * SECOND).clock(clock.clone()).build().unwrap(), clock)
}

/// Whether making the call six seconds after a write keeps the entry for six more.
fn is_use(call: fn(&Cache)) -> bool {
    let kinds = [(seeded(), 0), (seeded().metadata(true), 0), (seeded().max_memory(MIB), 7)];
    let results = kinds.map(|(builder, namespace)| {
        let (cache, clock) = idling(builder);
        let cache = cache.namespace(namespace);
        cache.set("k", "1").unwrap();
        clock.advance(6 * SECOND);
        call(&cache);
        clock.advance(6 * SECOND);
        let is_kept = cache.contains("k");
        clock.advance(4 * SECOND);
        assert_eq!(cache.get("k"), None);
        is_kept
    });
    assert_eq!(results, [results[0]; 3]);
    results[0]
}

#[test]
fn reads_writes_and_touches_are_uses() {
    let calls: [fn(&Cache); 12] = [
        |cache| assert_eq!(cache.get("k").unwrap(), b"1"),
        |cache| assert!(cache.get_into("k", &mut Vec::new())),
        |cache| assert_eq!(cache.view("k", <[u8]>::len), Some(1)),
        |cache| assert_eq!(cache.get_with_ttl("k").unwrap().1, Some(10 * SECOND)),
        |cache| cache.get_many(&["k"], |_, value| assert!(value.is_some())),
        |cache| assert!(cache.update("k", |entry| entry.get().is_some())),
        |cache| assert!(cache.update("k", |entry| entry.edit().unwrap().is_some())),
        |cache| assert_eq!(cache.get_or_insert_with("k", None, || "2"), b"1"),
        |cache| cache.set("k", "2").unwrap(),
        |cache| assert_eq!(cache.add("k", 1, None), Ok(2)),
        |cache| assert_eq!(cache.append("k", [0; 20_000], None), Ok(20_001)),
        |cache| assert_eq!(cache.touch("k", Expiry::Never), Ok(true)),
    ];
    assert_eq!(calls.map(is_use), [true; 12]);
}

#[test]
fn looking_without_a_trace_is_no_use() {
    let calls: [fn(&Cache); 5] = [
        |cache| assert!(cache.peek("k").is_some()),
        |cache| assert!(cache.contains("k")),
        |cache| assert_eq!(cache.ttl("k"), Ttl::Expiring(4 * SECOND)),
        |cache| assert_eq!(cache.iter().count(), 1),
        |cache| assert_eq!(cache.save(Vec::new()).unwrap().entries, 1),
    ];
    assert_eq!(calls.map(is_use), [false; 5]);
}

#[test]
fn use_never_outlasts_the_time_to_live_and_keeping_it_keeps_all_of_it() {
    fn undone(cache: &Cache, change: fn(&mut larder::Entry<'_>)) {
        cache.transaction(["k"], |keys| {
            keys.record_undo();
            change(&mut keys.entry("k"));
            keys.undo().unwrap();
        });
    }
    let calls: [fn(&Cache); 6] = [
        |_| {},
        |cache| cache.set_with_expiry("k", "other", Expiry::Keep).unwrap(),
        |cache| _ = cache.append("k", "more", None).unwrap(),
        |cache| _ = cache.touch("k", Some(25 * SECOND)).unwrap(),
        |cache| undone(cache, |entry| _ = entry.remove()),
        |cache| undone(cache, |entry| _ = entry.touch(SECOND)),
    ];
    for call in calls {
        let (cache, clock) = idling(seeded().default_ttl(25 * SECOND));
        cache.set("k", "v").unwrap();
        call(&cache);
        let lifetime =
            (0..99).take_while(|_| cache.get("k").is_some()).map(|_| clock.advance(SECOND));
        assert_eq!(lifetime.count(), 25);
    }
}

#[test]
fn a_read_is_no_change_to_a_watch() {
    let (cache, clock) = idling(seeded());
    cache.set("k", "v").unwrap();
    let watch = cache.watch("k");
    clock.advance(SECOND);
    assert!(cache.get("k").is_some());
    assert!(!cache.transaction(["k"], |keys| keys.has_changed(&watch)));
}

#[test]
fn idle_entries_give_their_room_before_any_is_evicted() {
    let (cache, clock) = idling(seeded().max_memory(4 * MIB));
    fill(&cache, 0..3000, 1000);
    clock.advance(6 * SECOND);
    assert!((0..3000).step_by(3).all(|id| holds(&cache, id)));
    clock.advance(6 * SECOND);
    fill(&cache, 3000..5000, 1000);
    cache.sweep();
    assert_eq!((cache.len(), cache.stats().evictions), (3000, 0));
    clock.advance(4 * SECOND);
    assert_eq!(cache.sweep(), 1000);
    assert_accounted_for(&cache);
}

#[test]
fn a_snapshot_keeps_the_time_that_was_left_and_its_entries_idle_too() {
    let (cache, clock) = idling(seeded());
    cache.set("k", "v").unwrap();
    clock.advance(4 * SECOND);
    let mut file = Vec::new();
    assert_eq!(cache.save(&mut file).unwrap().version, 1);
    for (idle, left) in [(None, 6 * SECOND), (Some(SECOND), SECOND)] {
        let restored = seeded().time_to_idle(idle).clock(clock.clone()).build().unwrap();
        restored.load(&file[..]).unwrap();
        assert_eq!(restored.get_with_ttl("k"), Some((b"v".to_vec(), Some(left))));
    }
}

#[test]
fn a_time_to_idle_of_zero_is_refused() {
    let built = seeded().time_to_idle(Duration::ZERO).build();
    assert!(matches!(built, Err(Error::InvalidSetting { setting: "time_to_idle", .. })));
}
