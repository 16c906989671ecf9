//! Converting between monotonic time and the calendar.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use crate::time::{Moment, Time};

const MILLI: i128 = 1_000_000;

/// How many milliseconds the calendar is ahead of monotonic time, rounded up so that a deadline is
/// never late. It changes only when the calendar steps, so a deadline reads back as it was given.
pub(crate) struct Offset(AtomicI64);

impl Default for Offset {
    fn default() -> Self {
        Self(AtomicI64::new(i64::MIN))
    }
}

impl Offset {
    /// As it was when last measured, without asking the clock.
    pub(crate) fn last_calendar(&self) -> Calendar {
        Calendar(self.0.load(Relaxed).into())
    }

    pub(crate) fn calendar(&self, time: &Time) -> Calendar {
        let known = i128::from(self.0.load(Relaxed));
        // A pause between the two clocks makes a measurement too large, never too small.
        let measure = || {
            let (now, wall) = time.readings();
            unix_nanos(wall) - now.as_nanos() as i128
        };
        let agrees = |measured: i128| (measured - known * MILLI).abs() < MILLI + MILLI / 10;
        let first = measure();
        if agrees(first) {
            return Calendar(known);
        }
        let measured = first.min(measure()).min(measure());
        if !agrees(measured) {
            self.0.store(-(-measured).div_euclid(MILLI) as i64, Relaxed);
        }
        Calendar(self.0.load(Relaxed).into())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Calendar(i128);

impl Calendar {
    pub(crate) fn moment(self, wall: SystemTime) -> Moment {
        self.unix_moment(unix_nanos(wall).div_euclid(MILLI))
    }

    pub(crate) fn unix_moment(self, millis: i128) -> Moment {
        Moment((millis - self.0).clamp(0, Moment::LAST.into()) as u64)
    }

    pub(crate) fn unix_millis(self, moment: Moment) -> u64 {
        (i128::from(moment.0) + self.0).clamp(0, u64::MAX.into()) as u64
    }

    /// Beyond what the platform's calendar holds, it gives the furthest time that fits, roughly.
    pub(crate) fn wall(self, moment: Moment) -> SystemTime {
        let millis = self.unix_millis(moment);
        let add =
            |shift| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis >> shift));
        (0..64).find_map(add).unwrap_or(SystemTime::UNIX_EPOCH)
    }
}

fn unix_nanos(wall: SystemTime) -> i128 {
    match wall.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}
