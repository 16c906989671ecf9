//! Reading without a lock.
//!
//! A reader notes the shard's version, finds and copies the entry through windows, and checks the
//! version. Until that check, what it has read may be any bytes of the pool: so it only compares
//! and copies them, and no caller's code sees them. At worst, it leaves a use count off by one.
//! Anything unusual goes to the locked path.
//!
//! The usual case is spelled out in as few instructions as possible, with no atomic
//! read-modify-write. The processor then starts a caller's next read while this one still waits
//! for memory.

use std::cell::Cell;
use std::mem::MaybeUninit;

use super::read_counts::Outcome;
use super::{Engine, Guard, View, reentry};
use crate::cache::view::{EntryView, Original};
use crate::hash::{Hash, Key, Name};
use crate::memory::{Window, cpu};
use crate::miss_curve::Event;
use crate::removal::Cause;
use crate::shard::{Encoding, Found, Header, PlainHeader, Probe, Slot};
use crate::sync::Observed;
use std::sync::atomic::Ordering::Relaxed;

/// A closure is lent a copy of a value up to this long. A longer one is lent in place, locked.
const LONGEST_COPY: usize = 2048;
/// How often a reader that finds a writer at work looks again before it queues for the lock.
const RETRIES: usize = if cfg!(larder_shuttle) { 1 } else { 64 };

thread_local! {
    /// Whether this thread has written since its last miss. If so, it will probably write after the
    /// next one too, and that miss fetches what the write needs. Other threads leave those lines be.
    pub(super) static FILLS_MISSES: Cell<bool> = const { Cell::new(false) };
}

/// Whether a read counts, in the statistics and against eviction.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Get,
    Peek,
}

/// The first stage of a read: the index lines are known.
#[derive(Clone, Copy)]
pub(crate) struct Started<'a> {
    version: Observed<'a>,
    view: &'a View,
    pub probe: Probe<'a>,
}

/// The second stage: so is the slot, and the entry that it points to, if there is one.
#[derive(Clone, Copy)]
pub(crate) struct Located<'a> {
    version: Observed<'a>,
    view: &'a View,
    pub entry: Option<(Slot, Window<'a>)>,
}

impl Located<'_> {
    /// The slot, if a hit would change its use count.
    #[inline(always)]
    fn slot_to_note(self, access: Access) -> Option<Slot> {
        let (slot, _) = self.entry.filter(|_| access == Access::Get)?;
        self.view.policy.counts_hit(slot.uses()).then_some(slot)
    }
}

/// Why a read without the lock gave no answer.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Failure {
    /// A writer was at work. Another try may succeed.
    Conflict,
    /// The entry is large, near its deadline, or otherwise unusual.
    NeedsLock,
}

#[expect(clippy::redundant_closure, reason = "a function passed by name is not always inlined")]
impl Engine {
    #[inline(always)]
    pub(crate) fn start(&self, key: Key<'_>) -> Result<Started<'_>, Failure> {
        let number = self.shard_of(key.hash);
        let version = self.shards[number].observe().ok_or(Failure::Conflict)?;
        let view = &self.views[number];
        let probe = view.index.probe(self.env.pool.regions(), key.hash);
        Ok(Started { version, view, probe: probe.ok_or(Failure::NeedsLock)? })
    }

    #[inline(always)]
    pub(crate) fn locate<'a>(&'a self, started: Started<'a>) -> Result<Located<'a>, Failure> {
        let Started { version, view, probe } = started;
        let Some(slot) = probe.first() else { return Ok(Located { version, view, entry: None }) };
        let window = self.env.pool.regions().window(slot.address()).ok_or(Failure::Conflict)?;
        Ok(Located { version, view, entry: Some((slot, window)) })
    }

    /// The last stage. `header` reads the entry's, if it has the key. `copy` takes what it needs of
    /// the entry, which is kept only if it proves to be the key's live one. Either may refuse the
    /// entry, and neither may call a caller's code.
    #[inline(always)]
    fn finish<T>(
        &self,
        located: Located<'_>,
        key: Key<'_>,
        access: Access,
        header: impl FnOnce(Window<'_>, Name<'_>) -> Option<PlainHeader>,
        copy: impl FnOnce(Window<'_>, PlainHeader) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let copied = self.check_and_copy(located, key, access, header, copy)?;
        located.slot_to_note(access).inspect(|&slot| self.note_hit(key.hash, slot));
        Ok(copied)
    }

    /// As [`Self::finish`], but it leaves the use count to the caller.
    #[inline(always)]
    fn check_and_copy<T>(
        &self,
        Located { version, view, entry }: Located<'_>,
        key: Key<'_>,
        access: Access,
        header: impl FnOnce(Window<'_>, Name<'_>) -> Option<PlainHeader>,
        copy: impl FnOnce(Window<'_>, PlainHeader) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let Some((_, window)) = entry else {
            let is_complete = view.index.is_complete();
            if !version.is_current() {
                return Err(Failure::Conflict);
            } else if !is_complete {
                return Err(Failure::NeedsLock);
            } else if access == Access::Get {
                self.reads.add(Outcome::Miss);
                self.sample(key, || Event::Read(None));
                if FILLS_MISSES.take() {
                    self.prefetch_for_insert(key.hash);
                }
            }
            return Ok(None);
        };
        // What does not need the entry comes first. It is then done while the entry is on its way,
        // and the processor can see past the rest into the caller's next read.
        let horizon = match view.has_deadlines.load(Relaxed) {
            true => self.env.time.horizon(),
            false => PlainHeader::LAST_DEADLINE,
        };
        let header = header(window, key.name());
        let header = header.filter(|header| header.outlives(horizon) || self.is_live(*header));
        let copied = header.and_then(
            #[inline(always)]
            |header| copy(window, header),
        );
        if !version.is_current() {
            return Err(Failure::Conflict);
        }
        let copied = copied.ok_or(Failure::NeedsLock)?;
        if access == Access::Get {
            self.reads.add(Outcome::Hit);
            self.sample(key, || Event::Read(header.map(|header| header.unpack(0))));
        }
        Ok(Some(copied))
    }

    #[cold]
    fn is_live(&self, header: PlainHeader) -> bool {
        self.env.time.now() < header.unpack(0).deadline
    }

    /// The one thing that a read writes. It changes no version, and is left out if the shard is
    /// busy: an entry that matters will be read again.
    #[inline(never)]
    fn note_hit(&self, hash: Hash, slot: Slot) {
        if let Some(shard) = self.shards[self.shard_of(hash)].try_lock() {
            shard.note_hit_on(hash, slot.address());
        }
    }

    /// Gives the slot the use count that it had.
    #[cold]
    fn retract_hit(&self, hash: Hash, slot: Slot) {
        if let Some(shard) = self.shards[self.shard_of(hash)].try_lock() {
            shard.restore_uses(hash, slot);
        }
    }

    #[inline(always)]
    fn start_and_locate(&self, key: Key<'_>) -> Result<Located<'_>, Failure> {
        let located = self.locate(self.start(key)?)?;
        located.entry.inspect(|(_, window)| window.prefetch_entry());
        Ok(located)
    }

    /// Replaces the contents of `buffer` with the value, and says whether there was one.
    #[inline(always)]
    pub(crate) fn read_into(&self, key: Key<'_>, access: Access, buffer: &mut Vec<u8>) -> bool {
        reentry::check(self);
        match self.try_read_into(key, access, buffer, false) {
            Ok(true) => true,
            Ok(false) => {
                buffer.clear();
                false
            }
            Err(_) => self.read_into_slowly(key.name(), access, buffer),
        }
    }

    /// Unless it `may_grow`, it refuses a value for which `buffer` is too small: the length might
    /// be wrong, and the caller was promised no needless allocation.
    #[inline(always)]
    fn try_read_into(
        &self,
        key: Key<'_>,
        access: Access,
        buffer: &mut Vec<u8>,
        may_grow: bool,
    ) -> Result<bool, Failure> {
        let located = self.start_and_locate(key)?;
        // The hit is noted while the entry is on its way, and taken back if it proves to be none.
        let noted = located.slot_to_note(access);
        noted.inspect(|&slot| self.note_hit(key.hash, slot));
        let copied = self.check_and_copy(
            located,
            key,
            access,
            #[inline(always)]
            |window, name| PlainHeader::of_entry(window, name),
            #[inline(always)]
            |window, header| {
                let len = header.value().1;
                if may_grow && len > buffer.capacity() {
                    *buffer = Vec::with_capacity(len);
                }
                window.copy_to_vec(PlainHeader::value_offset(key.name()), len, buffer)
            },
        );
        if let (Err(_), Some(slot)) = (&copied, noted) {
            self.retract_hit(key.hash, slot);
        }
        Ok(copied?.is_some())
    }

    #[cold]
    fn read_into_slowly(&self, key: Name<'_>, access: Access, buffer: &mut Vec<u8>) -> bool {
        if self.try_decompress(key, access, buffer).is_some() {
            return true;
        }
        buffer.clear();
        self.lend_slowly(key, access, |entry| {
            let Some(value) = entry.map(|entry| entry.value()) else { return false };
            if value.len() > buffer.capacity() {
                buffer.reserve(value.len().next_multiple_of(cpu::BLOCK));
            }
            buffer.extend_from_slice(value);
            true
        })
    }

    /// Replaces the contents of `buffer` with the value, if it is compressed and can be read with no
    /// lock.
    ///
    /// The workspace is locked before the version is checked. The entry was live then, so the
    /// workspace has its dictionary, and no other can get that id there meanwhile.
    fn try_decompress(
        &self,
        key: Name<'_>,
        access: Access,
        buffer: &mut Vec<u8>,
    ) -> Option<Header> {
        let (compressor, key) = (self.env.compressor()?, self.key(key));
        let located = self.locate_with_retries(key).ok().filter(|at| at.entry.is_some())?;
        let (mut stored, dictionary) =
            ([const { MaybeUninit::uninit() }; LONGEST_COPY], Cell::new(0));
        let stored = &mut stored;
        let header = |window: Window<'_>, key: Name<'_>| {
            PlainHeader::of_compressed(window, key)
                .inspect(|found| dictionary.set(found.1))
                .map(|found| found.0)
        };
        let copied = self.finish(located, key, access, header, move |window, header| {
            let (offset, len) = header.value();
            Some((window.copy_to(offset, stored.get_mut(..len)?), header, compressor.workspace()))
        });
        let (stored, header, mut workspace) = copied.ok()??;
        workspace.decompress(dictionary.get(), stored, buffer);
        Some(header.unpack(key.namespace).encoded(Encoding::Compressed(dictionary.get())))
    }

    /// A copy of the value.
    #[inline(always)]
    pub(crate) fn read(&self, key: Key<'_>, access: Access) -> Option<Vec<u8>> {
        reentry::check(self);
        let mut value = Vec::new();
        let is_found = self.try_read_into(key, access, &mut value, true);
        is_found
            .unwrap_or_else(|_| self.read_into_slowly(key.name(), access, &mut value))
            .then_some(value)
    }

    /// A copy of the value and its header, if it has timers and can be read with no lock. Only
    /// loaders try this, so that other reads need not. `None` counts as no read.
    pub(crate) fn read_timed(&self, key: Key<'_>) -> Option<(Vec<u8>, Header)> {
        reentry::check(self);
        // Under idle expiry, every hit is a write.
        let located = self.locate_with_retries(key).ok();
        let located = located.filter(|at| at.entry.is_some() && self.env.time_to_idle.is_none())?;
        let copy = |window: Window<'_>, header: PlainHeader| {
            let header = header.unpack_timed(window, key.namespace);
            let mut value = Vec::with_capacity(header.value().len());
            window.copy_to_vec(header.value().start, header.value().len(), &mut value)?;
            (!header.is_absence()).then_some((value, header))
        };
        self.finish(located, key, Access::Get, PlainHeader::of_timed, copy).ok()?
    }

    /// The header of the key's entry. It does not count as a read.
    pub(crate) fn peek_header(&self, key: Key<'_>) -> Option<Header> {
        reentry::check(self);
        let located = self.locate_with_retries(key);
        let header = located.and_then(|at| {
            let header = |window: Window<'_>, key: Name<'_>| {
                PlainHeader::of_entry(window, key)
                    .or_else(|| Some(PlainHeader::of_compressed(window, key)?.0))
            };
            self.finish(at, key, Access::Peek, header, |_, head| Some(head.unpack(key.namespace)))
        });
        header.unwrap_or_else(|_| Some(self.find_locked(key, Access::Peek).1?.header()))
    }

    /// Lends the entry to `look`: a copy if it is small, and otherwise the entry itself, locked.
    #[inline(always)]
    pub(crate) fn lend<R>(
        &self,
        key: Key<'_>,
        access: Access,
        look: impl FnOnce(Option<EntryView<'_>>) -> R,
    ) -> R {
        reentry::check(self);
        self.lend_located(self.start_and_locate(key).ok(), key, access, look)
    }

    /// As [`Self::lend`], for a read that has been through its first stages.
    #[inline(always)]
    pub(crate) fn lend_located<R>(
        &self,
        located: Option<Located<'_>>,
        key: Key<'_>,
        access: Access,
        look: impl FnOnce(Option<EntryView<'_>>) -> R,
    ) -> R {
        let mut buffer = [const { MaybeUninit::uninit() }; LONGEST_COPY];
        match self.try_copy(located.ok_or(Failure::Conflict), key, access, &mut buffer) {
            Ok(entry) => reentry::guard(self, || look(entry)),
            Err(Failure::NeedsLock) => self.lend_unusual(key.name(), access, look),
            Err(Failure::Conflict) => self.lend_slowly(key.name(), access, look),
        }
    }

    #[inline(always)]
    fn try_copy<'a>(
        &'a self,
        located: Result<Located<'_>, Failure>,
        key: Key<'a>,
        access: Access,
        buffer: &'a mut [MaybeUninit<u8>],
    ) -> Result<Option<EntryView<'a>>, Failure> {
        self.finish(
            located?,
            key,
            access,
            #[inline(always)]
            |window, name| PlainHeader::of_entry(window, name),
            #[inline(always)]
            move |window, header| {
                let (offset, len) = header.value();
                let value = window.copy_to(offset, buffer.get_mut(..len)?);
                Some(EntryView::of_copy(&self.env, key.bytes, value, header.unpack(key.namespace)))
            },
        )
    }

    #[cold]
    fn lend_slowly<R>(
        &self,
        key: Name<'_>,
        access: Access,
        look: impl FnOnce(Option<EntryView<'_>>) -> R,
    ) -> R {
        let mut buffer = [const { MaybeUninit::uninit() }; LONGEST_COPY];
        let key = self.key(key);
        for _ in 0..3 {
            match self.try_copy(self.locate_with_retries(key), key, access, &mut buffer) {
                Ok(entry) => return reentry::guard(self, || look(entry)),
                Err(Failure::NeedsLock) => break,
                Err(Failure::Conflict) => {}
            }
        }
        self.lend_unusual(key.name(), access, look)
    }

    #[inline(never)]
    fn lend_unusual<R>(
        &self,
        key: Name<'_>,
        access: Access,
        look: impl FnOnce(Option<EntryView<'_>>) -> R,
    ) -> R {
        let mut value = Vec::new();
        let Some(header) = self.try_decompress(key, access, &mut value) else {
            return self.lend_locked(key, access, look);
        };
        let original = Original::from(value);
        let entry = EntryView::of_copy(&self.env, key.bytes, &[], header).with(&original);
        reentry::guard(self, || look(Some(entry)))
    }

    #[inline(always)]
    fn locate_with_retries(&self, key: Key<'_>) -> Result<Located<'_>, Failure> {
        for _ in 0..RETRIES {
            match self.start_and_locate(key) {
                Err(Failure::Conflict) => std::hint::spin_loop(),
                result => return result,
            }
        }
        Err(Failure::NeedsLock)
    }

    /// Lends the entry itself to `look`, under the lock. Other readers go on meanwhile. A get of a
    /// compressed value is lent a copy, so that the lock is not held while it is decompressed.
    #[inline(never)]
    pub(crate) fn lend_locked<R>(
        &self,
        key: Name<'_>,
        access: Access,
        look: impl FnOnce(Option<EntryView<'_>>) -> R,
    ) -> R {
        let (shard, found) = self.find_locked(self.key(key), access);
        let (env, original) = (&self.env, Original::new());
        if let Some(found) = found.filter(|_| access == Access::Get)
            && let Some(_lease) = shard.lease(found.header())
        {
            let stored = shard.entry(found)[found.header().value()].to_vec();
            drop(shard);
            let entry = EntryView::of_copy(env, key.bytes, &stored, found.header()).with(&original);
            return reentry::guard(self, || look(Some(entry)));
        }
        let entry = found.map(|found| EntryView::new(env, &shard, found, &original));
        reentry::guard(self, || look(entry))
    }

    /// The key's shard, and its entry if that is live. An expired one is removed.
    pub(crate) fn find_locked(&self, key: Key<'_>, access: Access) -> (Guard<'_>, Option<Found>) {
        let mut shard = self.lock(self.shard_of(key.hash));
        let mut found = shard.find_any(&self.env, key);
        if let Some(expired) = found.take_if(|found| self.env.time.has_reached(found.deadline())) {
            shard.remove(expired, Cause::Expired);
        }
        found = found.filter(|found| !found.header().is_absence());
        if access == Access::Get {
            self.reads.add(if found.is_some() { Outcome::Hit } else { Outcome::Miss });
            self.sample(key, || Event::Read(found.map(Found::header)));
            found = found.map(|found| shard.note_hit(found));
            if let Some(found) = found.filter(|_| self.env.keeps_usage) {
                shard.note_access(found, self.env.time.now());
            }
            if self.env.time_to_idle.is_some() {
                found = found.map(|found| shard.restart_idle_time(&self.env, found));
            }
        }
        (shard, found)
    }
}
