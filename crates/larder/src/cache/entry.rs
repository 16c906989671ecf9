//! One key, locked.

use std::fmt;

use super::ValueMut;
use super::undo::{Inverse, UndoLog};
use crate::cache::view::{EntryView, Original};
use crate::compression::{Compressed, LENGTHS};
use crate::engine::{Engine, Evictable, Few, Held, Outcome, Search, demand};
use crate::error::Error;
use crate::hash::{Fingerprint, Key};
use crate::memory::{Claim, Refusal};
use crate::miss_curve::Event;
use crate::removal::Cause;
use crate::shard::{Encoding, Found, MAX_KIND, Record, Shard, Stored, Timers};
use crate::time::{Expiry, Moment};

/// A key that no one else can read or change, whether it has a value or not. From
/// [`Cache::update`](crate::Cache::update) or a [`Transaction`](crate::Transaction).
///
/// Time stands still while it is held, and its value is not evicted.
pub struct Entry<'a> {
    engine: &'a Engine,
    held: &'a mut dyn Held,
    key: Key<'a>,
    /// The result of the last search, unless the shard has changed since.
    found: Option<Option<Found>>,
    /// The value, once a view has decompressed it.
    original: Original,
    step: &'a mut Step,
    room: Room<'a>,
    /// What a loader wants stored with the value.
    pub(crate) timers: Option<Timers>,
}

/// What the entries of one atomic step share.
#[derive(Default)]
pub(crate) struct Step {
    /// Read when first needed, since that waits for all earlier instructions.
    pub now: Option<Moment>,
    pub written: usize,
    pub refusal: Option<Refusal>,
    /// The room that its writes have got by evicting in its own shards.
    displaced: usize,
    /// Whether a search has found no room, so that another would be in vain.
    is_overdrawn: bool,
    pub(super) undo: Option<UndoLog>,
}

/// What a write does when the cache is full.
pub(crate) enum Room<'a> {
    /// It fails, and the caller makes room and runs the whole step again.
    Retry(Claim),
    /// It makes room, and keeps its key.
    Update,
    /// It makes room, and keeps these keys, up to a transaction's stated size.
    Transaction(&'a mut Few<Fingerprint>),
}

impl<'a> Entry<'a> {
    /// `held` must include the key's shard.
    #[inline]
    pub(crate) fn new(
        engine: &'a Engine,
        held: &'a mut dyn Held,
        key: Key<'a>,
        step: &'a mut Step,
        room: Room<'a>,
    ) -> Self {
        Self { engine, held, key, found: None, original: Original::new(), step, room, timers: None }
    }

    /// The entry, if it has a value. This counts as a read.
    pub fn get(&mut self) -> Option<EntryView<'_>> {
        let (env, found) = (&self.engine.env, self.found());
        self.engine.reads.add(if found.is_some() { Outcome::Hit } else { Outcome::Miss });
        self.engine.sample(self.key, || Event::Read(found.map(Found::header)));
        let (found, now) = (found?, env.keeps_usage.then(|| env.time.now()));
        let shard = self.shard();
        let found = shard.note_hit(found);
        now.inspect(|&now| shard.note_access(found, now));
        self.found = Some(Some(shard.restart_idle_time(env, found)));
        self.peek()
    }

    /// As [`get`](Self::get), but it touches neither statistics nor the order of eviction.
    pub fn peek(&mut self) -> Option<EntryView<'_>> {
        let (env, found, now) = (&self.engine.env, self.found()?, self.step.now);
        let shard = self.held.shard(self.engine.shard_of(self.key.hash)).expect("it is held");
        Some(EntryView::new(env, shard, found, &self.original).at(now))
    }

    /// Stores a value.
    ///
    /// # Errors
    /// As for [`Cache::set`](crate::Cache::set).
    pub fn set(&mut self, value: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<(), Error> {
        self.set_with_kind(value, 0, expiry)
    }

    /// Stores a value with a kind from 0 to 7, which tells the application how to read it. It means
    /// nothing to the cache, and [`set`](Self::set) stores kind 0. Any other takes two more bytes,
    /// and is read under the shard's lock.
    ///
    /// # Errors
    /// [`Error::InvalidSetting`] for a kind over 7, or as for [`Cache::set`](crate::Cache::set).
    pub fn set_with_kind(
        &mut self,
        value: impl AsRef<[u8]>,
        kind: u8,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        if kind > MAX_KIND {
            return Err(Error::InvalidSetting { setting: "kind", requirement: "from 0 to 7" });
        }
        let deadline = self.deadline(expiry.into());
        self.put(value.as_ref(), kind, deadline)
    }

    /// As [`set`](Self::set), for a caller who has compressed the value before taking the lock.
    pub(crate) fn set_prepared(
        &mut self,
        value: &[u8],
        compressed: Option<&Compressed>,
        expiry: Expiry,
    ) -> Result<(), Error> {
        self.engine.check_lengths(self.key.bytes.len(), value.len())?;
        let deadline = self.deadline(expiry);
        self.store(Stored::new(value, compressed), 0, deadline)
    }

    pub(super) fn put(&mut self, value: &[u8], kind: u8, deadline: Moment) -> Result<(), Error> {
        self.engine.check_lengths(self.key.bytes.len(), value.len())?;
        let compressed = self.engine.env.compress(value, kind);
        self.store(Stored::new(value, compressed.as_ref()), kind, deadline)
    }

    fn store(&mut self, value: Stored<'_>, kind: u8, deadline: Moment) -> Result<(), Error> {
        let (env, key) = (&self.engine.env, self.key);
        self.log_undo(|log, old| log.note_whole(key, old));
        let record = Record { key, value, kind, deadline, timers: self.timers };
        self.write(value.bytes.len(), |shard, old, claim| {
            shard.put(env, &record, old.as_ref(), claim)
        })
    }

    /// In a cache that compresses, stores the value raw, with a mark that keeps it so. `len` is the
    /// length that it is about to have.
    #[inline]
    fn prepare_edit(&mut self, len: usize) -> Result<(), Error> {
        let Some(found) = self.engine.env.compressor().and_then(|_| self.found()) else {
            return Ok(());
        };
        let (attributes, old_len) = (found.header().attributes(), found.header().value().len());
        let is_needed = match attributes.encoding() {
            Encoding::Compressed(_) => true,
            Encoding::Raw => attributes.kind() == 0 && LENGTHS.contains(&len.max(old_len)),
            Encoding::Edited => false,
        };
        if !is_needed {
            return Ok(());
        }
        let (key, value) = (self.key, self.peek().expect(PINNED).value().to_vec());
        self.write(value.len(), |shard, old, claim| {
            shard.recode(
                key,
                old.expect(PINNED),
                (Stored::new(&value, None), Encoding::Edited),
                claim,
            )
        })
    }

    /// Lends the value to be changed in place, if there is one. This counts as a write.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set("word", "cold")?;
    /// cache.update("word", |entry| entry.edit().map(|value| value.unwrap().write(0, b"b")))?;
    /// assert_eq!(cache.get("word"), Some(b"bold".to_vec()));
    /// # Ok::<(), larder::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::OutOfMemory`], only in a cache that compresses: it first stores the value raw.
    pub fn edit(&mut self) -> Result<Option<ValueMut<'_>>, Error> {
        self.cancel_load();
        self.prepare_edit(0)?;
        let (env, key) = (&self.engine.env, self.key);
        let Some(found) = self.found() else { return Ok(None) };
        let shard = self.held.shard(self.engine.shard_of(key.hash)).expect("it is held");
        let found = shard.begin_edit(env, key, found);
        self.found = Some(Some(found));
        let (end, undo) = (found.header().size(), self.step.undo.as_mut());
        let range = end - shard.stored(found).len()..end;
        Ok(Some(ValueMut { shard, key, found, range, undo }))
    }

    /// Cuts the value short or fills it up with zeroes, and says whether there is one. It keeps its
    /// kind and expiry.
    ///
    /// # Errors
    /// As for [`Cache::set`](crate::Cache::set).
    pub fn resize(&mut self, len: usize) -> Result<bool, Error> {
        self.cancel_load();
        let Some(old) = self.peek().map(|old| old.value().len()) else { return Ok(false) };
        self.change_len(old, len, &[]).map(|()| true)
    }

    fn change_len(&mut self, old_len: usize, len: usize, suffix: &[u8]) -> Result<(), Error> {
        let (env, key) = (&self.engine.env, self.key);
        if len >= old_len {
            self.engine.check_lengths(0, len)?;
        }
        self.prepare_edit(len)?;
        self.log_undo(|log, old| {
            if let Some(old) = old.filter(|_| len < old_len) {
                log.note_patch(key, len, &old.value()[len..]);
            }
            log.note(key, Inverse::Resize { len: old_len }, &[]);
        });
        self.write(len.saturating_sub(old_len), |shard, old, claim| {
            shard.resize(env, key, old.expect(PINNED), len, suffix, claim)
        })
    }

    /// `note` gets the entry as it is before a write.
    #[inline]
    fn log_undo(&mut self, note: impl FnOnce(&mut UndoLog, Option<EntryView<'_>>)) {
        if let Some(mut log) = self.step.undo.take() {
            note(&mut log, self.peek());
            self.step.undo = Some(log);
        }
    }

    /// Changes when the value expires, and says whether there is one.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`]: a deadline decades away takes eight more bytes.
    pub fn touch(&mut self, expiry: impl Into<Expiry>) -> Result<bool, Error> {
        let deadline = self.deadline(expiry.into());
        self.retime(deadline)
    }

    pub(super) fn retime(&mut self, deadline: Moment) -> Result<bool, Error> {
        let (env, key) = (&self.engine.env, self.key);
        let Some(old) = self.found().map(|old| old.header().limit()) else {
            self.engine.sample(key, || Event::Touch(deadline));
            // Sliding expiry touches a key on every miss, and must not keep it from loading.
            if deadline <= self.now() {
                self.cancel_load();
            }
            return Ok(false);
        };
        self.log_undo(|log, _| log.note(key, Inverse::Retime { deadline: old }, &[]));
        self.write(0, |shard, old, claim| {
            shard.retime(env, key, old.expect(PINNED), deadline, claim)
        })?;
        Ok(true)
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
        let suffix = suffix.as_ref();
        let Some(old) = self.peek().map(|old| old.value().len()) else {
            return self.set(suffix, if_new).map(|()| suffix.len());
        };
        self.change_len(old, old + suffix.len(), suffix).map(|()| old + suffix.len())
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
        let (key, found) = (self.key, self.found());
        self.engine.sample(key, || Event::Remove);
        if found.is_some() {
            self.log_undo(|log, old| log.note_whole(key, old));
        }
        match found {
            Some(found) => self.shard().remove(found, Cause::Removed),
            None => self.shard().note_missed_removal(key.name()),
        }
        self.found = Some(None);
        found.is_some()
    }

    /// For a write that needs a value to change: if that is still loading, it is out of date.
    pub(super) fn cancel_load(&mut self) {
        let key = self.key.name();
        self.shard().cancel_load(key);
    }

    pub(crate) fn shard(&mut self) -> &mut Shard {
        self.held.shard(self.engine.shard_of(self.key.hash)).expect("the key's shard is held")
    }

    fn now(&mut self) -> Moment {
        *self.step.now.get_or_insert_with(|| self.engine.env.time.now())
    }

    fn found(&mut self) -> Option<Found> {
        if let Some(found) = self.found {
            return found;
        }
        let (env, key) = (&self.engine.env, self.key);
        let shard = self.held.shard(self.engine.shard_of(key.hash)).expect("it is held");
        let now = match shard.has_deadlines() {
            true => *self.step.now.get_or_insert_with(|| env.time.now()),
            false => Moment(0),
        };
        *self.found.insert(shard.find(env, key, now))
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
                let kept = self.found().map(|found| found.header().limit());
                kept.unwrap_or_else(|| self.deadline(Expiry::Default))
            }
        }
    }

    /// `change` gets the key's live entry, if it has one.
    fn write(&mut self, size: usize, change: impl Change) -> Result<(), Error> {
        let (old, size) = (self.found(), self.key.bytes.len() + size);
        (self.found, self.original) = (None, Original::new());
        self.step.written += size;
        let claim = if let Room::Retry(claim) = self.room { claim } else { Claim::Ordinary };
        let result = match change(self.shard(), old, claim) {
            Err(Refusal::Full(bytes)) => self.write_with_room(bytes, size, &change),
            result => result,
        };
        self.step.refusal = result.err();
        if result.is_ok() && self.engine.is_sampled(self.key) {
            let (env, key) = (&self.engine.env, self.key);
            let header = self.shard().find_any(env, key).map(Found::header);
            let header = header.filter(|header| !header.is_absence());
            self.engine.sample(key, || header.map_or(Event::Remove, Event::Write));
        }
        Ok(result?)
    }

    /// A transaction may displace a third of the limit from its own shards. Beyond that it can only
    /// have the room that other shards give.
    #[cold]
    fn write_with_room(
        &mut self,
        bytes: usize,
        size: usize,
        change: &dyn Change,
    ) -> Result<(), Refusal> {
        let (engine, key, now) = (self.engine, self.key, self.now());
        let (env, home, own) =
            (&engine.env, engine.shard_of(key.hash), [engine.env.hasher.fingerprint(key)]);
        let (pinned, allowance) = match &mut self.room {
            Room::Retry(_) => return Err(Refusal::Full(bytes)),
            Room::Update => (&own[..], usize::MAX),
            Room::Transaction(keys) => {
                keys.sort();
                let (most, overdraft) =
                    (env.pool.limit() / 3, env.pool.room().min(0).unsigned_abs());
                let left = most.saturating_sub(self.step.displaced + overdraft);
                (&keys[..], if self.step.written <= most { usize::MAX } else { left })
            }
        };
        let attempt = &mut |held: &mut dyn Held, claim| {
            // Making room may have moved the entry.
            let shard = held.shard(home).expect("it is held");
            let old = shard.find(env, key, now);
            change(shard, old, claim)
        };
        let shortfall = || bytes.saturating_sub(env.pool.room().max(0) as usize);
        if self.step.is_overdrawn {
            let is_allowed = shortfall() <= allowance;
            return if is_allowed {
                attempt(self.held, Claim::Overdraft)
            } else {
                Err(Refusal::Full(bytes))
            };
        }
        let mut search = Search::new(demand(bytes, size), pinned);
        search.frozen_at = Some(now);
        if shortfall() > allowance {
            search.evictable = Evictable::NotHeld;
        }
        let mut result = engine.write_locked(home, self.held, &mut search, attempt);
        if result.is_err() && search.evictable == Evictable::NotHeld && shortfall() <= allowance {
            search.evictable = Evictable::Any;
            result = engine.write_locked(home, self.held, &mut search, attempt);
        }
        self.step.displaced += search.evicted_in_held.min(bytes);
        self.step.is_overdrawn = search.is_overdrawn;
        result
    }
}

const PINNED: &str = "a locked key's value is not evicted, and time stands still";

/// A write to one key, which changes nothing if it is refused.
trait Change: Fn(&mut Shard, Option<Found>, Claim) -> Result<(), Refusal> {}

impl<F: Fn(&mut Shard, Option<Found>, Claim) -> Result<(), Refusal>> Change for F {}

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
