//! Finding a part of a sorted set. The stored form orders only the low end, so any other part takes
//! a pass over the members. Only the members that are asked for get sorted.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::leased::Leased;
use super::packed::{Ascending, Collection, Fault, Place, Scored};
use crate::budget::{Budget, Lease};
use crate::resp::call::{Failure, Outcome};
use crate::resp::float;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    pub fn reversed_if(is_reversed: bool) -> Self {
        if is_reversed { Self::Descending } else { Self::Ascending }
    }

    fn compare(self, a: &Scored<'_>, b: &Scored<'_>) -> Ordering {
        if self == Self::Ascending { a.cmp(b) } else { b.cmp(a) }
    }
}

/// One end of an interval. It lies just before or just after a score or a member, and never on one.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    Score { score: f64, is_after: bool },
    Member { member: &'a [u8], is_after: bool },
    End,
}

impl<'a> Cut<'a> {
    fn of_score(word: &[u8], is_max: bool) -> Option<Self> {
        let exclusive = word.strip_prefix(b"(");
        let score = float::parse_bound(exclusive.unwrap_or(word))?;
        Some(match (score, exclusive.is_none() == is_max) {
            (f64::NEG_INFINITY, false) => Self::Start,
            (f64::INFINITY, true) => Self::End,
            (_, is_after) => Self::Score { score, is_after },
        })
    }

    fn of_member(word: &'a [u8], is_max: bool) -> Option<Self> {
        match word {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [b'[', member @ ..] => Some(Self::Member { member, is_after: is_max }),
            [b'(', member @ ..] => Some(Self::Member { member, is_after: !is_max }),
            _ => None,
        }
    }

    #[inline]
    fn is_after(self, scored: &Scored<'_>) -> bool {
        match self {
            Self::Start => false,
            Self::Score { score, is_after } => {
                scored.score < score || is_after && scored.score == score
            }
            Self::Member { member, is_after } => {
                scored.member < member || is_after && scored.member == member
            }
            Self::End => true,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Interval<'a> {
    min: Cut<'a>,
    max: Cut<'a>,
}

impl<'a> Interval<'a> {
    const ALL: Self = Self { min: Cut::Start, max: Cut::End };

    pub fn of_scores(min: &[u8], max: &[u8]) -> Outcome<Self> {
        let cuts = Cut::of_score(min, false).zip(Cut::of_score(max, true));
        cuts.map(|(min, max)| Self { min, max })
            .ok_or(Failure::fixed("ERR min or max is not a float"))
    }

    pub fn of_members(min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        let cuts = Cut::of_member(min, false).zip(Cut::of_member(max, true));
        cuts.map(|(min, max)| Self { min, max })
            .ok_or(Failure::fixed("ERR min or max not valid string range item"))
    }

    /// Visits its members in no order.
    pub fn visit<'c>(
        self,
        set: Collection<'c>,
        mut visit: impl FnMut(Scored<'c>) -> Outcome,
    ) -> Outcome {
        let is_low = |scored: &Scored<'_>| self.max.is_after(scored);
        let mut visit = |scored| if self.min.is_after(&scored) { Ok(()) } else { visit(scored) };
        if let Cut::Score { .. } = self.max {
            return set.visit_low(is_low, visit);
        }
        set.records()
            .try_for_each(|record| Some(record?.scored()).filter(is_low).map_or(Ok(()), &mut visit))
    }

    pub fn count(self, set: Collection<'_>) -> Outcome<usize> {
        let mut count = 0;
        // A sliding window has few members below it, so those are the ones to count.
        if let (Cut::Start | Cut::Score { .. }, Cut::End) = (self.min, self.max) {
            set.visit_low(|scored| self.min.is_after(scored), |_| Ok::<_, Fault>(count += 1))?;
            return Ok(set.len() - count);
        }
        self.visit(set, |_| Ok(count += 1)).map(|()| count)
    }

    /// Those of its members that are at `ranks` within it, in order.
    pub fn select<'c, 'b>(
        self,
        set: Collection<'c>,
        direction: Direction,
        ranks: Range<usize>,
        budget: &'b Arc<Budget>,
    ) -> Outcome<Leased<'b, Scored<'c>>> {
        let (mut members, end) = (Leased::new(budget), ranks.end.min(set.len()));
        if ranks.start >= end {
            return Ok(members);
        }
        let compare = |a: &Scored<'_>, b: &Scored<'_>| direction.compare(a, b);
        let keep_first = |members: &mut Leased<'_, Scored<'_>>| {
            if members.len() > end {
                members.select_nth_unstable_by(end, compare);
                members.truncate(end);
            }
        };
        if direction == Direction::Descending
            || !self.read_lowest(set, end, &mut members, budget)?
        {
            if let (Cut::Start, Cut::End) = (self.min, self.max) {
                members.reserve(set.len().min(2 * end + 32))?;
            }
            self.visit(set, |scored| {
                if members.len() >= 2 * end + 32 {
                    keep_first(&mut members);
                }
                Ok(members.push(scored)?)
            })?;
            keep_first(&mut members);
        }
        if (1..members.len()).contains(&ranks.start) {
            members.select_nth_unstable_by(ranks.start, compare);
        }
        members.remove_first(ranks.start.min(members.len()));
        members.sort_unstable_by(compare);
        Ok(members)
    }

    /// Reads its first `count` members from the heap, and says so, if they are a few of the lowest.
    fn read_lowest<'c>(
        self,
        set: Collection<'c>,
        count: usize,
        members: &mut Leased<'_, Scored<'c>>,
        budget: &Arc<Budget>,
    ) -> Outcome<bool> {
        let by_member = [self.min, self.max].iter().any(|cut| matches!(cut, Cut::Member { .. }));
        let Some(mut ascending) = set.ascending().filter(|_| !by_member && count <= set.len() / 16)
        else {
            return Ok(false);
        };
        let mut lease = Lease::default();
        lease.resize(budget, count * Ascending::BYTES_PER_STEP)?;
        while members.len() < count
            && let Some(scored) = ascending.pop()?.filter(|scored| self.max.is_after(scored))
        {
            if self.min.is_after(&scored) {
                members.truncate(0);
                return Ok(false);
            }
            members.push(scored)?;
        }
        Ok(true)
    }
}

/// The members at `ranks`, in order. It selects from whichever end is nearer.
pub fn by_rank<'c, 'b>(
    set: Collection<'c>,
    direction: Direction,
    ranks: Range<usize>,
    budget: &'b Arc<Budget>,
) -> Outcome<Leased<'b, Scored<'c>>> {
    let (len, is_ascending) = (set.len(), direction == Direction::Ascending);
    let (start, end) = (ranks.start.min(len), ranks.end.min(len));
    if end <= len - start {
        return Interval::ALL.select(set, direction, start..end, budget);
    }
    let opposite = Direction::reversed_if(is_ascending);
    let mut members = Interval::ALL.select(set, opposite, len - end..len - start, budget)?;
    members.reverse();
    Ok(members)
}

pub fn places<'b>(members: &[Scored<'_>], budget: &'b Arc<Budget>) -> Outcome<Leased<'b, Place>> {
    let mut places = Leased::new(budget);
    members.iter().try_for_each(|scored| places.push(scored.place))?;
    Ok(places)
}
