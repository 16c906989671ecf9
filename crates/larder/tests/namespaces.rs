//! Namespaces keep keys apart, on one memory limit.

mod common;

use std::sync::mpsc;

use common::{MIB, assert_accounted_for, count_held, each_kind, fill, seeded};
use larder::{Cause, Error, Expiry};

#[test]
fn one_key_has_a_value_of_its_own_in_each() {
    each_kind(|cache, _| {
        let handles: Vec<_> = (0..=255).map(|number| cache.namespace(number)).collect();
        for (number, handle) in handles.iter().enumerate() {
            handle.set_many(&[("", number.to_string()), ("\0\u{1}", "x".into())]).unwrap();
        }
        assert!(handles[7].remove("") && !handles[7].contains(""));
        for (number, handle) in handles.iter().enumerate().filter(|(number, _)| *number != 7) {
            assert_eq!(handle.get(""), Some(number.to_string().into()));
            assert_eq!((handle.len(), handle.keys().count()), (2, 2));
        }
        assert_eq!((cache.stats().entries, cache.namespaces().len()), (511, 256));
    });
}

#[test]
fn they_share_the_limit_and_a_busy_one_takes_the_room_of_an_idle_one() {
    let cache = seeded().max_memory(4 * MIB).build().unwrap();
    let (idle, busy) = (cache.namespace(1), cache.namespace(2));
    fill(&idle, 0..20_000, 100);
    assert_eq!(idle.len(), 20_000);
    fill(&busy, 0..200_000, 100);
    assert!(idle.len() < 2000 && busy.len() > 20_000 && cache.stats().used_bytes <= 4 * MIB);
    assert_eq!(count_held(&busy, 0..200_000), busy.len());
    assert_accounted_for(&cache);
}

#[test]
fn a_clear_spares_the_others_with_their_watches_and_loads() {
    let (sender, heard) = mpsc::channel();
    let cache = seeded()
        .on_removal(move |gone| _ = sender.send((gone.namespace, gone.kind, gone.cause)))
        .build()
        .unwrap();
    let other = cache.namespace(9);
    cache.set("key", "kept").unwrap();
    other.update("key", |entry| entry.set_with_kind("gone", 5, Expiry::Never)).unwrap();
    let watches = [cache.watch("key"), other.watch("key")];
    for handle in [&cache, &other] {
        let load = || {
            other.clear();
            Ok::<_, ()>(b"late".to_vec())
        };
        handle.get_or_load("loaded", Expiry::Never, load).unwrap();
    }
    assert_eq!((cache.len(), other.len()), (2, 0));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [(9, 5, Cause::Cleared)]);
    let changed =
        cache.transaction(["key"], |keys| watches.each_ref().map(|w| keys.has_changed(w)));
    assert_eq!(changed, [false, true]);
}

#[test]
fn a_kind_over_seven_is_refused() {
    let cache = seeded().build().unwrap();
    let result = cache.update("key", |entry| entry.set_with_kind("", 8, Expiry::Never));
    assert!(matches!(result, Err(Error::InvalidSetting { setting: "kind", .. })));
    assert!(cache.is_empty());
}

#[test]
fn an_undo_across_a_clear_says_that_it_cannot() {
    let cache = seeded().build().unwrap();
    cache.set("key", "value").unwrap();
    let result = cache.transaction_all(|all| {
        all.record_undo();
        all.clear();
        all.undo()
    });
    assert!(matches!(result, Err(Error::OutOfMemory { .. })));
}

#[test]
fn nothing_expires_for_a_scan_in_the_middle_of_a_transaction() {
    let (clock, ttl) = (larder::ManualClock::new(), std::time::Duration::from_secs(1));
    let cache = seeded().clock(clock.clone()).default_ttl(ttl).build().unwrap();
    cache.set("key", "value").unwrap();
    cache.transaction_all(|all| {
        assert!(all.entry("key").get().is_some());
        clock.advance(2 * ttl);
        assert_eq!(all.random_key(), Some(b"key".to_vec()));
    });
    assert_eq!(cache.transaction_all(|all| all.random_key()), None);
}
