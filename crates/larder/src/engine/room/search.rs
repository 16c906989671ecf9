//! One step towards room: expired entries first, then dead space, and only then live entries.
//!
//! The promise is kept here. A step evicts only if no shard is due and the ledger's lower bound on
//! live bytes, with the write that is waiting, reaches a floor. Below that, the memory must be going
//! to waste somewhere, and the search goes round the shards to get it back.

use super::ledger::Precision;
use super::tightening::{Round, Rounds};
use super::victim::{self, Victim};
use crate::engine::{Engine, Held};
use crate::hash::{self, Fingerprint};
use crate::memory::{Claim, Demand, Ticket};
use crate::shard::{Cutoff, EvictionOrder, Queue, Shard, Thoroughness, Urgency, Work};
use crate::sync::{Mutex, lock};
use crate::time::Moment;

/// The effort that a writer spends on sparing used entries, and on removing expired ones before it
/// compacts what they have left. A large write spends more, in proportion.
const PATIENCE: usize = 32 << 10;

/// How many segments a writer compacts in a row with nothing freed.
const FUTILE_COMPACTIONS: usize = 32;

/// Which live entries a search may evict.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Evictable {
    Any,
    /// Those in shards that the caller has not locked.
    NotHeld,
    /// Those in the small queue that were not used.
    Unproven,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Progress {
    Made,
    /// The next step is in a shard that another thread holds.
    Blocked(usize),
    /// There is nothing left that the search may reclaim.
    Exhausted,
}

/// One caller's search for room.
pub(crate) struct Search<'a> {
    pub demand: Demand,
    /// The keys of the call that needs the room, in order. They are not evicted.
    pub pinned: &'a [Fingerprint],
    pub evictable: Evictable,
    /// Set by a caller for whom time stands still.
    pub frozen_at: Option<Moment>,
    /// The caller's shard, while the search prefers to reclaim there.
    pub(super) home: Option<usize>,
    pub(super) ticket: Option<Ticket<'a>>,
    /// What it has done in all.
    pub work: Work,
    /// The bytes that it has evicted in shards that the caller holds.
    pub evicted_in_held: usize,
    /// Whether it could make no room, and the write went over the ceiling.
    pub is_overdrawn: bool,
    /// By how much it has shrunk the shards.
    pub(super) freed: usize,
    /// Whether it must free something, though the budget has room: the pool has found no place.
    pub(super) must_free: bool,
    /// The shard whose small queue had only used entries in the last step. A search with no home
    /// stays there, or it might have to pass such a run in every shard before it could evict.
    passing: Option<usize>,
    pub(super) round: Option<Round>,
    /// What `freed` was when compacting last raised it, and the segments begun since.
    compacted: (usize, usize),
}

/// What searches share. None of it is written in steady eviction.
#[derive(Default)]
pub(in crate::engine) struct Shared {
    pub(super) rounds: Rounds,
    /// Held to evict a large entry, so that the next thread sees the room that it made.
    large_eviction: Mutex<()>,
}

impl Shared {
    /// For when what the last rounds found no longer holds.
    pub(in crate::engine) fn end_waiver(&self) {
        self.rounds.end_waiver();
    }
}

impl<'a> Search<'a> {
    pub(crate) fn new(demand: Demand, pinned: &'a [Fingerprint]) -> Self {
        Self {
            demand,
            pinned,
            evictable: Evictable::Any,
            frozen_at: None,
            home: None,
            ticket: None,
            work: Work::default(),
            evicted_in_held: 0,
            is_overdrawn: false,
            freed: 0,
            must_free: false,
            passing: None,
            round: None,
            compacted: (0, 0),
        }
    }

    fn is_impatient(&self) -> bool {
        self.work.effort > PATIENCE.saturating_add(self.demand.bytes / 2)
    }
}

impl Engine {
    /// Takes one step, or a segment's worth of them in a shard that the caller does not hold.
    pub(super) fn reclaim(&self, held: &mut dyn Held, search: &mut Search<'_>) -> Progress {
        let ledger = &self.ledger;
        if let Some(number) = ledger.due.first(self.now_if_due()) {
            return self
                .step_in(number, held, search, |shard, search| self.expire(number, shard, search));
        }
        if !self.may_evict(search) || search.ticket.is_some() && self.is_fragmented() {
            return self.tighten(held, search);
        }
        search.round = None;
        if search.evictable == Evictable::None {
            return Progress::Exhausted;
        }
        let only = (search.evictable == Evictable::Unproven).then_some(Queue::Small);
        let half_done =
            search.home.filter(|&home| held.shard(home).is_some_and(|s| s.is_cleaning()));
        let random = hash::spread(self.seed(held, search));
        let passing = search.passing.take().filter(|&at| ledger.summary(at).oldest[0].is_some());
        let victim = half_done.or(passing).map(|home| Victim::Oldest(home, Queue::Small));
        let victim =
            victim.or_else(|| victim::choose(ledger, &self.env, search.home, only, random));
        let (mut progress, mut queue) = (Progress::Exhausted, Queue::Small);
        if let Some(Victim::Dirty(number)) = victim {
            progress =
                self.step_in(number, held, search, |shard, search| self.compact(shard, search));
        } else if let Some(Victim::Oldest(number, chosen)) = victim {
            let evicted = search.work.evicted;
            (progress, queue) = (self.evict_in(number, chosen, held, search), chosen);
            let is_passing =
                search.home.is_none() && chosen == Queue::Small && search.work.evicted == evicted;
            search.passing = is_passing.then_some(number);
        }
        // The choice was busy, or had only pinned entries or open segments. Any shard will do.
        let (start, shards) = (random as usize % self.shards.len(), self.shards.len());
        for number in (start..shards).chain(0..start) {
            if progress == Progress::Made {
                break;
            } else if ledger.summary(number).held > 0 {
                match self.evict_in(number, queue, held, search) {
                    Progress::Exhausted => {}
                    other => progress = other,
                }
            }
        }
        progress
    }

    /// Differs from one step to the next, and is the same in every run with the same hasher.
    fn seed(&self, held: &mut dyn Held, search: &Search<'_>) -> u64 {
        let clock = search.home.and_then(|home| held.shard(home)).map(|shard| shard.clock());
        clock.unwrap_or(self.ledger.clock()).0
            ^ hash::spread((search.work.effort ^ self.ledger.live()) as u64)
    }

    /// The present, unless no shard will ever be due.
    fn now_if_due(&self) -> Moment {
        if self.ledger.due.earliest() == Moment::NEVER { Moment(0) } else { self.env.time.now() }
    }

    /// A segment can stay due after its last entry with a deadline has gone.
    pub(super) fn cutoff<'a>(&self, shard: &Shard, search: &Search<'a>) -> Cutoff<'a> {
        let has_deadlines = shard.next_expiry(Urgency::Sweep) != Moment::NEVER;
        let now = if has_deadlines { self.env.time.now() } else { Moment(0) };
        let is_behind = search.frozen_at.is_some_and(|frozen| frozen < now);
        Cutoff { now, spared: if is_behind { search.pinned } else { &[] } }
    }

    /// The promise is 80%. One more covers the steps that other threads are taking, which see 1/128
    /// of a shard each. With deadlines, three more cover expired entries that are not yet due: 1/64
    /// of each segment, and whole segments up to 1/128 of each shard.
    pub(super) fn may_evict(&self, search: &Search<'_>) -> bool {
        let growth = search.demand.growth.max(self.env.pool.awaited().growth);
        let floor = if self.ledger.has_had_deadlines() { 84 } else { 81 };
        let live = self.ledger.live() + growth;
        live >= self.env.pool.capacity() / 100 * floor || self.room.rounds.waives(live)
    }

    /// Runs `step` in a shard, which the caller may hold or not. In one that it does not hold, the
    /// step is repeated to the end of its segment, since no one else may come to finish it.
    pub(super) fn step_in(
        &self,
        number: usize,
        held: &mut dyn Held,
        search: &mut Search<'_>,
        mut step: impl FnMut(&mut Shard, &mut Search<'_>) -> Option<Work>,
    ) -> Progress {
        let mut guard = None;
        let (shard, is_held) = match held.shard(number) {
            Some(shard) => (shard, true),
            None => match self.lock_briefly(number) {
                Some(locked) => (&mut **guard.insert(locked), false),
                None => return Progress::Blocked(number),
            },
        };
        if search.home != Some(number) {
            shard.release_spare();
        }
        let (before, mut progress) = (shard.footprint(), Progress::Exhausted);
        while let Some(work) = step(shard, search) {
            search.work += work;
            search.evicted_in_held += if is_held { work.evicted_bytes } else { 0 };
            progress = Progress::Made;
            self.publish_news(number, shard);
            if is_held || !shard.is_cleaning() || work.effort <= Work::STEP.effort {
                break;
            }
        }
        if shard.needs_fitting() {
            shard.fit(&self.env);
        }
        self.publish_news(number, shard);
        search.freed += before.saturating_sub(shard.footprint());
        progress
    }

    /// Short segments seem worth compacting even when there is no room to merge them. They then only
    /// take turns at being the tail, so a search that frees nothing this way gives it up.
    fn compact(&self, shard: &mut Shard, search: &mut Search<'_>) -> Option<Work> {
        if !shard.is_cleaning() {
            let (freed, begun) = search.compacted;
            search.compacted = (search.freed, if search.freed > freed { 1 } else { begun + 1 });
            if search.compacted.1 > FUTILE_COMPACTIONS {
                return None;
            }
        }
        shard.compact(&self.env, self.cutoff(shard, search), Thoroughness::Usual)
    }

    /// Goes on with a shard that is due, or finds that it no longer is.
    fn expire(&self, number: usize, shard: &mut Shard, search: &mut Search<'_>) -> Option<Work> {
        let now = self.cutoff(shard, search);
        // Entries that expire here and there leave only gaps, which must be closed to give room.
        let compacts = shard.is_compacting() || search.is_impatient() && shard.has_gaps();
        let work = compacts.then(|| self.compact(shard, search)).flatten();
        work.or_else(|| shard.expire(&self.env, now, Urgency::Room)).or_else(|| {
            self.publish(number, shard, Precision::Exact);
            Some(Work::STEP)
        })
    }

    fn evict_in(
        &self,
        number: usize,
        queue: Queue,
        held: &mut dyn Held,
        search: &mut Search<'_>,
    ) -> Progress {
        if search.evictable == Evictable::NotHeld && held.shard(number).is_some() {
            return Progress::Exhausted;
        }
        let most_bytes = self.env.share() / 128;
        self.step_in(number, held, search, |shard, search| {
            let is_large = shard.next_victim_len(queue) > self.env.pool.capacity() / 256;
            let _turn = is_large.then(|| lock(&self.room.large_eviction));
            let now = self.cutoff(shard, search);
            // Other threads have been at work since the choice was made.
            if !self.may_evict(search)
                || self.ledger.due.earliest() <= self.now_if_due()
                || self.has_room_for(search)
            {
                return Some(Work::STEP);
            }
            let order = EvictionOrder {
                queue,
                may_switch: search.evictable != Evictable::Unproven,
                ignores_uses: search.is_impatient() && search.evictable != Evictable::Unproven,
                pinned: search.pinned,
                most_bytes,
            };
            let work = shard.evict(&self.env, now, order);
            self.publish_news(number, shard);
            self.room.rounds.note_eviction(work.map_or(0, |work| work.evicted_bytes));
            work
        })
    }

    /// Whether the room that a waiting search is after has come about. A refused write may have no
    /// place though the budget has room, so a search that has freed nothing always goes on.
    fn has_room_for(&self, search: &Search<'_>) -> bool {
        let Some(ticket) = &search.ticket else { return false };
        let pool = &self.env.pool;
        let bytes = if ticket.is_first() { search.demand.bytes } else { pool.awaited().bytes };
        !search.must_free && pool.has_room(bytes, Claim::Priority(0))
    }
}
