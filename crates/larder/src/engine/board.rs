//! Where shards post their state, so that the search for room can compare them without their locks.
//!
//! The figures may be a little stale or mixed. They only steer which shard is asked.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::shard::{Report, Shard};
use crate::sync::Padded;
use crate::time::Moment;

/// The small queue's share of the limit is in parts of this.
const WHOLE: u64 = 1 << 40;

#[derive(Default)]
#[repr(align(64))]
struct Notice {
    live: AtomicUsize,
    garbage: AtomicUsize,
    ripe: AtomicU64,
    small: AtomicUsize,
    small_head: AtomicUsize,
    oldest: [AtomicU64; 2],
}

impl Notice {
    fn write(&self, report: Report) {
        self.live.store(report.live, Relaxed);
        self.garbage.store(report.garbage, Relaxed);
        self.ripe.store(report.ripe.0, Relaxed);
        self.small.store(report.small, Relaxed);
        self.small_head.store(report.small_head, Relaxed);
        self.oldest[0].store(report.oldest[0], Relaxed);
        self.oldest[1].store(report.oldest[1], Relaxed);
    }
}

pub(super) struct Board {
    notices: Box<[Notice]>,
    small_share: Padded<AtomicU64>,
}

impl Board {
    pub(super) fn new(shards: usize) -> Self {
        let never = || AtomicU64::new(u64::MAX);
        let blank = |_| Notice { ripe: never(), oldest: [never(), never()], ..Notice::default() };
        let small_share = Padded(AtomicU64::new(WHOLE / 10));
        Self { notices: (0..shards).map(blank).collect(), small_share }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.notices)
    }

    #[cold]
    pub(super) fn post(&self, at: usize, shard: &mut Shard, limit: usize) {
        let (report, lean) = shard.report();
        self.notices[at].write(report);
        if lean != 0 {
            let change = (lean as f64 / limit as f64 * WHOLE as f64) as i64;
            let share = self.small_share.load(Relaxed).saturating_add_signed(change);
            self.small_share.store(share.clamp(WHOLE / 50, WHOLE / 10 * 9), Relaxed);
        }
    }

    pub(super) fn report(&self, at: usize) -> Report {
        let notice = &self.notices[at];
        Report {
            live: notice.live.load(Relaxed),
            garbage: notice.garbage.load(Relaxed),
            ripe: Moment(notice.ripe.load(Relaxed)),
            small: notice.small.load(Relaxed),
            small_head: notice.small_head.load(Relaxed),
            oldest: notice.oldest.each_ref().map(|stamp| stamp.load(Relaxed)),
        }
    }

    /// How many bytes the small queue should hold.
    pub(super) fn small_target(&self, limit: usize) -> usize {
        (limit as u128 * u128::from(self.small_share.load(Relaxed)) / u128::from(WHOLE)) as usize
    }
}
