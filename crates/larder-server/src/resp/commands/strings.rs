use larder::{Cache, EntryView, Error, Expiry};

use super::expiry::{self, Deadline, Unit};
use crate::budget::Buffer;
use crate::resp::call::{
    Call, Db, Failure, Kind, Outcome, SYNTAX, TOO_LARGE, WRONG_TYPE, fail, integer, is, refuse,
    wrong_arity,
};
use crate::resp::float;
use crate::stats::Cause;

/// The options of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    /// Whether the key must have a value, or must not.
    must_exist: Option<bool>,
    returns_old: bool,
    /// KEEPTTL for SET, PERSIST for GETEX.
    has_ttl_word: bool,
    time: Option<(Unit, &'a [u8])>,
}

impl<'a> Options<'a> {
    fn parse(mut words: impl Iterator<Item = &'a [u8]>, is_set: bool) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = words.next() {
            let conflicts = if let Some(unit) = Unit::of_option(word) {
                options
                    .time
                    .replace((unit, words.next().ok_or(SYNTAX)?))
                    .is_some_and(|(old, _)| old != unit)
            } else if is(word, if is_set { "keepttl" } else { "persist" }) {
                options.has_ttl_word = true;
                false
            } else if is_set && (is(word, "nx") || is(word, "xx")) {
                options.must_exist.replace(is(word, "xx")) == Some(is(word, "nx"))
            } else {
                options.returns_old = true;
                !is_set || !is(word, "get")
            };
            if conflicts || options.has_ttl_word && options.time.is_some() {
                return Err(SYNTAX);
            }
        }
        Ok(options)
    }

    fn deadline(&self, command: &str) -> Outcome<Option<Deadline>> {
        self.time.map(|(unit, word)| unit.deadline(word, 1, command)).transpose()
    }
}

/// The parser lets through any argument that could be a key, which may be too long for a value.
fn fitting(call: &Call<'_, '_>, len: usize) -> Outcome {
    if len > call.service.max_value_len() { Err(TOO_LARGE) } else { Ok(()) }
}

/// The value, which must be a string if there is one.
#[inline(always)]
fn string(entry: Option<EntryView<'_>>) -> Outcome<Option<&[u8]>> {
    match entry {
        Some(entry) if Kind::of(entry) != Kind::String => Err(WRONG_TYPE),
        _ => Ok(entry.map(|entry| entry.value())),
    }
}

pub fn get(call: &mut Call<'_, '_>) -> Outcome {
    let found = call.db.read(&call.args[1], |entry| Ok(call.out.optional(string(Some(entry))?)));
    found.unwrap_or_else(|| Ok(call.out.null()))
}

pub fn get_many(call: &mut Call<'_, '_>) -> Outcome {
    let keys = call.args.from(1);
    call.out.array(keys.len());
    if let Db::Open(cache) = call.db {
        cache.prefetch(keys.clone().take(256));
    }
    call.db.several(keys.clone(), |locked| {
        keys.for_each(|key| call.out.optional(string(locked.entry(key).get()).unwrap_or(None)));
    });
    Ok(())
}

pub fn set(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() == 3 {
        return store(call, 2, Expiry::Never, &Options::default());
    }
    let options = Options::parse(call.args.from(3), true)?;
    let otherwise = if options.has_ttl_word { Expiry::Keep } else { Expiry::Never };
    let expiry = options.deadline(call.name)?.map_or(otherwise, |deadline| deadline.expiry);
    store(call, 2, expiry, &options)
}

pub fn set_expiring(call: &mut Call<'_, '_>) -> Outcome {
    let deadline = Unit::of_command(call.name).deadline(&call.args[2], 1, call.name)?;
    store(call, 3, deadline.expiry, &Options::default())
}

pub fn swap(call: &mut Call<'_, '_>) -> Outcome {
    store(call, 2, Expiry::Never, &Options { returns_old: true, ..Options::default() })
}

#[inline(always)]
fn store(
    call: &mut Call<'_, '_>,
    value_at: usize,
    expiry: Expiry,
    options: &Options<'_>,
) -> Outcome {
    let (key, value) = (&call.args[1], &call.args[value_at]);
    fitting(call, value.len())?;
    if options.must_exist.is_none() && !options.returns_old {
        call.db.set(key, value, expiry)?;
        return Ok(call.out.ok());
    }
    call.db.entry(key, |entry| {
        let stores = options.must_exist.is_none_or(|wanted| wanted == entry.peek().is_some());
        match (options.returns_old, stores) {
            (true, _) => call.out.optional(string(entry.get())?),
            (false, true) => call.out.ok(),
            (false, false) => call.out.null(),
        }
        if stores { Ok(entry.set(value, expiry)?) } else { Ok(()) }
    })
}

/// MSET, MSETNX and SETNX. Whatever could refuse one pair is checked before any is stored.
pub fn set_many(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len().is_multiple_of(2) {
        return wrong_arity(call.name);
    }
    let (keys, values) = (call.args.from(1).step_by(2), call.args.from(2).step_by(2));
    values.clone().try_for_each(|value| fitting(call, value.len()))?;
    let room = call.service.cache.max_memory().map_or(usize::MAX, |limit| limit / 4 + limit / 64);
    if keys.clone().any(|key| key.len() > Cache::MAX_KEY_LEN) {
        return refuse(
            Cause::TooLarge,
            format!("ERR a key is longer than the limit of {} bytes", Cache::MAX_KEY_LEN),
        );
    } else if call.args.from(1).map(|word| word.len() + 12).sum::<usize>() > room {
        return refuse(
            Cause::TooLarge,
            format!(
                "OOM one command may write at most {room} bytes, counting 12 more for each key and value"
            ),
        );
    }
    let if_absent = call.name.ends_with("nx");
    let stored = call.db.several(keys.clone(), |locked| {
        if if_absent && keys.clone().any(|key| locked.entry(key).peek().is_some()) {
            return Ok::<_, Error>(false);
        }
        keys.zip(values)
            .try_for_each(|(key, value)| locked.entry(key).set(value, Expiry::Never))
            .map(|()| true)
    })?;
    Ok(if if_absent { call.out.integer(stored) } else { call.out.ok() })
}

pub fn get_and_touch(call: &mut Call<'_, '_>) -> Outcome {
    let options = Options::parse(call.args.from(2), false)?;
    call.db.entry(&call.args[1], |entry| {
        let Some(value) = string(entry.get())? else { return Ok(call.out.null()) };
        call.out.bulk(value);
        match options.deadline(call.name)? {
            Some(deadline) => deadline.apply(entry).map(drop),
            None if options.has_ttl_word => expiry::remove_deadline(entry).map(drop),
            None => Ok(()),
        }
    })
}

pub fn take(call: &mut Call<'_, '_>) -> Outcome {
    call.db.entry(&call.args[1], |entry| {
        call.out.optional(string(entry.get())?);
        entry.remove();
        Ok(())
    })
}

pub fn append(call: &mut Call<'_, '_>) -> Outcome {
    let (suffix, limit) = (&call.args[2], call.service.max_value_len());
    let len = call.db.entry(&call.args[1], |entry| {
        let len = string(entry.peek())?.map_or(0, <[u8]>::len) + suffix.len();
        if len > limit { Err(TOO_LARGE) } else { Ok(entry.append(suffix, Expiry::Never)?) }
    })?;
    Ok(call.out.integer(len))
}

pub fn length(call: &mut Call<'_, '_>) -> Outcome {
    let len = call.db.read(&call.args[1], |entry| string(Some(entry)).map(|_| entry.value().len()));
    Ok(call.out.integer(len.unwrap_or(Ok(0))?))
}

pub fn get_range(call: &mut Call<'_, '_>) -> Outcome {
    let (start, end) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let reply = |entry: EntryView<'_>| {
        let value = string(Some(entry))?.unwrap_or_default();
        let place = |at: i64| (if at < 0 { at + value.len() as i64 } else { at }).max(0) as usize;
        let part = value.get(place(start)..(place(end) + 1).min(value.len()));
        Ok(call
            .out
            .bulk(part.filter(|_| start >= 0 || end >= 0 || start <= end).unwrap_or_default()))
    };
    call.db.read(&call.args[1], reply).unwrap_or_else(|| Ok(call.out.bulk("")))
}

pub fn set_range(call: &mut Call<'_, '_>) -> Outcome {
    let Ok(start) = usize::try_from(integer(&call.args[2])?) else {
        return fail("ERR offset is out of range");
    };
    let (patch, service) = (&call.args[3], call.service);
    let len = call.db.entry(&call.args[1], |entry| {
        let (old, end) =
            (string(entry.peek())?.map(<[u8]>::len), start.saturating_add(patch.len()));
        if patch.is_empty() {
            return Ok(old.unwrap_or(0));
        } else if end > service.max_value_len() {
            return Err(TOO_LARGE);
        } else if old.is_none() {
            let mut value = Buffer::zeroed(&service.budget, end)?;
            value[start..].copy_from_slice(patch);
            return Ok(entry.set(&value, Expiry::Never).map(|()| end)?);
        } else if old < Some(end) {
            entry.resize(end)?;
        }
        entry.edit()?.into_iter().for_each(|mut value| value.write(start, patch));
        Ok(old.unwrap_or(0).max(end))
    })?;
    Ok(call.out.integer(len))
}

pub fn add(call: &mut Call<'_, '_>) -> Outcome {
    let amount = call.args.get(2).map_or(Ok(1), integer)?;
    let amount = if call.name.starts_with('d') { amount.checked_neg() } else { Some(amount) };
    let Some(amount) = amount else { return fail("ERR decrement would overflow") };
    call.db.entry(&call.args[1], |entry| {
        string(entry.peek())?;
        Ok(call.out.integer(entry.add(amount, Expiry::Never)?))
    })
}

pub fn add_float(call: &mut Call<'_, '_>) -> Outcome {
    let parse =
        |text: &[u8]| float::parse(text).ok_or(Failure::fixed("ERR value is not a valid float"));
    call.db.entry(&call.args[1], |entry| {
        let old = parse(string(entry.peek())?.unwrap_or(b"0"))?;
        let Some(sum) = float::sum(old, parse(&call.args[2])?) else {
            return fail("ERR increment would produce NaN or Infinity");
        };
        entry.set(&sum, Expiry::Keep)?;
        Ok(call.out.bulk(sum))
    })
}
