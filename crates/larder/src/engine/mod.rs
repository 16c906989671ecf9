//! The shards, and how threads share them.
//!
//! Locks nest in one order: shards by number, the turn to evict a large entry, and then the due
//! tree or the pool. A thread that holds a shard only ever tries for one out of order.

mod compress;
mod guard;
mod read;
mod read_counts;
pub(crate) mod reentry;
mod resize;
mod room;
mod sweep;
pub(crate) mod sweeper;

use std::time::Duration;

pub(crate) use guard::{Few, Guard, Held};
pub(crate) use read::{Access, Located, Started};
pub(crate) use read_counts::Outcome;
use read_counts::ReadCounts;
pub(crate) use resize::MIN_MEMORY;
pub(crate) use room::{Evictable, Search};
use room::{Ledger, Precision};

use crate::compression::Compressor;
use crate::error::Error;
use crate::hash::{Hash, Key, Name};
use crate::memory::{Charge, Claim, Demand, Exemption, Refusal};
use crate::miss_curve::{Estimator, Event};
use crate::removal;
use crate::shard::{
    Env, INDEX_BYTES, IndexView, MAX_KEY_LEN, MAX_VALUE_LEN, PolicyView, Rank, Record, Scope,
    Shard, SlabView, Slot, Stored, Urgency,
};
use crate::stats::Stats;
use crate::sync::{Mutex, Padded, SeqLock, store_if_changed};
use crate::time::Moment;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// What a reader needs of a shard. It is apart from the shard, because it changes rarely and so can
/// stay in every core's cache.
#[derive(Default)]
#[repr(align(64))]
struct View {
    index: IndexView,
    policy: PolicyView,
    /// If not, readers need not ask the time.
    has_deadlines: AtomicBool,
}

const _: () = assert!(size_of::<View>() == 64);

pub(crate) struct Engine {
    shards: Box<[Padded<SeqLock<Shard>>]>,
    views: Box<[View]>,
    slabs: Box<[SlabView]>,
    pub env: Env,
    pub default_ttl: Option<Duration>,
    pub reads: ReadCounts,
    /// A key whose hash is lower is in the miss curve's sample.
    pub sample_below: AtomicU64,
    pub estimator: Option<Box<Estimator>>,
    ledger: Ledger,
    room: Padded<room::Shared>,
    pass: Mutex<compress::Pass>,
    _charge: Charge,
}

/// What a write of `size` bytes demands, once it has been refused `bytes` of room.
pub(crate) fn demand(bytes: usize, size: usize) -> Demand {
    Demand { bytes, growth: bytes.min(size + INDEX_BYTES) }
}

impl Engine {
    pub(crate) fn new(env: Env, default_ttl: Option<Duration>, has_miss_curve: bool) -> Self {
        let numbers = || 0..env.shards;
        let shards: Box<[_]> =
            numbers().map(|at| Padded(SeqLock::new(Shard::new(&env, at)))).collect();
        let views: Box<[_]> = numbers().map(|_| View::default()).collect();
        let slabs: Box<[_]> = numbers().map(|_| SlabView::default()).collect();
        let (ledger, reads) = (Ledger::new(env.shards), ReadCounts::new(&env.pool));
        let mut charge = Charge::new(&env.pool);
        charge.set(
            size_of::<Self>()
                + size_of_val(&*shards)
                + size_of_val(&*views)
                + size_of_val(&*slabs)
                + ledger.bytes(),
        );
        let (room, pass, sample_below) = Default::default();
        let estimator = has_miss_curve.then(|| Estimator::new(&env.pool));
        Self {
            shards,
            views,
            slabs,
            env,
            default_ttl,
            reads,
            sample_below,
            estimator,
            ledger,
            room,
            pass,
            _charge: charge,
        }
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, name: Name<'a>) -> Key<'a> {
        self.env.hasher.key(name)
    }

    #[inline(always)]
    pub(crate) fn shard_of(&self, hash: Hash) -> usize {
        hash.shard(self.shards.len())
    }

    /// Locks the key's shard, having started to fetch what a write will need.
    #[inline(always)]
    pub(crate) fn lock_for_write(&self, hash: Hash) -> Guard<'_> {
        let number = self.shard_of(hash);
        let probe = self.views[number].index.probe(self.env.pool.regions(), hash);
        probe.inspect(|probe| probe.prefetch());
        if read::FILLS_MISSES.replace(true) {
            self.prefetch_for_insert(hash);
        }
        self.lock(number)
    }

    /// Starts to fetch what an insert needs besides the index lines.
    #[inline(always)]
    fn prefetch_for_insert(&self, hash: Hash) {
        let number = self.shard_of(hash);
        self.shards[number].prefetch(Shard::HOT);
        self.views[number].policy.prefetch(self.env.pool.regions(), hash);
    }

    /// Whether this thread has written since it last asked, or missed.
    #[inline(always)]
    pub(crate) fn has_written_lately(&self) -> bool {
        read::FILLS_MISSES.take()
    }

    /// Starts fetching what a write needs beyond a read. `slot` is the key's, if it seems to have one.
    #[inline(always)]
    pub(crate) fn prefetch_for_write(&self, hash: Hash, slot: Option<Slot>) {
        let (number, regions) = (self.shard_of(hash), self.env.pool.regions());
        match slot {
            Some(slot) => self.slabs[number].prefetch(regions, slot.address()),
            None => self.views[number].policy.prefetch(regions, hash),
        }
    }

    /// Tells the rest of the cache what the caller has changed so far.
    pub(crate) fn publish_held(&self, held: &mut dyn Held) {
        held.for_each(&mut |number, shard| self.publish_news(number, shard));
    }

    /// The shard must be locked, with readers kept out.
    #[inline(always)]
    fn publish_news(&self, number: usize, shard: &mut Shard) {
        if shard.has_news() {
            self.publish(number, shard, Precision::Usual);
        }
    }

    #[cold]
    fn publish(&self, number: usize, shard: &mut Shard, precision: Precision) {
        self.ledger.post(&self.env, number, shard, precision);
        let view = &self.views[number];
        shard.publish(&view.index, &view.policy, &self.slabs[number]);
        store_if_changed!(view.has_deadlines, shard.next_expiry(Urgency::Sweep) != Moment::NEVER);
    }

    pub(crate) fn presize(&self, entries: usize) -> Result<(), Error> {
        let each = entries / self.shards.len();
        Ok((0..self.shards.len()).try_for_each(|number| self.lock(number).presize(each))?)
    }

    #[inline]
    pub(crate) fn max_value_len(&self) -> usize {
        (self.env.pool.limit() / 4).min(MAX_VALUE_LEN)
    }

    #[inline(always)]
    pub(crate) fn check_lengths(&self, key: usize, value: usize) -> Result<(), Error> {
        if key > MAX_KEY_LEN {
            return Err(Error::KeyTooLong { len: key, max: MAX_KEY_LEN });
        }
        let max = self.max_value_len();
        if value > max { Err(Error::ValueTooLarge { len: value, max }) } else { Ok(()) }
    }

    #[inline(always)]
    pub(crate) fn set(
        &self,
        key: Key<'_>,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.check_lengths(key.bytes.len(), value.len())?;
        match self.env.compressor().filter(|compressor| compressor.wants(value.len())) {
            Some(compressor) => self.compress_and_store(compressor, key, value, ttl),
            None => self.store(key, Stored::new(value, None), ttl),
        }
    }

    #[inline(never)]
    fn compress_and_store(
        &self,
        compressor: &Compressor,
        key: Key<'_>,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        // The index lines arrive while the value is compressed.
        _ = self.start(key).inspect(|started| started.probe.prefetch());
        self.store(key, Stored::new(value, compressor.offer(value).as_ref()), ttl)
    }

    #[inline(always)]
    fn store(&self, key: Key<'_>, value: Stored<'_>, ttl: Option<Duration>) -> Result<(), Error> {
        let (mut shard, size) =
            (self.lock_for_write(key.hash), key.bytes.len() + value.bytes.len());
        shard.prefetch_tail();
        let now = if ttl.is_some() { self.env.time.now() } else { shard.now(&self.env) };
        let record = Record {
            key,
            value,
            kind: 0,
            deadline: ttl.map_or(Moment::NEVER, |ttl| now.after(ttl)),
            timers: None,
        };
        self.sample(key, || Event::Write(shard.header_of(&record)));
        match shard.set(&self.env, &record, now) {
            Ok(()) if !shard.needs_upkeep() => Ok(()),
            result => self.finish_set(shard, &record, size, result),
        }
    }

    #[cold]
    fn finish_set(
        &self,
        shard: Guard<'_>,
        record: &Record<'_>,
        size: usize,
        result: Result<(), Refusal>,
    ) -> Result<(), Error> {
        let (env, number) = (&self.env, shard.number());
        let Err(refusal) = result else {
            self.finish_write(shard, size, record.key);
            return Ok(());
        };
        self.write_again(shard, record.key, size, refusal, &mut |held, claim| {
            let shard = held.shard(number).expect("it is held");
            shard.set_any(env, record, shard.now(env), claim)
        })
    }

    /// Runs a step that stores about `size` bytes in the key's shard, again if it was refused for
    /// lack of room.
    pub(crate) fn write<R>(
        &self,
        key: Key<'_>,
        size: usize,
        attempt: room::Attempt<'_, R>,
    ) -> Result<R, Error> {
        let mut shard = self.lock_for_write(key.hash);
        match attempt(&mut shard, Claim::Ordinary) {
            Ok(result) => {
                self.finish_write(shard, size, key);
                Ok(result)
            }
            Err(refusal) => self.write_again(shard, key, size, refusal, attempt),
        }
    }

    #[cold]
    fn write_again<R>(
        &self,
        shard: Guard<'_>,
        key: Key<'_>,
        size: usize,
        refusal: Refusal,
        attempt: room::Attempt<'_, R>,
    ) -> Result<R, Error> {
        let Refusal::Full(bytes) = refusal else { return Err(refusal.into()) };
        let pinned = [self.env.hasher.fingerprint(key)];
        let mut search = Search::new(demand(bytes, size), &pinned);
        let (shard, result) = self.write_unlocking(shard, &mut search, attempt);
        self.finish_write(shard, size, key);
        Ok(result?)
    }

    /// The share of the limit that entries take, if the cache is full.
    pub(crate) fn fill(&self) -> Option<f64> {
        let pool = &self.env.pool;
        // The ledger's figure is about a sixty-fourth too low.
        let fill = || self.ledger.live() as f64 / pool.limit() as f64 + 1.0 / 64.0;
        (pool.room() < (pool.limit() / 16) as isize).then(fill)
    }

    pub(crate) fn len(&self, namespace: u8) -> usize {
        (0..self.shards.len()).map(|number| self.lock(number).count(namespace).entries).sum()
    }

    /// A shard that holds nothing else is emptied at once, and any other in steps.
    pub(crate) fn clear(&self, scope: Scope) {
        reentry::check(self);
        let has_no_others = |number| {
            let shard = self.lock(number);
            shard.len_of(scope) == shard.len()
        };
        self.clear_sample(scope);
        let _forgetting = self.forget(|| (0..self.shards.len()).all(has_no_others));
        for number in 0..self.shards.len() {
            let mut from = Rank(0);
            while from < Rank::END {
                let mut shard = self.lock(number);
                let Some(namespace) = scope.filter(|_| shard.len_of(scope) < shard.len()) else {
                    let contents = self.take_all(number, &mut shard, scope);
                    drop(shard);
                    drop(contents);
                    break;
                };
                shard.cancel_loads(scope);
                from = shard.clear_some(&self.env, namespace, from);
                if shard.needs_upkeep() {
                    self.tidy(&mut shard);
                    drop(shard);
                    self.repay(&[]);
                }
            }
        }
        self.env.pool.shed(0);
        log::debug!("cleared the cache");
    }

    /// Empties a locked shard. Its memory stops counting at once. It goes back to the pool when the
    /// result is dropped, or if the listener is to hear of the entries, once it has.
    pub(crate) fn take_all(
        &self,
        number: usize,
        shard: &mut Shard,
        scope: Scope,
    ) -> Option<(Shard, Exemption)> {
        let env = &self.env;
        let listener = env.listener.clone().filter(|_| shard.has_clear_to_tell());
        let told = listener.map(|listener| (listener, env.time.now(), env.calendar_for_usage()));
        let contents = shard.take_all(env, number, scope);
        let (exemption, pool) = (env.pool.exempt(contents.footprint()), env.pool.clone());
        self.room.end_waiver();
        let Some((listener, now, calendar)) = told else { return Some((contents, exemption)) };
        removal::defer(move || {
            contents.tell_cleared(&listener, now, calendar);
            drop((contents, exemption));
            pool.shed(0);
        });
        None
    }

    /// Runs `step` on each shard until it returns false there. The shards take turns, so that none
    /// is held for long.
    fn in_turns(&self, go_on: impl Fn() -> bool, mut step: impl FnMut(&mut Guard<'_>) -> bool) {
        let mut unfinished: Vec<_> = (0..self.shards.len()).collect();
        while !unfinished.is_empty() {
            unfinished.retain(|&number| go_on() && step(&mut self.lock(number)));
            self.repay(&[]);
        }
    }

    /// The counts that are in no shard. With `reset`, each read is in this result or the next.
    pub(crate) fn blank_stats(&self, reset: bool) -> Stats {
        let mut stats = Stats::new(self.env.pool.used(), self.max_memory());
        stats.compression = self.env.compressor().map(Compressor::stats).unwrap_or_default();
        [stats.hits, stats.misses] = self.reads.totals(reset);
        stats
    }

    /// With `reset`, each event is counted in this result or the next, and never in both.
    pub(crate) fn stats(&self, reset: bool) -> Stats {
        reentry::check(self);
        let mut stats = self.blank_stats(reset);
        for number in 0..self.shards.len() {
            let mut shard = self.lock(number);
            shard.add_to(&mut stats);
            if reset {
                shard.reset_counts();
            }
        }
        stats
    }

    #[cfg(test)]
    pub(crate) fn validate(&self) {
        (0..self.shards.len()).for_each(|number| self.lock(number).validate(&self.env));
        assert!(self.env.pool.used() <= self.env.pool.limit());
    }
}
