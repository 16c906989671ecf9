//! Loading many keys in one call.

use std::sync::{Arc, OnceLock};
use std::task::Poll;

use larder::loading::{LoadError, LoadPolicy, Loader, Source};
use larder::{Cause, WeakCache};

use crate::common::{MIB, SECOND, seeded};
use crate::rig::{Reply, Rig, begun, down, found, poll};

#[test]
fn a_batch_loads_each_missing_key_once_and_joins_loads_in_flight() {
    let rig = Rig::new();
    rig.cache.set("a", "cached").unwrap();
    rig.backend().is_stalled = true;
    let mut single = begun(rig.loader.get_async("b"));
    let mut batch = begun(rig.loader.get_many_async(&["a", "b", "c", "d", "c"]));
    let mut late = begun(rig.loader.get_async("d"));
    rig.pass(1);
    rig.backend().is_stalled = false;
    assert!(poll(&mut batch).is_pending());
    assert_eq!(poll(&mut late), Poll::Ready(found("d2")));
    assert_eq!(poll(&mut single), Poll::Ready(found("b1")));
    assert_eq!(poll(&mut batch), Poll::Ready(["cached", "b1", "c2", "d2", "c2"].map(found).into()));
    assert_eq!(rig.loader.get_many::<&str>(&[]), []);
    assert_eq!(rig.backend().calls, ["b", "cd"]);
    assert_eq!((rig.cache.stats().loads, rig.cache.stats().load_time), (3, 2 * SECOND));
}

#[test]
fn a_failed_batch_still_gives_the_cached_values() {
    let rig = Rig::new();
    rig.cache.set("a", "cached").unwrap();
    rig.backend().reply = Reply::Error;
    assert_eq!(rig.loader.get_many(&["b", "a", "b"]), [down(), found("cached"), down()]);
    assert_eq!(rig.backend().calls, ["b"]);
}

#[test]
fn a_cancelled_batch_frees_every_key() {
    let rig = Rig::new();
    rig.backend().is_stalled = true;
    let first = begun(rig.loader.get_many_async(&["a", "b", "c"]));
    let mut second = begun(rig.loader.get_many_async(&["c", "b"]));
    drop(first);
    rig.backend().is_stalled = false;
    assert_eq!(poll(&mut second), Poll::Ready(vec![found("c2"), found("b2")]));
    assert_eq!(rig.loader.get("a"), found("a3"));
}

#[test]
fn keys_that_are_due_are_refreshed_in_one_batch_but_for_one_that_changes() {
    let rig = Rig::new();
    rig.loader.get_many(&["a", "b", "c"]);
    rig.pass(10);
    assert_eq!(rig.loader.get_many(&["a", "b", "c", "a"]), ["a1", "b1", "c1", "a1"].map(found));
    rig.cache.set("b", "new").unwrap();
    assert_eq!(rig.run_jobs(), 1);
    assert_eq!(rig.loader.get_many(&["a", "b", "c"]), ["a2", "new", "c2"].map(found));
    assert_eq!(rig.backend().calls, ["abc", "ac"]);
}

#[test]
fn a_source_of_single_keys_fails_for_each_alone() {
    let source = Source::new(|key: Vec<u8>| if key == b"bad" { Err(7) } else { Ok(Some(key)) });
    let loader = Loader::new(seeded().build().unwrap(), LoadPolicy::new(), source).unwrap();
    let results = loader.get_many(&["a", "bad", "b"]);
    let bad = Err(LoadError::Source(Arc::new(7)));
    assert_eq!(results, [Ok(Some("a".into())), bad, Ok(Some("b".into()))]);
}

#[test]
fn a_key_that_was_not_asked_for_is_not_stored() {
    let source = Source::batch(|_| Ok([(b"other".to_vec(), Some("v"))]));
    let loader: Loader = Loader::new(seeded().build().unwrap(), LoadPolicy::new(), source).unwrap();
    assert_eq!((loader.get("k"), loader.cache().len()), (Ok(None), 0));
}

#[test]
fn a_listener_may_load_a_key_of_the_batch_that_set_it_off() {
    let (handle, heard) = <(Arc<OnceLock<WeakCache>>, Arc<OnceLock<Vec<u8>>>)>::default();
    let (inside, result) = (Arc::clone(&handle), Arc::clone(&heard));
    let builder = seeded().max_memory(MIB).on_removal_for([Cause::Evicted], move |_| {
        let cache = inside.wait().upgrade().unwrap();
        result.get_or_init(|| cache.get_or_insert_with([9], SECOND, || "listener's"));
    });
    let cache = builder.build().unwrap();
    handle.get_or_init(|| cache.downgrade());
    let pair = |key: Vec<u8>| (key, Some(vec![0; MIB / 5]));
    let source = Source::batch(move |keys: Vec<_>| Ok(keys.into_iter().map(pair)));
    let loader: Loader = Loader::new(cache, LoadPolicy::new(), source).unwrap();
    let keys: Vec<_> = (0..10).map(|id| [id]).collect();
    assert!(loader.get_many(&keys).iter().all(Result::is_ok));
    assert_eq!((heard.get().map(Vec::len), loader.cache().stats().loads), (Some(MIB / 5), 10));
}
