//! The commands for ranges of sorted sets, by rank, score or member.

use std::ops::Range;
use std::sync::Arc;

use larder::Expiry;

use super::access::{draft_of, read, view, write};
use super::leased::Leased;
use super::order::{self, Direction, Interval};
use super::packed::Shape::SortedSet;
use super::packed::{Collection, Scored};
use super::words::Listing;
use crate::budget::Budget;
use crate::resp::call::{Args, Call, Outcome, SYNTAX, fail, integer, is};

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Lex,
}

impl By {
    fn of_command(name: &str) -> Self {
        match name {
            _ if name.contains("lex") => Self::Lex,
            _ if name.ends_with("score") => Self::Score,
            _ => Self::Rank,
        }
    }

    fn parse<'a>(self, from: &'a [u8], to: &'a [u8]) -> Outcome<Part<'a>> {
        Ok(match self {
            Self::Rank => Part::Ranks(integer(from)?, integer(to)?),
            Self::Score => Part::Between(Interval::of_scores(from, to)?),
            Self::Lex => Part::Between(Interval::of_members(from, to)?),
        })
    }
}

#[derive(Clone, Copy)]
enum Part<'a> {
    /// The first and the last. A negative one counts from the end.
    Ranks(i64, i64),
    Between(Interval<'a>),
}

fn ranks(first: i64, last: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let place = |rank: i64| if rank < 0 { rank + len } else { rank.min(len) };
    place(first).max(0) as usize..(place(last) + 1).max(0) as usize
}

struct Query<'a> {
    part: Part<'a>,
    direction: Direction,
    /// The ranks within an interval that LIMIT asks for.
    limit: Range<usize>,
    has_scores: bool,
}

impl<'a> Query<'a> {
    fn parse(name: &str, args: Args<'a>) -> Outcome<Self> {
        let stores = name == "zrangestore";
        // The older commands have their direction and kind of range in their names.
        let (is_general, first) = (stores || name == "zrange", 2 + usize::from(stores));
        let (mut by, mut is_reversed) = (By::of_command(name), name.starts_with("zrev"));
        let (mut words, mut offset, mut count, mut has_scores) =
            (args.from(first + 2), 0, -1, false);
        while let Some(word) = words.next() {
            if !stores && is(word, "withscores") {
                has_scores = true;
            } else if is(word, "limit") && words.len() >= 2 {
                offset = integer(words.next().ok_or(SYNTAX)?)?;
                count = integer(words.next().ok_or(SYNTAX)?)?;
            } else if is_general && !is_reversed && is(word, "rev") {
                is_reversed = true;
            } else if is_general && by == By::Rank && is(word, "byscore") {
                by = By::Score;
            } else if is_general && by == By::Rank && is(word, "bylex") {
                by = By::Lex;
            } else {
                return Err(SYNTAX);
            }
        }
        if by == By::Rank && count != -1 {
            return fail(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            );
        } else if by == By::Lex && has_scores {
            return fail("ERR syntax error, WITHSCORES not supported in combination with BYLEX");
        }
        let word = |at| args.get(at).ok_or(SYNTAX);
        let (from, to) = (word(first)?, word(first + 1)?);
        let part =
            if is_reversed && by != By::Rank { by.parse(to, from) } else { by.parse(from, to) }?;
        // A negative offset skips every member, and a negative count takes them all.
        let [offset, count] = [offset, count].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        let limit = offset..offset.saturating_add(count);
        Ok(Self { part, direction: Direction::reversed_if(is_reversed), limit, has_scores })
    }

    fn select<'c, 'b>(
        &self,
        set: Collection<'c>,
        budget: &'b Arc<Budget>,
    ) -> Outcome<Leased<'b, Scored<'c>>> {
        match self.part {
            Part::Ranks(first, last) => {
                order::by_rank(set, self.direction, ranks(first, last, set.len()), budget)
            }
            Part::Between(interval) => {
                interval.select(set, self.direction, self.limit.clone(), budget)
            }
        }
    }
}

/// ZRANGE and its five older forms.
pub fn list(call: &mut Call<'_, '_>) -> Outcome {
    let (query, budget) = (Query::parse(call.name, call.args)?, &call.service.budget);
    read(call, SortedSet, |set, out| {
        Ok(Listing::new(out, query.has_scores).scored(out, &query.select(set, budget)?))
    })
}

pub fn store(call: &mut Call<'_, '_>) -> Outcome {
    let (query, service) = (Query::parse(call.name, call.args)?, call.service);
    let (to, from) = (&call.args[1], &call.args[2]);
    let len = call.db.several([to, from], |locked| {
        let mut draft = {
            let mut source = locked.entry(from);
            let members = query.select(view(source.get(), SortedSet)?, &service.budget)?;
            draft_of(service, SortedSet, &members)?
        };
        draft.store(&mut locked.entry(to), Expiry::Never)
    })?;
    Ok(call.out.integer(len))
}

/// ZCOUNT and ZLEXCOUNT.
pub fn count(call: &mut Call<'_, '_>) -> Outcome {
    let (args, by_score) = (call.args, call.name == "zcount");
    let (min, max) = (&args[2], &args[3]);
    let interval =
        if by_score { Interval::of_scores(min, max) } else { Interval::of_members(min, max) }?;
    read(call, SortedSet, |set, out| Ok(out.integer(interval.count(set)?)))
}

/// ZREMRANGEBYRANK, ZREMRANGEBYSCORE and ZREMRANGEBYLEX.
pub fn remove(call: &mut Call<'_, '_>) -> Outcome {
    let (args, budget) = (call.args, &call.service.budget);
    let part = By::of_command(call.name).parse(&args[2], &args[3])?;
    write(call, SortedSet, |writer, out| {
        let (set, mut places) = (writer.collection()?, Leased::new(budget));
        match part {
            Part::Ranks(first, last) => {
                let ranks = ranks(first, last, set.len());
                let members = order::by_rank(set, Direction::Ascending, ranks, budget)?;
                places = order::places(&members, budget)?;
            }
            Part::Between(interval) => interval.visit(set, |one| Ok(places.push(one.place)?))?,
        }
        out.integer(places.len());
        writer.remove_at(&mut places)
    })
}
