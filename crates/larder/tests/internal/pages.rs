//! The 80% promise on systems whose pages are larger than this one's.

use crate::Cache;
use crate::memory::Pool;

const MIB: usize = 1 << 20;

/// Fills 79% of a cache with values of `small` bytes, removes all but one in `keep`, and fills up
/// again with values of `large` bytes.
fn evictions(page: usize, limit: usize, small: usize, keep: u32, large: usize) -> u64 {
    let builder = Cache::builder().max_memory(limit).sweep_interval(None);
    let cache = builder.build_with(|limit| Pool::with_page_size(limit, page)).unwrap();
    let (mut ids, bytes) = ((0_u32..).map(u32::to_le_bytes), vec![0; large]);
    let mut fill = |len: usize| {
        let stats = cache.stats();
        let room = limit / 100 * 79 - stats.live_bytes - 12 * stats.entries;
        for id in ids.by_ref().take(room / (16 + 4 + len + 12)) {
            cache.set(id, &bytes[..len]).unwrap();
        }
    };
    fill(small);
    cache.retain(|entry| u32::from_le_bytes(entry.key().try_into().unwrap()) % keep == 0);
    fill(large);
    cache.engine.validate();
    cache.stats().evictions
}

#[test]
fn holes_smaller_than_a_page_do_not_cause_eviction() {
    for page in [16 << 10, 64 << 10] {
        for (limit, small, keep, large) in [
            (64 * MIB, 33_000, 2, 200 << 10),
            (32 * MIB, 9000, 2, 70_000),
            (32 * MIB, 70_000, 3, MIB),
            (8 * MIB, 500, 2, 2 * MIB),
            (2 * MIB, 5000, 4, 100_000),
        ] {
            let evicted = evictions(page, limit, small, keep, large);
            assert_eq!(evicted, 0, "pages of {page}, values of {small} and {large}, in {limit}");
        }
    }
}
