//! Who must hear when a key changes: watches, loads in flight, and the listener.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::log::NEWS;
use super::{Found, Shard};
use crate::loading::flight::Flight;
use crate::removal::{Batch, Cause};

#[derive(Default)]
pub(super) struct Observers {
    /// A change raises the key's flag, which all its watches share, and forgets it.
    watches: HashMap<Box<[u8]>, Arc<AtomicBool>>,
    /// A write or removal forgets the key's load, whose result is then not stored.
    loads: HashMap<Box<[u8]>, Arc<Flight>>,
    departed: Batch,
}

impl Observers {
    fn note_change(&mut self, key: &[u8]) {
        if let Some(changed) = self.watches.remove(key) {
            changed.store(true, Relaxed);
        }
        self.loads.remove(key);
    }
}

impl Shard {
    /// Call before `found` leaves or is overwritten.
    #[cold]
    pub(super) fn note_departure(&mut self, found: Found, cause: Cause) {
        let bytes = self.log.tail(found.location());
        let (key, value) = (&bytes[found.header.key()], &bytes[found.header.value()]);
        self.observers.note_change(key);
        if self.causes.has(cause) {
            self.observers.departed.push(key, value, cause);
            self.log.unreported += NEWS;
        }
        self.review_observers();
    }

    #[cold]
    pub(super) fn note_change(&mut self, key: &[u8]) {
        self.observers.note_change(key);
        self.review_observers();
    }

    /// A removal that found nothing changes nothing, but a load that began before it is stale.
    pub(crate) fn note_missed_removal(&mut self, key: &[u8]) {
        self.counters.remove_misses += 1;
        if self.is_observed {
            self.observers.loads.remove(key);
            self.review_observers();
        }
    }

    /// Hands the observers to the empty shard that takes this one's place.
    pub(super) fn bequeath_observers(&mut self, heir: &mut Self, env: &super::Env) {
        let mut observers = std::mem::take(&mut self.observers);
        observers.loads.clear();
        observers.watches.retain(|key, changed| {
            let existed = self.find_any(env.hasher.key(key)).is_some();
            changed.store(existed, Relaxed);
            !existed
        });
        heir.observers = observers;
        heir.review_observers();
    }

    fn review_observers(&mut self) {
        let Observers { watches, loads, .. } = &mut self.observers;
        let is_idle = watches.is_empty() && loads.is_empty();
        if is_idle && watches.capacity() + loads.capacity() > 16 {
            (*watches, *loads) = Default::default();
        }
        self.is_observed = !is_idle || !self.causes.is_empty() || self.keeps_usage;
    }

    pub(crate) fn has_clear_to_tell(&self) -> bool {
        self.causes.has(Cause::Cleared) || self.causes.has(Cause::Expired)
    }

    pub(crate) fn take_departed(&mut self) -> Option<Batch> {
        let departed = &mut self.observers.departed;
        (!departed.is_empty()).then(|| std::mem::take(departed))
    }

    pub(crate) fn watch(&mut self, key: &[u8]) -> Arc<AtomicBool> {
        self.is_observed = true;
        Arc::clone(self.observers.watches.entry(key.into()).or_default())
    }

    /// Takes the flag, so that the count of its holders changes only under the lock.
    pub(crate) fn unwatch(&mut self, key: &[u8], changed: Arc<AtomicBool>) {
        drop(changed);
        if self.observers.watches.get(key).is_some_and(|flag| Arc::strong_count(flag) == 1) {
            self.observers.watches.remove(key);
            self.review_observers();
        }
    }

    /// The key's load, and whether the caller has just started it.
    pub(crate) fn join_load(&mut self, key: &[u8]) -> (Arc<Flight>, bool) {
        if let Some(flight) = self.observers.loads.get(key) {
            return (Arc::clone(flight), false);
        }
        self.is_observed = true;
        (Arc::clone(self.observers.loads.entry(key.into()).or_default()), true)
    }

    /// Whether nothing has written, removed or cleared the key since `flight` began.
    pub(crate) fn is_loading(&self, key: &[u8], flight: &Arc<Flight>) -> bool {
        self.observers.loads.get(key).is_some_and(|current| Arc::ptr_eq(current, flight))
    }

    pub(crate) fn end_load(&mut self, key: &[u8], flight: &Arc<Flight>) {
        if self.is_loading(key, flight) {
            self.observers.loads.remove(key);
            self.review_observers();
        }
    }
}
