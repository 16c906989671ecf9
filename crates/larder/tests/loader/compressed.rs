//! Compressing an entry changes none of its times.

use larder::ManualClock;
use larder::loading::{LoadPolicy, Loader, Refresh, Source};

use crate::common::records::record;
use crate::common::{MIB, SECOND, seeded};

#[test]
fn an_entry_that_is_compressed_later_keeps_its_refresh_time_and_its_ttl() {
    let (clock, builder) = (ManualClock::new(), seeded().max_memory(16 * MIB).compression(true));
    let cache = builder.time_to_idle(15 * SECOND).clock(clock.clone()).build().unwrap();
    let policy = LoadPolicy::new().expiry(100 * SECOND).refresh_after(20 * SECOND, Refresh::run);
    let source = Source::new(|key: Vec<u8>| {
        Ok(Some(record(0, u64::from_le_bytes(key.try_into().unwrap()), 400)))
    });
    let loader: Loader = Loader::new(cache.clone(), policy, source).unwrap();
    for refreshes in [0, 0, 2000] {
        for id in 0..2000_u64 {
            assert_eq!(loader.get(id.to_le_bytes()), Ok(Some(record(0, id, 400))));
            if id % 200 == 0 {
                cache.sweep();
            }
        }
        let stats = cache.stats();
        assert_eq!((stats.compression.entries, stats.refreshes), (2000, refreshes));
        assert_eq!(stats.misses, 2000);
        clock.advance(10 * SECOND);
    }
}
