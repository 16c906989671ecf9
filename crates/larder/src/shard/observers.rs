//! Who must hear when a key changes: watches, loads in flight, and the listener.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::{Env, Header, Location, Scope, Shard};
use crate::hash::Name;
use crate::loading::flight::Flight;
use crate::removal::{Batch, Cause, Causes};
use crate::stats::LoadCounts;

#[derive(Default)]
pub(super) struct Observers {
    /// Of the departures that the listener wants.
    causes: Causes,
    /// On the heap, because most shards never need them.
    lists: Option<Box<Lists>>,
}

#[derive(Default)]
struct Lists {
    /// A change raises the key's flag, which all its watches share, and forgets it.
    watches: HashMap<Box<[u8]>, Arc<AtomicBool>>,
    /// A write or removal forgets the key's load, whose result is then not stored.
    loads: HashMap<Box<[u8]>, Arc<Flight>>,
    departed: Batch,
}

/// What the lists know a key by: its namespace, and then its bytes.
fn id(key: Name<'_>) -> SmallVec<[u8; 128]> {
    let mut id = SmallVec::from_slice(&[key.namespace]);
    id.extend_from_slice(key.bytes);
    id
}

fn name(id: &[u8]) -> Name<'_> {
    Name { bytes: &id[1..], namespace: id[0] }
}

impl Observers {
    pub(super) fn new(env: &Env) -> Self {
        let causes = env.listener.as_ref().map(|listener| listener.causes).unwrap_or_default();
        Self { causes, lists: None }
    }

    pub(super) fn has_listener(&self) -> bool {
        !self.causes.is_empty()
    }

    #[inline(always)]
    pub(super) fn hears(&self, cause: Cause) -> bool {
        self.causes.has(cause)
    }

    fn lists(&mut self) -> &mut Lists {
        self.lists.get_or_insert_default()
    }

    fn note_change(&mut self, key: Name<'_>) {
        let Some(lists) = self
            .lists
            .as_mut()
            .filter(|lists| !lists.watches.is_empty() || !lists.loads.is_empty())
        else {
            return;
        };
        if let Some(changed) = lists.watches.remove(&*id(key)) {
            changed.store(true, Relaxed);
        }
        lists.loads.remove(&*id(key));
    }
}

impl Shard {
    /// Call before the entry at `at` leaves or is overwritten.
    #[cold]
    pub(super) fn note_departure(&mut self, at: Location, cause: Cause) {
        let bytes = self.log.bytes(at);
        let header = Header::read(bytes);
        let (key, value) = (header.name(bytes), &bytes[header.value()]);
        self.observers.note_change(key);
        if self.observers.hears(cause) && !header.is_absence() {
            let (lease, departed) = (self.lease(header), &mut self.observers.lists().departed);
            departed.push(header.attributes(), key.bytes, value, cause, lease);
        }
        self.review_observers();
    }

    #[cold]
    pub(super) fn note_change(&mut self, key: Name<'_>) {
        self.observers.note_change(key);
        self.review_observers();
    }

    /// A removal that found nothing changes nothing, but a load that began before it is stale.
    pub(crate) fn note_missed_removal(&mut self, key: Name<'_>) {
        self.counters.remove_misses += 1;
        self.cancel_load(key);
    }

    /// For a call that would have changed the key's value, had its load already ended.
    pub(crate) fn cancel_load(&mut self, key: Name<'_>) {
        if self.is_observed
            && let Some(lists) = &mut self.observers.lists
        {
            lists.loads.remove(&*id(key));
            self.review_observers();
        }
    }

    /// Hands the observers to the empty shard that takes this one's place.
    pub(super) fn hand_over_observers(&mut self, empty: &mut Self, env: &Env, scope: Scope) {
        let Some(lists) = &self.observers.lists else { return };
        // The hasher runs first, since it may panic.
        let watched = lists.watches.keys();
        let cleared: Vec<_> = watched
            .filter(|key| self.find_any(env, env.hasher.key(name(key))).is_some())
            .cloned()
            .collect();
        cleared.iter().for_each(|key| self.observers.note_change(name(key)));
        self.cancel_loads(scope);
        empty.observers.lists = self.observers.lists.take();
        empty.review_observers();
    }

    pub(crate) fn cancel_loads(&mut self, scope: Scope) {
        if let Some(lists) = &mut self.observers.lists {
            lists
                .loads
                .retain(|id, _| scope.is_some_and(|namespace| name(id).namespace != namespace));
        }
    }

    fn review_observers(&mut self) {
        let is_idle = self.observers.lists.as_mut().is_none_or(|lists| {
            let is_idle = lists.watches.is_empty() && lists.loads.is_empty();
            if is_idle && lists.watches.capacity() + lists.loads.capacity() > 16 {
                (lists.watches, lists.loads) = Default::default();
            }
            is_idle
        });
        self.is_observed =
            !is_idle || self.observers.has_listener() || self.keeps_usage || self.expires_idle;
    }

    pub(crate) fn has_clear_to_tell(&self) -> bool {
        self.entries > 0
            && [Cause::Cleared, Cause::Expired].iter().any(|&c| self.observers.hears(c))
    }

    /// Whether there are departures that the listener has yet to hear of.
    #[inline(always)]
    pub(crate) fn has_departed(&self) -> bool {
        self.is_observed && self.observers.lists.as_ref().is_some_and(|l| !l.departed.is_empty())
    }

    pub(crate) fn take_departed(&mut self) -> Batch {
        std::mem::take(&mut self.observers.lists().departed)
    }

    pub(crate) fn watch(&mut self, key: Name<'_>) -> Arc<AtomicBool> {
        self.is_observed = true;
        Arc::clone(self.observers.lists().watches.entry(id(key)[..].into()).or_default())
    }

    /// Takes the flag, so that the count of its holders changes only under the lock.
    pub(crate) fn unwatch(&mut self, key: Name<'_>, changed: Arc<AtomicBool>) {
        drop(changed);
        let watches = &mut self.observers.lists().watches;
        if watches.get(&*id(key)).is_some_and(|flag| Arc::strong_count(flag) == 1) {
            watches.remove(&*id(key));
            self.review_observers();
        }
    }

    /// The key's load, and whether the caller has just started it.
    pub(crate) fn join_load(&mut self, key: Name<'_>) -> (Arc<Flight>, bool) {
        let loads = &mut self.observers.lists().loads;
        if let Some(flight) = loads.get(&*id(key)) {
            return (Arc::clone(flight), false);
        }
        self.is_observed = true;
        (Arc::clone(loads.entry(id(key)[..].into()).or_default()), true)
    }

    /// Whether nothing has written, removed or cleared the key since `flight` began.
    pub(crate) fn is_loading(&self, key: Name<'_>, flight: &Arc<Flight>) -> bool {
        let current = self.observers.lists.as_ref().and_then(|lists| lists.loads.get(&*id(key)));
        current.is_some_and(|current| Arc::ptr_eq(current, flight))
    }

    pub(crate) fn end_load(&mut self, key: Name<'_>, flight: &Arc<Flight>, counts: LoadCounts) {
        self.counters.loading.add(counts);
        if self.is_loading(key, flight) {
            self.observers.lists().loads.remove(&*id(key));
            self.review_observers();
        }
    }
}
