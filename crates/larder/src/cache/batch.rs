//! Many keys at once. A lookup waits for memory twice, for the index and for the entry; a batch
//! starts those loads for many keys before it needs the first.

use super::Cache;
use crate::engine::reentry;
use crate::error::Error;
use crate::hash::{Hash, Key};
use crate::memory::cpu;

/// About as many loads as a core keeps in flight.
const BATCH: usize = 32;

impl Cache {
    /// Calls `visit` with the position and value of each key, in order. In a large cache this is
    /// several times faster than a loop of gets.
    ///
    /// The reads are not one atomic step. `visit` runs under a lock: see [Closures](Self#closures).
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set_many(&[("a", "1"), ("c", "3")])?;
    /// let mut found = Vec::new();
    /// cache.get_many(&["a", "b", "c"], |index, value| found.push((index, value.is_some())));
    /// assert_eq!(found, [(0, true), (1, false), (2, true)]);
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) {
        let engine = &*self.engine;
        let mut hashed = [BLANK; BATCH];
        for (number, batch) in keys.chunks(BATCH).enumerate() {
            let batch = self.warm(batch.iter().map(K::as_ref), &mut hashed);
            for (index, &key) in (number * BATCH..).zip(batch) {
                engine.with(
                    engine.shard_of(key.hash),
                    #[inline(always)]
                    |shard| {
                        shard.read(
                            &engine.env,
                            key,
                            #[inline(always)]
                            |value| reentry::guard(engine, || visit(index, value)),
                        );
                    },
                );
            }
        }
    }

    /// Stores each pair as [`set`](Self::set) would, in order, but faster. It is not one atomic
    /// step.
    ///
    /// # Errors
    /// If any key or value is too long, nothing is stored. After [`Error::OutOfMemory`], the pairs
    /// before the one that failed are stored.
    pub fn set_many<K, V>(&self, pairs: &[(K, V)]) -> Result<(), Error>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
    {
        let engine = &*self.engine;
        for (key, value) in pairs {
            engine.check_lengths(key.as_ref().len(), value.as_ref().len())?;
        }
        let mut hashed = [BLANK; BATCH];
        for batch in pairs.chunks(BATCH) {
            let keys = self.warm(batch.iter().map(|(key, _)| key.as_ref()), &mut hashed);
            for (&key, (_, value)) in keys.iter().zip(batch) {
                engine.set(key, value.as_ref(), engine.default_ttl)?;
            }
        }
        Ok(())
    }

    /// Starts fetching these keys' entries into the processor's cache, and changes nothing. It
    /// gives any mix of calls the speed of a batch, if they follow at once and are a few dozen.
    pub fn prefetch<'k, K>(&self, keys: impl IntoIterator<Item = &'k K>)
    where
        K: AsRef<[u8]> + ?Sized + 'k,
    {
        let mut keys = keys.into_iter().map(K::as_ref);
        while self.warm(&mut keys, &mut [BLANK; BATCH]).len() == BATCH {}
    }

    /// Hashes up to a batch of keys, and prefetches their index lines and then their entries.
    #[inline(always)]
    fn warm<'a, 'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]>,
        hashed: &'a mut [Key<'k>; BATCH],
    ) -> &'a [Key<'k>] {
        let engine = &*self.engine;
        let mut count = 0;
        for (key, bytes) in hashed.iter_mut().zip(keys) {
            *key = engine.key(bytes);
            count += 1;
        }
        let hashed = &hashed[..count];
        // Each prefetch starts as soon as it can: a burst of them would stall the core.
        for &Key { hash, .. } in hashed {
            let line = engine.glance(engine.shard_of(hash), |shard| shard.index_address(hash));
            cpu::prefetch_lines::<2>(line);
        }
        for &Key { hash, .. } in hashed {
            let entry = engine.glance(engine.shard_of(hash), |shard| shard.entry_address(hash));
            entry.into_iter().for_each(cpu::prefetch_lines::<3>);
        }
        hashed
    }
}

const BLANK: Key<'static> = Key { bytes: &[], hash: Hash(0) };
