//! Noticing that a key has changed.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Cache, Transaction};
use crate::engine::Engine;
use crate::hash::Name;

/// Notices any change to one key, from [`Cache::watch`]. Dropping it is a call to the cache, so do
/// not drop it inside one of the cache's [closures](Cache#closures).
pub struct Watch {
    engine: Arc<Engine>,
    key: Box<[u8]>,
    namespace: u8,
    /// Written and read only under the shard's lock. `None` only while dropping.
    changed: Option<Arc<AtomicBool>>,
}

impl Cache {
    /// Starts to watch a key, for a later transaction that must go ahead only if nothing has
    /// written, touched, removed, evicted, expired or cleared it. Writing the same value counts.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// let watch = cache.watch("report");
    /// let report = "slow to make, so made outside any lock";
    /// cache.transaction(["report"], |keys| match keys.has_changed(&watch) {
    ///     false => keys.entry("report").set(report, larder::Expiry::Default),
    ///     true => Ok(()),
    /// })?;
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn watch(&self, key: impl AsRef<[u8]>) -> Watch {
        let key = key.as_ref();
        let changed = self.update(key, |entry| {
            // A value that has already expired must go first, or its going would count.
            entry.peek();
            entry.shard().watch(self.name(key))
        });
        Watch {
            engine: Arc::clone(&self.engine),
            key: key.into(),
            namespace: self.namespace,
            changed: Some(changed),
        }
    }
}

impl Watch {
    /// The watched key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }
}

impl Transaction<'_> {
    /// Whether the key has changed since [`Cache::watch`].
    ///
    /// # Panics
    /// If the transaction did not name the key, or the watch is of another cache.
    pub fn has_changed(&mut self, watch: &Watch) -> bool {
        assert!(std::ptr::eq(self.engine, &*watch.engine), "the watch is of another cache");
        let selected = std::mem::replace(&mut self.namespace, watch.namespace);
        self.entry(&watch.key).peek();
        self.namespace = selected;
        watch.changed.as_ref().is_some_and(|changed| changed.load(Relaxed))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(changed) = self.changed.take() else { return };
        let key = self.engine.key(Name { bytes: &self.key, namespace: self.namespace });
        self.engine.lock(self.engine.shard_of(key.hash)).unwatch(key.name(), changed);
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Watch(\"{}\")", self.key.escape_ascii())
    }
}
