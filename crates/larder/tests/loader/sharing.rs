//! Those who wait for a load share its end, and cost nothing once they leave.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use larder::Expiry;
use larder::loading::{LoadPolicy, Loader, Source};

use crate::common::{SECOND, seeded};
use crate::rig::{Reply, Rig, begun, down, found, poll};

#[test]
fn a_hundred_tasks_share_one_value_absence_or_error() {
    let cases = [(Reply::Value, found("k1")), (Reply::Absent, Ok(None)), (Reply::Error, down())];
    for (reply, expected) in cases {
        let rig = Rig::with(seeded(), 0, |policy| policy.absence_ttl(None));
        rig.backend().reply = reply;
        rig.backend().is_stalled = true;
        let mut gets: Vec<_> = (0..100).map(|_| begun(rig.loader.get_async("k"))).collect();
        rig.pass(2);
        rig.backend().is_stalled = false;
        assert!(gets.iter_mut().all(|get| poll(get) == Poll::Ready(expected.clone())));
        assert_eq!(rig.backend().calls, ["k"]);
        let stats = rig.cache.stats();
        assert_eq!((stats.loads, stats.refreshes, stats.load_time), (1, 0, 2 * SECOND));
        assert_eq!((stats.misses, stats.load_failures), (100, expected.is_err().into()));
    }
}

#[test]
fn an_error_is_not_cached() {
    let rig = Rig::new();
    rig.backend().reply = Reply::Error;
    assert_eq!(rig.loader.get("k"), down());
    rig.backend().reply = Reply::Value;
    assert_eq!(rig.loader.get("k"), found("k2"));
    assert_eq!((rig.cache.reset_stats().loads, rig.cache.stats().loads), (2, 0));
}

#[test]
fn a_waiter_takes_over_from_a_load_that_panics_or_is_cancelled() {
    for panics in [false, true] {
        let rig = Rig::new();
        rig.backend().reply = Reply::Panic;
        rig.backend().is_stalled = true;
        let [mut first, mut second, mut third] = ["k"; 3].map(|k| begun(rig.loader.get_async(k)));
        rig.backend().reply = Reply::Value;
        rig.backend().is_stalled = false;
        if panics {
            assert!(catch_unwind(AssertUnwindSafe(|| poll(&mut first))).is_err());
        }
        drop(first);
        assert_eq!(poll(&mut third), Poll::Ready(found("k2")));
        assert_eq!(poll(&mut second), Poll::Ready(found("k2")));
        assert_eq!((rig.cache.stats().loads, rig.cache.stats().load_failures), (2, panics.into()));
    }
}

#[test]
fn callers_with_other_error_types_share_a_value_but_not_an_error() {
    for (reply, expected) in [(Reply::Value, "k1"), (Reply::Error, "own")] {
        let rig = Rig::new();
        let source = Source::new(|_| Ok(Some("own")));
        let other: Loader = Loader::new(rig.cache.clone(), LoadPolicy::new(), source).unwrap();
        rig.backend().reply = reply;
        rig.backend().is_stalled = true;
        let mut first = begun(rig.loader.get_async("k"));
        let mut second = begun(other.get_async("k"));
        let mut third = begun(rig.cache.get_or_insert_with_async("k", SECOND, async { "third" }));
        rig.backend().is_stalled = false;
        assert!(poll(&mut first).is_ready());
        assert_eq!(poll(&mut second), Poll::Ready(Ok(Some(expected.into()))));
        assert_eq!(poll(&mut third), Poll::Ready(expected.into()));
    }
}

#[test]
fn a_source_that_asks_for_its_own_key_panics_and_leaves_it_free() {
    let own = Arc::new(OnceLock::<Loader>::new());
    let (inside, cache) = (Arc::downgrade(&own), seeded().build().unwrap());
    let source = Source::new(move |key| Ok(inside.upgrade().unwrap().wait().get(key).unwrap()));
    let loader = own.get_or_init(|| Loader::new(cache, LoadPolicy::new(), source).unwrap());
    assert!(catch_unwind(AssertUnwindSafe(|| loader.get("k"))).is_err());
    assert_eq!(loader.cache().get_or_insert_with("k", Expiry::Never, || "v"), b"v");
}

#[test]
fn a_waiter_that_leaves_takes_its_waker_along() {
    struct Task;

    impl Wake for Task {
        fn wake(self: Arc<Self>) {}
    }

    let (rig, task) = (Rig::new(), Arc::new(Task));
    rig.backend().is_stalled = true;
    let _hung = begun(rig.loader.get_async("k"));
    let waker = Waker::from(Arc::clone(&task));
    let context = &mut Context::from_waker(&waker);
    let mut get = Box::pin(rig.loader.get_async("k"));
    let mut once = Box::pin(rig.cache.get_or_insert_with_async("k", SECOND, pending::<String>()));
    for _ in 0..3 {
        assert!(get.as_mut().poll(context).is_pending());
        assert!(once.as_mut().poll(context).is_pending());
    }
    assert_eq!(Arc::strong_count(&task), 4);
    drop((get, once));
    assert_eq!(Arc::strong_count(&task), 2);
}

/// A future of 4 KB.
pub async fn large<T>(output: T) -> T {
    let buffer = [0_u8; 4096];
    pending::<()>().await;
    std::hint::black_box(&buffer);
    output
}

#[test]
fn a_call_s_future_is_under_three_times_its_loader_s() {
    let cache = seeded().build().unwrap();
    let sizes = [
        size_of_val(&cache.get_or_load_async("k", SECOND, large(Ok::<_, ()>("v")))),
        size_of_val(&cache.get_or_insert_with_async("k", SECOND, large("v"))),
    ];
    assert!(sizes.iter().all(|size| (4096..3 * 4096).contains(size)), "{sizes:?}");
}

#[tokio::test]
async fn tokio_runs_loads_and_refreshes() {
    let clock = larder::ManualClock::new();
    let cache = seeded().clock(clock.clone()).build().unwrap();
    let policy = LoadPolicy::new().refresh_after(SECOND, tokio::spawn);
    let time = clock.clone();
    let source = Source::new_async(move |_| {
        let now = larder::Clock::now(&time);
        async move { Ok(Some(format!("{now:?}"))) }
    });
    let loader: Loader = Loader::new(cache.clone(), policy, source).unwrap();
    for _ in 0..2 {
        let loader = loader.clone();
        let get = tokio::spawn(async move { loader.get_many_async(&["k"]).await });
        assert_eq!(get.await.unwrap(), [Ok(Some("0ns".into()))]);
        clock.advance(SECOND);
    }
    while cache.stats().refreshes == 0 {
        tokio::task::yield_now().await;
    }
    assert_ne!(loader.get_async("k").await, Ok(Some("0ns".into())));
}
