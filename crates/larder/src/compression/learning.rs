//! Deciding when to train, and collecting what to train on.
//!
//! ```text
//! resting ──► wanting memory ──► sampling ──► training ──► resting
//! ```
//!
//! It rests for a number of written bytes, which doubles each time that training finds nothing
//! better. A sixteenth of that is enough if the ratio of recent writes has drifted.

use crate::memory::Charge;

/// The most of one value that is sampled.
const LONGEST_SAMPLE: usize = 8 << 10;
/// It is not worth training on fewer bytes.
const LEAST_SAMPLED: usize = 32 << 10;
/// The shortest rest and the longest, in written bytes.
const RESTS: [usize; 2] = [1 << 20, 128 << 20];
/// By this factor, either way.
const DRIFT: f32 = 1.25;

/// What one workspace has seen since it last reported.
#[derive(Default)]
pub(super) struct Traffic {
    pub values: usize,
    pub bytes: usize,
    /// Values that were compressed or sampled.
    pub useful: usize,
    pub longest_useless: usize,
    /// Bytes before and after, of the values that did not look random.
    pub tried: [usize; 2],
}

impl Traffic {
    /// Whether its ratio would mean something.
    pub(super) fn is_enough(&self) -> bool {
        self.values >= 256 || self.values >= 32 && self.bytes >= 256 << 10
    }
}

pub(super) struct Samples {
    pub bytes: Vec<u8>,
    pub lens: Vec<usize>,
    pub charge: Charge,
}

impl Samples {
    /// What a buffer of this many bytes takes. It is also full at one sample for each 64 of them.
    pub(super) fn cost(capacity: usize) -> usize {
        capacity + capacity / 64 * size_of::<usize>()
    }

    fn new(capacity: usize, charge: Charge) -> Option<Self> {
        let (mut bytes, mut lens) = (Vec::new(), Vec::new());
        bytes.try_reserve_exact(capacity).and(lens.try_reserve_exact(capacity / 64)).ok()?;
        Some(Self { bytes, lens, charge })
    }

    fn is_full(&self) -> bool {
        self.lens.len() == self.lens.capacity()
            || self.bytes.len() + LONGEST_SAMPLE > self.bytes.capacity()
    }

    /// Of long values it takes each part in turn, since a page's end is as common as its start.
    fn add(&mut self, value: &[u8]) {
        let mut parts = value.chunks(LONGEST_SAMPLE);
        let part = parts.nth(self.lens.len() % parts.len()).unwrap_or_default();
        self.bytes.extend_from_slice(part);
        self.lens.push(part.len());
    }

    /// Those to train on, and every fifth, to judge the result by.
    pub(super) fn set_aside(&mut self) -> Vec<Vec<u8>> {
        let (mut aside, mut from, mut to, mut places) = (Vec::new(), 0, 0, 1..);
        self.lens.retain(|&len| {
            let (sample, stays) = (from..from + len, places.next().is_some_and(|at| at % 5 != 0));
            from += len;
            if stays {
                self.bytes.copy_within(sample, to);
                to += len;
            } else {
                aside.push(self.bytes[sample].to_vec());
            }
            stays
        });
        aside
    }
}

enum Phase {
    /// With the bytes written so far.
    Resting(usize),
    WantingMemory,
    /// With the number of samples at the last look.
    Sampling(Samples, usize),
    Training,
}

pub(super) struct Learning {
    phase: Phase,
    rest: usize,
    /// Bytes after over bytes before, on the last samples.
    ratio: f32,
}

impl Learning {
    pub(super) fn new() -> Self {
        Self { phase: Phase::WantingMemory, rest: RESTS[0], ratio: 1.0 }
    }

    /// Returns whether this ends the rest.
    pub(super) fn note(&mut self, traffic: &Traffic) -> bool {
        let Phase::Resting(written) = &mut self.phase else { return false };
        *written += traffic.bytes;
        let ([before, after], usual) = (traffic.tried, self.ratio / DRIFT..self.ratio * DRIFT);
        let has_drifted = before > 4096 && !usual.contains(&(after as f32 / before as f32));
        let is_over = *written >= if has_drifted { self.rest / 16 } else { self.rest };
        if is_over {
            self.phase = Phase::WantingMemory;
        }
        is_over
    }

    pub(super) fn wants_memory(&self) -> bool {
        matches!(self.phase, Phase::WantingMemory)
    }

    pub(super) fn begin_sampling(&mut self, capacity: usize, charge: Charge) {
        if let Some(samples) = self.wants_memory().then(|| Samples::new(capacity, charge)).flatten()
        {
            self.phase = Phase::Sampling(samples, 0);
        }
    }

    pub(super) fn wants_samples(&self) -> bool {
        matches!(&self.phase, Phase::Sampling(samples, _) if !samples.is_full())
    }

    /// Returns whether that was the last one wanted.
    pub(super) fn sample(&mut self, value: &[u8]) -> bool {
        let Phase::Sampling(samples, _) = &mut self.phase else { return false };
        !samples.is_full() && {
            samples.add(value);
            samples.is_full()
        }
    }

    /// The samples, if there are all that were wanted. Fewer will do if it `hurries`, or if none
    /// have come since the last call.
    pub(super) fn begin_training(&mut self, hurries: bool) -> Option<Samples> {
        let Phase::Sampling(samples, seen) = &mut self.phase else { return None };
        let has_stalled = std::mem::replace(seen, samples.lens.len()) == samples.lens.len();
        let will_do = samples.bytes.len() >= LEAST_SAMPLED && samples.lens.len() >= 10;
        if !(samples.is_full() || will_do && (hurries || has_stalled)) {
            return None;
        }
        match std::mem::replace(&mut self.phase, Phase::Training) {
            Phase::Sampling(samples, _) => Some(samples),
            _ => None,
        }
    }

    /// False if the samples were forgotten meanwhile.
    pub(super) fn is_training(&self) -> bool {
        matches!(self.phase, Phase::Training)
    }

    pub(super) fn end_training(&mut self, ratio: f32, has_improved: bool) {
        let rest = if has_improved { RESTS[0] } else { (2 * self.rest).min(RESTS[1]) };
        *self = Self { phase: Phase::Resting(0), rest, ratio };
    }

    /// Drops the samples, and has any training on them come to nothing.
    pub(super) fn forget(&mut self) {
        if !matches!(self.phase, Phase::Resting(_)) {
            self.phase = Phase::WantingMemory;
        }
    }

    pub(super) fn bytes(&self) -> usize {
        if let Phase::Sampling(samples, _) = &self.phase { samples.charge.bytes() } else { 0 }
    }
}
