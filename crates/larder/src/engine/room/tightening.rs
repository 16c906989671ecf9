//! Going round the shards for dead space, when there is no room though live entries leave enough.
//!
//! A round that frees little is followed by an exhaustive one. If that frees little too, the
//! overhead cannot be cut, which happens only with tiny shards. The floor is then waived for a
//! while, since the only other way would be to refuse writes.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::Precision;
use super::search::{Progress, Search};
use crate::engine::{Engine, Held};
use crate::shard::{Thoroughness, Urgency};

/// A visit to each shard in turn.
#[derive(Clone, Copy)]
pub(super) struct Round {
    thoroughness: Thoroughness,
    defragments: bool,
    shard: usize,
    shards_left: usize,
    /// What is left to try in this shard, once the visit has begun: segments to compact, and parts
    /// to move.
    tries: Option<(usize, usize)>,
    /// The bytes in use when the round began, and the bytes that it has freed in shards since.
    used: usize,
    freed: isize,
    /// A shard that may have had dead space, but was locked.
    blocked: Option<usize>,
}

/// What rounds leave for later ones.
#[derive(Default)]
pub(super) struct Rounds {
    /// Where the next one starts, if its caller has no shard.
    next_shard: AtomicUsize,
    /// Bytes that may still be evicted below the floor, and the live bytes that must be left.
    waived_bytes: AtomicUsize,
    waived_floor: AtomicUsize,
    /// The least that the pool has lost to holes since the last one ended.
    fragmented: AtomicUsize,
}

impl Rounds {
    pub(super) fn waives(&self, live: usize) -> bool {
        self.waived_bytes.load(Relaxed) > 0 && live >= self.waived_floor.load(Relaxed)
    }

    pub(super) fn note_eviction(&self, bytes: usize) {
        let spend = |left: usize| (left > 0).then(|| left.saturating_sub(bytes));
        _ = self.waived_bytes.fetch_update(Relaxed, Relaxed, spend);
    }

    pub(super) fn end_waiver(&self) {
        self.waived_bytes.store(0, Relaxed);
    }
}

impl Engine {
    /// Whether holes have grown so much since the last round that closing them beats evicting.
    pub(super) fn is_fragmented(&self) -> bool {
        let (pool, least) = (&self.env.pool, &self.room.rounds.fragmented);
        let (now, before) = (pool.fragmented(), least.load(Relaxed));
        if now < before {
            least.store(now, Relaxed);
        }
        now > (pool.capacity() / 16).max(before + pool.capacity() / 32)
    }

    /// Takes the next step of the search's round.
    pub(super) fn tighten(&self, held: &mut dyn Held, search: &mut Search<'_>) -> Progress {
        let (env, rounds) = (&self.env, &self.room.rounds);
        let first = search.home.unwrap_or_else(|| rounds.next_shard.load(Relaxed));
        let mut round = search.round.unwrap_or_else(|| self.new_round(first, Thoroughness::Tight));
        let (number, mut is_finished) = (round.shard, false);
        let progress = self.step_in(number, held, search, |shard, search| {
            let (cutoff, before) = (self.cutoff(shard, search), shard.footprint());
            let (segments, parts) = round.tries.get_or_insert((shard.lap(), shard.parts()));
            let work = shard.expire(env, cutoff, Urgency::Room);
            let work = work.or_else(|| shard.tighten(env, cutoff, round.thoroughness, segments));
            let work = work.or_else(|| round.defragments.then(|| shard.defragment(env, parts))?);
            round.freed += before as isize - shard.footprint() as isize;
            if work.is_none() {
                self.publish(number, shard, Precision::Exact);
                if round.thoroughness == Thoroughness::Exhaustive {
                    self.ledger.note_tight(number);
                }
                is_finished = true;
            }
            work
        });
        if progress == Progress::Blocked(number) {
            // Writers that hold shards and wait for room must not wait for each other.
            round.blocked =
                round.blocked.or(Some(number).filter(|_| !self.ledger.is_tight(number)));
            is_finished = true;
        }
        if is_finished {
            (round.shard, round.tries) = ((number + 1) % self.shards.len(), None);
            round.shards_left -= 1;
            rounds.next_shard.store(round.shard, Relaxed);
        }
        search.round = Some(round);
        if round.shards_left > 0 { Progress::Made } else { self.end_round(round, search) }
    }

    fn new_round(&self, shard: usize, thoroughness: Thoroughness) -> Round {
        let pool = &self.env.pool;
        let part = if thoroughness == Thoroughness::Exhaustive { 64 } else { 24 };
        Round {
            thoroughness,
            defragments: pool.fragmented() > pool.capacity() / part,
            shard,
            shards_left: self.shards.len(),
            tries: None,
            used: pool.used(),
            freed: 0,
            blocked: None,
        }
    }

    fn end_round(&self, round: Round, search: &mut Search<'_>) -> Progress {
        let (pool, rounds) = (&self.env.pool, &self.room.rounds);
        rounds.fragmented.store(pool.fragmented(), Relaxed);
        // Other writers may have taken what it freed, and moving parts shrinks no shard.
        let freed = round.freed.max(round.used as isize - pool.used() as isize);
        let is_exhaustive = round.thoroughness == Thoroughness::Exhaustive;
        let is_futile =
            freed <= (pool.capacity() / if is_exhaustive { 1024 } else { 128 }) as isize;
        let next = if is_futile { Thoroughness::Exhaustive } else { round.thoroughness };
        search.round = Some(self.new_round(round.shard, next));
        if let Some(number) = round.blocked.filter(|_| is_futile) {
            return Progress::Blocked(number);
        } else if is_futile && is_exhaustive && !self.may_evict(search) {
            let live = self.ledger.live();
            let promised = pool.capacity() / 200 * 161;
            let floor =
                if live > promised { promised.max(live - live / 32) } else { live - live / 32 };
            rounds.waived_floor.store(floor, Relaxed);
            rounds.waived_bytes.store(pool.capacity() / 4, Relaxed);
        }
        Progress::Made
    }
}
