//! Time: clocks, deadlines and the calendar.

mod calendar;
mod clock;
mod expiry;

pub(crate) use calendar::{Calendar, Offset};
pub use clock::{Clock, ManualClock};
pub(crate) use clock::{Moment, Time};
pub use expiry::{Expiry, Ttl};
