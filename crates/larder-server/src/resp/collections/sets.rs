//! The commands that only sets have.

use super::access::{Writer, read, view, write};
use super::packed::Collection;
use super::packed::Shape::Set;
use crate::resp::call::{Call, Outcome};
use crate::resp::parser;

#[inline]
fn insert(set: &mut Writer<'_, '_>, member: &[u8]) -> Outcome<bool> {
    set.update(member, |old| Ok(old.is_none().then_some([])))
}

pub fn add(call: &mut Call<'_, '_>) -> Outcome {
    let (members, mut added) = (call.args.from(2), 0);
    write(call, Set, |set, out| {
        set.reserve(members.clone().map(|member| (member, 0)))?;
        for member in members {
            added += usize::from(insert(set, member)?);
        }
        Ok(out.integer(added))
    })
}

pub fn contains_many(call: &mut Call<'_, '_>) -> Outcome {
    let members = call.args.from(2);
    read(call, Set, |set, out| {
        out.array(members.len());
        members.clone().try_for_each(|member| Ok(out.integer(set.get(member)?.is_some())))
    })
}

/// The members in ascending order, if Redis would keep the set as an `intset`. It lists those in
/// that order, and programs come to depend on it.
pub fn as_integers(set: Collection<'_>) -> Option<Vec<i64>> {
    let records = Some(set.records()).filter(|_| set.len() <= 512)?;
    let mut numbers: Vec<_> =
        records.map(|record| parser::integer(record.ok()?.member)).collect::<Option<_>>()?;
    numbers.sort_unstable();
    Some(numbers)
}

pub fn members(call: &mut Call<'_, '_>) -> Outcome {
    read(call, Set, |set, out| {
        out.set(set.len());
        match as_integers(set) {
            Some(all) => Ok(all.into_iter().for_each(|n| out.bulk(itoa::Buffer::new().format(n)))),
            None => set.records().try_for_each(|record| Ok(out.bulk(record?.member))),
        }
    })
}

pub fn move_member(call: &mut Call<'_, '_>) -> Outcome {
    let (from, to, member, service) = (&call.args[1], &call.args[2], &call.args[3], call.service);
    let is_there = call.db.several([from, to], |locked| -> Outcome<bool> {
        if locked.entry(from).peek().is_none() {
            return Ok(false);
        }
        let is_there = view(locked.entry(from).peek(), Set)?.get(member)?.is_some();
        view(locked.entry(to).peek(), Set)?;
        if is_there && from != to {
            // Only the insertion can be refused, so it goes first.
            Writer::with(&mut locked.entry(to), service, Set, |set| insert(set, member))?;
            Writer::with(&mut locked.entry(from), service, Set, |set| set.remove(member))?;
        }
        Ok(is_there)
    })?;
    Ok(call.out.integer(is_there))
}
