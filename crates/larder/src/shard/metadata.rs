//! The optional record of an entry's use. It lies before the value, and counts in its length.

use std::time::SystemTime;

use crate::time::Calendar;
use crate::time::Moment;

/// How an entry has been used. See [`Builder::metadata`](crate::Builder::metadata).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// When the value was last written or appended to.
    pub written: SystemTime,
    /// When it was last read or written.
    pub accessed: SystemTime,
    /// Reads since the value was last replaced. It stops at about four billion.
    pub reads: u64,
}

impl Metadata {
    pub(crate) fn new(usage: Usage, calendar: Calendar) -> Self {
        let (written, accessed) = (calendar.wall(usage.written), calendar.wall(usage.accessed));
        Self { written, accessed, reads: usage.reads.into() }
    }
}

/// As it is stored.
///
/// ```text
/// 127 reads 96 | 95 last access 48 | 47 write 0
/// ```
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub written: Moment,
    pub accessed: Moment,
    pub reads: u32,
}

const TIME: u64 = (1 << 48) - 1;

impl Usage {
    pub(crate) const SIZE: usize = 16;

    pub(crate) fn new(now: Moment) -> Self {
        Self { written: now, accessed: now, reads: 0 }
    }

    pub(crate) fn read(bytes: &[u8]) -> Self {
        let word = u128::from_le_bytes(*bytes.first_chunk().expect("the record is whole"));
        let time = |shift: u32| Moment((word >> shift) as u64 & TIME);
        Self { written: time(0), accessed: time(48), reads: (word >> 96) as u32 }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::SIZE] {
        let time = |moment: Moment| u128::from(moment.0.min(TIME));
        let word = u128::from(self.reads) << 96 | time(self.accessed) << 48 | time(self.written);
        word.to_le_bytes()
    }
}
