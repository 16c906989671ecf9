//! Time: where it comes from, and deadlines.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use crate::memory::os;

/// A source of time, for [`Builder::clock`](crate::Builder::clock).
///
/// The cache may call it while holding a lock, so it must not call the cache.
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed moment. It must never decrease.
    fn now(&self) -> Duration;

    /// The calendar time. It may jump: no time to live depends on it.
    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }
}

/// A clock that moves only when told to, for tests. Its clones all show the same time.
///
/// ```
/// use std::time::Duration;
/// use larder::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().clock(clock.clone()).build()?;
/// cache.set_with_ttl("key", "value", Duration::from_secs(60))?;
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("key"), None);
/// # Ok::<(), larder::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<Mutex<(Duration, SystemTime)>>);

impl ManualClock {
    /// A clock at zero, whose calendar shows the present second.
    pub fn new() -> Self {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        Self(Arc::new(Mutex::new((Duration::ZERO, wall))))
    }

    /// Moves the clock and its calendar forward.
    pub fn advance(&self, by: Duration) {
        let mut times = self.times();
        *times = (times.0.saturating_add(by), times.1.checked_add(by).unwrap_or(times.1));
    }

    /// Sets the calendar alone, as an operator or a time service might.
    pub fn set_wall(&self, wall: SystemTime) {
        self.times().1 = wall;
    }

    fn times(&self) -> std::sync::MutexGuard<'_, (Duration, SystemTime)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        self.times().0
    }

    fn wall(&self) -> SystemTime {
        self.times().1
    }
}

/// A millisecond of monotonic time. As a deadline, the first at which an entry is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub u64);

impl Moment {
    pub(crate) const NEVER: Self = Self(u64::MAX);
    pub(crate) const LAST: u64 = u64::MAX - 1;

    /// How long an entry with this deadline, which was live a moment ago, has left. Never zero.
    pub(crate) fn left_at(self, now: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(now.0).max(1))
    }

    /// Rounds down, so that an entry may go a fraction of a millisecond early but never late.
    #[inline]
    pub(crate) fn after(self, wait: Duration) -> Self {
        if (wait.as_secs() | self.0) >> 50 == 0 {
            return Self(self.0 + wait.as_secs() * 1000 + u64::from(wait.subsec_millis()));
        }
        Self((u128::from(self.0) + wait.as_millis()).min(Self::LAST.into()) as u64)
    }
}

/// The coarse clock is trusted to be less than this far behind. One second is rounding. The rest is
/// for its ticks, which come every 1 to 10 ms unless a busy virtual machine delays them.
const COARSE_LAG_SECONDS: u64 = 3;

#[derive(Clone)]
pub(crate) enum Time {
    System,
    Custom { clock: Arc<dyn Clock>, origin: Duration },
}

impl Time {
    pub(crate) fn custom(clock: Arc<dyn Clock>) -> Self {
        Self::Custom { origin: clock.now(), clock }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        match self {
            Self::System => Moment(os::precise_millis()),
            Self::Custom { .. } => self.custom_now(),
        }
    }

    /// Monotonic time as finely as it is known, and the calendar just after.
    pub(crate) fn readings(&self) -> (Duration, SystemTime) {
        match self {
            Self::System => (os::precise(), SystemTime::now()),
            Self::Custom { clock, origin } => (clock.now().saturating_sub(*origin), clock.wall()),
        }
    }

    /// The present or a few seconds later, whichever is cheaper to know.
    #[inline(always)]
    pub(crate) fn horizon(&self) -> Moment {
        match self {
            Self::System => Moment((os::coarse_seconds() + COARSE_LAG_SECONDS) * 1000),
            Self::Custom { .. } => self.custom_now(),
        }
    }

    #[inline(always)]
    pub(crate) fn has_reached(&self, deadline: Moment) -> bool {
        deadline != Moment::NEVER && self.horizon() >= deadline && self.now() >= deadline
    }

    #[cold]
    fn custom_now(&self) -> Moment {
        let Self::Custom { clock, origin } = self else { return self.now() };
        Moment(0).after(clock.now().saturating_sub(*origin))
    }
}
