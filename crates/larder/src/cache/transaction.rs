//! One atomic step over several keys.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::Cache;
use crate::cache::entry::{Entry, Room, Step};
use crate::engine::{Engine, Few, Guard, Held, reentry};
use crate::hash::{Fingerprint, Name};

/// Several locked keys, from [`Cache::transaction`].
pub struct Transaction<'a> {
    pub(super) engine: &'a Engine,
    pub(super) shards: Few<Guard<'a>>,
    pub(super) has_all: bool,
    /// Those that were named, in order. If it has all keys: those used so far.
    keys: Few<Fingerprint>,
    pub(super) step: Step,
    pub(super) namespace: u8,
}

impl Transaction<'_> {
    /// One of the keys.
    ///
    /// # Panics
    /// If the transaction did not name the key.
    pub fn entry<'e, K: AsRef<[u8]> + ?Sized>(&'e mut self, key: &'e K) -> Entry<'e> {
        let key = self.engine.key(Name { bytes: key.as_ref(), namespace: self.namespace });
        let fingerprint = self.engine.env.hasher.fingerprint(key);
        if self.has_all {
            self.note_use(fingerprint);
        } else {
            let is_named = self.keys.binary_search(&fingerprint).is_ok();
            assert!(is_named, "a transaction used a key that it did not name");
        }
        let room = Room::Transaction(&mut self.keys);
        Entry::new(self.engine, &mut self.shards, key, &mut self.step, room)
    }

    /// Makes later calls work in another [namespace](Cache::namespace). A transaction starts in its
    /// handle's, and holds its keys in all of them.
    pub fn select_namespace(&mut self, namespace: u8) {
        self.namespace = namespace;
    }

    /// The list grows with the number of keys, however often each is used.
    fn note_use(&mut self, key: Fingerprint) {
        if self.keys.len() == self.keys.capacity() {
            self.keys.sort_unstable();
            self.keys.dedup();
            self.keys.reserve(self.keys.len());
        }
        self.keys.push(key);
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

/// # Several keys at once
impl Cache {
    /// Locks the keys and lends them to `change`. No other call sees part of what it does, and
    /// transactions cannot deadlock. See [Closures](Self#closures).
    ///
    /// If `change` fails or panics halfway, its writes so far stand, unless it
    /// [undoes](Transaction::record_undo) them.
    ///
    /// In a full cache, its writes make room as any do, but never evict its own keys. They may take
    /// a third of the limit from the shards that it has locked. Past that, and once the other
    /// shards have nothing left to give, they fail with
    /// [`Error::OutOfMemory`](crate::Error::OutOfMemory). If its own keys outgrow the whole cache,
    /// they are over the limit until `change` returns.
    ///
    /// ```
    /// use larder::Expiry;
    ///
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set("ann", "100")?;
    /// cache.transaction(["ann", "bob"], |keys| {
    ///     keys.entry("ann").add(-30, Expiry::Default)?;
    ///     keys.entry("bob").add(30, Expiry::Default)
    /// })?;
    /// assert_eq!(cache.get("bob"), Some(b"30".to_vec()));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn transaction<R>(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
        change: impl FnOnce(&mut Transaction<'_>) -> R,
    ) -> R {
        let (engine, mut shards, mut named) = (&*self.engine, Few::new(), Few::new());
        for key in keys {
            let key = self.key(key.as_ref());
            shards.push(engine.shard_of(key.hash));
            named.push(engine.env.hasher.fingerprint(key));
        }
        named.sort_unstable();
        self.run_locked(shards, Some(named), change)
    }

    pub(super) fn run_locked<R>(
        &self,
        shards: Few<usize>,
        named: Option<Few<Fingerprint>>,
        change: impl FnOnce(&mut Transaction<'_>) -> R,
    ) -> R {
        let engine = &*self.engine;
        let shards = engine.lock_all(shards);
        let (has_all, keys, step) = (named.is_none(), named.unwrap_or_default(), Step::default());
        let mut transaction =
            Transaction { engine, shards, has_all, keys, step, namespace: self.namespace };
        let result =
            catch_unwind(AssertUnwindSafe(|| reentry::guard(engine, || change(&mut transaction))));
        let Transaction { shards, keys, step, .. } = &mut transaction;
        let mut untidy = Few::new();
        shards.for_each(&mut |number, shard| untidy.extend(shard.needs_upkeep().then_some(number)));
        if !untidy.is_empty() {
            engine.publish_held(shards);
            keys.sort_unstable();
            untidy
                .iter()
                .for_each(|&at| engine.upkeep(at, shards, step.written / untidy.len(), keys));
            shards.clear();
            engine.repay(keys);
        }
        drop(transaction);
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }
}
