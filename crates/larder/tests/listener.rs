//! Each departure is told exactly once, outside all locks.

mod common;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use common::{MIB, SECOND, fill, key, seeded, threads};
use larder::{Builder, Cache, Cause, Expiry, ManualClock, Removal, WeakCache};

type Events = Arc<Mutex<Vec<(Vec<u8>, Cause)>>>;

fn recorder() -> (Events, impl Fn(Removal<'_>) + Send + Sync) {
    let events = Events::default();
    let inside = Arc::clone(&events);
    (events, move |gone: Removal<'_>| {
        let start = &gone.value[..gone.value.len().min(8)];
        inside.lock().unwrap().push((start.to_vec(), gone.cause));
    })
}

#[test]
fn each_way_of_leaving_has_its_cause() {
    type Act = fn(&Cache);
    let cases: [(Act, Cause); 9] = [
        (|cache| cache.transaction_all(|all| all.clear()), Cause::Cleared),
        (|cache| cache.set("k", "new").unwrap(), Cause::Replaced),
        (|cache| cache.set("k", "longer").unwrap(), Cause::Replaced),
        (|cache| _ = cache.swap("k", "", Expiry::Never), Cause::Replaced),
        (|cache| _ = cache.remove("k"), Cause::Removed),
        (|cache| _ = cache.take("k"), Cause::Removed),
        (|cache| _ = (cache.retain(|_| false), cache.sweep()), Cause::Removed),
        (Cache::clear, Cause::Cleared),
        (|cache| fill(cache, 0..10_000, 100), Cause::Evicted),
    ];
    for (act, cause) in cases {
        for (wait, cause) in [(Duration::ZERO, cause), (SECOND, Cause::Expired)] {
            let ((events, listener), clock) = (recorder(), ManualClock::new());
            let builder = seeded().max_memory(MIB).metadata(true).clock(clock.clone());
            let cache = builder.on_removal(listener).build().unwrap();
            cache.set_with_ttl("k", "old", SECOND).unwrap();
            clock.advance(wait);
            act(&cache);
            let mut events = events.lock().unwrap();
            events.retain(|(value, _)| value.len() < 8);
            assert_eq!(*events, [(b"old".to_vec(), cause)]);
        }
    }
}

#[test]
fn an_event_carries_the_metadata_if_it_is_kept() {
    let (sender, reads) = std::sync::mpsc::channel();
    let listener =
        move |gone: Removal<'_>| sender.send(gone.metadata.map(|used| used.reads)).unwrap();
    for keep in [true, false] {
        let cache = seeded().metadata(keep).on_removal(listener.clone()).build().unwrap();
        cache.set_many(&[("a", "1"), ("b", "2")]).unwrap();
        cache.get_many(&["a", "a", "b"], |_, _| {});
        cache.remove("a");
        cache.clear();
    }
    assert_eq!(reads.try_iter().collect::<Vec<_>>(), [Some(2), Some(1), None, None]);
}

#[test]
fn a_filter_passes_only_its_causes() {
    let (events, listener) = recorder();
    let cache = seeded().on_removal_for([Cause::Removed], listener).build().unwrap();
    cache.set_many(&[("a", "1"), ("a", "2"), ("b", "3")]).unwrap();
    cache.remove("a");
    cache.clear();
    assert_eq!(*events.lock().unwrap(), [(b"2".to_vec(), Cause::Removed)]);
}

#[test]
fn every_value_ever_written_is_told_exactly_once_under_threads() {
    let ((events, listener), clock) = (recorder(), ManualClock::new());
    let builder = seeded().max_memory(MIB).shards(4).clock(clock.clone()).on_removal(listener);
    let cache = builder.sweep_interval(SECOND / 1000).build().unwrap();
    threads(4, |number, mut rng| {
        for serial in (number as u64..120_000).step_by(4) {
            let repeats = if serial % 1009 == 0 { 20_000 } else { rng.usize(1..60) };
            let (key, value) = (key(rng.usize(..8000)), serial.to_le_bytes().repeat(repeats));
            match rng.u8(..4) {
                0 => cache.update(key, |entry| entry.set(value, SECOND)).unwrap(),
                1 => cache.transaction([key], |keys| keys.entry(&key).set(value, SECOND)).unwrap(),
                _ => cache.set(key, value).unwrap(),
            }
            match rng.u32(..10_000) {
                0 => cache.clear(),
                1..500 => _ = cache.remove(key),
                _ => clock.advance(SECOND / 3000),
            }
        }
    });
    cache.clear();
    drop(cache);
    let events = events.lock().unwrap();
    let mut told: Vec<_> =
        events.iter().map(|(v, _)| u64::from_le_bytes(v[..].try_into().unwrap())).collect();
    told.sort_unstable();
    assert!(told.into_iter().eq(0..120_000));
    let causes: std::collections::HashSet<_> = events.iter().map(|event| event.1).collect();
    assert_eq!(causes.len(), 5);
}

fn reentrant(
    builder: Builder,
    listener: impl Fn(&Cache, Removal<'_>) + Send + Sync + 'static,
) -> Cache {
    let handle = Arc::new(OnceLock::<WeakCache>::new());
    let inside = Arc::clone(&handle);
    let builder =
        builder.on_removal(move |gone| listener(&inside.get().unwrap().upgrade().unwrap(), gone));
    let cache = builder.build().unwrap();
    handle.set(cache.downgrade()).unwrap();
    cache
}

#[test]
fn a_listener_may_read_and_write_the_cache_however_its_event_arose() {
    static FINISHED: AtomicUsize = AtomicUsize::new(0);
    let cache = reentrant(seeded().max_memory(MIB).shards(4), |cache, gone| {
        assert!(cache.stats().writes > 0);
        if gone.value.len() > 1000 && gone.key != b"echo" {
            cache.set("echo", gone.value).unwrap();
        }
        FINISHED.fetch_add(1, Relaxed);
    });
    for round in 0..20 {
        fill(&cache, round * 3000..round * 3000 + 3000, 100);
        fill(&cache, [round + 100_000], MIB / 5);
        cache.update("update", |entry| entry.set([0; 100_000], Expiry::Never)).unwrap();
        cache
            .transaction(["many"], |keys| keys.entry("many").set([0; 90_000], Expiry::Never))
            .unwrap();
    }
    let stats = cache.stats();
    assert_eq!(FINISHED.load(Relaxed) as u64, stats.evictions + stats.overwrites);
    let weak = cache.downgrade();
    drop(cache);
    assert!(weak.upgrade().is_none());
}

#[test]
fn a_long_chain_of_removals_does_not_deepen_the_stack() {
    let cache = reentrant(seeded(), |cache, gone| _ = cache.remove(gone.value));
    (0..200_000).for_each(|id| cache.set(key(id), key(id + 1)).unwrap());
    cache.remove(key(0));
    assert!(cache.is_empty());
}

#[test]
fn a_listener_that_panics_costs_no_other_event() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let listener = |_: Removal<'_>| assert!(CALLS.fetch_add(1, Relaxed) > 2);
    let cache = seeded().on_removal(listener).build().unwrap();
    fill(&cache, 0..100, 10);
    cache.retain(|_| false);
    assert_eq!((CALLS.load(Relaxed), cache.len()), (100, 0));
}
