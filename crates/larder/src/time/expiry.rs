//! How callers give and get times to live.

use std::time::{Duration, SystemTime};

/// When an entry should expire. A [`Duration`], an `Option<Duration>` or a [`SystemTime`] converts
/// into it.
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use larder::{Cache, Expiry, Ttl};
///
/// let cache = Cache::builder().default_ttl(Duration::from_secs(60)).build()?;
/// cache.set_with_expiry("offer", "10%", SystemTime::now() + Duration::from_secs(3600))?;
/// cache.set_with_expiry("offer", "15%", Expiry::Keep)?;
/// assert!(matches!(cache.ttl("offer"), Ttl::Expiring(left) if left.as_secs() > 60));
/// cache.touch("offer", Expiry::Never)?;
/// assert_eq!(cache.ttl("offer"), Ttl::Lasting);
/// # Ok::<(), larder::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// After the cache's default time to live, or never if it has none.
    #[default]
    Default,
    /// Never, whatever the default.
    Never,
    /// After this long, in whole milliseconds. Zero means at once.
    After(Duration),
    /// At this calendar time, as the calendar stands now: a later step of the system's clock does
    /// not change how long the entry lives.
    At(SystemTime),
    /// When the key's present value would have. With no present value, as `Default`.
    Keep,
}

impl From<Duration> for Expiry {
    fn from(ttl: Duration) -> Self {
        Self::After(ttl)
    }
}

/// `None` means [`Never`](Expiry::Never), as it does in the result of
/// [`Cache::get_with_ttl`](crate::Cache::get_with_ttl).
impl From<Option<Duration>> for Expiry {
    fn from(ttl: Option<Duration>) -> Self {
        ttl.map_or(Self::Never, Self::After)
    }
}

impl From<SystemTime> for Expiry {
    fn from(deadline: SystemTime) -> Self {
        Self::At(deadline)
    }
}

/// How long a key has left, from [`Cache::ttl`](crate::Cache::ttl).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// The key has no value.
    Absent,
    /// Its value does not expire.
    Lasting,
    /// Its value expires after this long, which is never zero.
    Expiring(Duration),
}
