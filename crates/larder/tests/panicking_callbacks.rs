//! A hasher or a clock that panics, at whichever call, leaves the cache whole.

mod common;
mod harness;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use common::hashers::Fnv;
use common::{MIB, SECOND, assert_accounted_for, eventually, fill, holds, key, seeded, value};
use harness::{each_case, pairs, panic_quietly, unwinds, with_watchdog};
use larder::{Builder, Cache, Clock, Expiry, ManualClock};

/// Counts calls, and panics at one of them.
#[derive(Clone, Default)]
struct Trigger {
    calls: Arc<AtomicUsize>,
    /// Counted from one, so zero is never.
    fatal_call: Arc<AtomicUsize>,
}

impl Trigger {
    /// Returns the calls since it was last armed.
    fn arm(&self, fatal_call: usize) -> usize {
        self.fatal_call.store(fatal_call, SeqCst);
        self.calls.swap(0, SeqCst)
    }

    fn count(&self) {
        if self.calls.fetch_add(1, SeqCst) + 1 == self.fatal_call.load(SeqCst) {
            panic_quietly();
        }
    }
}

impl BuildHasher for Trigger {
    type Hasher = Box<dyn Hasher>;

    fn build_hasher(&self) -> Self::Hasher {
        self.count();
        Box::new(<Fnv>::default().build_hasher())
    }
}

struct TriggeredClock(Trigger, ManualClock);

impl Clock for TriggeredClock {
    fn now(&self) -> Duration {
        self.0.count();
        self.1.now()
    }

    fn wall(&self) -> SystemTime {
        self.0.count();
        self.1.wall()
    }
}

#[derive(Clone, Copy, Debug)]
enum Culprit {
    Hasher,
    Clock,
}

impl Culprit {
    fn install(self, builder: Builder, trigger: &Trigger, clock: &ManualClock) -> Builder {
        match self {
            Self::Hasher => builder.hasher(trigger.clone()).clock(clock.clone()),
            Self::Clock => builder.clock(TriggeredClock(trigger.clone(), clock.clone())),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    Insert,
    Overwrite,
    Transaction,
    Evict,
    Sweep,
    Shrink,
    Retain,
    Clear,
}

const WORKS: [Work; 8] = [
    Work::Insert,
    Work::Overwrite,
    Work::Transaction,
    Work::Evict,
    Work::Sweep,
    Work::Shrink,
    Work::Retain,
    Work::Clear,
];

const LIMIT: usize = 2 * MIB;
/// A cache starts with this many entries. Most expire after a second.
const START: usize = 4000;
const ALL_IDS: usize = 3 * START;

/// The newest entries last, so a sweep empties the early segments and keeps the late ones.
fn is_lasting(id: usize) -> bool {
    (START - 600..START).contains(&id) && !id.is_multiple_of(4)
}

impl Work {
    fn run(self, cache: &Cache, clock: &ManualClock) {
        let set = |id, len| cache.set_with_ttl(key(id), value(id, len), 3600 * SECOND).unwrap();
        match self {
            Self::Insert => (START..ALL_IDS).for_each(|id| set(id, 4)),
            Self::Overwrite => (0..2 * START).for_each(|n| set(n * 7 % START, 100 + n % 211)),
            Self::Transaction => cache.transaction_all(|all| {
                for id in (0..START).step_by(3) {
                    all.entry(&key(id)).set(value(id, 260), Expiry::Keep).unwrap();
                }
            }),
            Self::Evict => (START..2 * START).for_each(|id| {
                set(id, if id % 1000 == 0 { 200_000 } else { 300 });
                cache.get(key(id / 2));
            }),
            Self::Sweep => {
                clock.advance(SECOND);
                cache.sweep();
            }
            Self::Shrink => cache.set_max_memory(MIB).unwrap(),
            Self::Retain => cache.retain(|entry| entry.ttl().is_none()),
            Self::Clear => cache.clear(),
        }
    }

    fn keeps_lasting_entries(self) -> bool {
        !matches!(self, Self::Evict | Self::Shrink | Self::Clear)
    }
}

/// Runs `work` with a panic at `fatal_call`, checks the cache, and returns how many calls were made.
fn attempt(culprit: Culprit, work: Work, is_observed: bool, fatal_call: usize) -> usize {
    let (trigger, clock) = (Trigger::default(), ManualClock::new());
    let mut builder = culprit.install(seeded().max_memory(LIMIT).shards(1), &trigger, &clock);
    if is_observed {
        builder = builder.shards(2).metadata(true).on_removal(|_| ());
    }
    let cache = builder.build().unwrap();
    for id in 0..START {
        let expiry = if is_lasting(id) { Expiry::Never } else { Expiry::After(SECOND) };
        cache.set_with_expiry(key(id), value(id, 250), expiry).unwrap();
    }
    trigger.arm(fatal_call);
    // The cache may pass the panic on, or catch it.
    unwinds(|| work.run(&cache, &clock));
    let calls = trigger.arm(0);
    assert_whole(&cache, work.keeps_lasting_entries());
    calls
}

fn assert_whole(cache: &Cache, has_lasting_entries: bool) {
    assert_accounted_for(cache);
    let held: Vec<_> = (0..ALL_IDS).filter(|&id| holds(cache, id)).collect();
    if has_lasting_entries {
        let lost = (0..START).filter(|id| is_lasting(*id) && held.binary_search(id).is_err());
        assert_eq!(lost.count(), 0, "lasting entries were lost");
    }
    cache.sweep();
    assert_eq!((cache.len(), cache.keys().count()), (held.len(), held.len()));

    // Turning the cache over visits whatever the panic left half done.
    (ALL_IDS..ALL_IDS + 25).for_each(|id| cache.set(key(id), [0; 100_000]).unwrap());
    assert!(cache.stats().used_bytes <= cache.max_memory().unwrap());
    held.into_iter().chain(ALL_IDS..ALL_IDS + 25).for_each(|id| _ = cache.remove(key(id)));
    let stats = cache.stats();
    assert_eq!((stats.entries, stats.expiring, stats.live_bytes), (0, 0, 0));
    assert_accounted_for(cache);
}

fn survives(culprit: Culprit) {
    each_case(pairs(WORKS, [false, true]), |&(work, is_observed)| {
        with_watchdog(move || {
            let calls = attempt(culprit, work, is_observed, 0);
            // Tidying up comes at the end of a call, so the last calls are tried most densely.
            let from_end = (0..).map(|power| 1 << (2 * power)).take_while(|&back| back <= calls);
            let mut fatal_calls: BTreeSet<_> = from_end.map(|back| calls + 1 - back).collect();
            let mut rng = fastrand::Rng::with_seed(work as u64);
            let evenly = (1..=16).map(|part| (calls * part / 17).max(1));
            fatal_calls
                .extend((1..=3).chain(evenly).chain((0..4).map(|_| rng.usize(1..=calls.max(1)))));
            each_case(fatal_calls, |&call| _ = attempt(culprit, work, is_observed, call));
        });
    });
}

#[test]
fn a_hasher_that_panics_leaves_every_entry_readable_and_counted() {
    survives(Culprit::Hasher);
}

#[test]
fn a_clock_that_panics_leaves_every_entry_readable_and_counted() {
    survives(Culprit::Clock);
}

#[test]
fn a_panic_on_the_sweeper_does_not_stop_other_caches_being_swept() {
    with_watchdog(|| {
        let (trigger, clock) = (Trigger::default(), ManualClock::new());
        let builder = seeded().default_ttl(SECOND).sweep_interval(SECOND / 1000);
        let faulty = Culprit::Clock.install(builder.clone(), &trigger, &clock).build().unwrap();
        let sound = builder.clock(clock.clone()).build().unwrap();
        fill(&faulty, 0..100, 10);
        fill(&sound, 0..100, 10);
        trigger.arm(1);
        clock.advance(SECOND);
        eventually(|| trigger.calls.load(SeqCst) > 0 && sound.is_empty());
        fill(&sound, 0..100, 10);
        clock.advance(SECOND);
        eventually(|| sound.is_empty());
        trigger.arm(0);
        faulty.sweep();
        assert!(faulty.is_empty());
        assert_accounted_for(&faulty);
    });
}
