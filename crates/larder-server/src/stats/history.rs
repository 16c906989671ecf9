//! The counts of the last five minutes, so that the status page opens with its charts drawn.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{Cause, Counter, Measure, Protocol, Stats};

const STEPS: usize = 150;

#[derive(Default)]
pub struct History(Mutex<VecDeque<Totals>>);

/// Counts since the start.
#[derive(Clone)]
pub struct Totals {
    pub at: Instant,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub http_requests: u64,
    pub http_nanos: u64,
    pub resp_commands: u64,
    pub resp_nanos: u64,
    /// Without COMMAND DOCS, which `redis-cli` sends as it starts and does well without.
    pub unsupported: u64,
    pub incidents: [u64; Cause::ALL.len()],
}

impl History {
    pub const STEP: Duration = Duration::from_secs(2);

    /// Oldest first.
    pub fn totals(&self) -> Vec<Totals> {
        self.lock().iter().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Totals>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stats {
    /// To be called once in each [`History::STEP`].
    pub fn end_step(&self, cache: &larder::Stats) {
        self.hot_keys.decay();
        let nanos = |id| self.total(Counter::Command(id, Measure::Nanos));
        let unsupported = |(id, &name)| match name {
            "command|docs" => 0,
            _ => self.total(Counter::Unsupported(id)),
        };
        let incidents = |cause| Protocol::ALL.map(|by| self.total(Counter::Incidents(by, cause)));
        let totals = Totals {
            at: Instant::now(),
            hits: cache.hits,
            misses: cache.misses,
            evictions: cache.evictions,
            expirations: cache.expirations,
            http_requests: self.total(Counter::HttpKeyRequests),
            http_nanos: self.total(Counter::HttpKeyNanos),
            resp_commands: self.total(Counter::Answered),
            resp_nanos: (0..self.names.commands.len()).map(nanos).sum(),
            unsupported: self.names.unsupported.iter().enumerate().map(unsupported).sum(),
            incidents: std::array::from_fn(|at| incidents(Cause::ALL[at]).iter().sum()),
        };
        let mut history = self.history.lock();
        if history.len() > STEPS {
            history.pop_front();
        }
        history.push_back(totals);
    }
}

#[cfg(test)]
mod tests {
    use super::STEPS;
    use crate::stats::{Counter, Names, Stats};

    #[test]
    fn opening_redis_cli_is_no_sign_of_trouble() {
        let unsupported = vec!["command|docs", "lpush"];
        let stats = Stats::new(Names { commands: Vec::new(), unsupported });
        stats.add(Counter::Unsupported(0), 5);
        stats.add(Counter::Unsupported(1), 2);
        stats.end_step(&larder::Stats::default());
        assert_eq!(stats.history.totals().last().unwrap().unsupported, 2);
    }

    #[test]
    fn only_the_latest_steps_are_kept() {
        let stats = Stats::new(Names { commands: Vec::new(), unsupported: Vec::new() });
        for _ in 0..1000 {
            stats.add(Counter::Answered, 1);
            stats.end_step(&larder::Stats::default());
        }
        let kept = stats.history.totals().into_iter().map(|totals| totals.resp_commands);
        assert!(kept.eq(1000 - STEPS as u64..=1000));
    }
}
