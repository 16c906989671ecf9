//! Making room in a full cache.
//!
//! There are three ways, from the cheapest up:
//!
//! 1. **Upkeep.** When a shard's open segment is nearly full, each write to the shard takes a step
//!    of emptying its oldest one, which then becomes the next. The pool is not involved.
//! 2. **Recycling.** A write that finds no room, and needs little, takes such steps until it has.
//! 3. **Waiting.** Any other write joins the pool's queue, and reclaims all over the cache. Others
//!    leave the first in the queue the room that it demands, so a large write cannot be starved.
//!
//! A thread that holds a shard never blocks on another, so none of this can deadlock. Those who wait
//! reclaim in the shards that they hold, for whoever is first.

mod due_tree;
mod ledger;
mod search;
mod tightening;
mod victim;

pub(super) use ledger::{Ledger, Precision};
use search::Progress;
pub(super) use search::Shared;
pub(crate) use search::{Evictable, Search};

use super::{Engine, Guard, Held};
use crate::hash::{Fingerprint, Key};
use crate::memory::{Claim, Demand, Refusal};
use crate::removal::{self, Deferral};
use crate::shard::{Cutoff, Shard, Thoroughness, Urgency};
use crate::sync::Backoff;
use std::panic::catch_unwind;

/// The effort that a write spends on recycling before it joins the queue: a few segments' worth.
const RECYCLING_EFFORT: usize = 2048;
/// A write takes one step of upkeep, and one more for each time that it has this many bytes.
const BYTES_FOR_STEP: usize = 128;

/// A write that may be refused for lack of room, and then has changed nothing.
pub(crate) type Attempt<'a, R> = &'a mut dyn FnMut(&mut dyn Held, Claim) -> Result<R, Refusal>;

impl Engine {
    /// Does the upkeep that a write of `size` bytes owes, unlocks, and repays any overdraft.
    #[inline(always)]
    pub(crate) fn finish_write(&self, shard: Guard<'_>, size: usize, key: Key<'_>) {
        if shard.needs_upkeep() {
            self.finish_with_upkeep(shard, size, key);
        }
    }

    #[cold]
    fn finish_with_upkeep(&self, mut shard: Guard<'_>, size: usize, key: Key<'_>) {
        let pinned = [self.env.hasher.fingerprint(key)];
        self.upkeep(shard.number(), &mut shard, size, &pinned);
        drop(shard);
        self.repay(&pinned);
    }

    /// Takes the steps of upkeep that writing `size` bytes pays for, in one of the `held` shards.
    pub(crate) fn upkeep(
        &self,
        home: usize,
        held: &mut dyn Held,
        size: usize,
        pinned: &[Fingerprint],
    ) {
        let env = &self.env;
        let mut search = Search::new(Demand::default(), pinned);
        search.home = Some(home);
        let shard = held.shard(home).expect("it is held");
        if size == 0 {
            return self.tidy(shard);
        }
        shard.fit_ghosts(env);
        let (is_fitting, before) = (shard.fit(env), shard.footprint());
        let mut has_more = false;
        let steps = 1 + size / BYTES_FOR_STEP;
        for step in 0..4 * steps {
            let shard = held.shard(home).expect("it is held");
            // It works harder while all that it meets must be kept.
            if step >= steps && (search.work.evicted > 0 || search.work.effort == 0) {
                break;
            }
            has_more = self.free_dead_space(shard)
                || self.is_short(shard) && {
                    self.publish_news(home, shard);
                    self.may_evict(&search) && self.reclaim(held, &mut search) == Progress::Made
                };
            let shard = held.shard(home).expect("it is held");
            if !has_more || shard.footprint() + 2 * size < before {
                break;
            }
        }
        held.shard(home).expect("it is held").set_needs_upkeep(has_more || is_fitting);
    }

    /// As [`Self::upkeep`], but it evicts nothing.
    pub(crate) fn tidy(&self, shard: &mut Shard) {
        let has_more = shard.fit(&self.env) | self.free_dead_space(shard);
        shard.set_needs_upkeep(has_more || shard.wanted_len().is_some() && self.is_short(shard));
    }

    /// Whether the shard should evict ahead of need: for its next segment, or to refill the reserve.
    ///
    /// The reserve is room that upkeep leaves in the pool. Writes draw on it while upkeep passes a
    /// long run of used entries, or when they are too large for a spare. A small cache has none,
    /// since it cannot have such a long run.
    fn is_short(&self, shard: &Shard) -> bool {
        let pool = &self.env.pool;
        let capacity = pool.capacity();
        let reserve = (capacity.saturating_sub(2 << 20) / 128).min(capacity / 256 + (128 << 10));
        let wanted = shard.wanted_len().map_or(reserve / 2, |len| len + reserve);
        pool.room() < wanted as isize
    }

    /// Takes a step that is worth taking however much room there is. False if there is none.
    fn free_dead_space(&self, shard: &mut Shard) -> bool {
        let env = &self.env;
        if shard.is_compacting() || shard.is_wasteful() {
            let work = shard.compact(env, Cutoff::at(shard.now(env)), Thoroughness::Usual);
            if work.is_some() {
                return true;
            }
        }
        env.time.has_reached(shard.next_expiry(Urgency::Room))
            && shard.expire(env, Cutoff::at(env.time.now()), Urgency::Room).is_some()
    }

    /// Makes room for a write to `shard` that was refused, and runs it again. If that takes long,
    /// the lock is released meanwhile.
    #[cold]
    pub(crate) fn write_unlocking<'a, R>(
        &'a self,
        mut shard: Guard<'a>,
        search: &mut Search<'a>,
        attempt: Attempt<'_, R>,
    ) -> (Guard<'a>, Result<R, Refusal>) {
        let number = shard.number();
        if let Some(result) = self.recycle(number, &mut shard, search, attempt) {
            return (shard, result);
        }
        // A listener that wrote to the cache would queue behind its own thread.
        let _deferral = Deferral::start();
        drop(shard);
        let is_ready = self.wait_for_room(&mut (), search).is_some();
        // Whoever holds the shard may be waiting in the queue behind this ticket.
        let mut shard = self.lock_briefly(number).unwrap_or_else(|| {
            search.ticket = None;
            self.lock(number)
        });
        let result = match is_ready || search.evictable == Evictable::Any {
            true => self.write_waiting(&mut shard, search, attempt),
            false => Err(Refusal::Full(search.demand.bytes)),
        };
        (shard, result)
    }

    /// Makes room for a write that was refused, and runs it again, with the `held` shards locked.
    #[cold]
    pub(crate) fn write_locked<'a, R>(
        &'a self,
        home: usize,
        held: &mut dyn Held,
        search: &mut Search<'a>,
        attempt: Attempt<'_, R>,
    ) -> Result<R, Refusal> {
        self.publish_held(held);
        let result = self.recycle(home, held, search, attempt);
        result.unwrap_or_else(|| self.write_waiting(held, search, attempt))
    }

    /// `None` if the write needs more than a little room, or a few steps did not give it.
    fn recycle<R>(
        &self,
        home: usize,
        held: &mut dyn Held,
        search: &mut Search<'_>,
        attempt: Attempt<'_, R>,
    ) -> Option<Result<R, Refusal>> {
        search.home = (search.demand.bytes <= self.env.share() / 16).then_some(home);
        self.publish_news(home, held.shard(home)?);
        while search.home.is_some()
            && search.work.effort < RECYCLING_EFFORT
            && self.reclaim(held, search) == Progress::Made
        {
            let has_room = self.env.pool.has_room(search.demand.bytes, Claim::Ordinary);
            if has_room || held.shard(home)?.has_spare() || !held.shard(home)?.is_cleaning() {
                match attempt(held, Claim::Ordinary) {
                    Err(Refusal::Full(bytes)) => search.demand.bytes = bytes,
                    result => return Some(result),
                }
            }
        }
        search.home = None;
        held.shard(home)?.release_spare();
        None
    }

    /// If no room can be made, the write is an overdraft, unless the search may not evict at will.
    fn write_waiting<'a, R>(
        &'a self,
        held: &mut dyn Held,
        search: &mut Search<'a>,
        attempt: Attempt<'_, R>,
    ) -> Result<R, Refusal> {
        let result = loop {
            let claim = match self.wait_for_room(held, search) {
                Some(claim) => claim,
                None if search.evictable == Evictable::Any => Claim::Overdraft,
                None => break Err(Refusal::Full(search.demand.bytes)),
            };
            search.is_overdrawn = claim == Claim::Overdraft;
            match attempt(held, claim) {
                Err(Refusal::Full(bytes)) if claim != Claim::Overdraft => {
                    search.must_free = self.env.pool.has_room(bytes, claim);
                    search.demand.bytes = bytes;
                }
                result => break result,
            }
        };
        search.ticket = None;
        if let Some(bytes) = self.env.pool.take_warning() {
            let warn = move || {
                log::warn!("the system refused memory, so the cache evicts at {bytes} bytes")
            };
            removal::defer(move || _ = catch_unwind(warn));
        }
        result
    }

    /// Reclaims until the search's demand can be met, and returns the claim to make. `None` if there
    /// is nothing more to reclaim, or the rest has been locked by others for a second.
    fn wait_for_room<'a>(&'a self, held: &mut dyn Held, search: &mut Search<'a>) -> Option<Claim> {
        let (pool, mut holds_any) = (&*self.env.pool, false);
        let (mut backoff, mut in_queue) = (Backoff::default(), Backoff::default());
        held.for_each(&mut |_, _| holds_any = true);
        loop {
            let bytes = search.demand.bytes;
            let ticket = search.ticket.get_or_insert_with(|| pool.enqueue(search.demand));
            let (is_first, priority) = (ticket.is_first(), ticket.claim());
            // Room that it has freed itself is not taken from the first in the queue.
            let is_entitled =
                is_first || search.freed >= bytes || pool.has_room(bytes, Claim::Ordinary);
            if is_entitled && pool.has_room(bytes, priority) && !search.must_free {
                return Some(priority);
            }
            let first_has_room = !is_first && pool.has_room(pool.awaited().bytes, priority);
            let (freed, evicted) = (search.freed, search.work.evicted);
            match (!first_has_room).then(|| self.reclaim(held, search)) {
                Some(Progress::Made) => {
                    search.must_free &= search.freed == freed;
                    if search.freed > freed || search.work.evicted > evicted {
                        backoff = Backoff::default();
                    }
                }
                Some(Progress::Blocked(number)) if !holds_any => {
                    // Its holder may be waiting in the queue behind this ticket.
                    search.ticket = None;
                    drop(self.lock(number));
                    backoff.wait();
                }
                Some(Progress::Exhausted) if is_first => return None,
                _ if !is_first => in_queue.wait(),
                _ if backoff.is_spent() => return None,
                _ => backoff.wait(),
            }
        }
    }

    /// Brings the pool back under its ceiling, evicting the `pinned` keys last. The caller holds no
    /// shard.
    #[inline(always)]
    pub(crate) fn repay(&self, pinned: &[Fingerprint]) {
        if self.env.pool.room() < 0 {
            _ = self.make_room(0, pinned) || self.make_room(0, &[]);
        }
    }

    /// As [`Self::repay`], with entries that were not used first. Returns how many were evicted.
    pub(crate) fn repay_with_unproven(&self) -> usize {
        let (_deferral, mut search) = (Deferral::start(), Search::new(Demand::default(), &[]));
        for evictable in [Evictable::Unproven, Evictable::Any] {
            search.evictable = evictable;
            if self.env.pool.room() >= 0 || self.wait_for_room(&mut (), &mut search).is_some() {
                break;
            }
        }
        search.work.evicted
    }

    /// Reclaims until the pool has room for `bytes`. False if it cannot. The caller holds no shard.
    #[cold]
    pub(super) fn make_room(&self, bytes: usize, pinned: &[Fingerprint]) -> bool {
        let _deferral = Deferral::start();
        let mut search = Search::new(Demand { bytes, growth: 0 }, pinned);
        self.wait_for_room(&mut (), &mut search).is_some()
    }
}
