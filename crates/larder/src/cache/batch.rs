//! Many keys at once. A lookup waits for memory twice, for the index and for the entry; a batch
//! starts those loads for many keys before it needs the first.

use super::Cache;
use crate::engine::{Access, Located, reentry};
use crate::error::Error;
use crate::hash::Key;

/// How many keys pass between the stages of one key: enough to cover a wait for memory.
const LEAD: usize = 8;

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
        self.pipeline(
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
        self.pipeline(pairs.iter().map(|(key, _)| key.as_ref()), |index, key, _| {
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
        self.pipeline(keys.into_iter().map(K::as_ref), |_, _, _| {});
    }

    /// Takes each key through three stages: prefetching its index lines, prefetching its entry, and
    /// `finish`. The stages of different keys take turns, so that the processor has work to do while
    /// it waits, and the prefetches come evenly: a burst of them would stall it.
    #[inline(always)]
    fn pipeline<'a, 'k>(
        &'a self,
        keys: impl Iterator<Item = &'k [u8]>,
        mut finish: impl FnMut(usize, Key<'k>, Option<Located<'a>>),
    ) {
        let (engine, mut keys) = (&*self.engine, keys.fuse());
        reentry::check(engine);
        let (mut hashed, mut started, mut located) = ([None; 4 * LEAD], [None; LEAD], [None; LEAD]);
        let mut count = 0;
        for turn in 0_usize.. {
            if let Some(index) = turn.checked_sub(2 * LEAD) {
                let Some(key) = hashed[index % (4 * LEAD)].filter(|_| index < count) else {
                    return;
                };
                finish(index, key, located[turn % LEAD]);
            }
            located[turn % LEAD] =
                started[turn % LEAD].and_then(|started| engine.locate(started).ok());
            if let Some(Located { entry: Some((_, entry)), .. }) = located[turn % LEAD] {
                entry.prefetch_entry_far();
            }
            started[turn % LEAD] = None;
            if let Some(key) = keys.next().map(|bytes| engine.key(bytes)) {
                hashed[turn % (4 * LEAD)] = Some(key);
                started[turn % LEAD] =
                    engine.start(key).ok().inspect(|started| started.probe.prefetch_far());
                count += 1;
            }
        }
    }
}
