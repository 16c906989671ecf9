//! One load for each key, whatever becomes of it.

mod common;

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, Waker};

use common::{MIB, SECOND, eventually, seeded, threads};
use larder::{Cache, Expiry, ManualClock, Ttl};

type Loaded = Result<Vec<u8>, &'static str>;
type Load<'a> = Pin<Box<dyn Future<Output = Loaded> + 'a>>;

fn poll(load: &mut Load<'_>) -> Poll<Loaded> {
    load.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

/// A load of the key "k", begun and now waiting.
fn begun<'a>(cache: &'a Cache, loader: impl Future<Output = Loaded> + 'a) -> Load<'a> {
    let mut load: Load<'_> = Box::pin(cache.get_or_load_async("k", Expiry::Never, loader));
    assert!(poll(&mut load).is_pending());
    load
}

async fn when(go: &AtomicBool, result: impl FnOnce() -> Loaded) -> Loaded {
    poll_fn(|_| if go.load(Relaxed) { Poll::Ready(()) } else { Poll::Pending }).await;
    result()
}

fn ok(value: &str) -> Loaded {
    Ok(value.into())
}

#[test]
fn sixty_four_threads_and_tasks_share_one_load() {
    let cache = seeded().clock(ManualClock::new()).build().unwrap();
    let loads = AtomicUsize::new(0);
    let load = || {
        loads.fetch_add(1, Relaxed);
        eventually(|| cache.stats().misses == 64);
        ok("v")
    };
    threads(64, |number, _| {
        let loaded = if number % 2 == 0 {
            cache.get_or_load("k", SECOND, load)
        } else {
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            runtime.block_on(cache.get_or_load_async("k", SECOND, async { load() }))
        };
        assert_eq!(loaded, ok("v"));
    });
    assert_eq!((loads.into_inner(), cache.ttl("k")), (1, Ttl::Expiring(SECOND)));
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_fails_panics_or_is_cancelled() {
    for ending in ["fails", "panics", "is cancelled"] {
        let (cache, go) = (seeded().build().unwrap(), AtomicBool::new(false));
        let mut first =
            begun(&cache, when(&go, || if ending == "fails" { Err("no") } else { panic!() }));
        let mut second = begun(&cache, async { ok("second") });
        let mut third = begun(&cache, pending());
        go.store(true, Relaxed);
        match ending {
            "fails" => assert_eq!(poll(&mut first), Poll::Ready(Err("no"))),
            "panics" => assert!(catch_unwind(AssertUnwindSafe(|| poll(&mut first))).is_err()),
            _ => drop(first),
        }
        assert_eq!(poll(&mut second), Poll::Ready(ok("second")));
        assert_eq!(poll(&mut third), Poll::Ready(ok("second")));
    }
}

#[test]
fn a_late_load_undoes_no_write_removal_or_clear() {
    type Act = fn(&Cache);
    let acts: [(Act, &str); 4] = [
        (|cache| cache.set("k", "written").unwrap(), "written"),
        (|cache| _ = cache.remove("k"), "fresh"),
        (|cache| _ = cache.take("k"), "fresh"),
        (Cache::clear, "fresh"),
    ];
    for (act, expected) in acts {
        for reloads_first in [false, true] {
            let (cache, go) = (seeded().build().unwrap(), AtomicBool::new(false));
            let mut stale = begun(&cache, when(&go, || ok("stale")));
            act(&cache);
            let reload =
                || assert_eq!(cache.get_or_load("k", SECOND * 999, || ok("fresh")), ok(expected));
            reloads_first.then(reload);
            go.store(true, Relaxed);
            assert_eq!(poll(&mut stale), Poll::Ready(ok("stale")));
            reload();
        }
    }
}

#[test]
fn a_loader_may_use_the_cache_but_not_wait_for_itself() {
    let cache = seeded().shards(1).build().unwrap();
    let nested = |outer, inner| {
        cache.get_or_load(outer, Expiry::Never, || {
            cache.get_or_load(inner, Expiry::Never, || ok("v"))
        })
    };
    assert_eq!((nested("a", "b"), cache.len()), (ok("v"), 2));
    assert!(catch_unwind(AssertUnwindSafe(|| nested("c", "c"))).is_err());
    assert_eq!(nested("c", "d"), ok("v"));
}

#[test]
fn a_value_too_large_to_store_still_reaches_those_who_wait() {
    let (cache, go) = (seeded().max_memory(MIB).build().unwrap(), AtomicBool::new(false));
    let mut loads = [begun(&cache, when(&go, || Ok(vec![1; MIB]))), begun(&cache, pending())];
    go.store(true, Relaxed);
    assert!(loads.iter_mut().all(|load| poll(load) == Poll::Ready(Ok(vec![1; MIB]))));
    assert!(cache.is_empty());
}
