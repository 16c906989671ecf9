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
/// entries were passed.
pub(crate) fn scan<S: Deref<Target = Shard>>(
    shard: &mut S,
    env: &Env,
    from: Rank,
    wanted: usize,
    mut visit: impl FnMut(&mut S, Found) -> ControlFlow<()>,
) -> (Rank, usize) {
    let (entries, end) = shard.run_from(env, from, wanted.min(MOST));
    let (mut passed, mut is_enough) = (0, false);
    // A cursor cannot point between two entries of one rank.
    for group in entries.chunk_by(|a, b| Rank::of(a.0) == Rank::of(b.0)) {
        if is_enough || passed >= wanted {
            return (Rank::of(group[0].0), passed);
        }
        for &(hash, address) in group {
            let at = shard.log.locate(address);
            let header = Header::read(shard.log.bytes(at));
            if !env.time.has_reached(header.deadline) {
                let found = shard.found(hash, at, header);
                is_enough |= visit(shard, found).is_break();
            }
        }
        passed += group.len();
    }
    (end, passed)
}

impl Shard {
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
            let bytes = self.log.bytes(self.log.locate(*address));
            *hash = env.hasher.key(&bytes[Header::read(bytes).key()]).hash;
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
            let cause = if header.deadline <= now { Cause::Expired } else { Cause::Cleared };
            listener.tell(&bytes[header.key()], &bytes[header.value()], cause, calendar);
        }
    }
}
