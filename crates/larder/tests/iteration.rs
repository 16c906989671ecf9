//! An entry that is present throughout a scan is seen exactly once.

mod common;

use common::{MIB, SECOND, each_kind, fill, key, seeded, value};
use larder::{Cache, EntryView, ManualClock};

fn id(entry: EntryView<'_>) -> usize {
    let id = u64::from_le_bytes(*entry.key().first_chunk().unwrap()) as usize;
    assert!(entry.value() == value(id, entry.value().len()));
    id
}

/// Scans to the end, calling `between` after each step. Returns how often each id was seen.
fn scan(cache: &Cache, ids: usize, count: usize, mut between: impl FnMut(usize)) -> Vec<u8> {
    let (mut seen, mut cursor) = (vec![0; ids], 0);
    for step in 0.. {
        cursor = cache
            .scan(cursor, count, |entry| seen.get_mut(id(entry)).into_iter().for_each(|n| *n += 1));
        if cursor == 0 {
            break;
        }
        between(step);
    }
    seen
}

#[test]
fn a_quiet_cache_is_seen_whole_in_steps_of_any_size() {
    each_kind(|cache, _| {
        assert_eq!(cache.scan(0, 1, |_| unreachable!()), 0);
        fill(&cache, 0..1500, 20);
        for count in [0, 1, 10, 1000, usize::MAX] {
            assert_eq!(scan(&cache, 1500, count, |_| {}), [1; 1500]);
        }
        assert_eq!(cache.scan(u64::MAX, 1, |_| unreachable!()), 0);
    });
}

#[test]
fn the_index_may_grow_and_shrink_and_entries_move_during_a_scan() {
    let cache = seeded().shards(2).build().unwrap();
    fill(&cache, 0..3000, 20);
    let seen = scan(&cache, 3000, 300, |step| {
        match step % 8 {
            1 => fill(&cache, 3000..3000 + 2000 * (step % 31), 5),
            5 => cache.retain(|entry| id(entry) < 3000),
            _ => fill(&cache, (step % 7..3000).step_by(7), step % 50),
        }
        assert!(step < 10_000);
    });
    assert_eq!(seen, [1; 3000]);
}

#[test]
fn a_scan_beside_eviction_sees_whole_values_and_every_survivor() {
    let cache = seeded().max_memory(2 * MIB).build().unwrap();
    fill(&cache, 0..20_000, 100);
    let seen =
        scan(&cache, 20_000, 100, |step| fill(&cache, 20_000 + step * 50..20_050 + step * 50, 100));
    let survivors: Vec<_> = (0..20_000).filter(|&id| cache.contains(key(id))).collect();
    assert!(survivors.len() > 1000 && survivors.iter().all(|&id| seen[id] == 1));
}

#[test]
fn a_step_visits_about_as_many_as_were_asked_for() {
    let cache = seeded().build().unwrap();
    fill(&cache, 0..50_000, 5);
    let mut visited = 0;
    assert_ne!(cache.scan(0, 10, |_| visited += 1), 0);
    assert_eq!(visited, 10);
}

#[test]
fn an_iterator_holds_no_lock_and_yields_nothing_that_expired_while_it_waited() {
    let clock = ManualClock::new();
    let cache = seeded().clock(clock.clone()).build().unwrap();
    (0..100).for_each(|id| cache.set_with_ttl(key(id), "", SECOND).unwrap());
    let mut keys = cache.keys();
    let first = keys.next().unwrap();
    let renewed = (0..2).map(key).find(|key| key[..] != first).unwrap();
    cache.touch(renewed, 2 * SECOND).unwrap();
    clock.advance(SECOND);
    assert_eq!(keys.collect::<Vec<_>>(), [renewed]);
}
