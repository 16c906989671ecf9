//! Many keys at once. A lookup waits for memory twice, for the index and for the entry; a batch
//! starts those loads for many keys before it needs the first.

use super::Cache;
use crate::engine::{Access, Engine, Few, Located, Started, reentry};
use crate::error::Error;
use crate::hash::{Hash, Key};
use crate::shard::Slot;

/// About as many loads as a core keeps in flight.
const BATCH: usize = 32;
/// How many entries are on their way while one is read, so that the waits overlap with the work.
const AHEAD: usize = 6;

impl Cache {
    /// Calls `visit` with the position and value of each key, in order. In a large cache this is
    /// several times faster than a loop of gets.
    ///
    /// The reads are not one atomic step. For `visit`, see [Closures](Self#closures).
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
        reentry::check(engine);
        let mut batch = Batch::new();
        for (first, keys) in (0..).step_by(BATCH).zip(keys.chunks(BATCH)) {
            batch.start(self, keys.iter().map(K::as_ref));
            (0..AHEAD).for_each(|at| _ = batch.prefetch_entry(engine, at));
            for (at, (key, &hash)) in keys.iter().zip(&batch.hashes).enumerate() {
                batch.prefetch_entry(engine, at + AHEAD);
                engine.lend_located(
                    batch.locate(engine, at),
                    Key { bytes: key.as_ref(), namespace: self.namespace, hash },
                    Access::Get,
                    #[inline(always)]
                    |entry| visit(first + at, entry.map(|entry| entry.value())),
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
        reentry::check(engine);
        let mut batch = Batch::new();
        for pairs in pairs.chunks(BATCH) {
            // A second `as_ref` might give other bytes than were hashed.
            let keys: Few<_> = pairs.iter().map(|(key, _)| key.as_ref()).collect();
            batch.start(self, keys.iter().copied());
            batch.prefetch_for_writes(engine);
            for ((&bytes, &hash), (_, value)) in keys.iter().zip(&batch.hashes).zip(pairs) {
                let key = Key { bytes, namespace: self.namespace, hash };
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
        let engine = &*self.engine;
        reentry::check(engine);
        let (mut keys, mut batch) = (keys.into_iter().map(K::as_ref), Batch::new());
        let writes = engine.has_written_lately();
        loop {
            batch.start(self, &mut keys);
            match writes {
                true => batch.prefetch_for_writes(engine),
                false => (0..batch.len).for_each(|at| _ = batch.prefetch_entry(engine, at)),
            }
            if batch.len < BATCH {
                return;
            }
        }
    }
}

/// Keys whose index lines are on their way.
struct Batch<'a> {
    hashes: [Hash; BATCH],
    started: [Option<Started<'a>>; BATCH],
    len: usize,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    fn new() -> Self {
        Self { hashes: [Hash::default(); BATCH], started: [None; BATCH], len: 0 }
    }

    /// Replaces the batch with as many of `keys` as it holds.
    #[inline(always)]
    fn start<'k>(&mut self, cache: &'a Cache, keys: impl Iterator<Item = &'k [u8]>) {
        let mut len = 0;
        // Each prefetch starts as soon as it can: a burst of them would stall the core.
        for ((hash, started), bytes) in self.hashes.iter_mut().zip(&mut self.started).zip(keys) {
            let key = cache.key(bytes);
            *hash = key.hash;
            *started = cache.engine.start(key).ok().inspect(|started| started.probe.prefetch_far());
            len += 1;
        }
        self.len = len;
    }

    #[inline(always)]
    fn locate(&self, engine: &'a Engine, at: usize) -> Option<Located<'a>> {
        engine.locate((*self.started[..self.len].get(at)?)?).ok()
    }

    /// Starts fetching the entry, if there seems to be one, and returns its slot.
    #[inline(always)]
    fn prefetch_entry(&self, engine: &'a Engine, at: usize) -> Option<Slot> {
        let (slot, entry) = self.locate(engine, at)?.entry?;
        entry.prefetch_entry_far();
        Some(slot)
    }

    /// Starts fetching the entries, and then what else a write to each needs.
    #[inline(always)]
    fn prefetch_for_writes(&self, engine: &'a Engine) {
        let mut slots = [None; BATCH];
        for (at, slot) in slots[..self.len].iter_mut().enumerate() {
            *slot = self.prefetch_entry(engine, at);
            slot.inspect(|slot| engine.env.pool.regions().prefetch_hints(slot.address()));
        }
        for (&hash, slot) in self.hashes[..self.len].iter().zip(slots) {
            engine.prefetch_for_write(hash, slot);
        }
    }
}
