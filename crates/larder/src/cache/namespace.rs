//! Several sets of keys in one cache.

use super::Cache;
use crate::shard::Shard;

/// What one namespace holds, from [`Cache::namespaces`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamespaceStats {
    /// As given to [`Cache::namespace`].
    pub number: u8,
    /// As [`Cache::len`].
    pub entries: usize,
    /// Those of the entries that have a deadline.
    pub expiring: usize,
}

#[derive(Default)]
pub(super) struct Tally(Vec<NamespaceStats>);

impl Tally {
    pub(super) fn add(&mut self, shard: &Shard) {
        self.0.resize(self.0.len().max(shard.namespaces()), NamespaceStats::default());
        for (stats, number) in self.0.iter_mut().zip(0..=u8::MAX) {
            let count = shard.count(number);
            stats.number = number;
            stats.entries += count.entries;
            stats.expiring += count.expiring;
        }
    }

    pub(super) fn finish(mut self) -> Vec<NamespaceStats> {
        self.0.retain(|stats| stats.entries > 0);
        self.0
    }
}

/// # Namespaces
impl Cache {
    /// A handle to one of the cache's 256 separate sets of keys. A new cache's handle is for
    /// namespace 0. An entry in any other takes two more bytes.
    ///
    /// Calls that name a key, and [`len`](Self::len), [`clear`](Self::clear) and iteration, keep to
    /// the handle's namespace. The memory limit, eviction, settings, [`stats`](Self::stats), the
    /// listener and snapshots are the whole cache's.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// let (pages, logins) = (cache.namespace(1), cache.namespace(2));
    /// pages.set("ada", "<h1>Ada</h1>")?;
    /// logins.set("ada", "today")?;
    /// pages.clear();
    /// assert_eq!((pages.len(), logins.len(), cache.len()), (0, 1, 0));
    /// # Ok::<(), larder::Error>(())
    /// ```
    #[must_use = "it returns a new handle, and this one stays in its namespace"]
    pub fn namespace(&self, number: u8) -> Self {
        Self { namespace: number, ..self.clone() }
    }

    /// The namespaces that have entries, in order.
    pub fn namespaces(&self) -> Vec<NamespaceStats> {
        let mut tally = Tally::default();
        (0..self.shard_count()).for_each(|at| tally.add(&self.engine.lock(at)));
        tally.finish()
    }

    /// As [`clear`](Self::clear), for every namespace.
    pub fn clear_all(&self) {
        self.engine.clear(None);
    }
}
