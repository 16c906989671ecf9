//! The optional end of a header, for entries that expire when idle or that a loader looks after.
//!
//! ```text
//! 95 absence | 94 refresh attempts 90 | 89 refresh time 48 | 47 limit 0
//! ```
//!
//! A time of all ones means never.

use crate::time::Moment;

const LIMIT_NEVER: u64 = (1 << 48) - 1;
const REFRESH_NEVER: u64 = (1 << 42) - 1;
const MOST_ATTEMPTS: u8 = 31;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timers {
    /// Under idle expiry, the latest deadline that use can give the entry. Otherwise zero.
    pub limit: Moment,
    /// When a loader's hit should start a refresh.
    pub refresh: Moment,
    /// Refreshes that have begun since the value was stored.
    pub attempts: u8,
    /// Whether the entry only records that the key has no value. Just loaders see such an entry.
    pub is_absence: bool,
}

/// [`Timers`] as they are stored.
pub(super) type Packed = [u8; Timers::SIZE];

impl Default for Timers {
    fn default() -> Self {
        Self { limit: Moment(0), refresh: Moment::NEVER, attempts: 0, is_absence: false }
    }
}

impl Timers {
    pub(super) const SIZE: usize = 12;

    /// A time that is too far off to store comes sooner, but no sooner than 139 years after the
    /// clock's start.
    pub(super) fn pack(self) -> Packed {
        let time = |time: Moment, never: u64| match time {
            Moment::NEVER => u128::from(never),
            Moment(time) => u128::from(time.min(never - 1)),
        };
        let word = u128::from(self.is_absence) << 95
            | u128::from(self.attempts.min(MOST_ATTEMPTS)) << 90
            | time(self.refresh, REFRESH_NEVER) << 48
            | time(self.limit, LIMIT_NEVER);
        *word.to_le_bytes().first_chunk().expect("the word is longer")
    }

    pub(super) fn unpack(packed: Packed) -> Self {
        let mut bytes = [0; 16];
        bytes[..Self::SIZE].copy_from_slice(&packed);
        let word = u128::from_le_bytes(bytes);
        let time = |shift: u32, never: u64| match (word >> shift) as u64 & never {
            time if time == never => Moment::NEVER,
            time => Moment(time),
        };
        Self {
            limit: time(0, LIMIT_NEVER),
            refresh: time(48, REFRESH_NEVER),
            attempts: (word >> 90) as u8 & MOST_ATTEMPTS,
            is_absence: word >> 95 == 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{LIMIT_NEVER, MOST_ATTEMPTS, Moment, REFRESH_NEVER, Timers};

    #[test]
    fn timers_read_back_and_saturate() {
        let (limit, refresh) = (Moment(LIMIT_NEVER - 1), Moment(REFRESH_NEVER - 1));
        let last = Timers { limit, refresh, attempts: MOST_ATTEMPTS, is_absence: false };
        let absence = Timers { limit: Moment::NEVER, is_absence: true, ..Timers::default() };
        for timers in [Timers::default(), last, absence] {
            assert_eq!(Timers::unpack(timers.pack()), timers);
        }
        let far = Moment(Moment::LAST);
        let beyond = Timers { limit: far, refresh: far, attempts: 200, ..last };
        assert_eq!(Timers::unpack(beyond.pack()), last);
    }
}
