//! Who loads a key, and how its result gets into the cache.
//!
//! A shard lists the flight of each key that is loading, and any change to the key takes it off the
//! list. A result is stored only if, under the same lock, its flight is still listed.

use std::sync::Arc;
use std::time::Duration;

use super::flight::{Caller, Flight, Outcome};
use crate::cache::view::Original;
use crate::engine::Guard;
use crate::hash::{Hash, Key};
use crate::shard::Timers;
use crate::stats::LoadCounts;
use crate::{Cache, EntryView, Error, Expiry};

/// Turns stored bytes into a caller's value. It may take them, unless it fails.
pub(crate) trait Read<T>: Fn(&mut Vec<u8>) -> Result<T, Error> {}

impl<T, F: Fn(&mut Vec<u8>) -> Result<T, Error>> Read<T> for F {}

/// The [`Read`] of a caller who wants bytes.
pub(super) fn read_raw(bytes: &mut Vec<u8>) -> Result<Vec<u8>, Error> {
    Ok(std::mem::take(bytes))
}

/// What a caller who has missed can meet under the lock, that keeps it from leading.
pub(super) enum Met {
    /// The value has come since.
    Value(Vec<u8>),
    /// The key's absence is cached.
    Absent,
    /// Its entry has expired since, and must be [purged](Cache::purge) before a load can start.
    Expired,
    /// Another caller is loading.
    Flight(Arc<Flight>),
}

impl Cache {
    /// It removes nothing, so no listener runs. A listener might load a key that the caller leads.
    pub(super) fn try_lead(&self, key: &[u8], caller: Caller) -> Result<Leader, Met> {
        let (engine, key) = (&*self.engine, self.key(key));
        let mut shard = engine.lock(engine.shard_of(key.hash));
        match shard.find_any(&engine.env, key) {
            Some(found) if engine.env.time.has_reached(found.deadline()) => Err(Met::Expired),
            Some(found) if found.header().is_absence() => {
                shard.note_hit(found);
                Err(Met::Absent)
            }
            Some(found) => {
                let original = Original::new();
                Err(Met::Value(
                    EntryView::new(&engine.env, &shard, found, &original).value().to_vec(),
                ))
            }
            None => match shard.join_load(key.name()) {
                (flight, false) => Err(Met::Flight(flight)),
                (flight, true) => {
                    flight.leader.get_or_init(|| caller);
                    Ok(Leader::new(self, key, flight))
                }
            },
        }
    }

    /// Removes the key's entry if it has expired or is an absence, as any search for a write does.
    pub(super) fn purge(&self, key: &[u8]) {
        self.update(key, |entry| _ = entry.peek());
    }

    /// Bytes that cannot be read are removed if the key still has them, so that it loads again.
    pub(super) fn read_or_discard<T>(
        &self,
        key: &[u8],
        mut bytes: Vec<u8>,
        read: &impl Read<T>,
    ) -> Option<T> {
        let value = read(&mut bytes).ok();
        if value.is_none() {
            self.update(key, |entry| {
                if entry.peek().is_some_and(|old| old.value() == bytes) {
                    entry.remove();
                }
            });
        }
        value
    }
}

/// What a load leaves in the cache: a value, or with timers that say so, an absence.
pub(super) struct Write<'a> {
    pub value: &'a [u8],
    pub expiry: Expiry,
    pub timers: Option<Timers>,
}

/// The caller who loads. However it ends, the key is free again and the others are let go.
pub(crate) struct Leader {
    cache: Cache,
    bytes: Box<[u8]>,
    namespace: u8,
    hash: Hash,
    flight: Arc<Flight>,
    counts: LoadCounts,
    /// When the load began, if this leader is timing it.
    began: Option<Duration>,
    has_ended: bool,
}

impl Leader {
    /// `flight` must have just been listed.
    pub(super) fn new(cache: &Cache, key: Key<'_>, flight: Arc<Flight>) -> Self {
        Self {
            cache: cache.clone(),
            bytes: key.bytes.into(),
            namespace: key.namespace,
            hash: key.hash,
            flight,
            counts: LoadCounts::default(),
            began: None,
            has_ended: false,
        }
    }

    pub(super) fn key(&self) -> Key<'_> {
        Key { bytes: &self.bytes, namespace: self.namespace, hash: self.hash }
    }

    fn lock(&self) -> Guard<'_> {
        self.cache.engine.lock(self.cache.engine.shard_of(self.hash))
    }

    /// The locked shard, unless the key has changed since the flight was listed.
    pub(super) fn lock_if_current(&self) -> Option<Guard<'_>> {
        Some(self.lock()).filter(|shard| shard.is_loading(self.key().name(), &self.flight))
    }

    /// From now on it counts as a load. Of a batch, only one leader `is_timed`.
    pub(super) fn begin(&mut self, is_timed: bool) {
        self.counts.loads = 1;
        self.began = is_timed.then(|| self.cache.engine.env.time.readings().0);
    }

    pub(super) fn count_as_refresh(&mut self) {
        self.counts.refreshes = 1;
    }

    fn stop_timing(&mut self) {
        if let Some(began) = self.began.take() {
            let time = self.cache.engine.env.time.readings().0.saturating_sub(began);
            self.counts.nanos = time.as_nanos().try_into().unwrap_or(u64::MAX);
        }
    }

    /// Ends a load whose error is only its caller's.
    pub(crate) fn finish<E>(
        self,
        loaded: Result<Vec<u8>, E>,
        expiry: Expiry,
    ) -> Result<Vec<u8>, E> {
        match &loaded {
            Ok(value) => self.succeed(Some(value), Some(Write { value, expiry, timers: None })),
            Err(_) => self.fail(Outcome::Abandoned),
        }
        loaded
    }

    /// Gives `value` to those who wait. If there is no `write`, or it is refused, the key is left
    /// with no entry: the one that was being refreshed is known to be out of date.
    pub(super) fn succeed(mut self, value: Option<&[u8]>, write: Option<Write<'_>>) {
        self.stop_timing();
        let is_stored = write.is_some_and(|write| {
            let stored = self.store(&write);
            stored.inspect_err(|error| log::warn!("a loaded value was not stored: {error}")).is_ok()
        });
        if !is_stored {
            self.remove_old();
        }
        self.end(|| value.map_or(Outcome::Absent, |value| Outcome::Value(value.into())));
    }

    pub(super) fn fail(mut self, outcome: Outcome) {
        self.stop_timing();
        self.counts.failures = 1;
        self.end(|| outcome);
    }

    fn store(&self, write: &Write<'_>) -> Result<(), Error> {
        let engine = &*self.cache.engine;
        engine.check_lengths(self.bytes.len(), write.value.len())?;
        let compressed = engine.env.compress(write.value, 0);
        let size =
            compressed.as_ref().map_or(write.value.len(), |compressed| compressed.bytes.len());
        self.cache.retrying(self.key(), size, |entry| {
            if !entry.shard().is_loading(self.key().name(), &self.flight) {
                return Ok(());
            }
            entry.timers = write.timers;
            entry.set_prepared(write.value, compressed.as_ref(), write.expiry)
        })
    }

    fn remove_old(&self) {
        self.cache.update(&self.bytes, |entry| {
            if entry.shard().is_loading(self.key().name(), &self.flight) && entry.peek().is_some() {
                entry.remove();
            }
        });
    }

    fn end(&mut self, outcome: impl FnOnce() -> Outcome) {
        self.has_ended = true;
        self.lock().end_load(self.key().name(), &self.flight, self.counts);
        // No one can join now, and the value is copied only for those who have.
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.land(outcome());
        }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        if self.has_ended {
            return;
        }
        if std::thread::panicking() {
            // The load goes untimed, since the clock may be what has panicked.
            self.counts.failures = self.counts.loads;
        } else {
            self.stop_timing();
        }
        self.end(|| Outcome::Abandoned);
    }
}
