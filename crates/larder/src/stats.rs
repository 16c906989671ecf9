//! Statistics. They are exact and cost no contention: each shard counts its writes under its own
//! lock, and each thread counts its own reads.

use std::cell::Cell;
use std::time::Duration;

/// A shard's counts, but for those that every write changes.
#[derive(Default)]
pub(crate) struct Counters {
    pub evictions: u64,
    pub remove_hits: u64,
    pub remove_misses: u64,
    pub expirations: u64,
    pub cleared: u64,
    pub touches: u64,
    pub tag_collisions: Cell<u64>,
    pub loading: LoadCounts,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct LoadCounts {
    pub loads: u64,
    pub failures: u64,
    pub refreshes: u64,
    pub nanos: u64,
}

impl LoadCounts {
    pub(crate) fn add(&mut self, other: Self) {
        self.loads += other.loads;
        self.failures += other.failures;
        self.refreshes += other.refreshes;
        self.nanos = self.nanos.saturating_add(other.nanos);
    }
}

/// What a cache has done and holds, from [`Cache::stats`](crate::Cache::stats).
///
/// Every entry is accounted for:
/// `writes - overwrites == entries + evictions + expirations + remove_hits + cleared`. After a
/// [reset](crate::Cache::reset_stats), `entries` in that sum is the change in entries since.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a value.
    pub hits: u64,
    /// Reads that found none.
    pub misses: u64,
    /// Values stored or appended to.
    pub writes: u64,
    /// The writes to a key that had a live value.
    pub overwrites: u64,
    /// Changes of an entry's expiry alone.
    pub touches: u64,
    /// Removals that found a value.
    pub remove_hits: u64,
    /// Removals that found none.
    pub remove_misses: u64,
    /// Live entries given up for room.
    pub evictions: u64,
    /// Expired entries freed.
    pub expirations: u64,
    /// Entries dropped by [`Cache::clear`](crate::Cache::clear).
    pub cleared: u64,
    /// Times that the index pointed at another key with a similar hash. Each costs one comparison.
    pub tag_collisions: u64,
    /// Loads that have ended, in any way. Refreshes count, and so does each key of a batch.
    pub loads: u64,
    /// The loads that ended in an error or a panic.
    pub load_failures: u64,
    /// The loads that were [refreshes](crate::loading::LoadPolicy::refresh_after).
    pub refreshes: u64,
    /// The time that loads took, by the cache's clock. The time of a batch counts once.
    pub load_time: Duration,
    /// Entries held, including expired ones that are not yet freed.
    pub entries: usize,
    /// Those of the entries that have a deadline.
    pub expiring: usize,
    /// Bytes of the entries: keys, values as they are stored, and headers.
    pub live_bytes: usize,
    /// Bytes that count against the limit: entries, gaps, index and all bookkeeping.
    pub used_bytes: usize,
    /// The limit, if there is one.
    pub max_memory: Option<usize>,
    /// All zeroes unless the cache compresses.
    pub compression: CompressionStats,
}

/// What compression saves and costs, in [`Stats`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompressionStats {
    /// Entries whose values are compressed.
    pub entries: usize,
    /// Bytes of those values before compression.
    pub original_bytes: usize,
    /// Bytes of those values as they are stored.
    pub stored_bytes: usize,
    /// Dictionaries held.
    pub dictionaries: usize,
    /// Bytes of dictionaries, samples and working memory. They are part of [`Stats::used_bytes`].
    pub overhead_bytes: usize,
}

impl Stats {
    /// Hits as a share of all reads, or zero before the first read.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }

    pub(crate) fn new(used_bytes: usize, max_memory: Option<usize>) -> Self {
        Self { used_bytes, max_memory, ..Self::default() }
    }

    pub(crate) fn add(&mut self, shard: &Counters) {
        self.remove_hits += shard.remove_hits;
        self.remove_misses += shard.remove_misses;
        self.evictions += shard.evictions;
        self.expirations += shard.expirations;
        self.cleared += shard.cleared;
        self.touches += shard.touches;
        self.tag_collisions += shard.tag_collisions.get();
        self.loads += shard.loading.loads;
        self.load_failures += shard.loading.failures;
        self.refreshes += shard.loading.refreshes;
        self.load_time += Duration::from_nanos(shard.loading.nanos);
    }
}
