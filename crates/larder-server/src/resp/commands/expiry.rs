use std::time::{Duration, SystemTime};

use larder::{Entry, Expiry};

use crate::resp::call::{Call, Failure, Outcome, fail, integer, is, quoted};

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    pub millis: i64,
    pub is_absolute: bool,
}

#[derive(Clone, Copy)]
pub struct Deadline {
    unix_millis: i64,
    is_past: bool,
    pub expiry: Expiry,
}

fn unix_millis(time: SystemTime) -> i64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Unit {
    /// From a name such as "pexpireat", "ttl" or "psetex".
    pub fn of_command(name: &str) -> Self {
        let millis = if name.starts_with('p') { 1 } else { 1000 };
        Self { millis, is_absolute: name.ends_with("at") || name.ends_with("time") }
    }

    pub fn of_option(word: &[u8]) -> Option<Self> {
        Some(Self::of_command(
            ["ex", "px", "exat", "pxat"].into_iter().find(|name| is(word, name))?,
        ))
    }

    /// `least` is the smallest number that the command takes.
    pub fn deadline(self, word: &[u8], least: i64, command: &str) -> Outcome<Deadline> {
        let (number, now) = (integer(word)?, unix_millis(SystemTime::now()));
        let invalid = || Failure::new(format!("ERR invalid expire time in '{command}' command"));
        let millis =
            number.checked_mul(self.millis).filter(|_| number >= least).ok_or_else(invalid)?;
        let unix_millis =
            millis.checked_add(if self.is_absolute { 0 } else { now }).ok_or_else(invalid)?;
        let span = Duration::from_millis(millis.max(0) as u64);
        let at = || SystemTime::UNIX_EPOCH.checked_add(span).map(Expiry::At).ok_or_else(invalid);
        let expiry = if self.is_absolute { at()? } else { Expiry::After(span) };
        Ok(Deadline { unix_millis, is_past: unix_millis <= now, expiry })
    }
}

impl Deadline {
    pub fn apply(self, entry: &mut Entry<'_>) -> Outcome<bool> {
        Ok(if self.is_past { entry.remove() } else { entry.touch(self.expiry)? })
    }
}

pub fn expire(call: &mut Call<'_, '_>) -> Outcome {
    let mut given = [false; 4];
    for word in call.args.from(3) {
        let Some(at) = ["nx", "xx", "gt", "lt"].iter().position(|name| is(word, name)) else {
            return fail(format!("ERR Unsupported option {}", quoted(word)));
        };
        given[at] = true;
    }
    let [nx, xx, gt, lt] = given;
    if nx && (xx || gt || lt) {
        return fail("ERR NX and XX, GT or LT options at the same time are not compatible");
    } else if gt && lt {
        return fail("ERR GT and LT options at the same time are not compatible");
    }
    let new = Unit::of_command(call.name).deadline(&call.args[2], i64::MIN, call.name)?;
    let changed = call.db.entry(&call.args[1], |entry| {
        let is_allowed = match entry.peek().map(|old| old.expires_at().map(unix_millis)) {
            None => false,
            Some(None) => !xx && !gt,
            Some(Some(old)) => {
                !nx && (!gt || new.unix_millis > old) && (!lt || new.unix_millis < old)
            }
        };
        if is_allowed { new.apply(entry) } else { Ok(false) }
    })?;
    Ok(call.out.integer(changed))
}

pub fn time(call: &mut Call<'_, '_>) -> Outcome {
    let unit = Unit::of_command(call.name);
    let millis = call.db.peek(&call.args[1], |entry| match unit.is_absolute {
        true => entry.expires_at().map(|end| i128::from(unix_millis(end))),
        false => entry.ttl().map(|left| left.as_millis() as i128),
    });
    let rounded = |millis: i128| (millis + i128::from(unit.millis / 2)) / i128::from(unit.millis);
    Ok(call.out.integer(millis.map_or(-2, |millis| millis.map_or(-1, rounded))))
}

pub fn remove_deadline(entry: &mut Entry<'_>) -> Outcome<bool> {
    Ok(entry.peek().is_some_and(|old| old.ttl().is_some()) && entry.touch(Expiry::Never)?)
}

pub fn persist(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(call.db.entry(&call.args[1], remove_deadline)?))
}
