//! Noticing that a key has changed.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Cache, Transaction};
use crate::engine::Engine;

/// Notices any change to one key, from [`Cache::watch`]. Dropping it is a call to the cache, so do
/// not drop it inside one of the cache's [closures](Cache#closures).
pub struct Watch {
    engine: Arc<Engine>,
    key: Box<[u8]>,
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
            entry.shard().watch(key)
        });
        Watch { engine: Arc::clone(&self.engine), key: key.into(), changed: Some(changed) }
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
        self.entry(&watch.key).peek();
        watch.changed.as_ref().is_some_and(|changed| changed.load(Relaxed))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(changed) = self.changed.take() else { return };
        let at = self.engine.shard_of(self.engine.key(&self.key).hash);
        self.engine.lock(at).unwatch(&self.key, changed);
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Watch(\"{}\")", self.key.escape_ascii())
    }
}
