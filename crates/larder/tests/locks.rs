//! Listeners run outside every lock, long calls let others in, and a drop waits for no listener.

mod common;
mod harness;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::Duration;

use common::{MIB, SECOND, eventually, fill, key, seeded};
use harness::{each_case, pairs, panic_quietly, unwinds, with_watchdog};
use larder::{Builder, Cache, Expiry, ManualClock, WeakCache};

/// The calls that run a closure on an entry.
#[derive(Clone, Copy, Debug)]
enum Lender {
    View,
    Inspect,
    GetMany,
    Update,
    Transaction,
    TransactionAll,
    Scan,
    Retain,
}

const LENDERS: [Lender; 8] = [
    Lender::View,
    Lender::Inspect,
    Lender::GetMany,
    Lender::Update,
    Lender::Transaction,
    Lender::TransactionAll,
    Lender::Scan,
    Lender::Retain,
];

impl Lender {
    /// Runs `inside` once, if `"k"` is the cache's only key.
    fn run(self, cache: &Cache, inside: impl Fn()) {
        match self {
            Self::View => _ = cache.view("k", |_| inside()),
            Self::Inspect => _ = cache.inspect("k", |_| inside()),
            Self::GetMany => cache.get_many(&["k"], |_, _| inside()),
            Self::Update => cache.update("k", |_| inside()),
            Self::Transaction => cache.transaction(["k"], |_| inside()),
            Self::TransactionAll => cache.transaction_all(|_| inside()),
            Self::Scan => _ = cache.scan(0, usize::MAX, |_| inside()),
            Self::Retain => cache.retain(|_| {
                inside();
                true
            }),
        }
    }
}

/// The calls that make an entry leave.
#[derive(Clone, Copy, Debug)]
enum Departure {
    Set,
    Remove,
    Transaction,
    Retain,
    Clear,
    ClearInTransaction,
    Evict,
    Shrink,
    Sweep,
}

const DEPARTURES: [Departure; 9] = [
    Departure::Set,
    Departure::Remove,
    Departure::Transaction,
    Departure::Retain,
    Departure::Clear,
    Departure::ClearInTransaction,
    Departure::Evict,
    Departure::Shrink,
    Departure::Sweep,
];

/// Two caches that both hold `"k"`. When any entry leaves `source`, its listener removes that key
/// from `derived`, which it cannot do if this thread holds a lock there.
struct Linked {
    source: Cache,
    derived: Cache,
    clock: ManualClock,
}

impl Linked {
    fn new() -> Self {
        let (derived, clock) = (cache_with_k(seeded().shards(1)), ManualClock::new());
        let inside = derived.clone();
        let builder = seeded().max_memory(2 * MIB).clock(clock.clone());
        let source = cache_with_k(builder.on_removal(move |_| _ = inside.remove("k")));
        Self { source, derived, clock }
    }

    fn cause(&self, departure: Departure) {
        let source = &self.source;
        match departure {
            Departure::Set => source.set("k", "new").unwrap(),
            Departure::Remove => _ = source.remove("k"),
            Departure::Transaction => {
                _ = source.transaction(["k"], |keys| keys.entry("k").remove())
            }
            Departure::Retain => source.retain(|_| false),
            Departure::Clear => source.clear(),
            Departure::ClearInTransaction => source.transaction_all(|all| all.clear()),
            Departure::Evict => fill(source, 0..25, 100_000),
            Departure::Shrink => {
                fill(source, 0..12, 100_000);
                source.set_max_memory(MIB).unwrap();
            }
            Departure::Sweep => {
                self.clock.advance(3600 * SECOND);
                source.sweep();
            }
        }
    }

    #[track_caller]
    fn assert_told(&self) {
        assert!(!self.derived.contains("k"), "the listener's removal was lost");
    }
}

fn cache_with_k(builder: Builder) -> Cache {
    let cache = builder.build().unwrap();
    cache.set_with_ttl("k", "old", 3600 * SECOND).unwrap();
    cache
}

#[test]
fn a_listener_does_not_run_under_the_lock_of_another_cache() {
    with_watchdog(|| {
        each_case(pairs(LENDERS, DEPARTURES), |&(lender, departure)| {
            let caches = Linked::new();
            lender.run(&caches.derived, || caches.cause(departure));
            caches.assert_told();
        });
    });
}

#[test]
fn a_listener_waits_for_the_outermost_of_many_nested_closures() {
    fn nest(lender: Lender, caches: &[Cache], innermost: &dyn Fn()) {
        match caches {
            [] => innermost(),
            [outer, rest @ ..] => lender.run(outer, || nest(lender, rest, innermost)),
        }
    }
    with_watchdog(|| {
        each_case(pairs(LENDERS, [1, 20]), |&(lender, depth)| {
            let caches = Linked::new();
            let between: Vec<_> = (0..depth).map(|_| cache_with_k(seeded().shards(1))).collect();
            lender
                .run(&caches.derived, || nest(lender, &between, &|| caches.cause(Departure::Set)));
            caches.assert_told();
        });
    });
}

#[test]
fn a_listener_is_told_though_the_closure_that_it_waited_for_panics() {
    with_watchdog(|| {
        each_case(LENDERS, |&lender| {
            let caches = Linked::new();
            assert!(unwinds(|| {
                lender.run(&caches.derived, || {
                    caches.cause(Departure::Set);
                    panic_quietly()
                });
            }));
            caches.assert_told();
        });
    });
}

/// Runs `last` from a thread-local's destructor. Destructors run in an order that depends on first
/// use, so `is_oldest` decides whether the library's own thread-locals come before or after.
fn at_thread_exit(is_oldest: bool, last: impl FnOnce() + Send + 'static) {
    struct OnExit(Option<Box<dyn FnOnce()>>);

    impl Drop for OnExit {
        fn drop(&mut self) {
            // A panic that left the destructor would abort every test. The caller finds the work
            // undone instead.
            _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(self.0.take().unwrap()));
        }
    }

    thread_local!(static ON_EXIT: RefCell<Option<OnExit>> = const { RefCell::new(None) });
    let thread = std::thread::spawn(move || {
        let use_library = || {
            let caches = Linked::new();
            caches.source.get("k");
            caches.cause(Departure::Transaction);
        };
        if !is_oldest {
            use_library();
        }
        ON_EXIT.set(Some(OnExit(Some(Box::new(last)))));
        use_library();
    });
    thread.join().unwrap();
}

#[test]
fn a_listener_does_not_run_under_the_lock_of_another_cache_as_a_thread_exits() {
    with_watchdog(|| {
        each_case(pairs(LENDERS, [false, true]), |&(lender, is_oldest)| {
            for departure in [Departure::Set, Departure::Clear, Departure::Evict] {
                let caches = Arc::new(Linked::new());
                let inside = Arc::clone(&caches);
                at_thread_exit(is_oldest, move || {
                    lender.run(&inside.derived, || inside.cause(departure));
                });
                caches.assert_told();
            }
        });
    });
}

#[test]
fn a_listener_does_not_run_under_the_lock_of_its_own_cache_as_a_thread_exits() {
    with_watchdog(|| {
        for is_oldest in [false, true] {
            let (handle, (sender, lens)) =
                (Arc::new(OnceLock::<WeakCache>::new()), mpsc::channel());
            let inside = Arc::clone(&handle);
            let builder = seeded().shards(8).on_removal(move |_| {
                sender.send(inside.get().unwrap().upgrade().unwrap().len()).unwrap();
            });
            let cache = builder.build().unwrap();
            handle.set(cache.downgrade()).unwrap();
            fill(&cache, 0..100, 10);
            at_thread_exit(is_oldest, move || {
                cache.transaction_all(|all| {
                    (0..100).for_each(|id| _ = all.entry(&key(id)).remove())
                });
            });
            assert_eq!(lens.try_iter().collect::<Vec<_>>(), [0; 100]);
        }
    });
}

/// Runs `long_call` while another thread repeats `short_call`. It is lent the count of repeats.
fn beside(mut short_call: impl FnMut() + Send, long_call: impl FnOnce(&AtomicUsize)) {
    struct Stop<'a>(&'a AtomicBool);

    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let (repeats, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                short_call();
                repeats.fetch_add(1, SeqCst);
            }
        });
        eventually(|| repeats.load(SeqCst) > 0);
        long_call(&repeats);
    });
}

/// A busy machine can keep the other thread off its core for a while, so the best attempt counts.
#[track_caller]
fn assert_progress(wanted: usize, attempt: impl Fn() -> usize) {
    let mut results = Vec::new();
    while results.last().is_none_or(|&parts| parts < wanted) {
        assert!(results.len() < 25, "the other thread got in during only {results:?} parts of 100");
        results.push(attempt());
    }
}

#[derive(Clone, Copy, Debug)]
enum ShortCall {
    Get,
    Set,
}

#[test]
fn other_calls_go_on_throughout_a_slow_retain_or_scan() {
    /// Locks are held for a few hundred entries, so each part spans more than one hold.
    const PART: usize = 1000;
    let cases = pairs([Lender::Retain, Lender::Scan], [ShortCall::Get, ShortCall::Set]);
    with_watchdog(|| {
        each_case(cases, |&(lender, short_call)| {
            let cache = seeded().shards(1).build().unwrap();
            fill(&cache, 0..100 * PART, 8);
            let short_call = || match short_call {
                ShortCall::Get => assert!(cache.get(key(0)).is_some()),
                ShortCall::Set => cache.set_with_expiry(key(0), [0; 8], Expiry::Never).unwrap(),
            };
            assert_progress(95, || {
                let (visits, at_start, parts) = (Cell::new(0), Cell::new(0), Cell::new(0));
                beside(short_call, |repeats| {
                    lender.run(&cache, || {
                        let (place, now) = (visits.get() % PART, repeats.load(SeqCst));
                        visits.set(visits.get() + 1);
                        if place == 0 {
                            at_start.set(now);
                        } else if place == PART - 1 {
                            parts.set(parts.get() + usize::from(now > at_start.get()));
                        } else if now == at_start.get() && place % 25 == 0 {
                            // The closure is slow by sleeping, so that the other thread has a core.
                            std::thread::sleep(Duration::from_micros(200));
                        }
                    });
                });
                parts.get()
            });
        });
    });
}

#[test]
fn other_calls_go_on_throughout_the_removal_of_most_entries() {
    const PART: usize = 10_000;
    with_watchdog(|| {
        each_case([Departure::Sweep, Departure::Retain, Departure::Shrink], |&departure| {
            assert_progress(25, || {
                let clock = ManualClock::new();
                let builder = seeded().shards(1).default_ttl(SECOND).clock(clock.clone());
                let (cache, mut parts_seen) = (builder.build().unwrap(), HashSet::new());
                (0..100 * PART).for_each(|id| cache.set(key(id), []).unwrap());
                let look = || {
                    assert!(cache.get("absent").is_none());
                    parts_seen.insert(cache.len() / PART);
                };
                beside(look, |_| match departure {
                    Departure::Sweep => {
                        clock.advance(SECOND);
                        cache.sweep();
                    }
                    Departure::Retain => cache.retain(|_| false),
                    _ => cache.set_max_memory(MIB).unwrap(),
                });
                parts_seen.len()
            });
        });
    });
}

#[test]
fn other_calls_go_on_while_a_clear_tells_its_listener() {
    with_watchdog(|| {
        let (writes, waits) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
        let (writes_inside, waits_inside) = (Arc::clone(&writes), Arc::clone(&waits));
        let builder = seeded().shards(1).on_removal(move |gone| {
            if gone.value == b"wait" {
                let before = writes_inside.load(SeqCst);
                eventually(|| writes_inside.load(SeqCst) > before + 1);
                waits_inside.fetch_add(1, SeqCst);
            }
        });
        let cache = builder.build().unwrap();
        for id in 0..100_000 {
            cache.set(key(id), if id % 5000 == 0 { "wait" } else { "" }).unwrap();
        }
        let write_and_read = || {
            cache.set("other", "").unwrap();
            cache.get(key(1));
            writes.fetch_add(1, SeqCst);
        };
        beside(write_and_read, |_| cache.clear());
        assert_eq!(waits.load(SeqCst), 20);
    });
}

fn fast_sweeper() -> Builder {
    Cache::builder().max_memory(MIB).sweep_interval(SECOND / 1000)
}

/// Runs `act` while holding a mutex for which a listener is waiting on the sweeper's thread. Then
/// checks that the listener runs to its end. A handle that `act` returns outlasts the hold.
fn while_the_listener_waits(act: impl FnOnce(Cache) -> Option<Cache>) {
    let (mutex, clock) = (Arc::new(Mutex::new(0)), ManualClock::new());
    let (inside, (sender, has_started)) = (Arc::clone(&mutex), mpsc::channel());
    let builder = fast_sweeper().clock(clock.clone()).on_removal(move |_| {
        sender.send(()).unwrap();
        *inside.lock().unwrap() += 1;
    });
    let cache = cache_with_k(builder);
    let guard = mutex.lock().unwrap();
    clock.advance(3600 * SECOND);
    has_started.recv().unwrap();
    let kept = act(cache);
    drop(guard);
    drop(kept);
    eventually(|| *mutex.lock().unwrap() == 1);
    // Nothing keeps the listener once the cache is gone.
    eventually(|| Arc::strong_count(&mutex) == 1);
}

#[test]
fn the_last_handle_can_be_dropped_under_a_mutex_that_the_listener_wants() {
    with_watchdog(|| while_the_listener_waits(|_cache| None));
}

#[test]
fn caches_can_be_built_used_and_dropped_under_a_mutex_that_a_listener_wants() {
    with_watchdog(|| {
        while_the_listener_waits(|cache| {
            fill(&cache, 0..100, 100);
            assert_eq!((cache.sweep(), cache.len()), (0, 100));
            assert!(cache_with_k(fast_sweeper()).contains("k"));
            Some(cache)
        });
    });
}

#[test]
fn a_listener_on_the_sweeper_can_drop_the_last_handle() {
    with_watchdog(|| {
        let (slot, clock) = (Arc::new(Mutex::new(None::<Cache>)), ManualClock::new());
        let (inside, (sender, has_dropped)) = (Arc::clone(&slot), mpsc::channel());
        let builder = fast_sweeper().clock(clock.clone()).on_removal(move |_| {
            drop(inside.lock().unwrap().take());
            sender.send(()).unwrap();
        });
        let weak = slot.lock().unwrap().insert(cache_with_k(builder)).downgrade();
        clock.advance(3600 * SECOND);
        has_dropped.recv().unwrap();
        eventually(|| weak.upgrade().is_none() && Arc::strong_count(&slot) == 1);
    });
}
