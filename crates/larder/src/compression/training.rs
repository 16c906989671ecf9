//! Training dictionaries, dropping them, and the memory that both may take.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::codec::{self, Encoder};
use super::learning::{Learning, Samples};
use super::workspace::WORKSPACE_BYTES;
use super::{Compressor, Dictionaries, LENGTHS, format};
use crate::memory::Charge;
use crate::shard::{DICTIONARIES, Savings};
use crate::stats::CompressionStats;
use crate::sync::lock;

/// In a smaller cache, training would take so much of the limit that entries were evicted early.
pub(crate) const LEAST_LIMIT: usize = 8 << 20;
/// A new dictionary is used if it leaves at most this much of what the current one does.
const IMPROVEMENT: f32 = 0.92;

/// Beyond 64 KiB, a dictionary gains next to nothing.
fn dictionary_len(limit: usize) -> usize {
    1 << (limit / 512).clamp(16 << 10, 64 << 10).ilog2()
}

/// So do more samples than this.
fn sample_len(limit: usize) -> usize {
    8 * dictionary_len(limit)
}

/// What zstd's trainer allocates, and the samples that are set aside. Its results are smaller.
fn training_bytes(limit: usize) -> usize {
    (430 << 10) + 9 * dictionary_len(limit) + sample_len(limit) / 4
}

impl Compressor {
    fn limit(&self) -> usize {
        self.charge.pool().capacity()
    }

    fn unpaid(&self) -> Charge {
        Charge::new(self.charge.pool())
    }

    /// Does what the learning is waiting for, and returns whether there is a new dictionary.
    /// `reserve` makes room for some bytes. With `is_busy`, it waits for a full set of samples.
    pub(crate) fn learn(&self, is_busy: bool, reserve: impl Fn(usize) -> Charge) -> bool {
        self.is_due.store(false, Release);
        self.fit();
        self.add_workspaces(&reserve);
        self.begin_sampling(&reserve);
        let dictionaries = lock(&self.dictionaries);
        let (count, current) = (dictionaries.len(), dictionaries.current());
        drop(dictionaries);
        let mut learning = lock(&self.learning);
        let may_begin = count < DICTIONARIES && !(is_busy && learning.wants_samples());
        let Some(samples) = may_begin.then(|| learning.begin_training(current.is_none())).flatten()
        else {
            return false;
        };
        self.wants_samples.store(false, Relaxed);
        drop(learning);
        self.train(samples, current.as_ref().map(|(encoder, _)| &encoder.value), &reserve)
    }

    /// For a limit that has grown.
    fn add_workspaces(&self, reserve: impl Fn(usize) -> Charge) {
        let (wanted, equipped) = (self.workspaces.wanted(self.limit()), self.workspaces.equipped());
        if (1..wanted).contains(&equipped) {
            let mut paid = reserve((wanted - equipped) * WORKSPACE_BYTES);
            self.share(&lock(&self.dictionaries), &mut paid);
        }
    }

    /// For a caller who cannot make room. If there is none, the background does.
    pub(crate) fn begin_sampling_if_roomy(&self) {
        if self.charge.pool().room() < (self.limit() / 8).min(2 << 20) as isize {
            return self.wake();
        }
        self.begin_sampling(|bytes| {
            let mut charge = self.unpaid();
            charge.set(bytes);
            charge
        });
    }

    fn begin_sampling(&self, reserve: impl Fn(usize) -> Charge) {
        let limit = self.limit();
        if limit >= LEAST_LIMIT && lock(&self.learning).wants_memory() {
            let charge = reserve(Samples::cost(sample_len(limit)));
            let mut learning = lock(&self.learning);
            learning.begin_sampling(sample_len(limit), charge);
            self.wants_samples.store(learning.wants_samples(), Relaxed);
            self.shortest.store(*LENGTHS.start(), Relaxed);
        }
    }

    fn train(
        &self,
        mut samples: Samples,
        current: Option<&Encoder>,
        reserve: impl Fn(usize) -> Charge,
    ) -> bool {
        let (limit, _abandon) = (self.limit(), AbandonOnPanic(self));
        let mut paid = reserve(training_bytes(limit));
        let aside = samples.set_aside();
        let len = dictionary_len(limit).min(samples.bytes.len() / 2);
        let trained = codec::train(&samples.bytes, &samples.lens, len);
        drop(samples);
        let mut codec = codec::Codec::new();
        let mut ratio = |encoder: Option<&Encoder>| {
            let after = aside.iter().map(|sample| {
                let (mut out, parts) = (format::Bytes::new(), codec.as_mut().zip(encoder));
                let pays = parts
                    .is_some_and(|(codec, with)| format::compress(codec, with, sample, &mut out));
                if pays { out.len() } else { sample.len() }
            });
            after.sum::<usize>() as f32 / aside.iter().map(Vec::len).sum::<usize>() as f32
        };
        let (old, new) = (ratio(current), ratio(trained.as_ref().map(|(encoder, _)| encoder)));
        drop((codec, aside));
        let trained = trained.filter(|_| new <= old * IMPROVEMENT);
        let missing = self.workspaces.wanted(limit).saturating_sub(self.workspaces.equipped());
        paid.set(
            trained.as_ref().map_or(0, |(encoder, decoder)| encoder.bytes() + decoder.bytes()),
        );
        let mut paid_for_codecs =
            reserve(trained.as_ref().map_or(0, |_| missing * WORKSPACE_BYTES));

        let mut learning = lock(&self.learning);
        if !learning.is_training() {
            return false;
        }
        let mut dictionaries = lock(&self.dictionaries);
        let is_added = trained.is_some_and(|trained| dictionaries.add(trained, &mut paid));
        self.share(&dictionaries, &mut paid_for_codecs);
        learning.end_training(if is_added { new } else { old }, is_added);
        if is_added {
            self.shortest.store(*LENGTHS.start(), Relaxed);
        }
        is_added
    }

    fn share(&self, dictionaries: &Dictionaries, paid: &mut Charge) {
        let count = if dictionaries.len() == 0 { 0 } else { self.workspaces.wanted(self.limit()) };
        self.workspaces.update(count, dictionaries, paid);
    }

    /// Drops the dictionaries that nothing needs, and whatever the limit no longer allows.
    pub(crate) fn fit(&self) {
        let limit = self.limit();
        let mut learning = lock(&self.learning);
        if limit < LEAST_LIMIT || learning.bytes() > Samples::cost(sample_len(limit)) {
            learning.forget();
            self.wants_samples.store(false, Relaxed);
        }
        let mut dictionaries = lock(&self.dictionaries);
        if limit < LEAST_LIMIT && dictionaries.has_current() {
            dictionaries.retire_current();
            self.share(&dictionaries, &mut self.unpaid());
        }
        if dictionaries.drop_unused() || self.workspaces.equipped() > self.workspaces.wanted(limit)
        {
            self.share(&dictionaries, &mut self.unpaid());
        }
    }

    /// Drops the samples. With `everything`, writes stop using the dictionary, which can then go
    /// with its entries.
    pub(crate) fn forget(&self, everything: bool) {
        let mut learning = lock(&self.learning);
        self.wants_samples.store(false, Relaxed);
        learning.forget();
        if everything {
            *learning = Learning::new();
            let mut dictionaries = lock(&self.dictionaries);
            dictionaries.retire_current();
            self.share(&dictionaries, &mut self.unpaid());
            self.shortest.store(*LENGTHS.start(), Relaxed);
        }
    }

    pub(crate) fn current_id(&self) -> Option<u8> {
        lock(&self.dictionaries).current().map(|(_, lease)| lease.id())
    }

    pub(crate) fn has_old_dictionaries(&self) -> bool {
        lock(&self.dictionaries).old().next().is_some()
    }

    /// The old dictionaries whose entries should be rewritten even if they grow: those that save less
    /// than they take, and the least useful beyond a thirty-second of the limit.
    pub(crate) fn unwanted(&self, savings: impl Fn(u8) -> Savings) -> Vec<u8> {
        let saved = |id| savings(id).original - savings(id).stored;
        let dictionaries = lock(&self.dictionaries);
        let mut old: Vec<_> = dictionaries.old().collect();
        old.sort_by_key(|&(id, _)| std::cmp::Reverse(saved(id)));
        let allowed = if dictionaries.has_current() { self.limit() / 32 } else { 0 };
        let mut taken = dictionaries.bytes() - old.iter().map(|&(_, bytes)| bytes).sum::<usize>();
        let unwanted = old.into_iter().enumerate().filter(|&(place, (id, bytes))| {
            taken += bytes;
            saved(id) < bytes || taken > allowed || place >= DICTIONARIES - 3
        });
        unwanted.map(|(_, (id, _))| id).collect()
    }

    pub(crate) fn stats(&self) -> CompressionStats {
        let (learning, dictionaries) = (lock(&self.learning), lock(&self.dictionaries));
        let codecs = self.workspaces.equipped() * WORKSPACE_BYTES;
        CompressionStats {
            dictionaries: dictionaries.len(),
            overhead_bytes: self.charge.bytes() + learning.bytes() + dictionaries.bytes() + codecs,
            ..CompressionStats::default()
        }
    }
}

/// Making room calls the caller's hasher and clock. If one panics, the next samples start afresh.
struct AbandonOnPanic<'a>(&'a Compressor);

impl Drop for AbandonOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.forget(false);
        }
    }
}
