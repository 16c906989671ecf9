//! Holding shards.

use std::ops::{Deref, DerefMut};

use smallvec::SmallVec;

use super::{Engine, reentry};
use crate::removal::{self, Deferral};
use crate::shard::Shard;
use crate::sync::{MaybeSend, SeqGuard};

/// A transaction over this many keys allocates nothing.
pub(crate) type Few<T> = SmallVec<[T; 32]>;

/// A locked shard. When it is dropped, it publishes what has changed, lets readers back in,
/// unlocks, and calls any listener, in that order.
pub(crate) struct Guard<'a> {
    engine: &'a Engine,
    number: usize,
    shard: SeqGuard<'a, Shard>,
    /// Last, so that it ends after the lock does.
    _deferral: Deferral,
}

impl Engine {
    #[inline(always)]
    pub(crate) fn lock(&self, number: usize) -> Guard<'_> {
        reentry::check(self);
        self.guard(number, self.shards[number].lock())
    }

    /// Waits only as long as a usual holder takes, so it is safe with other shards held.
    pub(super) fn lock_briefly(&self, number: usize) -> Option<Guard<'_>> {
        Some(self.guard(number, self.shards[number].lock_briefly()?))
    }

    /// Locks in order of number, which is what rules out deadlock. Readers are kept out of all.
    pub(crate) fn lock_all(&self, mut numbers: Few<usize>) -> Few<Guard<'_>> {
        reentry::check(self);
        numbers.sort_unstable();
        numbers.dedup();
        let mut guards: Few<_> = numbers.into_iter().map(|number| self.lock(number)).collect();
        guards.iter_mut().for_each(Guard::keep_readers_out);
        guards
    }

    #[inline(always)]
    fn guard<'a>(&'a self, number: usize, shard: SeqGuard<'a, Shard>) -> Guard<'a> {
        Guard { engine: self, number, shard, _deferral: Deferral::start() }
    }

    #[cold]
    fn announce(&self, shard: &mut Shard) {
        // The clock may be what has panicked.
        let is_panicking = std::thread::panicking();
        let calendar = self.env.keeps_usage.then(|| match is_panicking {
            true => self.env.offset.last_calendar(),
            false => self.env.calendar(),
        });
        if let Some(listener) = self.env.listener.clone() {
            let batch = shard.take_departed();
            removal::defer(move || batch.tell(&listener, calendar));
        }
    }
}

impl Guard<'_> {
    #[inline(always)]
    pub(crate) fn number(&self) -> usize {
        self.number
    }

    /// Readers wait from the first change to the shard, or from this call.
    #[inline(always)]
    pub(crate) fn keep_readers_out(&mut self) {
        self.shard.begin_write();
    }
}

impl Deref for Guard<'_> {
    type Target = Shard;

    #[inline(always)]
    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for Guard<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.shard.is_writing() {
            self.engine.publish_news(self.number, &mut self.shard);
            if self.shard.has_departed() {
                self.engine.announce(&mut self.shard);
            }
        }
    }
}

/// The shards that a call has locked.
pub(crate) trait Held: MaybeSend {
    fn shard(&mut self, number: usize) -> Option<&mut Shard>;

    fn for_each(&mut self, visit: &mut dyn FnMut(usize, &mut Shard));
}

impl Held for Guard<'_> {
    #[inline(always)]
    fn shard(&mut self, number: usize) -> Option<&mut Shard> {
        (number == self.number).then(|| &mut **self)
    }

    fn for_each(&mut self, visit: &mut dyn FnMut(usize, &mut Shard)) {
        visit(self.number, self);
    }
}

/// In order of number.
impl Held for Few<Guard<'_>> {
    fn shard(&mut self, number: usize) -> Option<&mut Shard> {
        let at = self.binary_search_by_key(&number, Guard::number).ok()?;
        Some(&mut self[at])
    }

    fn for_each(&mut self, visit: &mut dyn FnMut(usize, &mut Shard)) {
        self.iter_mut().for_each(|guard| visit(guard.number, guard));
    }
}

/// None.
impl Held for () {
    fn shard(&mut self, _: usize) -> Option<&mut Shard> {
        None
    }

    fn for_each(&mut self, _: &mut dyn FnMut(usize, &mut Shard)) {}
}
