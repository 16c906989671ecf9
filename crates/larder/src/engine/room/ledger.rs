//! What the search for room knows of the whole cache, without locking it.
//!
//! In steady eviction each shard writes only its own [`Notice`]. The shared figures are bounds with
//! some slack, which a shard moves only when it has used the slack up, so they are read far more
//! often than they are written.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::due_tree::DueTree;
use crate::shard::{Env, Report, Shard, Stamp, Urgency};
use crate::sync::{Padded, store_if_changed};
use crate::time::Moment;

/// The small queue's share of the cache is in parts of this.
const WHOLE: u64 = 1 << 40;
const NO_STAMP: u64 = u64::MAX;

/// A shard's last [`Report`]. Others may see it stale or mixed: it only steers whom they ask.
#[derive(Default)]
#[repr(align(64))]
struct Notice {
    held: AtomicUsize,
    small: AtomicUsize,
    small_head: AtomicUsize,
    oldest: [AtomicU64; 2],
    is_dirty: AtomicBool,
    is_tight: AtomicBool,
    /// Its part of the ledger's `live`. This and the rest are read only under the shard's lock.
    live: AtomicUsize,
    /// Bytes inserted since it last advanced the shared clock.
    unclocked: AtomicUsize,
}

/// What a notice says.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub held: usize,
    pub small: usize,
    pub small_head: usize,
    pub oldest: [Option<Stamp>; 2],
    /// Whether an eighth of it is gaps. Compacting that is better than evicting.
    pub is_dirty: bool,
}

/// Figures that every shard adds to, a few dozen times in each turnover of its entries.
#[derive(Default)]
struct Totals {
    clock: AtomicU64,
    small_share: AtomicU64,
}

/// Figures that every step of eviction reads.
#[derive(Default)]
struct Bounds {
    /// At least this many bytes are live, or have expired and not been found.
    live: AtomicUsize,
    /// Copies of the [`Totals`], made about a hundred times in each turnover of the whole cache.
    clock: AtomicU64,
    small_share: AtomicU64,
    /// The sweeper has nothing to do before this.
    next_sweep: AtomicU64,
    has_had_deadlines: AtomicBool,
}

pub(in crate::engine) struct Ledger {
    notices: Box<[Notice]>,
    pub(super) due: DueTree,
    bounds: Padded<Bounds>,
    totals: Padded<Totals>,
}

/// How closely the ledger should follow a shard.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::engine) enum Precision {
    /// Within the slack.
    Usual,
    Exact,
}

impl Ledger {
    pub(in crate::engine) fn new(shards: usize) -> Self {
        let never = || AtomicU64::new(NO_STAMP);
        let blank = |_| Notice { oldest: [never(), never()], ..Notice::default() };
        let small_share = || AtomicU64::new(WHOLE / 10);
        Self {
            notices: (0..shards).map(blank).collect(),
            due: DueTree::new(shards),
            bounds: Padded(Bounds { small_share: small_share(), ..Bounds::default() }),
            totals: Padded(Totals { small_share: small_share(), ..Totals::default() }),
        }
    }

    pub(in crate::engine) fn bytes(&self) -> usize {
        size_of_val(&*self.notices) + self.due.bytes()
    }

    /// Brings the ledger up to date with a shard, which must be locked.
    pub(in crate::engine) fn post(
        &self,
        env: &Env,
        number: usize,
        shard: &mut Shard,
        how: Precision,
    ) {
        let (notice, report) = (&self.notices[number], shard.report());
        self.post_growth(env, notice, shard, report.held);
        Self::post_report(notice, report);

        let (live, old) = (shard.live(), notice.live.load(Relaxed));
        let slack = if how == Precision::Exact { 0 } else { (env.share() / 64).min(live / 8) };
        if !(old..=old + 2 * slack).contains(&live) {
            notice.live.store(live - slack, Relaxed);
            self.bounds.live.fetch_add((live - slack).wrapping_sub(old), Release);
        }
        shard.vouch(notice.live.load(Relaxed));

        // This comes second: whoever no longer sees the shard as due must see what expired as gone.
        let posted = self.due.get(number);
        if shard.may_be_due_before(posted) || how == Precision::Exact {
            let due = shard.due_beyond(env.share() / 128);
            if due < posted || due > posted && how == Precision::Exact {
                self.due.set(number, due);
            }
        }

        if shard.has_deadlines() && !self.has_had_deadlines() {
            self.bounds.has_had_deadlines.store(true, Relaxed);
        }
        let has_chores = shard.is_wasteful() || shard.needs_fitting();
        let sweep = if has_chores { Moment(0) } else { shard.next_expiry(Urgency::Sweep) };
        if sweep.0 < self.bounds.next_sweep.load(Relaxed) {
            self.bounds.next_sweep.fetch_min(sweep.0, Relaxed);
        }
    }

    fn post_report(notice: &Notice, report: Report) {
        notice.is_tight.store(false, Relaxed);
        notice.held.store(report.held, Relaxed);
        notice.small.store(report.small, Relaxed);
        notice.small_head.store(report.small_head, Relaxed);
        for (posted, stamp) in notice.oldest.iter().zip(report.oldest) {
            posted.store(stamp.map_or(NO_STAMP, |stamp| stamp.0), Relaxed);
        }
        notice.is_dirty.store(report.dead > report.held / 8, Relaxed);
    }

    /// Advances the shard's clock as if all shards grew alike, and now and then sets it right.
    fn post_growth(&self, env: &Env, notice: &Notice, shard: &mut Shard, held: usize) {
        let growth = shard.take_growth(env);
        if growth == 0 {
            return;
        }
        let (capacity, unclocked) = (env.pool.capacity(), notice.unclocked.load(Relaxed) + growth);
        let turnover = env.share().min(held.max(256 << 10));
        if unclocked < (turnover / 24).min(capacity / 96) {
            notice.unclocked.store(unclocked, Relaxed);
            let guess = shard.clock().0 + (growth * env.shards) as u64;
            return shard.set_clock(Stamp(guess.max(self.bounds.clock.load(Relaxed))));
        }
        notice.unclocked.store(0, Relaxed);
        let clock = self.totals.clock.fetch_add(unclocked as u64, Relaxed) + unclocked as u64;
        shard.set_clock(Stamp(clock));
        let change = (shard.take_adjustment() as f64 / capacity as f64 * WHOLE as f64) as i64;
        let adjusted =
            |share: u64| share.saturating_add_signed(change).clamp(WHOLE / 50, WHOLE / 10 * 9);
        _ = self.totals.small_share.fetch_update(Relaxed, Relaxed, |share| Some(adjusted(share)));
        if clock >= self.bounds.clock.load(Relaxed) + (turnover * env.shards / 128) as u64 {
            self.bounds.clock.store(clock, Relaxed);
            store_if_changed!(self.bounds.small_share, self.totals.small_share.load(Relaxed));
        }
    }

    pub(super) fn summary(&self, number: usize) -> Summary {
        let notice = &self.notices[number];
        let stamp = |posted: &AtomicU64| Some(posted.load(Relaxed)).filter(|&at| at != NO_STAMP);
        Summary {
            held: notice.held.load(Relaxed),
            small: notice.small.load(Relaxed),
            small_head: notice.small_head.load(Relaxed),
            oldest: notice.oldest.each_ref().map(|posted| stamp(posted).map(Stamp)),
            is_dirty: notice.is_dirty.load(Relaxed),
        }
    }

    /// A lower bound on the bytes of entries, as the promises count them.
    pub(in crate::engine) fn live(&self) -> usize {
        self.bounds.live.load(Acquire)
    }

    pub(super) fn has_had_deadlines(&self) -> bool {
        self.bounds.has_had_deadlines.load(Relaxed)
    }

    pub(super) fn clock(&self) -> Stamp {
        Stamp(self.bounds.clock.load(Relaxed))
    }

    /// How much of `bytes` the small queue should have.
    pub(super) fn small_target(&self, bytes: usize) -> usize {
        let share = self.bounds.small_share.load(Relaxed);
        (bytes as u128 * u128::from(share) / u128::from(WHOLE)) as usize
    }

    pub(in crate::engine) fn next_sweep(&self) -> Moment {
        Moment(self.bounds.next_sweep.load(Relaxed))
    }

    /// The sweep must then post every shard.
    pub(in crate::engine) fn begin_sweep(&self) -> Sweep<'_> {
        self.bounds.next_sweep.store(Moment::NEVER.0, Relaxed);
        Sweep(self)
    }

    /// Notes that a locked shard has no dead space left to give, until it is next posted.
    pub(super) fn note_tight(&self, number: usize) {
        self.notices[number].is_tight.store(true, Relaxed);
    }

    pub(super) fn is_tight(&self, number: usize) -> bool {
        self.notices[number].is_tight.load(Relaxed)
    }
}

/// A sweep in progress. If a hasher or clock ends it with a panic, another is needed.
pub(in crate::engine) struct Sweep<'a>(&'a Ledger);

impl Drop for Sweep<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.bounds.next_sweep.store(0, Relaxed);
        }
    }
}
