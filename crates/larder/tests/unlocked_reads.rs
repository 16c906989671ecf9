//! A read that takes no lock gives a whole value that was written for its key, or none, whatever
//! happens to the memory under it.

mod common;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;

use common::{MIB, SECOND, assert_accounted_for, key, seeded, threads};
use fastrand::Rng;
use larder::{Builder, Cache, Expiry, ManualClock};

const ROUNDS: usize = if cfg!(larder_sanitizer) { 8 } else { 16 };
/// Keys below this are never removed, so in a cache with room they must never be missed.
const STEADY: usize = 64;

/// Every word names the key and the version, and the version gives the length.
fn value(id: usize, version: u32) -> Vec<u8> {
    ((id as u64) << 32 | u64::from(version)).to_le_bytes().repeat(1 + version as usize / 4 % 40)
}

fn write(cache: &Cache, id: usize, rng: &mut Rng) {
    // Half of the versions have one length, so many writes are in place.
    let version = if rng.bool() { 80 + rng.u32(..4) } else { rng.u32(..) };
    cache.set(key(id), value(id, version)).unwrap();
}

/// Whether the key has a value, by one of the ways that take no lock.
fn check(cache: &Cache, id: usize, rng: &mut Rng, buffer: &mut Vec<u8>) -> bool {
    let is_whole = |bytes: &[u8]| {
        assert!(bytes == value(id, u32::from_le_bytes(*bytes.first_chunk().unwrap())), "key {id}");
    };
    match rng.u8(..6) {
        0 => cache.get(key(id)).inspect(|bytes| is_whole(bytes)).is_some(),
        1 => cache.peek(key(id)).inspect(|bytes| is_whole(bytes)).is_some(),
        2 => cache.read(key(id), |entry| is_whole(entry.value())).is_some(),
        3 => cache.get_into(key(id), buffer).then(|| is_whole(buffer)).is_some(),
        4 => cache.contains(key(id)),
        _ => {
            let mut hits = 0;
            cache.get_many(&[key(id); 20], |_, found| hits += found.map(is_whole).iter().count());
            hits == 20
        }
    }
}

/// Runs rounds of `disturb` beside a writer and three readers.
fn run(builder: Builder, loses_entries: bool, disturb: impl Fn(&Cache, &mut Rng) + Sync) {
    let (cache, is_done) = (builder.build().unwrap(), AtomicBool::new(false));
    (0..STEADY).for_each(|id| write(&cache, id, &mut Rng::with_seed(0)));
    threads(5, |number, mut rng| {
        let _finish = Finish(&is_done);
        let mut buffer = Vec::new();
        if number == 0 {
            return (0..ROUNDS).for_each(|_| disturb(&cache, &mut rng));
        }
        while !is_done.load(Relaxed) {
            let id = if rng.bool() { rng.usize(..STEADY) } else { rng.usize(..20_000) };
            if number == 1 {
                write(&cache, id % STEADY, &mut rng);
            } else {
                let is_found = check(&cache, id, &mut rng, &mut buffer);
                assert!(is_found || loses_entries || id >= STEADY, "key {id} went missing");
            }
        }
    });
    assert_accounted_for(&cache);
    assert_eq!(cache.stats().evictions > 0 || cache.stats().cleared > 0, loses_entries);
}

/// Ends the other threads, also if this one panics.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn fill(cache: &Cache, rng: &mut Rng) {
    (STEADY..20_000).for_each(|id| write(cache, id, rng));
}

#[test]
fn beside_eviction() {
    run(seeded().max_memory(MIB).shards(3), true, fill);
}

#[test]
fn beside_compaction() {
    run(seeded().max_memory(5 * MIB).shards(2), false, fill);
}

#[test]
fn beside_an_index_that_grows_and_shrinks() {
    run(seeded().shards(2), false, |cache, rng| {
        fill(cache, rng);
        (STEADY..20_000).for_each(|id| assert!(cache.remove(key(id))));
        cache.sweep();
    });
}

#[test]
fn beside_clears() {
    run(seeded().shards(4), true, |cache, rng| {
        fill(cache, rng);
        cache.clear();
    });
}

#[test]
fn beside_shrinking() {
    run(seeded().shards(8), true, |cache, rng| {
        cache.set_max_memory(None).unwrap();
        fill(cache, rng);
        cache.set_max_memory(MIB).unwrap();
    });
}

#[test]
fn reads_go_on_while_a_closure_looks_at_the_same_entry() {
    let cache = seeded().shards(1).build().unwrap();
    cache.set("key", "value").unwrap();
    let ((entered, has_entered), (read, has_read)) = (mpsc::channel(), mpsc::channel());
    std::thread::scope(|scope| {
        let cache = &cache;
        scope.spawn(move || {
            has_entered.recv().unwrap();
            let mut found = vec![cache.get("key"), cache.peek("key"), cache.get("other")];
            cache.get_many(&["key"], |_, value| found.push(value.map(<[u8]>::to_vec)));
            cache.prefetch(["key"]);
            read.send((found.iter().flatten().count(), cache.contains("key"))).unwrap();
        });
        cache.view("key", |_| {
            entered.send(()).unwrap();
            // The limit is only there to end a hung test.
            assert_eq!(has_read.recv_timeout(60 * SECOND), Ok((3, true)));
        });
    });
}

#[test]
fn no_reader_sees_a_step_of_an_update_or_half_of_a_transaction() {
    let (cache, is_done) = (seeded().shards(4).build().unwrap(), AtomicBool::new(false));
    let number =
        |id| cache.get(key(id)).map_or(0, |bytes| u32::from_le_bytes(bytes.try_into().unwrap()));
    threads(3, |thread, mut rng| {
        let _finish = Finish(&is_done);
        for round in (2..100_000_u32).step_by(2).filter(|_| thread == 0) {
            cache.transaction((0..8).map(key), |keys| {
                for (step, id) in
                    [round - 1, round].into_iter().flat_map(|n| (0..8).map(move |id| (n, id)))
                {
                    keys.entry(&key(id)).set(step.to_le_bytes(), Expiry::Never).unwrap();
                }
            });
        }
        while thread > 0 && !is_done.load(Relaxed) {
            let (first, second) = (number(rng.usize(..8)), number(rng.usize(..8)));
            assert!(first % 2 == 0 && first <= second, "{first} and then {second}");
        }
    });
}

#[test]
fn counts_are_exact_with_many_threads_that_come_and_go() {
    let cache = seeded().clock(ManualClock::new()).build().unwrap();
    cache.set_with_ttl("key", "value", SECOND).unwrap();
    let all_reading = std::sync::Barrier::new(70);
    for _ in 0..3 {
        threads(70, |_, _| {
            for round in 0..200 {
                assert!(cache.get("key").is_some() && cache.get("other").is_none());
                if round == 0 {
                    all_reading.wait();
                }
            }
        });
    }
    assert_eq!((cache.stats().hits, cache.stats().misses), (42_000, 42_000));
}
