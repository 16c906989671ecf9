//! Reading and writing one key in one step. Each call is a few lines over [`Entry`].

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use super::Cache;
use crate::cache::entry::{Entry, Room, Step};
use crate::cache::view::EntryView;
use crate::engine::{Access, reentry};
use crate::error::Error;
use crate::hash::Key;
use crate::time::{Expiry, Moment, Ttl};

fn copy(entry: EntryView<'_>) -> Vec<u8> {
    entry.value().to_vec()
}

/// # Looking without a trace
/// These touch neither the statistics nor the order of eviction.
///
/// ```
/// # let cache = larder::Cache::builder().build()?;
/// cache.set("key", "value")?;
/// assert!(cache.contains("key"));
/// assert_eq!(cache.ttl("key"), larder::Ttl::Lasting);
/// assert_eq!(cache.inspect("key", |entry| entry.value().len()), Some(5));
/// assert_eq!(cache.stats().hits, 0);
/// # Ok::<(), larder::Error>(())
/// ```
impl Cache {
    /// Lends the entry to `look`: its value, expiry and metadata. See [Closures](Self#closures).
    pub fn inspect<R>(
        &self,
        key: impl AsRef<[u8]>,
        look: impl FnOnce(EntryView<'_>) -> R,
    ) -> Option<R> {
        self.engine.lend_locked(self.name(key.as_ref()), Access::Peek, |entry| entry.map(look))
    }

    /// Whether the key has a value.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.engine.peek_header(self.key(key.as_ref())).is_some()
    }

    /// A copy of the value.
    pub fn peek(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.engine.read(self.key(key.as_ref()), Access::Peek)
    }

    /// How long the key's value has left.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Ttl {
        match self.engine.peek_header(self.key(key.as_ref())).map(|header| header.deadline) {
            None => Ttl::Absent,
            Some(Moment::NEVER) => Ttl::Lasting,
            Some(deadline) => Ttl::Expiring(deadline.left_at(self.engine.env.time.now())),
        }
    }
}

/// # Expiry
/// See [`Expiry`] for an example.
impl Cache {
    /// Stores a value with any kind of expiry.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn set_with_expiry(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        let (key, value) = (key.as_ref(), value.as_ref());
        match expiry.into() {
            Expiry::Default => self.set(key, value),
            Expiry::Never => self.set_bytes(key, value, None),
            Expiry::After(ttl) => self.set_with_ttl(key, value, ttl),
            expiry => self.set_if(key, value, expiry, |_| (true, ())),
        }
    }

    /// A copy of the value, and how long it has left if it expires.
    pub fn get_with_ttl(&self, key: impl AsRef<[u8]>) -> Option<(Vec<u8>, Option<Duration>)> {
        self.read(key, |entry| (copy(entry), entry.ttl()))
    }

    /// Changes when the value expires, and says whether there is one.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`]: a deadline decades away takes eight more bytes.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool, Error> {
        self.update(key, |entry| entry.touch(expiry))
    }

    /// A copy of the value, whose expiry changes in the same step: sliding expiry.
    ///
    /// # Errors
    /// As for [`touch`](Self::touch).
    pub fn get_and_touch(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.update(key, |entry| {
            let value = entry.get().map(copy);
            entry.touch(expiry).map(|_| value)
        })
    }
}

/// # Atomic writes
///
/// ```
/// use larder::Expiry;
///
/// # let cache = larder::Cache::builder().build()?;
/// assert_eq!(cache.set_if_absent("owner", "ann", Expiry::Default)?, None);
/// assert_eq!(cache.set_if_absent("owner", "bob", Expiry::Default)?, Some(b"ann".to_vec()));
/// assert!(cache.compare_and_swap("owner", "ann", "bob", Expiry::Keep)?);
/// assert_eq!(cache.take("owner"), Some(b"bob".to_vec()));
/// assert_eq!(cache.add("visits", 1, std::time::Duration::from_secs(60))?, 1);
/// # Ok::<(), larder::Error>(())
/// ```
impl Cache {
    /// Lends the locked key to `change`, which may keep, replace or remove its value. See
    /// [Closures](Self#closures). In a full cache, the key stays locked while its writes make room.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set("name", "ada")?;
    /// cache.update("name", |entry| {
    ///     let upper = entry.peek().map(|old| old.value().to_ascii_uppercase());
    ///     upper.map_or(Ok(()), |upper| entry.set(upper, larder::Expiry::Keep))
    /// })?;
    /// assert_eq!(cache.get("name"), Some(b"ADA".to_vec()));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn update<R>(&self, key: impl AsRef<[u8]>, change: impl FnOnce(&mut Entry<'_>) -> R) -> R {
        let engine = &*self.engine;
        let (key, mut step) = (self.key(key.as_ref()), Step::default());
        let mut shard = engine.lock_for_write(key.hash);
        shard.keep_readers_out();
        let mut entry = Entry::new(engine, &mut shard, key, &mut step, Room::Update);
        let result =
            catch_unwind(AssertUnwindSafe(|| reentry::guard(engine, || change(&mut entry))));
        engine.finish_write(shard, step.written, key);
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Runs a change that makes at most one write, of about `size` bytes. Unlike `update`, it can
    /// let go of the lock to wait for room.
    pub(crate) fn retrying<R>(
        &self,
        key: Key<'_>,
        size: usize,
        mut change: impl FnMut(&mut Entry<'_>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.engine.write(key, key.bytes.len() + size, &mut |held, claim| {
            let mut step = Step::default();
            let result =
                change(&mut Entry::new(&self.engine, held, key, &mut step, Room::Retry(claim)));
            step.refusal.map_or(Ok(result), Err)
        })?
    }

    /// Stores `value` if `decide` says so, and returns the rest of what it says.
    #[inline(never)]
    fn set_if<R>(
        &self,
        key: &[u8],
        value: &[u8],
        expiry: Expiry,
        decide: impl Fn(Option<EntryView<'_>>) -> (bool, R),
    ) -> Result<R, Error> {
        self.engine.check_lengths(key.len(), value.len())?;
        let compressed = self.engine.env.compress(value, 0);
        let size = compressed.as_ref().map_or(value.len(), |compressed| compressed.bytes.len());
        self.retrying(self.key(key), size, |entry| match decide(entry.peek()) {
            (true, result) => {
                entry.set_prepared(value, compressed.as_ref(), expiry).map(|()| result)
            }
            (false, result) => {
                if entry.peek().is_none() {
                    entry.cancel_load();
                }
                Ok(result)
            }
        })
    }

    /// Stores the value and returns `None`, unless the key has a value: then returns that.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn set_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.set_if(key.as_ref(), value.as_ref(), expiry.into(), |old| {
            (old.is_none(), old.map(copy))
        })
    }

    /// Stores the value only if the key has one, and says whether it did.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn set_if_present(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<bool, Error> {
        self.set_if(key.as_ref(), value.as_ref(), expiry.into(), |old| {
            (old.is_some(), old.is_some())
        })
    }

    /// Stores the value, and returns the one it replaced.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn swap(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.set_if(key.as_ref(), value.as_ref(), expiry.into(), |old| (true, old.map(copy)))
    }

    /// Stores the value only if the present one equals `expected`, and says whether it did.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<bool, Error> {
        let expected = expected.as_ref();
        self.set_if(key.as_ref(), value.as_ref(), expiry.into(), |old| {
            let is_expected = old.is_some_and(|old| old.value() == expected);
            (is_expected, is_expected)
        })
    }

    /// Removes the value and returns it.
    pub fn take(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.update(key, |entry| {
            let value = entry.peek().map(copy);
            entry.remove();
            value
        })
    }

    /// Adds to the end of the value and returns the new length. The expiry stays; a key with no
    /// value starts empty, with `if_new`. A run of appends costs time in proportion to its bytes.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn append(
        &self,
        key: impl AsRef<[u8]>,
        suffix: impl AsRef<[u8]>,
        if_new: impl Into<Expiry>,
    ) -> Result<usize, Error> {
        let (key, suffix, if_new) = (self.key(key.as_ref()), suffix.as_ref(), if_new.into());
        self.retrying(key, suffix.len(), |entry| entry.append(suffix, if_new))
    }

    /// Adds to a counter kept as decimal text, as Redis does, and returns the sum. The expiry
    /// stays; a key with no value starts at zero, with `if_new`.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`], [`Error::Overflow`], or as for [`set`](Self::set).
    pub fn add(
        &self,
        key: impl AsRef<[u8]>,
        amount: i64,
        if_new: impl Into<Expiry>,
    ) -> Result<i64, Error> {
        let (key, if_new) = (self.key(key.as_ref()), if_new.into());
        self.retrying(key, 0, |entry| entry.add(amount, if_new))
    }
}
