//! The shards behind their locks.
//!
//! Locks nest in one order: the turn to wait for room, shards by number, the pool.

mod board;
mod locks;
mod reclaim;
pub(crate) mod reentry;
mod resize;
pub(crate) mod sweeper;

use std::time::Duration;

use board::Board;
pub(crate) use locks::{Few, Locks};
pub(crate) use resize::MIN_MEMORY;

use crate::error::Error;
use crate::hash::{Hash, Key};
use crate::memory::{Charge, Claim, Refusal};
use crate::removal;
use crate::shard::log::header::{MAX_KEY_LEN, MAX_VALUE_LEN};
use crate::shard::{Env, Shard};
use crate::stats::{Counters, Stats};
use crate::sync::{Mutex, MutexGuard, Padded, lock};

pub(crate) struct Engine {
    shards: Box<[Padded<Mutex<Shard>>]>,
    pub env: Env,
    pub default_ttl: Option<Duration>,
    board: Board,
    /// Held by the one writer for whom room is being cleared.
    turn: Padded<Mutex<()>>,
    _charge: Charge,
}

impl Engine {
    pub(crate) fn new(env: Env, default_ttl: Option<Duration>) -> Self {
        let shards: Box<[_]> =
            (0..env.shards).map(|_| Padded(Mutex::new(Shard::new(&env)))).collect();
        let board = Board::new(env.shards);
        let mut charge = Charge::new(&env.pool);
        charge.set(size_of::<Self>() + size_of_val(&*shards) + board.bytes());
        Self { shards, env, default_ttl, board, turn: Padded::default(), _charge: charge }
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.env.hasher.key(bytes)
    }

    #[inline(always)]
    pub(crate) fn shard_of(&self, hash: Hash) -> usize {
        hash.shard(self.shards.len())
    }

    /// Runs `step` under a shard's lock.
    #[inline(always)]
    pub(crate) fn with<R>(&self, at: usize, step: impl FnOnce(&mut Shard) -> R) -> R {
        reentry::check(self);
        let mut shard = lock(&self.shards[at]);
        let result = step(&mut shard);
        self.unlock(at, shard);
        result
    }

    /// As [`Self::with`], but any news is left to whoever unlocks the shard next.
    #[inline(always)]
    pub(crate) fn glance<R>(&self, at: usize, step: impl FnOnce(&mut Shard) -> R) -> R {
        reentry::check(self);
        step(&mut lock(&self.shards[at]))
    }

    #[inline(always)]
    fn unlock(&self, at: usize, shard: MutexGuard<'_, Shard>) {
        if shard.has_news() {
            self.unlock_with_news(at, shard);
        }
    }

    #[cold]
    fn unlock_with_news(&self, at: usize, mut shard: MutexGuard<'_, Shard>) {
        shard.tidy(&self.env);
        self.board.post(at, &mut shard, self.env.pool.limit());
        let departed = shard.take_departed();
        drop(shard);
        if let Some((listener, mut departed)) = self.env.listener.as_ref().zip(departed) {
            departed.calendar = self.env.calendar_for_usage();
            removal::announce(listener, departed);
        }
    }

    pub(crate) fn presize(&self, entries: usize) -> Result<(), Error> {
        let each = entries / self.shards.len();
        let presize = |at| self.with(at, |shard| shard.presize(each));
        Ok((0..self.shards.len()).try_for_each(presize)?)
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
        self.write(
            key,
            key.bytes.len() + value.len(),
            #[inline(always)]
            |shard, claim| shard.set(&self.env, key, value, ttl, claim),
        )
    }

    /// Runs a step that stores about `size` bytes, again if it was refused for lack of room.
    #[inline(always)]
    pub(crate) fn write<R>(
        &self,
        key: Key<'_>,
        size: usize,
        mut step: impl FnMut(&mut Shard, Claim) -> Result<R, Refusal>,
    ) -> Result<R, Error> {
        let first = self.with(
            self.shard_of(key.hash),
            #[inline(always)]
            |shard| step(shard, Claim::Ordinary),
        );
        let result = match first {
            Ok(result) => result,
            Err(refusal) => self.write_with_room(key, refusal, &mut step)?,
        };
        self.relieve_if_pressed(size, key);
        Ok(result)
    }

    #[inline(always)]
    pub(crate) fn relieve_if_pressed(&self, written: usize, key: Key<'_>) {
        if self.env.pool.is_pressed() {
            self.relieve_for(written, key);
        }
    }

    pub(crate) fn len(&self) -> usize {
        (0..self.shards.len()).map(|at| self.glance(at, |shard| shard.len())).sum()
    }

    pub(crate) fn clear(&self) {
        for at in 0..self.shards.len() {
            let (now, cleared) =
                self.with(at, |shard| (self.env.time.now(), shard.take_all(&self.env)));
            cleared.tell_cleared(&self.env, now);
        }
        self.env.pool.shed(0);
        log::debug!("cleared the cache");
    }

    /// Removes what has expired, a step at a time, for as long as `go_on` says.
    pub(crate) fn sweep(&self, go_on: impl Fn() -> bool) -> usize {
        let (now, mut removed) = (self.env.time.now(), 0);
        let mut cursors = vec![0; self.shards.len()];
        self.in_turns(&go_on, |at, shard| {
            let before = shard.len();
            let next = shard.sweep(&self.env, now, cursors[at]);
            removed += before - shard.len();
            next.map(|next| cursors[at] = next).is_some()
        });
        self.compact_idle(&go_on);
        self.shrink_records(go_on);
        // Enough stays to absorb the usual ebb and flow without a call to the system.
        self.env.pool.shed(self.env.pool.used() / 8 + (2 << 20));
        if removed > 0 {
            log::debug!("swept {removed} expired entries");
        }
        removed
    }

    /// Runs `step` on each shard until it returns false there. The shards take turns, because a
    /// thread that locks one again at once keeps out those that wait for it.
    fn in_turns(&self, go_on: impl Fn() -> bool, mut step: impl FnMut(usize, &mut Shard) -> bool) {
        let mut unfinished: Vec<_> = (0..self.shards.len()).collect();
        while !unfinished.is_empty() {
            unfinished.retain(|&at| go_on() && self.with(at, |shard| step(at, shard)));
        }
    }

    /// To which each shard is yet to be added.
    pub(crate) fn blank_stats(&self) -> Stats {
        Stats::new(self.env.pool.used(), self.max_memory())
    }

    /// With `reset`, each event is counted in this result or the next, and never in both.
    pub(crate) fn stats(&self, reset: bool) -> Stats {
        let mut stats = self.blank_stats();
        for at in 0..self.shards.len() {
            self.glance(at, |shard| {
                shard.add_to(&mut stats);
                if reset {
                    shard.counters = Counters::default();
                }
            });
        }
        stats
    }

    #[cfg(test)]
    pub(crate) fn validate(&self) {
        for at in 0..self.shards.len() {
            self.glance(at, |shard| shard.validate(&self.env));
        }
        assert!(self.env.pool.used() <= self.env.pool.limit());
    }
}
