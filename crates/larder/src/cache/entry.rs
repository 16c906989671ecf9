//! One key, locked.

use std::fmt;

use crate::cache::view::EntryView;
use crate::engine::Engine;
use crate::error::Error;
use crate::hash::Key;
use crate::memory::{Claim, Refusal};
use crate::removal::Cause;
use crate::shard::{Found, Shard};
use crate::time::Expiry;
use crate::time::Moment;

/// A key that no one else can read or change, whether it has a value or not. From
/// [`Cache::update`](crate::Cache::update) or a [`Transaction`](crate::Transaction).
///
/// Time stands still while it is held, and its value is not evicted.
pub struct Entry<'a> {
    engine: &'a Engine,
    shard: &'a mut Shard,
    key: Key<'a>,
    /// The result of the last search, unless the shard has changed since.
    found: Option<Option<Found>>,
    step: &'a mut Step,
    room: Room<'a>,
}

/// What the entries of one atomic step share.
#[derive(Default)]
pub(crate) struct Step {
    /// Read when first needed, since that waits for all earlier instructions.
    now: Option<Moment>,
    pub written: usize,
    pub refusal: Option<Refusal>,
}

/// What a write does when the cache is full.
#[derive(Clone, Copy)]
pub(crate) enum Room<'a> {
    /// It fails, and the caller makes room and runs the whole step again.
    Retry(Claim),
    /// It makes room in shards other than these, which are locked and in order.
    Around(&'a [usize]),
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn new(
        engine: &'a Engine,
        shard: &'a mut Shard,
        key: Key<'a>,
        step: &'a mut Step,
        room: Room<'a>,
    ) -> Self {
        shard.prefetch_for_write(key.hash);
        Self { engine, shard, key, found: None, step, room }
    }

    /// The entry, if it has a value. This counts as a read.
    pub fn get(&mut self) -> Option<EntryView<'_>> {
        let found = self.found();
        self.shard.note_read(&self.engine.env, found);
        self.found = Some(found.map(Found::used));
        self.peek()
    }

    /// As [`get`](Self::get), but it touches neither statistics nor the order of eviction.
    pub fn peek(&mut self) -> Option<EntryView<'_>> {
        let found = self.found()?;
        Some(EntryView { shard: self.shard, env: &self.engine.env, found, now: self.step.now })
    }

    /// Stores a value.
    ///
    /// # Errors
    /// As for [`Cache::set`](crate::Cache::set).
    pub fn set(&mut self, value: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<(), Error> {
        self.set_bytes(value.as_ref(), expiry.into())
    }

    fn set_bytes(&mut self, value: &[u8], expiry: Expiry) -> Result<(), Error> {
        let (env, key) = (&self.engine.env, self.key);
        self.engine.check_lengths(key.bytes.len(), value.len())?;
        let (deadline, old) = (self.deadline(expiry), self.found());
        self.write(value.len(), |shard, claim| shard.put(env, key, value, deadline, old, claim))
    }

    /// Changes when the value expires, and says whether there is one.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`]: a deadline decades away takes eight more bytes.
    pub fn touch(&mut self, expiry: impl Into<Expiry>) -> Result<bool, Error> {
        let Some(found) = self.found() else { return Ok(false) };
        let (key, deadline) = (self.key, self.deadline(expiry.into()));
        self.write(0, |shard, claim| shard.retime(key, found, deadline, claim)).map(|()| true)
    }

    /// As [`Cache::append`](crate::Cache::append).
    ///
    /// # Errors
    /// As for [`Cache::set`](crate::Cache::set).
    pub fn append(
        &mut self,
        suffix: impl AsRef<[u8]>,
        if_new: impl Into<Expiry>,
    ) -> Result<usize, Error> {
        let (env, key, suffix) = (&self.engine.env, self.key, suffix.as_ref());
        let Some(found) = self.found() else {
            return self.set(suffix, if_new).map(|()| suffix.len());
        };
        let len = self.shard.value(found).len() + suffix.len();
        self.engine.check_lengths(0, len)?;
        self.write(suffix.len(), |shard, claim| shard.append(env, key, found, suffix, claim))?;
        Ok(len)
    }

    /// As [`Cache::add`](crate::Cache::add).
    ///
    /// # Errors
    /// [`Error::NotAnInteger`], [`Error::Overflow`], or as for [`Cache::set`](crate::Cache::set).
    pub fn add(&mut self, amount: i64, if_new: impl Into<Expiry>) -> Result<i64, Error> {
        let (old, expiry) = match self.peek() {
            Some(entry) => {
                (decimal::parse(entry.value()).ok_or(Error::NotAnInteger)?, Expiry::Keep)
            }
            None => (0, if_new.into()),
        };
        let sum = old.checked_add(amount).ok_or(Error::Overflow)?;
        self.set(decimal::format(sum, &mut Default::default()), expiry).map(|()| sum)
    }

    /// Removes the value, and says whether there was one.
    pub fn remove(&mut self) -> bool {
        let found = self.found();
        match found {
            Some(found) => self.shard.remove(found, Cause::Removed),
            None => self.shard.note_missed_removal(self.key.bytes),
        }
        self.found = Some(None);
        found.is_some()
    }

    pub(crate) fn shard(&mut self) -> &mut Shard {
        self.shard
    }

    fn now(&mut self) -> Moment {
        *self.step.now.get_or_insert_with(|| self.engine.env.time.now())
    }

    fn found(&mut self) -> Option<Found> {
        if let Some(found) = self.found {
            return found;
        }
        let now = if self.shard.has_deadlines() { self.now() } else { Moment(0) };
        *self.found.insert(self.shard.find_at(now, self.key))
    }

    fn deadline(&mut self, expiry: Expiry) -> Moment {
        match expiry {
            Expiry::Never => Moment::NEVER,
            Expiry::After(ttl) => self.now().after(ttl),
            Expiry::At(wall) => self.engine.env.calendar().moment(wall),
            Expiry::Default => {
                self.deadline(self.engine.default_ttl.map_or(Expiry::Never, Expiry::After))
            }
            Expiry::Keep => {
                self.found().map_or_else(|| self.deadline(Expiry::Default), Found::deadline)
            }
        }
    }

    fn write(
        &mut self,
        size: usize,
        mut change: impl FnMut(&mut Shard, Claim) -> Result<(), Refusal>,
    ) -> Result<(), Error> {
        self.found = None;
        self.step.written += self.key.bytes.len() + size;
        let result = match self.room {
            Room::Retry(claim) => change(self.shard, claim),
            Room::Around(locked) => match change(self.shard, Claim::Ordinary) {
                Err(Refusal::Full(bytes)) if self.engine.borrow_room(bytes, locked) => {
                    change(self.shard, Claim::Overdraft)
                }
                result => result,
            },
        };
        self.step.refusal = result.err();
        Ok(result?)
    }
}

impl fmt::Debug for Entry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Entry(\"{}\")", self.key.bytes.escape_ascii())
    }
}

mod decimal {
    use std::io::Write;

    pub(super) fn format(number: i64, buffer: &mut [u8; 20]) -> &[u8] {
        let mut rest = &mut buffer[..];
        write!(rest, "{number}").expect("any i64 fits in twenty bytes");
        let unused = rest.len();
        &buffer[..20 - unused]
    }

    /// Only what `format` writes: no plus sign, spaces or leading zeroes.
    pub(super) fn parse(text: &[u8]) -> Option<i64> {
        let is_plain = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
        str::from_utf8(text.get(..21).unwrap_or(text)).ok().filter(|_| is_plain)?.parse().ok()
    }
}
