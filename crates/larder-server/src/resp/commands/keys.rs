use larder::{Entry, Expiry};
use tokio::task::block_in_place;

use super::connection::check_database;
use crate::budget::{Buffer, Exhausted};
use crate::resp::call::{Call, Db, Outcome, SYNTAX, fail, integer, is};
use crate::resp::glob;

/// Entries that a scan takes between its looks at the patterns and the reply's size.
const STEP: usize = 256;

fn count_keys(call: &mut Call<'_, '_>, test: fn(&mut Entry<'_>) -> bool) -> Outcome {
    let keys = call.args.from(1);
    let count: usize = match keys.len() {
        1 => call.db.entry(&call.args[1], test).into(),
        _ => call.db.several(keys.clone(), |locked| {
            keys.filter(|&key| test(&mut locked.entry(key))).count()
        }),
    };
    Ok(call.out.integer(count))
}

pub fn delete(call: &mut Call<'_, '_>) -> Outcome {
    count_keys(call, |entry| entry.remove())
}

pub fn exists(call: &mut Call<'_, '_>) -> Outcome {
    count_keys(call, |entry| entry.peek().is_some())
}

pub fn touch(call: &mut Call<'_, '_>) -> Outcome {
    count_keys(call, |entry| entry.get().is_some())
}

pub fn kind(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.status(call.db.peek(&call.args[1], |_| "string").unwrap_or("none")))
}

/// What Redis would call it, for the tools that ask. All strings are stored alike here.
pub fn encoding(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.db.peek(&call.args[2], |entry| match entry.value() {
        value if integer(value).is_ok() => "int",
        value if value.len() <= 44 => "embstr",
        _ => "raw",
    });
    Ok(call.out.optional(name.map(str::as_bytes)))
}

/// Copies the first key's entry to the second. `None` if there is none, and false if it stayed.
fn transfer(call: &mut Call<'_, '_>, replaces: bool, moves: bool) -> Outcome<Option<bool>> {
    let (from, to, mut value) = (&call.args[1], &call.args[2], Buffer::default());
    call.db.several([from, to], |locked| {
        let is_blocked = from == to || !replaces && locked.entry(to).peek().is_some();
        let mut source = locked.entry(from);
        let Some(found) = source.peek() else { return Ok(None) };
        if !is_blocked {
            value.extend(&call.service.budget, found.value(), 0)?;
            let expiry = found.expires_at().map_or(Expiry::Never, Expiry::At);
            locked.entry(to).set(&value, expiry)?;
            if moves {
                locked.entry(from).remove();
            }
        }
        Ok(Some(!is_blocked))
    })
}

pub fn rename(call: &mut Call<'_, '_>) -> Outcome {
    let replaces = call.name == "rename";
    let Some(moved) = transfer(call, replaces, true)? else { return fail("ERR no such key") };
    Ok(if replaces { call.out.ok() } else { call.out.integer(moved) })
}

pub fn copy(call: &mut Call<'_, '_>) -> Outcome {
    let (mut words, mut replaces) = (call.args.from(3), false);
    while let Some(word) = words.next() {
        if is(word, "replace") {
            replaces = true;
        } else {
            let database = words.next().filter(|_| is(word, "db")).ok_or(SYNTAX)?;
            if call.service.cluster.is_some() && integer(database)? != 0 {
                return fail("ERR Copying to another database is not allowed in cluster mode");
            }
            check_database(database)?;
        }
    }
    if call.args[1] == call.args[2] {
        return fail("ERR source and destination objects are the same");
    }
    let copied = transfer(call, replaces, false)?;
    Ok(call.out.integer(copied == Some(true)))
}

pub fn random(call: &mut Call<'_, '_>) -> Outcome {
    let key = match &mut call.db {
        Db::Open(cache) => cache.random_key(),
        Db::Locked(all) => all.random_key(),
    };
    Ok(call.out.optional(key.as_deref()))
}

/// Writes an array of the matching keys among about `count` entries, and returns the next cursor.
/// Matching happens outside the locks, since a pattern can be slow.
fn list(
    call: &mut Call<'_, '_>,
    mut cursor: u64,
    count: usize,
    pattern: Option<&[u8]>,
) -> Outcome<u64> {
    let (start, mut listed) = (call.out.position(), 0);
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    for done in (0..count).step_by(STEP) {
        let mut copied = Ok(());
        cursor = call.db.scan(cursor, STEP.min(count - done), |entry| {
            copied = copied.clone().and_then(|()| bytes.try_reserve(entry.key().len()));
            if copied.is_ok() {
                bytes.extend_from_slice(entry.key());
                ends.push(bytes.len());
            }
        });
        copied.map_err(|_| Exhausted)?;
        let mut from = 0;
        for key in ends.drain(..).map(|end| &bytes[std::mem::replace(&mut from, end)..end]) {
            // In Redis the empty key matches a lone star, and no other pattern that has one.
            if pattern.is_some_and(|pattern| {
                pattern == b"*"
                    || key.is_empty() == pattern.is_empty() && glob::matches(pattern, key)
            }) {
                call.out.bulk(key);
                listed += 1;
            }
        }
        bytes.clear();
        if cursor == 0 || call.out.has_overflowed() {
            break;
        }
    }
    call.out.insert(start, |out| out.array(listed));
    Ok(cursor)
}

pub fn all(call: &mut Call<'_, '_>) -> Outcome {
    let pattern = call.args.get(1);
    block_in_place(|| list(call, 0, usize::MAX, pattern)).map(drop)
}

pub fn scan(call: &mut Call<'_, '_>) -> Outcome {
    // Redis takes an empty cursor as zero, and wraps a negative one.
    let text = str::from_utf8(&call.args[1]).unwrap_or("?");
    let cursor = match text.strip_prefix('-') {
        _ if text.is_empty() => Ok(0),
        Some(digits) => digits.parse().map(u64::wrapping_neg),
        None => text.parse(),
    };
    let Ok(cursor) = cursor else { return fail("ERR invalid cursor") };
    let (mut words, mut count, mut pattern, mut wants_strings) =
        (call.args.from(2), 10, &b"*"[..], true);
    while let Some(word) = words.next() {
        let value = words.next().ok_or(SYNTAX)?;
        if is(word, "count") {
            count =
                usize::try_from(integer(value)?).ok().filter(|&count| count > 0).ok_or(SYNTAX)?;
        } else if is(word, "match") {
            pattern = value;
        } else {
            wants_strings = is(word, "type").then(|| is(value, "string")).ok_or(SYNTAX)?;
        }
    }
    call.out.array(2);
    let start = call.out.position();
    let mut step = || list(call, cursor, count, wants_strings.then_some(pattern));
    let next = if count > 1000 || pattern.len() > 128 { block_in_place(step) } else { step() }?;
    Ok(call.out.insert(start, |out| out.bulk(itoa::Buffer::new().format(next))))
}

pub fn count(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(call.db.stats().entries))
}

/// ASYNC asks that other clients are not held up, and they never are.
pub fn flush(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 2
        || call.args.get(1).is_some_and(|word| !is(word, "sync") && !is(word, "async"))
    {
        return Err(SYNTAX);
    }
    match &mut call.db {
        Db::Open(cache) => block_in_place(|| cache.clear()),
        Db::Locked(all) => all.clear(),
    }
    Ok(call.out.ok())
}

/// SAMPLES is about nested values, and a string has none to sample.
pub fn memory_usage(call: &mut Call<'_, '_>) -> Outcome {
    let mut words = call.args.from(3);
    while let Some(word) = words.next() {
        if integer(words.next().filter(|_| is(word, "samples")).ok_or(SYNTAX)?)? < 0 {
            return Err(SYNTAX);
        }
    }
    Ok(match call.db.peek(&call.args[2], |entry| entry.memory_usage()) {
        Some(bytes) => call.out.integer(bytes),
        None => call.out.null(),
    })
}
