//! Many keys at once. A lookup waits for memory twice, for the index and for the entry; a batch
//! starts those loads for many keys before it needs the first.

use super::Cache;
use crate::engine::{Access, Located, reentry};
use crate::error::Error;
use crate::hash::Key;

/// About as many loads as a core keeps in flight.
const BATCH: usize = 32;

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
        self.in_stages::<false>(
            keys.iter().map(K::as_ref),
            #[inline(always)]
            |index, key, located| {
                self.engine.lend_located(
                    located,
                    key,
                    Access::Get,
                    #[inline(always)]
                    |entry| visit(index, entry.map(|entry| entry.value())),
                );
            },
        );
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
        let mut result = Ok(());
        self.in_stages::<true>(pairs.iter().map(|(key, _)| key.as_ref()), |index, key, _| {
            if result.is_ok() {
                result = engine.set(key, pairs[index].1.as_ref(), engine.default_ttl);
            }
        });
        result
    }

    /// Starts fetching these keys' entries into the processor's cache, and changes nothing. It
    /// gives any mix of calls the speed of a batch, if they follow at once and are a few dozen.
    pub fn prefetch<'k, K>(&self, keys: impl IntoIterator<Item = &'k K>)
    where
        K: AsRef<[u8]> + ?Sized + 'k,
    {
        let keys = keys.into_iter().map(K::as_ref);
        match self.engine.has_written_lately() {
            true => self.in_stages::<true>(keys, |_, _, _| {}),
            false => self.in_stages::<false>(keys, |_, _, _| {}),
        }
    }

    /// Takes a batch of keys at a time through three stages: prefetching their index lines,
    /// prefetching their entries, and `finish`. If `WRITES`, it also fetches what a write needs.
    #[inline(always)]
    fn in_stages<'a, 'k, const WRITES: bool>(
        &'a self,
        mut keys: impl Iterator<Item = &'k [u8]>,
        mut finish: impl FnMut(usize, Key<'k>, Option<Located<'a>>),
    ) {
        let engine = &*self.engine;
        reentry::check(engine);
        let (mut hashed, mut started, mut located) = ([None; BATCH], [None; BATCH], [None; BATCH]);
        for first in (0..).step_by(BATCH) {
            let mut count = 0;
            // Each prefetch starts as soon as it can: a burst of them would stall the core.
            for ((hashed, started), bytes) in hashed.iter_mut().zip(&mut started).zip(&mut keys) {
                let key = *hashed.insert(self.key(bytes));
                *started = engine.start(key).ok().inspect(|started| started.probe.prefetch_far());
                count += 1;
            }
            for (located, started) in located.iter_mut().zip(&started[..count]) {
                *located = started.and_then(|started| engine.locate(started).ok());
                if let Some(Located { entry: Some((slot, entry)), .. }) = located {
                    entry.prefetch_entry_far();
                    if WRITES {
                        engine.env.pool.regions().prefetch_hints(slot.address());
                    }
                }
            }
            for (key, located) in hashed[..count].iter().flatten().zip(&located).filter(|_| WRITES)
            {
                engine.prefetch_for_write(key.hash, located.and_then(|at| Some(at.entry?.0)));
            }
            for (index, (&key, &located)) in
                (first..).zip(hashed[..count].iter().flatten().zip(&located))
            {
                finish(index, key, located);
            }
            if count < BATCH {
                return;
            }
        }
    }
}
