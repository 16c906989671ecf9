//! The commands that choose members at random.

use std::sync::Arc;

use fastrand::Rng;

use super::access::{read, shape_of, write};
use super::leased::Leased;
use super::packed::{Collection, Place, Record, Shape};
use super::words::{self, FRAMING, Listing};
use crate::budget::Budget;
use crate::resp::call::{Args, Call, NO_BUFFER, Outcome, SYNTAX, fail, integer, is};
use crate::resp::output::Output;

/// Whether picking `count` members one by one is cheaper than a pass over them all.
fn are_few(count: usize, collection: Collection<'_>) -> bool {
    count <= collection.len() / 16 && !collection.is_list()
}

/// `count` different members, or all if there are no more.
fn distinct<'b>(
    collection: Collection<'_>,
    count: usize,
    budget: &'b Arc<Budget>,
) -> Outcome<Leased<'b, Place>> {
    let (mut places, mut rng, count) =
        (Leased::new(budget), Rng::new(), count.min(collection.len()));
    places.reserve(count)?;
    // Each round draws again for the repeats of the last, which are a sixteenth at most.
    for _ in (0..12).filter(|_| are_few(count, collection)) {
        while places.len() < count
            && let Some(record) = collection.pick(&mut rng)?
        {
            places.push(record.place)?;
        }
        places.sort_unstable();
        places.dedup();
        if places.len() == count {
            break;
        }
    }
    if places.len() < count {
        places.truncate(0);
        for (seen, record) in collection.records().enumerate() {
            let place = record?.place;
            if rng.usize(..collection.len() - seen) < count - places.len() {
                places.push(place)?;
            }
        }
    }
    rng.shuffle(&mut places);
    Ok(places)
}

fn list(out: &mut Output, listing: Listing, shape: Shape, record: Record<'_>) {
    listing.item(out, record.member, |out| match shape {
        Shape::SortedSet => out.double(record.score()),
        _ => out.bulk(record.value),
    });
}

/// Lists `count` members, each chosen from all.
fn list_with_repeats(
    collection: Collection<'_>,
    count: usize,
    listing: Listing,
    out: &mut Output,
    budget: &Arc<Budget>,
) -> Outcome {
    // The collection does not bound this reply, so one that cannot fit is refused before any work.
    let least = count.saturating_mul(b"$0\r\n\r\n".len());
    if !budget.could_hold(least) {
        return Err(NO_BUFFER);
    }
    let (mut left, mut rng, shape) = (count, Rng::new(), collection.shape());
    listing.begin(out, count);
    while left > 0
        && are_few(count, collection)
        && let Some(record) = collection.pick(&mut rng)?
    {
        list(out, listing, shape, record);
        left -= 1;
    }
    if left > 0 {
        let places = distinct(collection, usize::MAX, budget)?;
        while left > 0 && !out.has_overflowed() {
            list(out, listing, shape, collection.at(places[rng.usize(..places.len())])?);
            left -= 1;
        }
    }
    Ok(())
}

/// The count, and whether values or scores are wanted.
fn parse(args: Args<'_>, shape: Shape) -> Outcome<(i64, bool)> {
    if shape == Shape::Set && args.len() > 3 {
        return Err(SYNTAX);
    }
    let (count, option) = (integer(&args[2])?, args.get(3));
    let name = if shape == Shape::Hash { "withvalues" } else { "withscores" };
    if count == i64::MIN {
        fail(format!(
            "ERR value is out of range, value must between {} and {}",
            -i64::MAX,
            i64::MAX
        ))
    } else if args.len() > 4 || option.is_some_and(|word| !is(word, name)) {
        Err(SYNTAX)
    } else if option.is_some() && count.abs() > i64::MAX / 2 {
        fail("ERR value is out of range")
    } else {
        Ok((count, option.is_some()))
    }
}

/// HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.
pub fn sample(call: &mut Call<'_, '_>) -> Outcome {
    let (shape, budget) = (shape_of(call), &call.service.budget);
    if call.args.len() == 2 {
        return read(call, shape, |collection, out| match *distinct(collection, 1, budget)? {
            [place] => Ok(out.bulk(collection.at(place)?.member)),
            _ => Ok(out.null()),
        });
    }
    let (signed, has_values) = parse(call.args, shape)?;
    let count = usize::try_from(signed.unsigned_abs()).unwrap_or(usize::MAX);
    read(call, shape, |collection, out| {
        let listing = Listing::new(out, has_values);
        if signed < 0 && !collection.is_empty() {
            return list_with_repeats(collection, count, listing, out, budget);
        }
        let places = distinct(collection, count, budget)?;
        listing.begin(out, places.len());
        places.iter().try_for_each(|&place| Ok(list(out, listing, shape, collection.at(place)?)))
    })
}

/// Nothing is removed unless the reply has room.
pub fn pop(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 {
        return Err(SYNTAX);
    }
    let (count, budget) =
        (call.args.get(2).map(words::pop_count).transpose()?, &call.service.budget);
    write(call, Shape::Set, |writer, out| {
        let set = writer.collection()?;
        let mut places = distinct(set, count.unwrap_or(1), budget)?;
        let members = places.iter().map(|&place| Ok(set.at(place)?.member));
        // A member with no score needs less than a quarter of the framing.
        let sizes = members.clone().map(|member: Outcome<_>| Ok(member?.len() + FRAMING / 4));
        out.reserve(FRAMING + sizes.sum::<Outcome<usize>>()?)?;
        match count {
            Some(_) => out.set(places.len()),
            None if places.is_empty() => out.null(),
            None => {}
        }
        for member in members {
            out.bulk(member?);
        }
        writer.remove_at(&mut places)
    })
}
