//! How the pool is asked for memory, and how it answers.

use std::ops::RangeInclusive;

use super::Extent;

/// How strong a request for memory is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    /// Refused above the ceiling, or if it would take the room that a writer is waiting for.
    Ordinary,
    /// From a writer whose turn it is. Refused above the ceiling. Success ends the wait of the
    /// ticket with this number.
    Priority(usize),
    /// From a caller who will make room afterwards. Only the system can refuse it.
    Overdraft,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The budget lacks room for this many more bytes.
    Full(usize),
    /// The system refused this many bytes.
    System(usize),
}

pub(crate) struct Request<'a> {
    /// The largest is preferred, but any will do that fills a hole.
    pub sizes: RangeInclusive<usize>,
    pub claim: Claim,
    /// An extent that the caller releases as it fills the new one. The two count as one.
    pub replaces: Option<&'a Extent>,
}

/// What a writer is waiting for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// Room in the pool.
    pub bytes: usize,
    /// How many more bytes will be live after its write.
    pub growth: usize,
}

impl Claim {
    /// The least room that may be left afterwards, when a writer is waiting for `awaited` bytes.
    #[inline]
    pub(super) fn must_leave(self, awaited: usize) -> isize {
        match self {
            Self::Ordinary => awaited as isize,
            Self::Priority(_) => 0,
            Self::Overdraft => isize::MIN,
        }
    }
}
