//! Loads, refreshes and invalidations, under schedules that shuttle chooses. See `.ci/run`.
#![cfg(larder_shuttle)]

mod common;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use common::{SECOND, seeded};
use larder::loading::{LoadPolicy, Loader, Refresh, Source};
use larder::{Cache, ManualClock};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::atomic::AtomicU8;
use shuttle::{Config, Runner, thread};

/// The versions at which the backend has no values, and at which it fails.
const ABSENT: u8 = 0;
const FAILING: u8 = 255;

#[derive(Clone)]
struct World {
    loader: Loader<()>,
    clock: ManualClock,
    /// The value of every key in the backend.
    version: Arc<AtomicU8>,
}

impl World {
    fn new(version: u8) -> Self {
        let (clock, version) = (ManualClock::new(), Arc::new(AtomicU8::new(version)));
        let cache = seeded().shards(2).clock(clock.clone()).build().unwrap();
        // Running a refresh on the thread of the hit lets a test know when it has ended.
        let policy = LoadPolicy::new()
            .expiry(100 * SECOND)
            .absence_ttl(100 * SECOND)
            .refresh_after(SECOND, Refresh::run);
        let backend = Arc::clone(&version);
        let source = Source::batch(move |keys: Vec<Vec<u8>>| match backend.load(SeqCst) {
            FAILING => Err(()),
            version => {
                Ok(keys.into_iter().map(move |key| (key, (version != ABSENT).then_some([version]))))
            }
        });
        Self { loader: Loader::new(cache, policy, source).unwrap(), clock, version }
    }

    /// "k" is cached at version 1, and is due for a refresh.
    fn due() -> Self {
        let world = Self::new(1);
        world.get();
        world.clock.advance(SECOND);
        world
    }

    fn cache(&self) -> &Cache {
        self.loader.cache()
    }

    fn get(&self) -> u8 {
        self.loader.get("k").map_or(FAILING, |value| value.map_or(ABSENT, |value| value[0]))
    }

    /// Changes the backend and then tells the cache. No later read may see the old version.
    fn change(&self, tell: fn(&Cache)) {
        self.version.store(2, SeqCst);
        tell(self.cache());
        assert_eq!(self.get(), 2);
    }
}

/// Runs the jobs at once. A deadlock fails.
fn explore(start: fn() -> World, jobs: &'static [fn(&World)], check: fn(&World)) {
    let scenario = move || {
        let world = start();
        let spawn = |&job: &fn(&World)| {
            let world = world.clone();
            thread::spawn(move || job(&world))
        };
        let threads: Vec<_> = jobs.iter().map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        check(&world);
    };
    let config = || {
        let mut config = Config::new();
        config.stack_size = 256 << 10;
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, 500), config()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(2, 4, 500), config()).run(scenario);
}

#[test]
fn no_load_or_refresh_undoes_a_write_removal_or_clear() {
    const READ: fn(&World) = |world| _ = world.get();
    let races: &[[fn(&World); 3]] = &[
        [READ, READ, |world| world.change(|cache| cache.set("k", [2]).unwrap())],
        [READ, READ, |world| world.change(|cache| _ = cache.remove("k"))],
        [READ, READ, |world| world.change(|cache| cache.retain(|_| false))],
        [READ, READ, |world| world.change(Cache::clear)],
    ];
    for jobs in races {
        for start in [|| World::new(1), || World::new(ABSENT), World::due] {
            explore(start, jobs, |world| assert_eq!(world.get(), 2));
        }
    }
}

#[test]
fn hits_that_race_start_one_refresh() {
    const READ: fn(&World) = |world| assert_eq!(world.get(), 1);
    explore(World::due, &[READ; 3], |world| assert_eq!(world.cache().stats().refreshes, 1));
}

#[test]
fn a_failing_refresh_that_races_with_expiry_brings_nothing_back() {
    let start = || {
        let world = World::due();
        world.version.store(FAILING, SeqCst);
        world
    };
    let jobs: &[fn(&World)] = &[
        |world| _ = world.get(),
        |world| _ = world.get(),
        |world| {
            world.clock.advance(99 * SECOND);
            assert_eq!(world.get(), FAILING);
        },
    ];
    explore(start, jobs, |world| assert!(world.cache().is_empty()));
}

#[test]
fn batches_in_opposite_orders_finish_and_load_each_key_once() {
    fn get_all(world: &World, keys: [&str; 3]) {
        assert_eq!(world.loader.get_many(&keys), vec![Ok(Some(vec![1])); 3]);
    }
    let jobs: &[fn(&World)] = &[
        |world| get_all(world, ["a", "b", "k"]),
        |world| get_all(world, ["k", "b", "a"]),
        |world| assert_eq!(world.cache().get_or_insert_with("k", SECOND, || [1]), [1]),
    ];
    explore(|| World::new(1), jobs, |world| assert_eq!(world.cache().stats().loads, 3));
}
