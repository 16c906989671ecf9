//! The commands for single members of sorted sets, and for their ends.

use std::sync::Arc;

use super::access::{Writer, read, stored_score, write};
use super::order::{self, Direction};
use super::packed::Record;
use super::packed::Shape::SortedSet;
use super::words::{self, FRAMING, Listing};
use crate::budget::Budget;
use crate::resp::call::{Args, Call, Failure, Outcome, SYNTAX, fail, is};
use crate::resp::float::{self, NOT_A_FLOAT};
use crate::resp::output::Output;

/// The options of ZADD.
#[derive(Default)]
struct Options {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl Options {
    /// Also returns where the scores and members start.
    #[inline]
    fn parse(args: Args<'_>, increments: bool) -> Outcome<(Self, usize)> {
        let (mut options, mut first) = (Self { increments, ..Self::default() }, 2);
        for word in args.from(first) {
            let option = match word {
                _ if is(word, "nx") => &mut options.only_new,
                _ if is(word, "xx") => &mut options.only_existing,
                _ if is(word, "gt") => &mut options.only_greater,
                _ if is(word, "lt") => &mut options.only_less,
                _ if is(word, "ch") => &mut options.counts_changes,
                _ if is(word, "incr") => &mut options.increments,
                _ => break,
            };
            (*option, first) = (true, first + 1);
        }
        let (left, Self { only_new, only_greater, only_less, .. }) = (args.len() - first, &options);
        if left == 0 || !left.is_multiple_of(2) {
            Err(SYNTAX)
        } else if *only_new && options.only_existing {
            fail("ERR XX and NX options at the same time are not compatible")
        } else if u8::from(*only_new) + u8::from(*only_greater) + u8::from(*only_less) > 1 {
            fail("ERR GT, LT, and/or NX options at the same time are not compatible")
        } else if options.increments && left > 2 {
            fail("ERR INCR option supports a single increment-element pair")
        } else {
            Ok((options, first))
        }
    }

    /// The member's new score, unless an option holds it back.
    #[inline]
    fn apply(&self, old: Option<f64>, given: f64) -> Outcome<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if self.only_new {
            return Ok(None);
        } else if new.is_nan() {
            return fail("ERR resulting score is not a number (NaN)");
        }
        let is_held_back = self.only_greater && new <= old || self.only_less && new >= old;
        Ok((!is_held_back).then_some(new))
    }
}

/// ZADD and ZINCRBY.
pub fn add(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    let (options, first) = Options::parse(args, call.name == "zincrby")?;
    let score = |at: usize| float::parse_score(&args[at]).ok_or(NOT_A_FLOAT);
    let (pairs, first_score) = ((first..args.len()).step_by(2), score(first)?);
    pairs.clone().skip(1).try_for_each(|at| score(at).map(drop))?;
    let (mut count, mut latest) = (0, None);
    write(call, SortedSet, |set, _| {
        if !options.only_existing {
            set.reserve(pairs.clone().map(|at| (&args[at + 1], size_of::<f64>())))?;
        }
        for at in pairs {
            let given = if at == first { first_score } else { score(at)? };
            set.update(&args[at + 1], |old| {
                let old = old.map(Record::score_in);
                latest = options.apply(old, given)?;
                let new = latest.filter(|_| latest != old);
                count += usize::from(new.is_some() && (old.is_none() || options.counts_changes));
                Ok(new.map(stored_score))
            })?;
        }
        Ok(())
    })?;
    Ok(if options.increments { call.out.optional_double(latest) } else { call.out.integer(count) })
}

/// ZSCORE and ZMSCORE.
pub fn scores(call: &mut Call<'_, '_>) -> Outcome {
    let (members, is_many) = (call.args.from(2), call.name == "zmscore");
    read(call, SortedSet, |set, out| {
        if is_many {
            out.array(members.len());
        }
        for member in members.clone() {
            out.optional_double(set.get(member)?.map(|record| record.score()));
        }
        Ok(())
    })
}

/// ZRANK and ZREVRANK.
pub fn rank(call: &mut Call<'_, '_>) -> Outcome {
    let (args, is_reversed) = (call.args, call.name == "zrevrank");
    read(call, SortedSet, |set, out| {
        let Some(own) = set.get(&args[2])?.map(|record| record.scored()) else {
            return Ok(out.null());
        };
        let mut rank = 0;
        set.visit_low(|other| *other < own, |_| Ok::<_, Failure>(rank += 1))?;
        Ok(out.integer(if is_reversed { set.len().saturating_sub(rank + 1) } else { rank }))
    })
}

/// Removes members from one end and lists them. Nothing is removed unless the reply has room.
fn take(
    set: &mut Writer<'_, '_>,
    (direction, count): (Direction, usize),
    listing: Listing,
    out: &mut Output,
    budget: &Arc<Budget>,
) -> Outcome {
    let members = order::by_rank(set.collection()?, direction, 0..count, budget)?;
    let mut places = order::places(&members, budget)?;
    out.reserve(FRAMING + members.iter().map(|one| one.member.len() + FRAMING).sum::<usize>())?;
    listing.scored(out, &members);
    drop(members);
    set.remove_at(&mut places)
}

/// ZPOPMIN and ZPOPMAX.
pub fn pop(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 {
        return Err(SYNTAX);
    }
    let (count, budget) =
        (call.args.get(2).map(words::pop_count).transpose()?, &call.service.budget);
    let direction = Direction::reversed_if(call.name == "zpopmax");
    write(call, SortedSet, |set, out| {
        let listing = if count.is_some() { Listing::new(out, true) } else { Listing::Flat };
        take(set, (direction, count.unwrap_or(1)), listing, out, budget)
    })
}

pub fn pop_first(call: &mut Call<'_, '_>) -> Outcome {
    let (args, service, out) = (call.args, call.service, &mut *call.out);
    let key_count = words::key_count(&args[1])?;
    let (keys, mut rest) = (args.from(2).take(key_count), args.from(key_count.saturating_add(2)));
    let end = rest.next().filter(|end| is(end, "min") || is(end, "max")).ok_or(SYNTAX)?;
    let count = match (rest.next(), rest.next()) {
        (None, _) => 1,
        (Some(word), Some(count)) if is(word, "count") => words::positive_count(count)?,
        _ => return Err(SYNTAX),
    };
    if rest.next().is_some() {
        return Err(SYNTAX);
    }
    let wanted = (Direction::reversed_if(is(end, "max")), count);
    call.db.several(keys.clone(), |locked| {
        let Some(key) = keys.clone().find(|key| locked.entry(key).peek().is_some()) else {
            return Ok(out.null_array());
        };
        out.array(2);
        out.bulk(key);
        Writer::with(&mut locked.entry(key), service, SortedSet, |set| {
            take(set, wanted, Listing::Nested, out, &service.budget)
        })
    })
}
