//! Choosing where to evict, from a sample of shards.
//!
//! Keys are hashed, so shards are alike, and a writer usually does best to evict in the shard that
//! it holds. It compares that with one other, and goes there only if its entries are clearly older.
//! That keeps ages level when large values or a skewed load pull them apart. A writer that needs
//! much room compares more shards, and has no preference.

use super::ledger::{Ledger, Summary};
use crate::shard::{Env, Eviction, Queue, Stamp};

/// How many shards a writer compares when it needs much room.
const WIDE_SAMPLE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Victim {
    /// So much of this shard is gaps that compacting it is better than evicting.
    Dirty(usize),
    Oldest(usize, Queue),
}

/// The oldest segment seen of one queue.
#[derive(Clone, Copy)]
struct Head {
    stamp: Stamp,
    shard: usize,
    /// For the small queue.
    len: usize,
}

#[derive(Default)]
struct Sample {
    shards: usize,
    held: usize,
    small: usize,
    heads: [Option<Head>; 2],
}

impl Sample {
    /// `bias` makes the shard's segments seem older.
    fn add(&mut self, shard: usize, summary: Summary, bias: impl Fn(Stamp) -> u64) {
        self.shards += 1;
        self.held += summary.held;
        self.small += summary.small;
        for (head, stamp) in self.heads.iter_mut().zip(summary.oldest) {
            let stamp = stamp.map(|stamp| Stamp(stamp.0.saturating_sub(bias(stamp))));
            if let Some(stamp) = stamp.filter(|&stamp| head.is_none_or(|head| stamp < head.stamp)) {
                *head = Some(Head { stamp, shard, len: summary.small_head });
            }
        }
    }
}

/// `home` is the shard to prefer, and `only` a queue to keep to. `None` if the sample has no sealed
/// segment.
pub(super) fn choose(
    ledger: &Ledger,
    env: &Env,
    home: Option<usize>,
    only: Option<Queue>,
    random: u64,
) -> Option<Victim> {
    let (mut sample, capacity) = (Sample::default(), env.pool.capacity());
    let wanted = if home.is_some() { 2 } else { WIDE_SAMPLE };
    let start = (((random >> 32) * env.shards as u64) >> 32) as usize;
    let others = (start..env.shards).chain(0..start).filter(|&shard| Some(shard) != home);
    for shard in home.into_iter().chain(others) {
        let summary = ledger.summary(shard);
        if summary.is_dirty {
            return Some(Victim::Dirty(shard));
        }
        // Shards' clocks differ by up to a twenty-fourth of a turnover.
        let margin =
            |stamp: Stamp| ledger.clock().0.saturating_sub(stamp.0) / 16 + capacity as u64 / 24;
        sample.add(shard, summary, |stamp| if Some(shard) == home { margin(stamp) } else { 0 });
        // If a few large values take most of the cache, the sample goes on until it meets one.
        if sample.shards >= wanted && sample.held >= env.share() * sample.shards / 2 {
            break;
        }
    }
    let [small, main] = sample.heads;
    let is_small = match (only, small, main, env.eviction) {
        (Some(queue), ..) => queue == Queue::Small,
        (_, None, ..) => false,
        (_, _, None, _) => true,
        // The main queue has only what was loaded or pinned, so age decides.
        (_, Some(small), Some(main), Eviction::Fifo) => small.stamp < main.stamp,
        // The head is left out, so that one large entry is not evicted for being over the share.
        (_, Some(small), ..) => {
            let bytes = (env.share() * sample.shards).max(sample.held);
            sample.small.saturating_sub(small.len) >= ledger.small_target(bytes)
        }
    };
    let queue = if is_small { Queue::Small } else { Queue::Main };
    Some(Victim::Oldest(sample.heads[queue as usize]?.shard, queue))
}
