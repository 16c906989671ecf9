//! Compression saves memory, and changes nothing else that a caller can see.
#![cfg(feature = "compression")]

mod common;

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;

use common::hashers::Fnv;
use common::records::record;
use common::{MIB, SECOND, assert_accounted_for, eventually, fill, key, seeded, threads};
use larder::{Builder, Cache, Cause, Expiry, ManualClock};

fn compressing() -> Builder {
    seeded().max_memory(16 * MIB).compression(true)
}

/// A record's style follows from its id.
fn value(id: usize) -> Vec<u8> {
    record(id as u64 / 1_000_000, id as u64, 400)
}

fn write(cache: &Cache, ids: Range<usize>) {
    for id in ids {
        cache.set(key(id), value(id)).unwrap();
        if id % 200 == 0 {
            cache.sweep();
        }
    }
}

fn trained(builder: Builder) -> Cache {
    let cache = builder.build().unwrap();
    write(&cache, 0..2000);
    assert_eq!(cache.stats().compression.entries, 2000);
    cache
}

fn size(cache: &Cache, key: impl AsRef<[u8]>) -> usize {
    cache.inspect(key, |entry| entry.memory_usage()).unwrap()
}

#[test]
fn three_times_as_many_entries_fit_and_each_reads_back() {
    let [plain, cache] = [false, true].map(|on| compressing().compression(on).build().unwrap());
    [&plain, &cache].iter().for_each(|cache| write(cache, 0..250_000));
    let stats = cache.stats();
    assert!(cache.len() > 3 * plain.len() && stats.used_bytes <= 16 * MIB, "{stats:?}");
    let (compressed, raw) = (stats.compression.entries, cache.len() - stats.compression.entries);
    assert_eq!(stats.compression.original_bytes, 400 * compressed);
    assert_eq!(stats.live_bytes, stats.compression.stored_bytes + 26 * compressed + 424 * raw);
    assert_eq!(plain.stats().compression, Default::default());
    let is_held =
        |&id: &usize| cache.get(key(id)).inspect(|got| assert!(*got == value(id))).is_some();
    assert_eq!((0..250_000).filter(is_held).count(), cache.len());
}

#[test]
fn every_way_to_read_gives_the_original_at_every_length() {
    for builder in [compressing(), compressing().metadata(true)] {
        let cache = trained(builder).namespace(3);
        for len in [32, 400, 5000, 16_384, 16_385, 100_000, 300_000, MIB] {
            let (value, mut buffer) = (record(0, 7, len), vec![1]);
            cache.set_with_expiry("key", &value, 1000 * SECOND).unwrap();
            assert!(size(&cache, "key") < 50 + len * 2 / 3 && cache.contains("key"), "{len}");
            let hits = cache.stats().hits;
            let mut seen = vec![cache.get("key"), cache.view("key", <[u8]>::to_vec)];
            seen.push(cache.get_into("key", &mut buffer).then_some(buffer));
            seen.push(
                cache.read("key", |entry| entry.ttl().map(|_| entry.value().to_vec())).flatten(),
            );
            cache.get_many(&["key"], |_, found| seen.push(found.map(<[u8]>::to_vec)));
            assert_eq!(cache.stats().hits, hits + 5);
            seen.extend([cache.peek("key"), cache.iter().next().map(|(_, value)| value)]);
            seen.push(cache.get_or_load("key", Expiry::Never, || Err::<Vec<u8>, ()>(())).ok());
            let (mut snapshot, plain) = (Vec::new(), seeded().build().unwrap());
            cache.save(&mut snapshot).unwrap();
            plain.load(&snapshot[..]).unwrap();
            seen.extend([plain.namespace(3).get("key"), cache.take("key")]);
            assert!(seen.iter().all(|seen| seen.as_ref() == Some(&value)), "{len}");
        }
    }
}

#[test]
fn an_expired_entry_is_never_seen() {
    let clock = ManualClock::new();
    let cache = trained(compressing().clock(clock.clone()));
    cache.set_with_ttl("key", value(0), SECOND).unwrap();
    clock.advance(SECOND);
    assert!(!cache.contains("key") && cache.get("key").is_none());
}

#[test]
fn the_listener_gets_the_original_also_after_a_clear_and_hears_nothing_of_recoding() {
    let (sender, heard) = mpsc::channel();
    let cache = trained(compressing().on_removal(move |gone| {
        let id = usize::from_le_bytes(*gone.key.first_chunk().unwrap());
        _ = sender.send((gone.cause, gone.value == value(id)));
    }));
    let watch = cache.watch(key(5));
    write(&cache, 1_000_000..1_003_000);
    assert!(!cache.transaction([key(5)], |keys| keys.has_changed(&watch)));
    assert_eq!((heard.try_iter().count(), cache.stats().writes), (0, 5000));
    cache.set(key(0), value(0)).unwrap();
    cache.remove(key(1));
    cache.transaction_all(|all| all.clear());
    let mut expected = vec![(Cause::Replaced, true), (Cause::Removed, true)];
    expected.resize(5001, (Cause::Cleared, true));
    assert!(heard.try_iter().eq(expected));
}

#[test]
fn the_ratio_recovers_after_drift_and_an_old_dictionary_goes_with_its_entries() {
    let cache = trained(compressing());
    write(&cache, 1_000_000..1_003_000);
    for id in [0, 1_000_000, 1_002_999] {
        assert!(size(&cache, key(id)) < 130, "{id}");
    }
    assert_eq!(cache.stats().compression.dictionaries, 2);
    (0..2000).for_each(|id| assert!(cache.remove(key(id))));
    cache.sweep();
    assert_eq!(cache.stats().compression.dictionaries, 1);
}

#[test]
fn dictionaries_are_bounded_though_their_entries_stay() {
    let cache = compressing().max_memory(None).build().unwrap();
    let ids = |style: usize| style * 1_000_000..style * 1_000_000 + 3000;
    for style in 0..30 {
        write(&cache, ids(style));
        assert!(size(&cache, key(ids(style).end - 1)) < 130);
        assert!(cache.stats().compression.dictionaries <= 12);
    }
    assert!((0..30).flat_map(ids).all(|id| cache.get(key(id)) == Some(value(id))));
}

#[test]
fn a_clear_drops_the_dictionaries_unless_other_namespaces_need_them() {
    let cache = trained(compressing());
    cache.namespace(1).set("key", value(0)).unwrap();
    cache.clear();
    assert_eq!(cache.stats().compression.dictionaries, 1);
    assert_eq!(cache.namespace(1).get("key"), Some(value(0)));
    cache.namespace(1).clear();
    assert_eq!(cache.stats().compression, compressing().build().unwrap().stats().compression);
    write(&cache, 0..2000);
    assert_eq!(cache.stats().compression.entries, 2000);
}

#[test]
fn random_bytes_counters_kinds_and_edited_values_are_left_alone() {
    let cache = trained(compressing());
    fill(&cache, 5000..6000, 400);
    cache.add("counter", i64::MIN, Expiry::Never).unwrap();
    cache.update("kind", |entry| entry.set_with_kind(value(0), 1, Expiry::Never)).unwrap();
    cache.append(key(0), "!", Expiry::Never).unwrap();
    cache.update(key(1), |entry| entry.edit().unwrap().unwrap().write(0, b"!"));
    (0..10).for_each(|_| _ = cache.append("log", &value(0)[..30], Expiry::Never));
    // A new dictionary brings a pass over all entries.
    write(&cache, 1_000_000..1_012_000);
    assert!(size(&cache, key(1_000_000)) < 130 && size(&cache, "log") > 300);
    assert!([&key(0)[..], &key(1), &key(5000), b"kind"].iter().all(|key| size(&cache, key) > 400));
    assert_eq!(cache.get(key(0)), Some([&value(0)[..], b"!"].concat()));
    assert_eq!(cache.get(key(1)), Some([b"!", &value(1)[1..]].concat()));
}

#[test]
fn it_notices_when_values_begin_to_compress() {
    let cache = compressing().build().unwrap();
    fill(&cache, 10_000..20_000, 400);
    cache.sweep();
    assert_eq!(cache.stats().compression.dictionaries, 0);
    write(&cache, 0..3000);
    assert!((0..3000).all(|id| size(&cache, key(id)) < 130));
}

#[test]
fn the_sweeper_trains_without_waiting_for_its_interval() {
    let cache = compressing().sweep_interval(1_000_000 * SECOND).build().unwrap();
    // In one step, so that the pass that follows training misses none.
    cache.transaction_all(|all| {
        (0..2000).for_each(|id| all.entry(&key(id)).set(value(id), Expiry::Never).unwrap());
    });
    eventually(|| cache.stats().compression.entries == 2000);
}

#[test]
fn a_snapshot_of_a_full_cache_loads_nearly_whole_and_is_of_version_1() {
    let (cache, mut snapshot) = (compressing().build().unwrap(), Vec::new());
    (0..3).for_each(|style| write(&cache, style * 1_000_000..style * 1_000_000 + 70_000));
    assert!(cache.stats().evictions > 0);
    assert_eq!(cache.save(&mut snapshot).unwrap().version, 1);
    for sweeps in [None, Some(SECOND)] {
        let builder = compressing().hasher(Fnv::<{ !1 }>::default()).sweep_interval(sweeps);
        let restarted = builder.build().unwrap();
        let loaded = restarted.load(&snapshot[..]).unwrap();
        assert!(
            loaded.entries as usize >= cache.len() / 20 * 19,
            "{:?} {:?}",
            cache.stats(),
            restarted.stats()
        );
    }
}

#[test]
fn growth_brings_more_workspaces_and_a_shrink_does_not_first_grow_the_cache() {
    let cache = trained(compressing().max_memory(8 * MIB));
    let before = cache.stats().compression.overhead_bytes;
    cache.set_max_memory(None).unwrap();
    cache.sweep();
    assert!(cache.stats().compression.overhead_bytes > before + (200 << 10));

    (0..300).for_each(|id| cache.set(key(id), value(0).repeat(2500)).unwrap());
    let is_done = AtomicBool::new(false);
    threads(2, |number, _| match number {
        0 => is_done.store(cache.set_max_memory(4 * MIB).is_ok(), Relaxed),
        _ => {
            while !is_done.load(Relaxed) {
                assert!(cache.stats().used_bytes < 32 * MIB);
            }
        }
    });
}

#[test]
fn under_8_mib_nothing_is_compressed() {
    let cache = trained(compressing());
    cache.set_max_memory(2 * MIB).unwrap();
    assert_eq!((cache.len(), cache.stats().compression.dictionaries), (2000, 0));
    cache.set_max_memory(8 * MIB).unwrap();
    write(&cache, 2000..4000);
    assert_eq!(cache.stats().compression.entries, 4000);
}

/// Ids are reused after a clear, so a reader that met the wrong dictionary would get a wrong value.
#[test]
fn readers_and_writers_agree_while_dictionaries_come_and_go() {
    let (cache, is_done) = (compressing().shards(2).build().unwrap(), AtomicBool::new(false));
    let named = |id: usize| [&id.to_le_bytes()[..], &value(id)].concat();
    let is_whole = |bytes: &[u8]| {
        assert!(bytes == named(usize::from_le_bytes(*bytes.first_chunk().unwrap())));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            threads(4, |number, mut rng| {
                while !is_done.load(Relaxed) {
                    let key = key(rng.usize(..50));
                    match number {
                        0 => _ = cache.get(key).inspect(|value| is_whole(value)),
                        1 => _ = cache.read(key, |entry| is_whole(entry.value())),
                        2 => _ = cache.view(key, is_whole),
                        _ => _ = cache.take(key).map(|value| cache.set(key, value)),
                    }
                }
            });
        });
        let mut trained = 0;
        for style in 0..if cfg!(larder_sanitizer) { 12 } else { 40 } {
            for id in 0..2000 {
                _ = cache.set(key(id % 500), named(style * 1_000_000 + id));
                (id % 100 == 0).then(|| cache.sweep());
            }
            trained += cache.stats().compression.dictionaries.min(1);
            (style % 3 == 0).then(|| cache.clear());
        }
        is_done.store(true, Relaxed);
        assert!(trained >= 12);
    });
    assert_accounted_for(&cache);
}
