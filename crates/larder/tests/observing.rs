//! Statistics, metadata and hints.

mod common;

use common::{MIB, SECOND, count_held, fill, key, seeded, threads};
use larder::{Cache, Clock, Expiry, ManualClock};

#[test]
fn peeking_saves_no_entry_from_eviction_and_counts_nothing() {
    let cache = seeded().max_memory(MIB).build().unwrap();
    fill(&cache, 0..2, 100);
    assert!(cache.get(key(0)).is_some() && cache.peek(key(1)).is_some());
    assert!(cache.contains(key(1)) && cache.iter().count() == 2 && !cache.contains("other"));
    assert_eq!((cache.stats().hits, cache.stats().misses), (1, 0));
    fill(&cache, 2..30_000, 100);
    assert_eq!((cache.contains(key(0)), cache.contains(key(1))), (true, false));
}

#[test]
fn metadata_records_writes_and_reads_and_takes_no_bytes_when_off() {
    let clock = ManualClock::new();
    let [on, off] =
        [true, false].map(|keep| seeded().metadata(keep).clock(clock.clone()).build().unwrap());
    let metadata = |cache: &Cache| cache.inspect("k", |entry| entry.metadata()).unwrap();
    let written = clock.wall();
    [&on, &off].into_iter().for_each(|cache| cache.set("k", "v").unwrap());
    for _ in 0..3 {
        clock.advance(SECOND);
        assert_eq!(on.get("k").unwrap(), b"v");
    }
    let used = metadata(&on).unwrap();
    assert_eq!((used.written, used.accessed, used.reads), (written, clock.wall(), 3));
    on.set("k", "w").unwrap();
    assert_eq!(metadata(&on).map(|new| (new.written, new.reads)), Some((clock.wall(), 0)));
    assert_eq!((metadata(&off), off.stats().live_bytes, on.stats().live_bytes), (None, 10, 26));
}

#[test]
fn statistics_lose_no_count_to_threads_or_resets() {
    let cache = seeded().build().unwrap();
    let taken = std::sync::Mutex::new(Vec::new());
    threads(4, |number, _| {
        for id in (number..8000).step_by(4) {
            cache.get(key(id));
            fill(&cache, [id, id], 5);
            cache.get(key(id));
            cache.touch(key(id), Expiry::Never).unwrap();
            (0..2).for_each(|_| _ = cache.remove(key(id)));
            if id % 100 == 0 {
                taken.lock().unwrap().push(cache.reset_stats());
            }
        }
    });
    let mut taken = taken.into_inner().unwrap();
    taken.push(cache.reset_stats());
    let counts = taken
        .iter()
        .map(|s| [s.hits, s.misses, s.overwrites, s.touches, s.remove_hits, s.remove_misses]);
    let sums = counts.fold([0; 6], |sums, counts| std::array::from_fn(|at| sums[at] + counts[at]));
    assert_eq!(sums, [8000; 6]);
    assert_eq!(taken.iter().map(|stats| stats.writes).sum::<u64>(), 16_000);
    assert_eq!((cache.stats().hits, cache.stats().hit_ratio()), (0, 0.0));
}

#[test]
fn a_hint_builds_the_index_at_once_and_is_scaled_to_the_limit() {
    let cache = seeded().expected_entries(1_000_000).build().unwrap();
    assert!((11 * MIB..13 * MIB).contains(&cache.stats().used_bytes));
    let cache = seeded().max_memory(MIB).expected_entries(usize::MAX).build().unwrap();
    fill(&cache, 0..800, 1000);
    assert_eq!(count_held(&cache, 0..800), 800);
}
