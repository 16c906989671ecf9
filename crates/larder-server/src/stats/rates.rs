//! Rates over the last two seconds or so.

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::{Counter, Protocol, Stats};

const KEPT: usize = 8;
const SAMPLED: [Counter; 3] =
    [Counter::Answered, Counter::BytesIn(Protocol::Resp), Counter::BytesOut(Protocol::Resp)];

pub(super) type Samples = VecDeque<(Instant, [u64; 3])>;

/// The Redis protocol's traffic in a second.
#[derive(Default)]
pub struct Rates {
    pub commands: f64,
    pub bytes_in: f64,
    pub bytes_out: f64,
}

impl Stats {
    pub const SAMPLE_EVERY: Duration = Duration::from_millis(250);

    pub fn sample(&self) {
        let mut samples = self.samples.lock().unwrap_or_else(PoisonError::into_inner);
        samples.truncate(KEPT - 1);
        samples.push_front((Instant::now(), SAMPLED.map(|counter| self.total(counter))));
    }

    pub fn rates(&self) -> Rates {
        let samples = self.samples.lock().unwrap_or_else(PoisonError::into_inner);
        let Some((new, old)) = samples.front().zip(samples.back()) else { return Rates::default() };
        let seconds = (new.0 - old.0).max(Self::SAMPLE_EVERY).as_secs_f64();
        let [commands, bytes_in, bytes_out] =
            std::array::from_fn(|at| (new.1[at] - old.1[at]) as f64 / seconds);
        Rates { commands, bytes_in, bytes_out }
    }
}
