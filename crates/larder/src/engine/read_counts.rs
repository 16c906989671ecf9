//! Counting hits and misses exactly, with no cache line that two threads write.
//!
//! Each thread that reads any cache gets the lowest free number, until it exits. A cache has a
//! stripe of counters for each number. Only one thread writes a stripe, so it needs no atomic
//! addition, which would keep a read from overlapping with the next.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};

use crate::memory::{Charge, Pool};
use crate::sync::{Mutex, Padded, lock};

/// Stripes that every cache has. The others come in groups that double in size.
const FIRST: usize = 4;
const GROUPS: usize = 12;
const THREADS: usize = FIRST << GROUPS;
/// In place of a number: before a thread's first read, and when it cannot have one.
const UNASSIGNED: usize = usize::MAX;
const SHARED: usize = usize::MAX - 1;

/// A bit for each number that a thread has. It takes no lock, so a forked child can use it.
static TAKEN: [AtomicU64; THREADS / 64] = [const { AtomicU64::new(0) }; THREADS / 64];

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNASSIGNED) };
    static LEASE: Lease = Lease::take();
}

struct Lease(usize);

impl Lease {
    fn take() -> Self {
        let take = |(at, word): (usize, &AtomicU64)| {
            let old = word.fetch_update(Acquire, Relaxed, |bits| Some(bits | bits.checked_add(1)?));
            Some(64 * at + old.ok()?.trailing_ones() as usize)
        };
        Self(TAKEN.iter().enumerate().find_map(take).unwrap_or(SHARED))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        NUMBER.set(SHARED);
        if let Some(word) = TAKEN.get(self.0 / 64) {
            // The next thread with this number goes on from this one's counts.
            word.fetch_and(!(1 << (self.0 % 64)), Release);
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Hit = 0,
    Miss = 1,
}

type Stripe = Padded<[AtomicU64; 2]>;

type Group = (Box<[Stripe]>, Charge);

pub(crate) struct ReadCounts {
    first: [Stripe; FIRST],
    groups: [OnceLock<Group>; GROUPS],
    /// For threads that have no stripe.
    shared: [AtomicU64; 2],
    /// The totals at the last reset.
    reset_at: Mutex<[u64; 2]>,
    pool: Arc<Pool>,
}

#[inline(always)]
fn add_alone(stripe: &Stripe, outcome: Outcome) {
    let count = &stripe[outcome as usize];
    count.store(count.load(Relaxed) + 1, Relaxed);
}

impl ReadCounts {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        let (first, groups, shared, reset_at) = Default::default();
        Self { first, groups, shared, reset_at, pool: Arc::clone(pool) }
    }

    #[inline(always)]
    pub(crate) fn add(&self, outcome: Outcome) {
        match self.first.get(NUMBER.get()) {
            Some(stripe) => add_alone(stripe, outcome),
            None => self.add_in_group(outcome),
        }
    }

    #[inline(never)]
    fn add_in_group(&self, outcome: Outcome) {
        match NUMBER.get() {
            UNASSIGNED => {
                NUMBER.set(LEASE.try_with(|lease| lease.0).unwrap_or(SHARED));
                self.add(outcome);
            }
            SHARED => _ = self.shared[outcome as usize].fetch_add(1, Relaxed),
            number => {
                let (group, len) = ((number / FIRST).ilog2() as usize, 1 << number.ilog2());
                match self.groups[group].get().or_else(|| self.add_group(group, len)) {
                    Some((stripes, _)) => add_alone(&stripes[number - len], outcome),
                    None => _ = self.shared[outcome as usize].fetch_add(1, Relaxed),
                }
            }
        }
    }

    /// A read cannot make room, so in a small, full cache some threads share until there is some.
    #[cold]
    fn add_group(&self, group: usize, len: usize) -> Option<&Group> {
        let (pool, bytes) = (&self.pool, len * size_of::<Stripe>());
        let has_room =
            pool.room().saturating_add_unsigned(pool.limit().min(1 << 29) / 1024) >= bytes as isize;
        has_room.then(|| {
            self.groups[group].get_or_init(|| {
                let mut charge = Charge::new(pool);
                charge.set(bytes);
                ((0..len).map(|_| Stripe::default()).collect(), charge)
            })
        })
    }

    /// Hits and misses, whatever has been reset.
    pub(crate) fn since_start(&self) -> [u64; 2] {
        let groups = self.groups.iter().flat_map(OnceLock::get).flat_map(|group| &group.0);
        let stripes = self.first.iter().chain(groups).map(|stripe| &stripe.0).chain([&self.shared]);
        [0, 1].map(|at| stripes.clone().map(|stripe| stripe[at].load(Relaxed)).sum())
    }

    /// Hits and misses since the last reset. With `reset`, each read is in this result or the next.
    pub(super) fn totals(&self, reset: bool) -> [u64; 2] {
        let mut reset_at = lock(&self.reset_at);
        let totals = self.since_start();
        let since = [0, 1].map(|at: usize| totals[at] - reset_at[at]);
        if reset {
            *reset_at = totals;
        }
        since
    }
}
