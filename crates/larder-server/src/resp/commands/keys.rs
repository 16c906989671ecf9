use larder::{Entry, Expiry};
use tokio::task::block_in_place;

use super::connection::database;
use crate::budget::{Buffer, Exhausted};
use crate::resp::call::{Call, Db, Failure, Kind, Outcome, SYNTAX, TOO_LARGE, fail, integer, is};
use crate::resp::{collections, glob};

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
    Ok(call
        .out
        .status(call.db.peek(&call.args[1], |entry| Kind::of(entry).name()).unwrap_or("none")))
}

/// What Redis would call a value of that size, for the tools that ask.
pub fn encoding(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.db.peek(&call.args[2], |entry| match (Kind::of(entry), entry.value()) {
        (Kind::String, value) if integer(value).is_ok() => "int",
        (Kind::String, value) if value.len() <= 44 => "embstr",
        _ => collections::encoding(entry).unwrap_or("raw"),
    });
    Ok(call.out.optional(name.map(str::as_bytes)))
}

/// Copies the first key's entry to a key in a database. `None` if there is none, and false if it
/// stayed.
fn transfer(
    call: &mut Call<'_, '_>,
    (database, to): (u8, &[u8]),
    replaces: bool,
    moves: bool,
) -> Outcome<Option<bool>> {
    let (home, from, mut value) = (call.session.database, &call.args[1], Buffer::default());
    call.db.several([from, to], |locked| {
        locked.select_namespace(database);
        let is_blocked =
            (home, from) == (database, to) || !replaces && locked.entry(to).peek().is_some();
        locked.select_namespace(home);
        let mut source = locked.entry(from);
        let Some(found) = source.peek() else { return Ok(None) };
        if !is_blocked {
            value.extend(&call.service.budget, found.value(), 0)?;
            let (kind, expiry) =
                (found.kind(), found.expires_at().map_or(Expiry::Never, Expiry::At));
            // After a shrink, a value may be too long to be stored again.
            if value.len() > call.service.cache.max_value_len() {
                return Err(TOO_LARGE);
            }
            // The source goes first, so that a large value does not need its room twice.
            if moves {
                source.remove();
            }
            locked.select_namespace(database);
            let stored = locked.entry(to).set_with_kind(&value, kind, expiry);
            locked.select_namespace(home);
            if moves && stored.is_err() {
                locked.entry(from).set_with_kind(&value, kind, expiry)?;
            }
            stored?;
        }
        Ok(Some(!is_blocked))
    })
}

const SAME_OBJECT: Failure = Failure::fixed("ERR source and destination objects are the same");

pub fn rename(call: &mut Call<'_, '_>) -> Outcome {
    let (args, replaces) = (call.args, call.name == "rename");
    let target = (call.session.database, &args[2]);
    let Some(moved) = transfer(call, target, replaces, true)? else {
        return fail("ERR no such key");
    };
    Ok(if replaces { call.out.ok() } else { call.out.integer(moved) })
}

pub fn move_to_database(call: &mut Call<'_, '_>) -> Outcome {
    if call.service.cluster.is_some() {
        return fail("ERR MOVE is not allowed in cluster mode");
    }
    let (args, target) = (call.args, database(call.service, &call.args[2])?);
    if target == call.session.database {
        return Err(SAME_OBJECT);
    }
    let moved = transfer(call, (target, &args[1]), false, true)?;
    Ok(call.out.integer(moved == Some(true)))
}

pub fn copy(call: &mut Call<'_, '_>) -> Outcome {
    let (args, mut target) = (call.args, call.session.database);
    let (mut words, mut replaces) = (args.from(3), false);
    while let Some(word) = words.next() {
        if is(word, "replace") {
            replaces = true;
        } else {
            let number = words.next().filter(|_| is(word, "db")).ok_or(SYNTAX)?;
            if call.service.cluster.is_some() && integer(number)? != 0 {
                return fail("ERR Copying to another database is not allowed in cluster mode");
            }
            target = database(call.service, number)?;
        }
    }
    if args[1] == args[2] && target == call.session.database {
        return Err(SAME_OBJECT);
    }
    let copied = transfer(call, (target, &args[2]), replaces, false)?;
    Ok(call.out.integer(copied == Some(true)))
}

pub fn random(call: &mut Call<'_, '_>) -> Outcome {
    let key = match &mut call.db {
        Db::Open(cache) => cache.random_key(),
        Db::Locked(all) => all.random_key(),
    };
    Ok(call.out.optional(key.as_deref()))
}

/// In Redis the empty name matches a lone star, and no other pattern that has one.
pub fn is_match(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || name.is_empty() == pattern.is_empty() && glob::matches(pattern, name)
}

/// Writes an array of the matching keys among about `count` entries, and returns the next cursor.
/// Matching happens outside the locks, since a pattern can be slow.
fn list(
    call: &mut Call<'_, '_>,
    mut cursor: u64,
    count: usize,
    pattern: &[u8],
    kind: Option<&[u8]>,
) -> Outcome<u64> {
    let (start, mut listed) = (call.out.position(), 0);
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    for done in (0..count).step_by(STEP) {
        let mut copied = Ok(());
        cursor = call.db.scan(cursor, STEP.min(count - done), |entry| {
            copied = copied.clone().and_then(|()| bytes.try_reserve(entry.key().len()));
            if copied.is_ok() && kind.is_none_or(|kind| is(kind, Kind::of(entry).name())) {
                bytes.extend_from_slice(entry.key());
                ends.push(bytes.len());
            }
        });
        copied.map_err(|_| Exhausted)?;
        let mut from = 0;
        for key in ends.drain(..).map(|end| &bytes[std::mem::replace(&mut from, end)..end]) {
            if is_match(pattern, key) {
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
    let args = call.args;
    block_in_place(|| list(call, 0, usize::MAX, &args[1], None)).map(drop)
}

/// Redis takes an empty cursor as zero, and wraps a negative one.
pub fn parse_cursor(word: &[u8]) -> Outcome<u64> {
    let text = str::from_utf8(word).unwrap_or("?");
    let cursor = match text.strip_prefix('-') {
        _ if text.is_empty() => Ok(0),
        Some(digits) => digits.parse().map(u64::wrapping_neg),
        None => text.parse(),
    };
    cursor.or(fail("ERR invalid cursor"))
}

/// What may follow the cursor of SCAN, HSCAN, SSCAN and ZSCAN.
pub struct ScanOptions<'a> {
    pub count: usize,
    pub pattern: &'a [u8],
    kind: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// Only a scan of keys takes TYPE.
    pub fn parse(mut words: impl Iterator<Item = &'a [u8]>, takes_type: bool) -> Outcome<Self> {
        let mut options = Self { count: 10, pattern: b"*", kind: None };
        while let Some(word) = words.next() {
            let value = words.next().ok_or(SYNTAX)?;
            if is(word, "count") {
                let count = usize::try_from(integer(value)?).ok();
                options.count = count.filter(|&count| count > 0).ok_or(SYNTAX)?;
            } else if is(word, "match") {
                options.pattern = value;
            } else if takes_type && is(word, "type") {
                options.kind = Some(value);
            } else {
                return Err(SYNTAX);
            }
        }
        Ok(options)
    }
}

pub fn scan(call: &mut Call<'_, '_>) -> Outcome {
    let cursor = parse_cursor(&call.args[1])?;
    let ScanOptions { count, pattern, kind } = ScanOptions::parse(call.args.from(2), true)?;
    call.out.array(2);
    let start = call.out.position();
    let mut step = || list(call, cursor, count, pattern, kind);
    let next = if count > 1000 || pattern.len() > 128 { block_in_place(step) } else { step() }?;
    Ok(call.out.insert(start, |out| out.bulk(itoa::Buffer::new().format(next))))
}

pub fn count(call: &mut Call<'_, '_>) -> Outcome {
    let own = call.db.databases().into_iter().find(|stats| stats.number == call.session.database);
    Ok(call.out.integer(own.map_or(0, |stats| stats.entries)))
}

/// ASYNC asks that other clients are not held up, and they never are.
pub fn flush(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 2
        || call.args.get(1).is_some_and(|word| !is(word, "sync") && !is(word, "async"))
    {
        return Err(SYNTAX);
    }
    match (&mut call.db, call.name == "flushall") {
        (Db::Open(cache), true) => block_in_place(|| cache.clear_all()),
        (Db::Open(cache), false) => block_in_place(|| cache.clear()),
        (Db::Locked(all), true) => all.clear_all(),
        (Db::Locked(all), false) => all.clear(),
    }
    Ok(call.out.ok())
}

/// SAMPLES is for an estimate, and the size is known exactly.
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
