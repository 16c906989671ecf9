//! The part of compression that no call should wait for: training, and passing over the entries to
//! give them the newest dictionary.

use std::ops::ControlFlow;

use super::{Engine, reentry};
use crate::compression::{Compressed, Compressor, LEAST_LIMIT, LENGTHS, Lease};
use crate::hash::Name;
use crate::memory::Charge;
use crate::miss_curve::Event;
use crate::removal::Deferral;
use crate::shard::{self, Attributes, DICTIONARIES, Encoding, Rank, Savings, Stored};
use crate::sync::lock;

/// The bytes that one hold of a shard's lock copies out, roughly.
const BATCH: usize = 16 << 10;
/// The batches in one step: some milliseconds' worth.
const STEP: usize = 64;

/// One round over all entries. Its lock lets one thread at a time do the work of this file.
#[derive(Default)]
pub(super) struct Pass {
    /// A shard and a rank, as for a scan.
    cursor: u64,
    left: u64,
    /// The dictionaries that are to lose all their entries.
    unwanted: Vec<u8>,
}

/// A copy of an entry that might be stored better.
struct Candidate {
    key: Vec<u8>,
    stored: Vec<u8>,
    attributes: Attributes,
    _lease: Option<Lease>,
}

/// Ends a clear. See [`Engine::forget`].
pub(crate) struct Forgetting<'a>(&'a Compressor);

impl Drop for Forgetting<'_> {
    fn drop(&mut self) {
        self.0.forget(false);
        self.0.fit();
        self.0.begin_sampling_if_roomy();
    }
}

impl Engine {
    pub(crate) fn begin_sampling(&self) {
        self.env.compressor().inspect(|compressor| compressor.begin_sampling_if_roomy());
    }

    /// Begins a clear. Samples and dictionaries hold pieces of values, so they go by its end; but the
    /// dictionaries only if it `is_of_all` entries, since others would need them.
    pub(crate) fn forget(&self, is_of_all: impl FnOnce() -> bool) -> Option<Forgetting<'_>> {
        let compressor = self.env.compressor()?;
        compressor.forget(is_of_all());
        Some(Forgetting(compressor))
    }

    /// Takes a step, and returns whether there is more to do.
    pub(super) fn compress_some(&self, trains: bool) -> bool {
        let Some(compressor) = self.env.compressor() else { return false };
        reentry::check(self);
        // A listener that swept the cache would wait for this thread's own lock.
        let _deferral = Deferral::start();
        let mut pass = lock(&self.pass);
        compressor.set_at_work(true);
        let is_new = trains && compressor.learn(pass.left > 0, |bytes| self.reserve(bytes));
        if is_new || pass.left == 0 && compressor.has_old_dictionaries() {
            pass.unwanted = self.unwanted_dictionaries(compressor);
            if is_new || !pass.unwanted.is_empty() {
                pass.left = self.shards.len() as u64 * Rank::END.0;
            }
        }
        for _ in 0..STEP {
            if pass.left > 0 {
                self.recode_batch(compressor, &mut pass);
            }
        }
        compressor.fit();
        compressor.set_at_work(pass.left > 0);
        pass.left > 0
    }

    /// Trains once at most, so that it ends however fast others write.
    pub(crate) fn finish_compressing(&self) {
        let mut trains = true;
        while self.compress_some(std::mem::take(&mut trains)) {}
    }

    /// A load is too fast to leave this to the sweeper: the cache would be full of raw entries.
    pub(crate) fn learn_while_loading(&self) {
        if self.env.compressor().is_some_and(Compressor::has_work) {
            self.finish_compressing();
        }
    }

    /// A snapshot's order is random, so its start shows all that there is to learn. To train again near
    /// its end would only take room from its entries.
    pub(crate) fn compress_while_loading(&self, value: &[u8], kind: u8) -> Option<Compressed> {
        let (pool, compressor) = (&self.env.pool, self.env.compressor().filter(|_| kind == 0)?);
        match compressor.wants_samples() || pool.room() > (pool.capacity() / 2) as isize {
            true => self.env.compress(value, kind),
            false => compressor.compress(value),
        }
    }

    /// In a shrink, drops the dictionaries that the new limit has no room for. That takes a pass, so it
    /// is put off, and returns false, until most entries that must go have gone.
    pub(super) fn fit_dictionaries(&self) -> bool {
        let (pool, Some(compressor)) = (&self.env.pool, self.env.compressor()) else { return true };
        compressor.fit();
        if compressor.stats().overhead_bytes <= pool.capacity() / 16
            && pool.capacity() >= LEAST_LIMIT
        {
            return true;
        } else if pool.used() / 2 > pool.capacity().max(LEAST_LIMIT) {
            return false;
        }
        // In a very small cache they would crowd out the entries that they are needed to decompress.
        let leaving = (pool.capacity() < LEAST_LIMIT).then(|| compressor.stats().overhead_bytes);
        let _exemption = leaving.map(|bytes| pool.exempt(bytes));
        // A pass that is under way may not know of them all.
        (0..2).for_each(|_| while self.compress_some(false) {});
        true
    }

    /// Makes room a little at a time, so that other writers do not take it meanwhile.
    fn reserve(&self, bytes: usize) -> Charge {
        let (mut charge, pool) = (Charge::new(&self.env.pool), &self.env.pool);
        while charge.bytes() < bytes {
            let step = (bytes - charge.bytes()).min(pool.limit() / 1024);
            if pool.room() < step as isize {
                self.make_room(step, &[]);
            }
            charge.set(charge.bytes() + step);
        }
        self.repay(&[]);
        charge
    }

    fn unwanted_dictionaries(&self, compressor: &Compressor) -> Vec<u8> {
        let mut totals = [Savings::default(); DICTIONARIES + 1];
        for number in 0..self.shards.len() {
            self.lock(number).savings().for_each(|(id, more)| totals[usize::from(id)] += more);
        }
        compressor.unwanted(|id| totals[usize::from(id)])
    }

    fn recode_batch(&self, compressor: &Compressor, pass: &mut Pass) {
        let (number, from) =
            ((pass.cursor / Rank::END.0) as usize, Rank(pass.cursor % Rank::END.0));
        let (current, mut batch, mut bytes) = (compressor.current_id(), Vec::new(), 0);
        let (to, _) =
            shard::scan(&mut self.lock(number), &self.env, None, None, from, 64, |shard, found| {
                let (header, stored) = (found.header(), shard.stored(found));
                let attributes = header.attributes();
                let is_candidate = match attributes.encoding() {
                    Encoding::Raw => {
                        current.is_some()
                            && attributes.kind() == 0
                            && LENGTHS.contains(&stored.len())
                    }
                    Encoding::Compressed(id) => Some(id) != current,
                    Encoding::Edited => false,
                };
                if is_candidate {
                    let (key, stored) =
                        (shard.entry(found)[header.key()].to_vec(), stored.to_vec());
                    batch.push(Candidate { key, stored, attributes, _lease: shard.lease(header) });
                    bytes += header.size();
                }
                if bytes < BATCH { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
        pass.left = pass.left.saturating_sub(to.0 - from.0);
        pass.cursor = (pass.cursor + to.0 - from.0) % (self.shards.len() as u64 * Rank::END.0);
        batch.iter().for_each(|candidate| self.recode(compressor, candidate, &pass.unwanted));
    }

    /// It works with no lock, and then stores the result if the entry is still the same.
    fn recode(&self, compressor: &Compressor, old: &Candidate, unwanted: &[u8]) {
        let dictionary = old.attributes.dictionary();
        let original = dictionary.map(|id| compressor.decompress(id, &old.stored));
        let value = original.as_ref().unwrap_or(&old.stored);
        let compressed = compressor.compress(value);
        let new = Stored::new(value, compressed.as_ref());
        let is_better = new.lease.is_some() && new.bytes.len() <= old.stored.len();
        if !is_better && !dictionary.is_some_and(|id| unwanted.contains(&id)) {
            return;
        }
        let key = self.key(Name { bytes: &old.key, namespace: old.attributes.namespace() });
        let growth = new.bytes.len().saturating_sub(old.stored.len());
        // If the system refuses memory, the entry stays as it is until the next pass.
        _ = self.write(key, growth, &mut |held, claim| {
            let shard = held.shard(self.shard_of(key.hash)).expect("it is held");
            let found = shard.find(&self.env, key, shard.now(&self.env)).filter(|&found| {
                found.header().attributes() == old.attributes && shard.stored(found) == old.stored
            });
            let Some(found) = found else { return Ok(()) };
            self.sample(key, || {
                Event::Recode(found.header().changed(new.bytes.len(), found.deadline()))
            });
            shard.recode(key, found, (new, new.encoding()), claim)
        });
    }
}
