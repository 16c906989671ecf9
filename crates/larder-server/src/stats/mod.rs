//! What the server counts. Each thread has counters of its own, and a reader adds them up.

mod counter;
mod history;
mod hot_keys;
mod incidents;
mod rates;

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use counter::{
    Counter, ERROR_CODES, HTTP_LATENCY_BOUNDS, HTTP_METHODS, HTTP_STATUSES, MOST_COMMANDS,
    MOST_UNSUPPORTED, Measure, Protocol,
};
pub use history::{History, Totals};
pub use hot_keys::{HotKey, HotKeys};
pub use incidents::Cause;
use thread_local::ThreadLocal;

pub struct Stats {
    threads: ThreadLocal<Box<Counters>>,
    /// The totals at the last reset. Prometheus never sees a reset.
    at_reset: Box<Counters>,
    log: incidents::Throttle,
    samples: Mutex<rates::Samples>,
    /// The processor's own counter where that is steady, since every command reads it.
    pub clock: quanta::Clock,
    pub names: Names,
    pub history: History,
    pub hot_keys: HotKeys,
}

/// The names that go with the numbers in [`Counter`].
pub struct Names {
    pub commands: Vec<&'static str>,
    pub unsupported: Vec<&'static str>,
}

/// Aligned to a pair of cache lines, which processors fetch together.
#[repr(align(128))]
pub struct Counters([AtomicU64; Counter::COUNT]);

impl Counters {
    fn new() -> Box<Self> {
        Box::new(Self([const { AtomicU64::new(0) }; Counter::COUNT]))
    }

    /// Only the owning thread writes, so this needs no locked instruction.
    #[inline(always)]
    pub fn add(&self, counter: Counter, amount: u64) {
        let cell = &self.0[counter.index()];
        cell.store(cell.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

impl Stats {
    pub fn new(names: Names) -> Self {
        Self {
            threads: ThreadLocal::new(),
            at_reset: Counters::new(),
            log: incidents::Throttle::default(),
            samples: Mutex::default(),
            clock: quanta::Clock::new(),
            names,
            history: History::default(),
            hot_keys: HotKeys::default(),
        }
    }

    /// This thread's counters. They must not be kept across an `await`.
    #[inline(always)]
    pub fn local(&self) -> &Counters {
        self.threads.get_or(Counters::new)
    }

    #[inline(always)]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.local().add(counter, amount);
    }

    fn total_at(&self, index: usize) -> u64 {
        self.threads.iter().map(|counters| counters.0[index].load(Relaxed)).sum()
    }

    /// Since the start.
    pub fn total(&self, counter: Counter) -> u64 {
        self.total_at(counter.index())
    }

    pub fn since_reset(&self, counter: Counter) -> u64 {
        self.total(counter).saturating_sub(self.at_reset.0[counter.index()].load(Relaxed))
    }

    pub fn reset(&self) {
        for (index, cell) in self.at_reset.0.iter().enumerate() {
            cell.store(self.total_at(index), Relaxed);
        }
    }

    pub fn open_connections(&self, protocol: Protocol) -> u64 {
        let closed = self.total(Counter::Closed(protocol));
        self.total(Counter::Accepted(protocol)).saturating_sub(closed)
    }
}

#[cfg(test)]
mod tests {
    use super::{Counter, Names, Stats};

    #[test]
    fn counts_outlive_their_threads_and_a_reset_leaves_the_totals() {
        let stats = Stats::new(Names { commands: Vec::new(), unsupported: Vec::new() });
        for _ in 0..2 {
            stats.reset();
            std::thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| (0..100_000).for_each(|_| stats.add(Counter::Answered, 1)));
                }
            });
        }
        assert_eq!(stats.total(Counter::Answered), 800_000);
        assert_eq!(stats.since_reset(Counter::Answered), 400_000);
    }
}
