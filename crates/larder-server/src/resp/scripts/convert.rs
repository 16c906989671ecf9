//! Between Lua's values and RESP's. A type that Lua lacks is a table with one field, such as
//! `{ok = "PONG"}` or `{map = {...}}`.

use mlua::{Lua, LuaString, Table, Value};

use super::watchdog::{Stop, Watchdog};
use crate::resp::call::{Outcome, fail};
use crate::resp::float::Digits;
use crate::resp::output::Output;
use crate::service::scripts::Scripts;

/// An error's text is copied several times on its way out, and no budget counts the copies.
const LONGEST_ERROR: usize = 64 << 10;

/// The names of those fields, made once.
pub struct Fields {
    err: LuaString,
    ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Fields {
    pub fn new(lua: &Lua) -> mlua::Result<Self> {
        Ok(Self {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }
}

/// Takes one reply, which a handler has just written, from the front of `bytes`.
pub fn to_lua(lua: &Lua, fields: &Fields, bytes: &mut &[u8]) -> mlua::Result<Value> {
    let malformed = || mlua::Error::runtime("a command wrote a malformed reply");
    let end = bytes.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
    let (kind, line) = take(bytes, end).and_then(<[u8]>::split_first).ok_or_else(malformed)?;
    let number = || str::from_utf8(line).ok()?.parse::<f64>().ok();
    let number = || number().ok_or_else(malformed);
    let string = |text: &[u8]| lua.create_string(text).map(Value::String);
    let (field, value) = match kind {
        b'_' => return Ok(Value::Nil),
        b'$' | b'*' if line == b"-1" => return Ok(Value::Boolean(false)),
        b':' => return number().map(Value::Number),
        b'$' => return string(take(bytes, number()? as usize).ok_or_else(malformed)?),
        b'*' => {
            let len = number()? as usize;
            let table = lua.create_table_with_capacity(len, 0)?;
            (1..=len).try_for_each(|at| table.raw_seti(at, to_lua(lua, fields, bytes)?))?;
            return Ok(Value::Table(table));
        }
        b'+' => (&fields.ok, string(line)?),
        b'-' => (&fields.err, string(line)?),
        b',' => (&fields.double, Value::Number(number()?)),
        b'=' => {
            let text = take(bytes, number()? as usize).and_then(|text| text.split_at_checked(4));
            let (format, text) = text.ok_or_else(malformed)?;
            let parts = [("format", string(&format[..3])?), ("string", string(text)?)];
            (&fields.verbatim_string, Value::Table(lua.create_table_from(parts)?))
        }
        b'%' | b'~' => {
            let (table, is_map) = (lua.create_table()?, *kind == b'%');
            for _ in 0..number()? as usize {
                let key = to_lua(lua, fields, bytes)?;
                let value = if is_map { to_lua(lua, fields, bytes)? } else { Value::Boolean(true) };
                table.raw_set(key, value)?;
            }
            (if is_map { &fields.map } else { &fields.set }, Value::Table(table))
        }
        _ => return Err(malformed()),
    };
    lua.create_table_from([(field, value)]).map(Value::Table)
}

/// Takes `len` bytes and the line break after them.
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    bytes.split_off(..len + 2).map(|taken| &taken[..len])
}

/// Writes what a script returned. It reads tables raw, so no code of the script runs.
pub struct Writer<'a> {
    pub lua: &'a Lua,
    pub watchdog: &'a Watchdog,
    pub fields: &'a Fields,
    pub scripts: &'a Scripts,
    pub out: &'a mut Output,
    /// Where the reply starts.
    pub start: usize,
    /// The script's own choice, by `redis.setresp`.
    pub is_resp3: bool,
}

impl Writer<'_> {
    pub fn reply(mut self, value: &Value) -> mlua::Result<Outcome> {
        if let Value::Table(table) = value
            && let Value::String(text) = table.raw_get(&self.fields.err)?
        {
            let text = text.as_bytes();
            let start = String::from_utf8_lossy(&text[..text.len().min(LONGEST_ERROR)]);
            return Ok(fail(start.into_owned()));
        }
        self.value(value, 0).map(Ok)
    }

    fn value(&mut self, value: &Value, depth: usize) -> mlua::Result<()> {
        // The session is about to replace the reply with an error.
        if self.out.has_overflowed() {
            return Ok(());
        }
        match *value {
            Value::String(ref text) => self.out.bulk(&*text.as_bytes()),
            Value::Integer(number) => self.out.integer(truncated(number as f64)),
            Value::Number(number) => self.out.integer(truncated(number)),
            Value::Boolean(truth) if self.is_resp3 && self.out.is_resp3 => {
                self.out.raw(if truth { b"#t\r\n" } else { b"#f\r\n" })
            }
            Value::Boolean(truth) if self.is_resp3 || truth => self.out.integer(truth),
            Value::Table(ref table) => self.table(table, depth + 1)?,
            _ => self.out.null(),
        }
        // A few small tables that share their parts can stand for a reply of any size.
        if self.out.position() - self.start > self.scripts.memory_limit {
            return Err(self.watchdog.stop(Stop::Memory));
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<()> {
        self.watchdog.check(self.lua)?;
        if self.scalar(table)? {
            return Ok(());
        } else if depth > self.scripts.reply_depth {
            return Err(self.watchdog.stop(Stop::ReplyDepth));
        }
        let (start, mut len) = (self.out.position(), 0);
        let head = if let Value::Table(map) = table.raw_get(&self.fields.map)? {
            for pair in map.pairs() {
                let (key, value) = pair?;
                self.value(&key, depth).and_then(|()| self.value(&value, depth))?;
                len += 1;
            }
            Output::map
        } else if let Value::Table(set) = table.raw_get(&self.fields.set)? {
            for pair in set.pairs::<Value, Value>() {
                self.value(&pair?.0, depth)?;
                len += 1;
            }
            Output::set
        } else {
            for item in table.sequence_values() {
                self.value(&item?, depth)?;
                len += 1;
            }
            Output::array
        };
        self.out.insert(start, |out| head(out, len));
        self.watchdog.check(self.lua)
    }

    /// Writes a table that stands for a single value, and returns whether it was one.
    fn scalar(&mut self, table: &Table) -> mlua::Result<bool> {
        let (fields, field) = (self.fields, |name| table.raw_get::<Value>(name));
        let number = |value: Value| value.as_number().or(value.as_integer().map(|n| n as f64));
        if let Value::String(text) = field(&fields.err)? {
            self.line(b'-', &text.as_bytes());
        } else if let Value::String(text) = field(&fields.ok)? {
            self.line(b'+', &text.as_bytes());
        } else if let Some(number) = number(field(&fields.double)?) {
            self.line_or_bulk(b',', Digits::of(number).as_ref());
        } else if let Value::String(text) = field(&fields.big_number)? {
            self.line_or_bulk(b'(', &text.as_bytes());
        } else if let Value::Table(parts) = field(&fields.verbatim_string)?
            && let Value::String(format) = parts.raw_get("format")?
            && let Value::String(text) = parts.raw_get("string")?
        {
            self.verbatim(&format.as_bytes(), &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        [&[kind], &without_breaks(text)[..], b"\r\n"]
            .into_iter()
            .for_each(|part| self.out.raw(part));
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        if self.out.is_resp3 { self.line(kind, text) } else { self.out.bulk(without_breaks(text)) }
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        if !self.out.is_resp3 {
            return self.out.bulk(text);
        }
        let format: [u8; 3] = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
        let head = format!("={}\r\n", text.len() + 4);
        [head.as_bytes(), &format, b":", text, b"\r\n"]
            .into_iter()
            .for_each(|part| self.out.raw(part));
    }
}

fn without_breaks(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect()
}

/// A number out of range becomes the least integer, as it does in Redis on x86.
fn truncated(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
