//! The shards behind their locks.
//!
//! Locks nest in one order: the turn to wait for room, a shard, the pool.

mod board;
mod reclaim;
pub(crate) mod reentry;

use std::time::Duration;

use board::Board;

use crate::error::Error;
use crate::hash::{Hash, Key};
use crate::memory::{Charge, Claim, Refusal};
use crate::shard::entry::{MAX_KEY_LEN, MAX_VALUE_LEN};
use crate::shard::{Env, Shard};
use crate::stats::Stats;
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

    /// For steps that change nothing.
    #[inline(always)]
    pub(crate) fn glance<R>(&self, at: usize, step: impl FnOnce(&mut Shard) -> R) -> R {
        reentry::check(self);
        step(&mut lock(&self.shards[at]))
    }

    #[inline(always)]
    fn unlock(&self, at: usize, mut shard: MutexGuard<'_, Shard>) {
        if shard.has_news() {
            self.board.post(at, &mut shard, self.env.pool.limit());
        }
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
            key.hash,
            key.bytes.len() + value.len(),
            #[inline(always)]
            |shard, claim| shard.set(&self.env, key, value, ttl, claim),
        )
    }

    /// Runs a step that stores about `size` bytes, again if it was refused for lack of room.
    #[inline(always)]
    pub(crate) fn write<R>(
        &self,
        hash: Hash,
        size: usize,
        mut step: impl FnMut(&mut Shard, Claim) -> Result<R, Refusal>,
    ) -> Result<R, Error> {
        let at = self.shard_of(hash);
        let first = self.with(
            at,
            #[inline(always)]
            |shard| step(shard, Claim::Ordinary),
        );
        let result = match first {
            Ok(result) => result,
            Err(refusal) => self.write_with_room(at, refusal, &mut step)?,
        };
        if self.env.pool.is_pressed() {
            self.relieve(size);
        }
        Ok(result)
    }

    pub(crate) fn len(&self) -> usize {
        (0..self.shards.len()).map(|at| self.glance(at, |shard| shard.len())).sum()
    }

    pub(crate) fn clear(&self) {
        for at in 0..self.shards.len() {
            drop(self.with(at, |shard| shard.take_all(&self.env)));
        }
        self.env.pool.shed(0);
    }

    /// Removes what has expired, a segment at a time, for as long as `go_on` says.
    pub(crate) fn sweep(&self, go_on: impl Fn() -> bool) -> usize {
        let (now, mut removed) = (self.env.time.now(), 0);
        for at in 0..self.shards.len() {
            let mut next = Some(0);
            while let Some(from) = next.filter(|_| go_on()) {
                next = self.with(at, |shard| {
                    let before = shard.len();
                    let next = shard.sweep(&self.env, now, from);
                    removed += before - shard.len();
                    next
                });
            }
        }
        self.compact_idle(go_on);
        // Enough stays to absorb the usual ebb and flow without a call to the system.
        self.env.pool.shed(self.env.pool.used() / 8 + (2 << 20));
        removed
    }

    pub(crate) fn stats(&self) -> Stats {
        let limit = Some(self.env.pool.limit()).filter(|&limit| limit != usize::MAX);
        let mut stats = Stats::new(self.env.pool.used(), limit);
        for at in 0..self.shards.len() {
            self.glance(at, |shard| stats.add(&shard.counters, shard.len(), shard.live_bytes()));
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
