//! Visiting entries in order of hash, so that a scan can stop and go on later, however entries and
//! tables have moved in between.

use std::ops::{ControlFlow, Deref};

use super::{Env, Found, Header, Shard};
use crate::hash::Hash;
use crate::memory::Address;
use crate::removal::{Cause, Listener};
use crate::time::{Calendar, Moment};

/// The most entries that one hold of the lock visits, unless more share one rank.
const MOST: usize = 512;
/// The most index lines that it reads, however empty they are.
const MOST_LINES: u64 = 512;

/// A namespace, or `None` for all.
pub(crate) type Scope = Option<u8>;

/// The top half of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub u64);

impl Rank {
    pub(crate) const END: Self = Self(1 << 32);

    fn of(hash: Hash) -> Self {
        Self(hash.high().into())
    }
}

/// Visits the live ones of up to about `wanted` entries from rank `from` on, or fewer if `visit`
/// breaks. It may remove the entry it is given. Returns the rank to go on from, and how many
/// entries were passed. One outside `scope` is not visited, and counts for little. Cached
/// absences are visited too. A transaction gives the time that it is `frozen_at`.
pub(crate) fn scan<S: Deref<Target = Shard>>(
    shard: &mut S,
    env: &Env,
    scope: Scope,
    frozen_at: Option<Moment>,
    from: Rank,
    wanted: usize,
    mut visit: impl FnMut(&mut S, Found) -> ControlFlow<()>,
) -> (Rank, usize) {
    let Some(sparseness) = shard.len().checked_div(shard.len_of(scope)) else {
        return (Rank::END, 0);
    };
    let (entries, end) = shard.run_from(env, from, wanted.saturating_mul(sparseness).min(MOST));
    let (mut passed, mut is_enough) = (0, false);
    // A cursor cannot point between two entries of one rank.
    for group in entries.chunk_by(|a, b| Rank::of(a.0) == Rank::of(b.0)) {
        if is_enough || passed >= wanted {
            return (Rank::of(group[0].0), passed);
        }
        for &(hash, address) in group {
            let at = shard.log.locate(address);
            let header = Header::read(shard.log.bytes(at));
            if scope.is_some_and(|namespace| namespace != header.attributes().namespace()) {
                continue;
            }
            passed += 1;
            let has_expired = match frozen_at {
                Some(now) => header.deadline <= now,
                None => env.time.has_reached(header.deadline),
            };
            if !has_expired {
                let found = shard.found(hash, at, header);
                is_enough |= visit(shard, found).is_break();
            }
        }
    }
    (end, passed.max(entries.len() / 256))
}

impl Shard {
    pub(crate) fn len_of(&self, scope: Scope) -> usize {
        scope.map_or(self.entries, |namespace| self.count(namespace).entries)
    }

    /// Removes a namespace's entries among a few from rank `from` on. Returns the rank to go on from.
    pub(crate) fn clear_some(&mut self, env: &Env, namespace: u8, from: Rank) -> Rank {
        if self.count(namespace).entries == 0 {
            return Rank::END;
        }
        let ((entries, end), now) = (self.run_from(env, from, MOST), self.now(env));
        for (hash, address) in entries {
            let at = self.log.locate(address);
            let header = Header::read(self.log.bytes(at));
            if header.attributes().namespace() == namespace {
                let cause = if header.deadline <= now { Cause::Expired } else { Cause::Cleared };
                self.remove(self.found(hash, at, header), cause);
            }
        }
        end
    }

    /// All entries from rank `from` up to the rank returned, in order. There are about `wanted`.
    fn run_from(&self, env: &Env, from: Rank, wanted: usize) -> (Vec<(Hash, Address)>, Rank) {
        if self.entries == 0 {
            return (Vec::new(), Rank::END);
        }
        let ranks = Rank::END.0 * wanted as u64 / self.entries as u64;
        let ranks = ranks.min(Rank::of(Hash(self.index.span(MOST_LINES))).0);
        let end = Rank(from.0 + ranks + 1).min(Rank::END);
        let hashes = Hash(from.0 << 32)..=Hash((end.0 << 32).wrapping_sub(1));
        let mut entries = Vec::with_capacity(wanted.min(self.entries) * 5 / 4);
        self.index.within(hashes.clone(), |slot| {
            env.pool.regions().window(slot.address()).inspect(|entry| entry.prefetch_entry_far());
            entries.push((Hash(0), slot.address()));
        });
        // The index knows too few bits of each hash to rank it.
        for (hash, address) in &mut entries {
            *hash = Self::hash_at(&self.log, env, *address);
        }
        entries.retain(|(hash, _)| hashes.contains(hash));
        entries.sort_unstable();
        (entries, end)
    }

    /// Tells the listener of every entry in a shard that was taken out by a clear at `now`.
    pub(crate) fn tell_cleared(
        &self,
        listener: &Listener,
        now: Moment,
        calendar: Option<Calendar>,
    ) {
        for (_, header, bytes) in self.log.ids().flat_map(|id| self.log.entries(id, 0)) {
            if header.is_absence() {
                continue;
            }
            let cause = if header.deadline <= now { Cause::Expired } else { Cause::Cleared };
            listener.tell(
                header.attributes(),
                &bytes[header.key()],
                &bytes[header.value()],
                cause,
                calendar,
            );
        }
    }
}
