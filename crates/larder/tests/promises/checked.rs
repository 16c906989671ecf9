//! A cache beside its model, which checks the promises after each call.
//!
//! With a listener the model is exact. Without one, it learns which entries were evicted only by
//! asking for all of them, which it does rarely enough to cost a constant for each call. In between
//! it overestimates the live bytes, which can hide a fault but never invent one.

use std::convert::Infallible;
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use larder::{Cache, Error, Expiry, ManualClock, Stats, Transaction};

use super::model::{Deadline, Entry, INDEX_BYTES, Id, Model};
use super::recipe::{Call, Recipe};
use crate::common::records::record;
use crate::common::{MIB, SECOND, assert_accounted_for, seeded, value};

/// What a cache with no limit may use beyond twice its peak of live bytes.
const ALLOWANCE: usize = 4 * MIB;
const ALLOWANCE_PER_SHARD: usize = 128 << 10;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
pub const LONGEST_VALUE: usize = 16 * MIB;

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub id: Id,
    pub change: Change,
    /// An append to a value keeps the deadline that it has.
    pub deadline: Deadline,
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Set(usize),
    Append(usize),
    Touch,
}

/// What one call asked of the cache.
#[derive(Default)]
struct Demand {
    /// The most that the live bytes would have grown at any point, had nothing been evicted.
    growth: usize,
    /// How far later writes of the same call brought them down from there.
    relief: usize,
    /// The largest entry of a snapshot that found no room.
    largest_skipped: usize,
    /// Whether it may have compressed entries, or decompressed some, after it evicted.
    may_recode: bool,
}

pub struct Checked {
    cache: Cache,
    clock: ManualClock,
    pub model: Model,
    pub now: u64,
    /// The number and value length of each evicted entry, if there is a listener.
    evicted: Option<Receiver<(Id, usize)>>,
    /// From after the last call.
    stats: Stats,
    /// The live bytes after the last call, or more.
    live: usize,
    peak_live: usize,
    /// Calls since the first eviction that the model has not heard of.
    calls_while_stale: Option<usize>,
    pub phase: usize,
    compression: bool,
}

impl Checked {
    pub fn new(recipe: &Recipe) -> Self {
        let (clock, (sender, evicted)) = (ManualClock::new(), mpsc::channel());
        let mut builder = seeded().clock(clock.clone()).max_memory(recipe.phases[0].limit(1));
        builder = builder.eviction(recipe.eviction).metadata(recipe.metadata);
        builder = builder.miss_curve(recipe.seed % 2 == 1);
        if let Some(shards) = recipe.shards {
            builder = builder.shards(shards);
        }
        if recipe.listener {
            builder = builder.on_removal(move |gone| {
                if gone.cause == larder::Cause::Evicted {
                    _ = sender.send((Model::id_of(gone.key), gone.value.len()));
                }
            });
        }
        #[cfg(feature = "compression")]
        let builder = builder.compression(recipe.compression);
        let cache = builder.build().unwrap();
        Self {
            stats: cache.stats(),
            cache,
            clock,
            model: Model::new(recipe.metadata),
            now: 0,
            evicted: recipe.listener.then_some(evicted),
            live: 0,
            peak_live: 0,
            calls_while_stale: None,
            phase: 0,
            compression: recipe.compression,
        }
    }

    /// Bytes `from..to` of a key's value, which is the same however it was put together. With
    /// compression, the style of new keys keeps changing.
    fn bytes(&self, id: Id, from: usize, to: usize) -> &'static [u8] {
        static PATTERNS: [OnceLock<Vec<u8>>; 8] = [const { OnceLock::new() }; 8];
        let style = if self.compression { (id + 1).isqrt() / 8 % PATTERNS.len() } else { 0 };
        let make = || match style {
            0 => value(0, LONGEST_VALUE + 251),
            _ => record(style as u64, 0, LONGEST_VALUE + 251),
        };
        &PATTERNS[style].get_or_init(make)[id % 251..][from..to]
    }

    pub fn shards(&self) -> usize {
        self.cache.shard_count()
    }

    pub fn evictions(&self) -> u64 {
        self.stats.evictions
    }

    /// The key's entry, for certain.
    pub fn entry(&mut self, id: Id) -> Option<Entry> {
        if self.calls_while_stale.is_some() {
            self.forget_if_absent(id);
        }
        self.model.get(id)
    }

    /// The entry as the write leaves it.
    pub fn outcome(&self, write: Write) -> Option<Entry> {
        let Write { id, change, deadline } = write;
        let was_distant = deadline == Deadline::Distant;
        match (change, self.model.get(id)) {
            (Change::Set(value_len), _) | (Change::Append(value_len), None) => {
                Some(Entry { value_len, deadline, was_distant })
            }
            (Change::Append(len), Some(old)) => {
                Some(Entry { value_len: old.value_len + len, ..old })
            }
            (Change::Touch, old) => old.map(|old| Entry {
                deadline,
                was_distant: was_distant || old.was_distant,
                ..old
            }),
        }
    }

    /// The most that the live bytes grow at any point of these writes. An old value does not count
    /// beside the one that replaces it.
    pub fn growth(&self, writes: &[Write]) -> usize {
        self.demand(writes).growth
    }

    fn demand(&self, writes: &[Write]) -> Demand {
        let (mut change, mut growth) = (0, 0);
        for &write in writes {
            change += self.model.cost_of(write.id, self.outcome(write)) as isize;
            change -= self.model.cost_of(write.id, self.model.get(write.id)) as isize;
            growth = growth.max(change);
        }
        Demand { growth: growth as usize, relief: (growth - change) as usize, ..Demand::default() }
    }

    /// Makes one call that writes to distinct keys.
    pub fn write(&mut self, call: Call, writes: &[Write]) {
        let mut demand = self.demand(writes);
        if self.compression {
            // The old values may take less than the model says, and so free less.
            let all = writes.iter().map(|&write| self.model.cost_of(write.id, self.outcome(write)));
            demand.growth = all.sum();
            demand.relief = demand.growth;
            demand.may_recode = call == Call::LoadSnapshot;
        }
        let stored = match call {
            Call::Transaction | Call::TransactionAll => self.transact(call, writes),
            _ => self.call(call, writes).map(|()| writes.len()),
        };
        let stored = stored.unwrap_or_else(|error| self.fail(call, &format!("refused: {error}")));
        for &write in &writes[..stored] {
            self.model.put(write.id, self.outcome(write));
        }
        if matches!(call, Call::LoadSnapshot | Call::GetOrLoad) {
            let skipped = writes.iter().map(|write| self.forget_if_absent(write.id));
            demand.largest_skipped = skipped.max().unwrap_or(0);
        }
        if call == Call::GetOrLoad && demand.largest_skipped > 0 {
            self.fail(call, "the loaded value was not stored");
        }
        self.check(call, &demand);
    }

    fn call(&self, call: Call, writes: &[Write]) -> Result<(), Error> {
        let (cache, write) = (&self.cache, writes[0]);
        let (key, value, expiry) =
            (self.model.key(write.id), self.value(write), self.expiry(write));
        match call {
            Call::Set => cache.set_with_expiry(key, value, expiry),
            Call::Swap => cache.swap(key, value, expiry).map(drop),
            Call::Append => cache.append(key, value, expiry).map(drop),
            Call::Touch => cache.touch(key, expiry).map(drop),
            Call::Update => cache.update(key, |entry| self.apply(entry, write)),
            Call::GetOrLoad => {
                let Ok(_) = cache.get_or_load(key, expiry, || Ok::<_, Infallible>(value));
                Ok(())
            }
            Call::SetMany => {
                let pair = |&write: &Write| (self.model.key(write.id), self.value(write));
                cache.set_many(&writes.iter().map(pair).collect::<Vec<_>>())
            }
            Call::LoadSnapshot => {
                cache.load(&self.snapshot(writes)[..]).unwrap();
                Ok(())
            }
            Call::Transaction | Call::TransactionAll => unreachable!(),
        }
    }

    /// Returns how many of the writes were stored before the transaction grew too large.
    fn transact(&self, call: Call, writes: &[Write]) -> Result<usize, Error> {
        let keys: Vec<_> = writes.iter().map(|write| self.model.key(write.id)).collect();
        let largest = self.stats.max_memory.unwrap_or(usize::MAX) / 3;
        let change = |locked: &mut Transaction<'_>| {
            let mut size = 0;
            for (at, (&write, key)) in writes.iter().zip(&keys).enumerate() {
                size += self.model.cost_of(write.id, self.outcome(write));
                match self.apply(&mut locked.entry(key), write) {
                    Err(Error::OutOfMemory { .. }) if size > largest => return Ok(at),
                    result => result?,
                }
            }
            Ok(writes.len())
        };
        match call {
            Call::TransactionAll => self.cache.transaction_all(change),
            _ => self.cache.transaction(&keys, change),
        }
    }

    fn apply(&self, entry: &mut larder::Entry<'_>, write: Write) -> Result<(), Error> {
        match write.change {
            Change::Set(_) => entry.set(self.value(write), self.expiry(write)),
            Change::Append(_) => entry.append(self.value(write), self.expiry(write)).map(drop),
            Change::Touch => entry.touch(self.expiry(write)).map(drop),
        }
    }

    fn snapshot(&self, writes: &[Write]) -> Vec<u8> {
        let source = seeded().shards(1).clock(self.clock.clone()).build().unwrap();
        for &write in writes {
            let key = self.model.key(write.id);
            source.set_with_expiry(&key, self.value(write), self.expiry(write)).unwrap();
            // Only an entry that was in use may displace others as it is loaded.
            if write.id % 2 == 0 {
                source.view(&key, |_| ());
            }
        }
        let mut snapshot = Vec::new();
        source.save(&mut snapshot).unwrap();
        snapshot
    }

    fn value(&self, write: Write) -> &'static [u8] {
        let end = self.outcome(write).map_or(0, |entry| entry.value_len);
        match write.change {
            Change::Set(len) | Change::Append(len) => self.bytes(write.id, end - len, end),
            Change::Touch => &[],
        }
    }

    fn expiry(&self, write: Write) -> Expiry {
        match write.deadline {
            Deadline::Never => Expiry::Never,
            Deadline::Distant => Expiry::After(CENTURY),
            // Between two ticks, so that rounding cannot matter.
            Deadline::Tick(tick) => Expiry::After(SECOND * (tick - self.now) as u32 - SECOND / 2),
        }
    }

    pub fn read(&mut self, id: Id) {
        let expected = self.entry(id).map(|entry| self.bytes(id, 0, entry.value_len));
        let is_right = self.cache.view(self.model.key(id), |value| Some(value) == expected);
        if !is_right.unwrap_or(expected.is_none()) {
            self.fail("view", &format!("key {id} is lost, wrong or expired"));
        }
        self.check("view", &Demand::default());
    }

    pub fn remove(&mut self, id: Id) {
        self.cache.remove(self.model.key(id));
        let relief = self.model.cost_of(id, self.model.get(id));
        self.model.put(id, None);
        self.check("remove", &Demand { relief, ..Demand::default() });
    }

    pub fn tick(&mut self) {
        self.now += 1;
        self.clock.advance(SECOND);
        self.model.expire(self.now);
        self.live = self.live.min(self.model.live());
    }

    pub fn sweep(&mut self) {
        self.cache.sweep();
        self.check("sweep", &Demand { may_recode: self.compression, ..Demand::default() });
    }

    pub fn resize(&mut self, limit: Option<usize>) {
        if limit == self.stats.max_memory {
            return;
        }
        // Dead space that was fair under the old limit need not go when the limit is lifted.
        self.peak_live = self.stats.used_bytes;
        self.cache.set_max_memory(limit).unwrap();
        self.check("set_max_memory", &Demand { may_recode: self.compression, ..Demand::default() });
    }

    /// Checks that no entry has left unnoticed, which would have made the model overestimate.
    pub fn finish(mut self) {
        self.catch_up();
        self.sweep();
        assert_eq!(self.cache.len(), self.model.len(), "the cache and the model differ");
        assert_accounted_for(&self.cache);
    }

    fn check(&mut self, call: impl std::fmt::Debug, demand: &Demand) {
        let before = std::mem::replace(&mut self.stats, self.cache.stats());
        let evictions = self.stats.evictions - before.evictions;
        let largest = self.learn_of_evictions(evictions > 0).max(demand.largest_skipped);
        let mut wanted = self.live + demand.growth;
        let held = self.stats.live_bytes + INDEX_BYTES * self.stats.entries;
        self.live = self.model.live().min(held);
        wanted = wanted.max(if demand.may_recode { held } else { 0 });
        self.peak_live = self.peak_live.max(wanted);

        let (used, peak) = (self.stats.used_bytes, self.peak_live);
        let has_lost = evictions > 0 || demand.largest_skipped > 0;
        let limit = self.stats.max_memory.unwrap_or(usize::MAX);
        let percent = |bytes: usize| format!("{:.1}%", bytes as f64 * 100.0 / limit as f64);
        let allowed = 2 * peak + ALLOWANCE + ALLOWANCE_PER_SHARD * self.shards();
        let fault = if used > limit {
            format!("{} of the limit is used", percent(used))
        } else if self.stats.max_memory.is_none() && used > allowed {
            format!("{used} bytes are used, though at most {peak} were ever live")
        } else if has_lost && wanted < promised(limit) {
            let what = if evictions > 0 { "evicted" } else { "found no room" };
            format!("{what} at {} live", percent(wanted))
        } else if has_lost
            && !demand.may_recode
            && self.live + demand.relief + largest < promised(limit)
        {
            let (from, to, largest) = (percent(wanted), percent(self.live), percent(largest));
            format!("gave up too much: from {from} live to {to}, and the largest took {largest}")
        } else {
            return;
        };
        self.fail(call, &fault);
    }

    /// Returns the cost of the largest entry that the last call evicted, or more.
    fn learn_of_evictions(&mut self, has_evicted: bool) -> usize {
        if let Some(evicted) = &self.evicted {
            let mut largest = 0;
            for (id, value_len) in evicted.try_iter().collect::<Vec<_>>() {
                largest = largest.max(self.model.cost(id, value_len, true));
                // A batch may have written the key again since.
                self.forget_if_absent(id);
            }
            return largest;
        }
        let calls = self.calls_while_stale.map(|calls| calls + 1).or(has_evicted.then_some(0));
        self.calls_while_stale = calls;
        match calls {
            Some(calls) if calls >= self.model.len() / 2 => self.catch_up(),
            _ => self.model.largest().map_or(0, |(cost, _)| cost),
        }
    }

    /// Forgets all that was evicted, and returns the cost of the largest.
    pub fn catch_up(&mut self) -> usize {
        let ids = self.calls_while_stale.take().map_or(Vec::new(), |_| self.model.ids());
        ids.into_iter().map(|id| self.forget_if_absent(id)).max().unwrap_or(0)
    }

    /// Returns the cost of what was forgotten.
    fn forget_if_absent(&mut self, id: Id) -> usize {
        let entry = self.model.get(id);
        if entry.is_none() || self.cache.contains(self.model.key(id)) {
            return 0;
        }
        self.model.put(id, None);
        self.model.cost_of(id, entry)
    }

    fn fail(&self, call: impl std::fmt::Debug, fault: &str) -> ! {
        println!("{:?}", self.cache.stats());
        let (phase, shards, limit) = (self.phase, self.shards(), self.stats.max_memory);
        panic!("{call:?}: {fault} (phase {phase}, {shards} shards, limit {limit:?})");
    }
}

/// The live bytes below which nothing may be evicted.
pub fn promised(limit: usize) -> usize {
    limit / 5 * 4
}
