//! Making room across the shards: expired entries first, then garbage, and only then live entries.

use super::Engine;
use crate::error::Error;
use crate::hash::{self, Fingerprint, Key};
use crate::memory::{Claim, Pool, Refusal};
use crate::removal::Postponement;
use crate::shard::{Eviction, Queue, Shard};
use crate::sync::{lock, try_lock};

/// Work, in entries visited, that a writer who waits for room spends on sparing used entries. A
/// large write spends more, in proportion.
const PATIENCE: usize = 32 << 10;

#[derive(Clone, Copy)]
enum Step {
    Expire,
    /// With the shard's garbage when the step was planned.
    Compact(usize),
    Evict(Queue),
}

#[derive(Clone, Copy)]
struct Search<'a> {
    /// Bytes that a writer is waiting to add.
    wanted: usize,
    /// Whether to wait for a busy shard.
    wait: bool,
    /// Whether used entries go too.
    ruthless: bool,
    /// Shards to leave alone, in order.
    locked: &'a [usize],
    /// The keys of the call that needs the room, in order. They are not evicted.
    own: &'a [Fingerprint],
}

impl Search<'_> {
    fn new(wanted: usize) -> Self {
        Self { wanted, wait: true, ruthless: false, locked: &[], own: &[] }
    }
}

/// Steps to try in turn, each with its shard.
type Plan = [Option<(usize, Step)>; 3];

/// Withdraws a writer's wish for room, even if a hasher or clock panics.
struct Awaiting<'a>(&'a Pool);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.await_room(0);
    }
}

impl Engine {
    #[cold]
    pub(super) fn relieve_for(&self, size: usize, key: Key<'_>) {
        self.relieve(size, &[self.env.hasher.fingerprint(key)]);
    }

    /// A writer's share of the work above the high-water mark, after it stored `size` bytes. `own`
    /// are its keys, in order, which must still be there afterwards.
    #[cold]
    pub(crate) fn relieve(&self, size: usize, own: &[Fingerprint]) {
        let pool = &self.env.pool;
        let search = Search { wait: false, own, ..Search::new(0) };
        self.reclaim_while(search, usize::MAX, |done| done <= size / 4 && pool.is_pressed());
        // Copying survivors, or an overdraft, may have gone beyond the ceiling.
        if pool.is_pressed() {
            self.clear_room(0, own);
        }
    }

    #[cold]
    pub(super) fn write_with_room<R>(
        &self,
        key: Key<'_>,
        mut refusal: Refusal,
        step: &mut dyn FnMut(&mut Shard, Claim) -> Result<R, Refusal>,
    ) -> Result<R, Error> {
        let _postponement = Postponement::start();
        let _turn = lock(&self.turn);
        let awaiting = Awaiting(&self.env.pool);
        loop {
            let bytes = match refusal {
                Refusal::Full(bytes) => bytes,
                Refusal::System(_) => return Err(refusal.into()),
            };
            awaiting.0.await_room(bytes);
            let fits = self.clear_room(bytes, &[self.env.hasher.fingerprint(key)]);
            let claim = if fits { Claim::Awaited } else { Claim::Overdraft };
            match self.with(self.shard_of(key.hash), |shard| step(shard, claim)) {
                Ok(result) => return Ok(result),
                Err(again) => refusal = again,
            }
        }
    }

    /// Reclaims down to the high-water mark, sparing used entries for more than a full round.
    pub(super) fn relieve_fully(&self) {
        let pool = &self.env.pool;
        self.reclaim_while(Search::new(0), pool.limit() / 4, |_| pool.is_pressed());
    }

    /// Judges the oldest entries of the small queue, if it has any. Returns how many entries left.
    pub(crate) fn evict_unproven(&self) -> Option<usize> {
        let stamps = (0..self.shards.len()).map(|at| (self.board.report(at).oldest[0], at));
        let (_, at) = stamps.min().filter(|&(stamp, _)| stamp != u64::MAX)?;
        self.with(at, |shard| {
            let before = shard.len();
            (shard.evict(&self.env, Queue::Small, false, &[]) > 0).then(|| before - shard.len())
        })
    }

    /// Reclaims until `bytes` more fit under the ceiling, taking `own` keys last. False if nothing
    /// is left to reclaim.
    fn clear_room(&self, bytes: usize, own: &[Fingerprint]) -> bool {
        [own, &[]].into_iter().any(|own| {
            let search = Search { own, ..Search::new(bytes) };
            self.reclaim_while(search, bytes / 2, |_| self.env.pool.overflows(bytes))
        })
    }

    /// Makes what room it can for a writer who holds `locked`, and so cannot wait for any lock.
    /// False if an overdraft of `bytes` would still be too large.
    #[cold]
    pub(crate) fn borrow_room(&self, bytes: usize, locked: &[usize]) -> bool {
        let pool = &self.env.pool;
        let search = Search { wait: false, locked, ..Search::new(bytes) };
        // A try ends at the first shard that is busy.
        (0..16).any(|_| self.reclaim_while(search, bytes / 2, |_| pool.overflows(bytes)));
        pool.used() + bytes <= pool.limit().saturating_add(pool.limit() / 3)
    }

    /// Takes steps while `is_needed`, which is told the work done. After `PATIENCE` and `more` of
    /// it, used entries go too. False if a step found nothing to do.
    fn reclaim_while(
        &self,
        search: Search<'_>,
        more: usize,
        is_needed: impl Fn(usize) -> bool,
    ) -> bool {
        let mut done = 0;
        while is_needed(done) {
            let ruthless = done > PATIENCE.saturating_add(more);
            match self.reclaim(Search { ruthless, ..search }, || is_needed(done)) {
                0 => return false,
                work => done += work,
            }
        }
        true
    }

    /// Takes one step towards room, and returns the work done. If other threads have overtaken the
    /// plan, it takes none and counts that as work, so that a new plan is made.
    fn reclaim(&self, search: Search<'_>, is_needed: impl Fn() -> bool) -> usize {
        let Search { wait, ruthless, own, .. } = search;
        let plan = self.plan(search).into_iter().flatten();
        // With no sealed segment anywhere, open ones are all that is left.
        let last_resort = (0..self.shards.len()).map(|at| (at, Step::Evict(Queue::Small)));
        for (at, step) in plan.chain(last_resort.filter(|_| wait)) {
            let mutex = &self.shards[at];
            let Some(mut shard) = (if wait { Some(lock(mutex)) } else { try_lock(mutex) }) else {
                return 0;
            };
            let work = match step {
                Step::Expire => shard.expire_ripe(&self.env).max(1),
                Step::Compact(garbage) => {
                    let is_overtaken = self.board.report(at).garbage < garbage;
                    shard.compact_worst(&self.env).max(is_overtaken.into())
                }
                Step::Evict(_) if !is_needed() => 1,
                Step::Evict(queue) => shard.evict(&self.env, queue, ruthless, own),
            };
            self.unlock(at, shard);
            if work > 0 {
                return work;
            }
        }
        0
    }

    fn plan(&self, Search { wanted, ruthless, locked, .. }: Search<'_>) -> Plan {
        let (now, limit) = (self.env.time.now(), self.env.pool.limit());
        let (mut live, mut garbage, mut small) = (wanted, 0, 0);
        let (mut ripe, mut dirtiest, mut any_ripe_locked) = (None, None, false);
        let mut oldest = [None; 2];
        let luck = hash::spread(self.env.pool.stamp());
        for at in 0..self.shards.len() {
            let report = self.board.report(at);
            live += report.live;
            garbage += report.garbage;
            small += report.small;
            if locked.binary_search(&at).is_ok() {
                any_ripe_locked |= report.ripe <= now;
                continue;
            }
            if report.ripe <= now {
                ripe = ripe.max(Some((hash::spread(luck ^ at as u64), at)));
            }
            if report.garbage > 0 {
                let share = report.garbage as f32 / (report.garbage + report.live) as f32;
                dirtiest = dirtiest.max(Some((share.to_bits(), at, report.garbage)));
            }
            for (best, stamp) in oldest.iter_mut().zip(report.oldest) {
                if stamp < best.map_or(u64::MAX, |(stamp, _)| stamp) {
                    *best = Some((stamp, at));
                }
            }
        }

        // The margin over the promised 80% covers stale reports and expired entries not yet found.
        let has_room = live < limit / 100 * 85;
        let must_compact = has_room || garbage > limit / 8;
        // The dead space may be in a locked shard, where it will be found later.
        let may_evict = locked.is_empty() || !has_room && !any_ripe_locked;
        // The head is left out, so that one large entry is not evicted for being over the share.
        let small_is_long = oldest[0].is_some_and(|(_, at)| {
            small.saturating_sub(self.board.report(at).small_head) >= self.board.small_target(limit)
        });
        // Under FIFO the main queue has only what was loaded or passed over, and age decides.
        let prefers_small = match self.env.eviction {
            Eviction::Adaptive => small_is_long,
            Eviction::Fifo => oldest[0].is_some() && oldest[0] < oldest[1],
        };
        let queue = if prefers_small || oldest[1].is_none() { Queue::Small } else { Queue::Main };
        let expire = ripe.map(|(_, at)| (at, Step::Expire));
        let compact = dirtiest.map(|(_, at, garbage)| (at, Step::Compact(garbage)));
        let evict = oldest[queue as usize].filter(|_| may_evict);
        let evict = evict.map(|(_, at)| (at, Step::Evict(queue)));
        // Entries that expire here and there leave only garbage, and a writer who has waited long
        // needs that turned into room before more is made.
        if ruthless && expire.is_some() {
            [compact, expire, None]
        } else {
            [expire, compact.filter(|_| must_compact), evict]
        }
    }

    /// Frees the space that removed and expired entries left in shards that see no writes.
    pub(super) fn compact_idle(&self, go_on: impl Fn() -> bool) {
        // Writers may dirty a shard as fast as it is cleaned.
        let most = |at| self.board.report(at).garbage / 256;
        let mut steps: Vec<_> = (0..self.shards.len()).map(most).collect();
        self.in_turns(go_on, |at, shard| {
            let report = self.board.report(at);
            let is_dirty = report.garbage > report.live / 2 + (16 << 10);
            steps[at] = steps[at].saturating_sub(1);
            is_dirty && steps[at] > 0 && shard.compact_worst(&self.env) > 0
        });
    }
}
