//! A cache lives well in its process: it takes few threads, mappings and addresses, and it survives
//! a fork or a stop. A sanitizer has threads and mappings of its own, which would be counted too.
#![cfg(all(target_os = "linux", not(larder_sanitizer)))]

mod common;
mod harness;

use std::time::Duration;

use child::Child;
use common::process::{alone, status};
use common::{MIB, SECOND, count_held, eventually, fill, holds, key};
use harness::{each_case, with_watchdog};
use larder::{Builder, Cache, ManualClock, Ttl};

const MILLISECOND: Duration = Duration::from_millis(1);

#[allow(unsafe_code, reason = "the standard library cannot fork, or stop a process")]
mod child {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    /// A child that hangs is ended by SIGALRM after this many seconds.
    const TIMEOUT: u32 = 30;

    pub struct Child(libc::pid_t);

    impl Child {
        /// Runs `work` in a copy of this process, which must be running only one test.
        pub fn fork(work: impl FnOnce()) -> Self {
            // SAFETY: the child only runs `work` and exits. The C library keeps its allocator usable
            // across a fork, and the test harness holds no lock while it waits for its one test.
            let pid = unsafe { libc::fork() };
            assert!(pid >= 0, "could not fork: {}", std::io::Error::last_os_error());
            if pid == 0 {
                // SAFETY: it only starts a timer.
                unsafe { libc::alarm(TIMEOUT) };
                let has_panicked = catch_unwind(AssertUnwindSafe(work)).is_err();
                // SAFETY: it ends the child without running the parent's exit handlers.
                unsafe { libc::_exit(has_panicked.into()) };
            }
            Self(pid)
        }

        pub fn stop_self() {
            // SAFETY: SIGSTOP runs no handler.
            unsafe { libc::raise(libc::SIGSTOP) };
        }

        pub fn wait_until_stopped(&self) {
            assert!(libc::WIFSTOPPED(self.wait(libc::WUNTRACED)), "the child ended early");
        }

        pub fn resume(&self) {
            // SAFETY: the child has not been reaped, so the id is still its own.
            assert_eq!(unsafe { libc::kill(self.0, libc::SIGCONT) }, 0);
        }

        #[track_caller]
        pub fn assert_succeeds(self) {
            let status = self.wait(0);
            let has_hung = libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGALRM;
            assert!(!has_hung, "the child hung");
            assert!(status == 0, "the child panicked or crashed, with wait status {status:#x}");
        }

        fn wait(&self, options: libc::c_int) -> libc::c_int {
            let mut status = 0;
            // SAFETY: `status` is valid for writing.
            assert_eq!(unsafe { libc::waitpid(self.0, &mut status, options) }, self.0);
            status
        }
    }
}

fn alone_with_watchdog(prelude: &str, test: impl FnOnce() + Send + 'static) {
    alone(prelude, || with_watchdog(test));
}

/// Forks many times while the sweeper is freeing entries. Each child gets the only handle. Keys
/// under 100 are lasting, and those from 100 to 3,000 have expired or are about to.
fn fork_while_sweeping(in_child: impl Fn(Cache)) {
    let builder = Cache::builder().max_memory(16 * MIB).shards(2).sweep_interval(MILLISECOND);
    let mut cache = Some(builder.build().unwrap());
    fill(cache.as_ref().unwrap(), 0..100, 100);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..400 {
        for id in 100..3000 {
            cache.as_ref().unwrap().set_with_ttl(key(id), [0; 20], MILLISECOND).unwrap();
        }
        std::thread::sleep(Duration::from_micros(rng.u64(..3000)));
        Child::fork(|| in_child(cache.take().unwrap())).assert_succeeds();
    }
    // The parent's sweeper has come through all the forks.
    eventually(|| cache.as_ref().unwrap().len() == 100);
}

#[test]
fn a_child_can_use_a_cache_that_was_being_swept_at_the_fork() {
    alone_with_watchdog("", || {
        fork_while_sweeping(|cache| {
            assert!((100..=3000).contains(&cache.len()));
            assert_eq!(count_held(&cache, 0..100), 100);
            fill(&cache, 100..200, 1000);
            assert_eq!(count_held(&cache, 0..200), 200);
            cache.sweep();
            common::assert_accounted_for(&cache);
            std::mem::forget(cache);
        });
    });
}

#[test]
fn a_child_can_drop_a_cache_that_was_being_swept_at_the_fork() {
    alone_with_watchdog("", || fork_while_sweeping(drop));
}

#[test]
fn a_cache_that_a_child_builds_is_swept() {
    alone_with_watchdog("", || {
        let builder = Cache::builder().default_ttl(MILLISECOND).sweep_interval(MILLISECOND);
        let fill_and_wait = |cache: &Cache| {
            fill(cache, 0..100, 10);
            eventually(|| cache.is_empty());
        };
        let inherited = builder.clone().build().unwrap();
        for _ in 0..20 {
            fill_and_wait(&inherited);
            Child::fork(|| fill_and_wait(&builder.clone().build().unwrap())).assert_succeeds();
        }
    });
}

#[test]
fn an_entry_that_expired_while_the_process_was_stopped_is_not_seen() {
    const READS: [fn(&Cache) -> bool; 7] = [
        |cache| cache.get("k").is_some(),
        |cache| cache.get_into("k", &mut Vec::new()),
        |cache| cache.view("k", |_| ()).is_some(),
        |cache| cache.contains("k"),
        |cache| cache.ttl("k") != Ttl::Absent,
        |cache| cache.iter().count() > 0,
        |cache| {
            let mut is_found = false;
            cache.get_many(&["k"], |_, value| is_found = value.is_some());
            is_found
        },
    ];
    // Long enough that a read before the stop may trust a coarse or cached time.
    const TTL: Duration = Duration::from_secs(5);
    alone_with_watchdog("", || {
        // Each read has a child of its own, so that it is the first call after the stop.
        let children = READS.map(|read| {
            Child::fork(|| {
                let cache = Cache::builder().build().unwrap();
                cache.set_with_ttl("k", "v", TTL).unwrap();
                assert!((0..10).all(|_| read(&cache)));
                Child::stop_self();
                assert!(!read(&cache));
            })
        });
        children.iter().for_each(Child::wait_until_stopped);
        std::thread::sleep(TTL);
        children.iter().for_each(Child::resume);
        children.into_iter().for_each(Child::assert_succeeds);
    });
}

/// Linux allows a process 65,530 mappings, so a terabyte fits at 64 for each gibibyte.
fn assert_a_gibibyte_takes_few_mappings(lens: std::ops::RangeInclusive<usize>) {
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    let bytes = vec![1; *lens.end()];
    each_case([None, Some(1024 * MIB)], |&limit| {
        let before = mappings();
        let cache = Cache::builder().max_memory(limit).build().unwrap();
        let (mut rng, count) =
            (fastrand::Rng::with_seed(1), 2048 * MIB / (lens.start() + lens.end()));
        (0..count).for_each(|id| cache.set(key(id), &bytes[..rng.usize(lens.clone())]).unwrap());
        let added = mappings().saturating_sub(before);
        assert!(added < 40, "filling added {added} mappings");

        // Memory that goes back to the system must not split the mappings either.
        (0..count).step_by(2).for_each(|id| _ = cache.remove(key(id)));
        cache.set_max_memory(640 * MIB).unwrap();
        let added = mappings().saturating_sub(before);
        assert!(added < 40, "{added} mappings after shrinking");
    });
}

#[test]
fn a_gibibyte_of_small_values_takes_few_mappings() {
    alone_with_watchdog("", || assert_a_gibibyte_takes_few_mappings(100..=2000));
}

#[test]
fn a_gibibyte_of_large_values_takes_few_mappings() {
    alone_with_watchdog("", || assert_a_gibibyte_takes_few_mappings(4 * MIB..=8 * MIB));
}

fn a_thousand_caches(builder: &Builder) -> Vec<Cache> {
    let build = |id| {
        let cache = builder.clone().build().unwrap();
        fill(&cache, id..id + 10, 100);
        cache
    };
    (0..1000).map(build).collect()
}

#[test]
fn a_thousand_caches_are_all_swept_by_at_most_one_thread() {
    alone_with_watchdog("", || {
        let (before, clock) = (status("Threads"), ManualClock::new());
        let builder = Cache::builder().max_memory(MIB).default_ttl(SECOND).clock(clock.clone());
        let caches = a_thousand_caches(&builder);
        let started = status("Threads") - before;
        assert!(started <= 1, "{started} threads were started");
        clock.advance(SECOND);
        eventually(|| caches.iter().all(Cache::is_empty));
    });
}

fn assert_a_thousand_fit_in_16_gib_of_addresses(limit: Option<usize>) {
    // The allocator reserves addresses for each arena, and would have eight arenas for each core.
    alone_with_watchdog("ulimit -v 16777216; export MALLOC_ARENA_MAX=4", move || {
        let caches = a_thousand_caches(&Cache::builder().max_memory(limit));
        assert!(caches.iter().enumerate().all(|(id, cache)| holds(cache, id)));
    });
}

#[test]
fn a_thousand_caches_with_a_small_limit_fit_in_a_modest_address_space() {
    assert_a_thousand_fit_in_16_gib_of_addresses(Some(4 * MIB));
}

#[test]
fn a_thousand_nearly_empty_caches_with_no_limit_fit_in_a_modest_address_space() {
    assert_a_thousand_fit_in_16_gib_of_addresses(None);
}
