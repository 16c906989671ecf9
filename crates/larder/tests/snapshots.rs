//! A snapshot brings back what was saved, or says what is wrong with it.

mod common;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use common::hashers::Fnv;
use common::{MIB, SECOND, count_held, each_kind, fill, key, seeded, threads, value};
use larder::snapshot::{self, Error};
use larder::{Cache, Clock, Eviction, Expiry, ManualClock, Ttl};

fn saved(cache: &Cache) -> Vec<u8> {
    let mut bytes = Vec::new();
    let summary = cache.save(&mut bytes).unwrap();
    assert_eq!(summary.total_bytes, bytes.len() as u64);
    assert_eq!(summary, snapshot::inspect(&bytes[..]).unwrap());
    bytes
}

fn contents(cache: &Cache) -> BTreeMap<Vec<u8>, Vec<u8>> {
    cache.iter().collect()
}

#[test]
fn a_hit_counts_once_and_for_its_own_key_however_it_is_read() {
    let reads: [fn(&Cache, usize) -> bool; 4] = [
        |cache, id| cache.view(key(id), |_| ()).is_some(),
        |cache, id| cache.get(key(id)).is_some(),
        |cache, id| cache.get_into(key(id), &mut Vec::new()),
        |cache, id| cache.get_into(key(id), &mut Vec::with_capacity(MIB)),
    ];
    let clock = ManualClock::new();
    for collides in [false, true] {
        // A snapshot records each entry's use count.
        let [locked, others @ ..] = reads.map(|read| {
            let builder = if collides { seeded().hasher(Fnv::<0>::default()) } else { seeded() };
            let cache = builder.clock(clock.clone()).build().unwrap();
            (0..12).for_each(|id| fill(&cache, [id], [0, 100, 20_000][id % 3]));
            (1..16).step_by(2).for_each(|id| assert_eq!(read(&cache, id), id < 12));
            saved(&cache)
        });
        assert!(others.iter().all(|other| *other == locked));
    }
}

#[test]
fn any_cache_loads_what_any_other_saved() {
    let source = seeded().metadata(true).shards(5).build().unwrap();
    (0..600).for_each(|id| fill(&source, [id], id));
    fill(&source, [600], MIB / 4);
    source.set_many(&[(vec![], vec![]), (vec![1; 65_535], vec![2; 70_000])]).unwrap();
    let bytes = saved(&source);
    each_kind(|cache, _| {
        assert_eq!(cache.load(&bytes[..]).unwrap().entries, 603);
        let again = seeded().build().unwrap();
        again.load(&saved(&cache)[..]).unwrap();
        assert!(contents(&again) == contents(&source));
    });
}

#[test]
fn time_spent_saved_counts_against_a_ttl() {
    let [before, after] = [(); 2].map(|()| ManualClock::new());
    let source = seeded().clock(before.clone()).build().unwrap();
    before.advance(1000 * SECOND);
    source.set("lasting", "").unwrap();
    source.set("present", "old").unwrap();
    source.set_with_ttl("short", "", 10 * SECOND).unwrap();
    source.set_with_ttl("long", "", 11 * SECOND).unwrap();
    source.set_with_ttl("longest", "", Duration::MAX).unwrap();
    after.set_wall(before.wall() + 10 * SECOND);
    let cache = seeded().default_ttl(SECOND).clock(after).build().unwrap();
    cache.set("present", "new").unwrap();
    let loaded = cache.load(&saved(&source)[..]).unwrap();
    assert_eq!((loaded.entries, loaded.expired, loaded.present), (3, 1, 1));
    let ttls = ["lasting", "short", "long"].map(|key| cache.ttl(key));
    assert_eq!(ttls, [Ttl::Lasting, Ttl::Absent, Ttl::Expiring(SECOND)]);
    assert_eq!(cache.get("present").unwrap(), b"new");
}

#[test]
fn a_smaller_cache_takes_the_entries_in_use_and_reports_the_rest() {
    let source = seeded().build().unwrap();
    fill(&source, 0..100_000, 100);
    fill(&source, [100_000], 2 * MIB);
    assert_eq!(count_held(&source, (0..100_000).step_by(4)), 25_000);
    for eviction in [Eviction::Adaptive, Eviction::Fifo] {
        let cache = seeded()
            .hasher(Fnv::<{ !1 }>::default())
            .max_memory(4 * MIB)
            .eviction(eviction)
            .build()
            .unwrap();
        let loaded = cache.load(&saved(&source)[..]).unwrap();
        assert_eq!((loaded.entries, loaded.too_large), (cache.len() as u64, 1));
        assert_eq!(loaded.entries + loaded.no_room, 100_000);
        // Full, to within the ghosts and the index's slack.
        assert!((MIB * 36 / 10..4 * MIB).contains(&(cache.len() * 138)), "{:?}", cache.stats());
        assert!(cache.stats().used_bytes <= 4 * MIB);
        assert_eq!(count_held(&cache, (0..100_000).step_by(4)), 25_000);
        fill(&cache, 200_000..300_000, 100);
        assert_eq!(count_held(&cache, (0..100_000).step_by(4)) == 0, eviction == Eviction::Fifo);
    }
}

/// Calls the cache at each write, which would hang or panic if a lock were held.
struct Meddler<F>(Vec<u8>, F);

impl<F: FnMut(usize)> Write for Meddler<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.1)(self.0.len());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_save_beside_writes_has_every_unchanged_entry_and_no_torn_one() {
    let cache = seeded().shards(2).build().unwrap();
    fill(&cache, 0..20_000, 100);
    fill(&cache, [0], 3 * MIB);
    cache.set("changing", vec![0; MIB]).unwrap();
    let mut out = Meddler(Vec::new(), |written: usize| {
        fill(&cache, 20_000 + written % 9000..21_000 + written % 9000, written % 300);
        cache.set("changing", vec![(written % 251) as u8; MIB]).unwrap();
    });
    cache.save(&mut out).unwrap();
    let loaded = seeded().build().unwrap();
    loaded.load(&out.0[..]).unwrap();
    assert_eq!((count_held(&loaded, 0..20_000), loaded.get("changing")), (20_000, None));
    assert_eq!(count_held(&loaded, 0..30_000), loaded.len());
}

#[test]
fn truncation_at_every_byte_and_every_flipped_bit_is_an_error_that_says_which() {
    let source = seeded().build().unwrap();
    fill(&source, 0..12, 9);
    let bytes = saved(&source);
    let cache = seeded().build().unwrap();
    for len in 0..bytes.len() {
        assert!(matches!(cache.load(&bytes[..len]), Err(Error::Truncated)), "{len}");
    }
    for bit in 0..bytes.len() * 8 {
        let mut bytes = bytes.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        match cache.load(&bytes[..]) {
            Err(Error::Foreign) => assert!(bit < 64),
            Err(Error::Damaged { offset, .. }) => assert!(offset <= bit as u64 / 8),
            other => panic!("{other:?} for bit {bit}"),
        }
    }
    assert_eq!(count_held(&cache, 0..12), cache.len());
}

#[test]
fn damage_in_a_large_snapshot_never_gives_a_wrong_value() {
    let source = seeded().build().unwrap();
    fill(&source, 0..10_000, 100);
    fill(&source, 0..2, MIB);
    let (bytes, mut rng) = (saved(&source), fastrand::Rng::with_seed(9));
    for _ in 0..50 {
        let (cache, mut bytes) = (seeded().build().unwrap(), bytes.clone());
        let at = rng.usize(8..bytes.len());
        bytes[at] ^= rng.u8(1..);
        assert!(matches!(cache.load(&bytes[..]), Err(Error::Damaged { .. })));
        fill(&cache, 10_000..11_000, 100);
        assert_eq!(count_held(&cache, 0..11_000), cache.len());
    }
}

#[test]
fn a_foreign_or_newer_file_is_named_as_such() {
    assert!(matches!(snapshot::inspect(&b"REDIS0010"[..]), Err(Error::Foreign)));
    for (newer, features) in [(2_u32, 0_u64), (2, 3), (3, 1)] {
        let time = (features << 48).to_le_bytes();
        let mut header = [&b"\x89LARDER\n"[..], &newer.to_le_bytes(), &time].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        let result = snapshot::inspect(&header[..]);
        assert!(matches!(result, Err(Error::Newer { version, .. }) if version == newer));
    }
}

#[test]
fn only_a_namespace_or_a_kind_needs_version_2() {
    let cache = seeded().build().unwrap();
    let version = || snapshot::inspect(&saved(&cache)[..]).unwrap().version;
    cache.update("key", |entry| entry.set_with_kind("", 1, Expiry::Never)).unwrap();
    assert_eq!(version(), 2);
    cache.set("key", "").unwrap();
    assert_eq!(version(), 1);
    cache.namespace(1).set("key", "").unwrap();
    assert_eq!(version(), 2);
}

/// The fixture never changes: every later release must pass this test.
#[test]
fn version_2_opens() {
    let (clock, start) = (ManualClock::new(), SystemTime::UNIX_EPOCH + 1_800_000_000 * SECOND);
    clock.set_wall(start + 10 * SECOND);
    let cache = seeded().clock(clock).build().unwrap();
    let bytes = &include_bytes!("fixtures/version-2.snapshot")[..];
    let (summary, loaded) = (snapshot::inspect(bytes).unwrap(), cache.load(bytes).unwrap());
    assert_eq!((summary.version, summary.created), (2, start));
    assert_eq!((loaded.entries, loaded.expired), (4, 1));
    let read = |namespace, key| {
        cache
            .namespace(namespace)
            .read(key, |entry| (entry.value().to_vec(), entry.kind(), entry.ttl()))
    };
    assert_eq!(read(0, "key"), Some((b"plain".to_vec(), 0, None)));
    assert_eq!(read(1, "key"), Some((b"in one".to_vec(), 0, Some(90 * SECOND))));
    assert_eq!(read(0, ""), Some((b"\0\xff".to_vec(), 3, None)));
    assert_eq!(read(255, "pieces"), Some((b"one, two".to_vec(), 7, None)));
}

/// The fixture never changes: every later release must pass this test.
#[test]
fn version_1_opens() {
    let clock = ManualClock::new();
    clock.set_wall(SystemTime::UNIX_EPOCH + 1_800_000_000 * SECOND);
    let cache = seeded().clock(clock).build().unwrap();
    let loaded = cache.load(&include_bytes!("fixtures/version-1.snapshot")[..]).unwrap();
    assert_eq!((loaded.entries, loaded.expired), (4, 1));
    assert_eq!(cache.get_with_ttl("lasting"), Some((b"value".to_vec(), None)));
    assert_eq!(cache.get_with_ttl("expiring"), Some((b"\0\xff".to_vec(), Some(90 * SECOND))));
    assert_eq!((cache.get(""), cache.get("pieces")), (Some(vec![]), Some(b"one, two".to_vec())));
}

#[test]
fn a_file_is_replaced_whole_by_saves_that_take_turns_and_leave_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache");
    std::fs::write(folder.path().join("cache.tmp"), "left by a crash").unwrap();
    let cache = seeded().build().unwrap();
    fill(&cache, 0..5000, 100);
    threads(4, |_, _| {
        for _ in 0..5 {
            cache.save_file(&path).unwrap();
            assert_eq!(seeded().build().unwrap().load_file(&path).unwrap().entries, 5000);
        }
    });
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
    assert!(cache.save_file(folder.path()).is_err());

    let (bytes, empty) = (std::fs::read(&path).unwrap(), seeded().build().unwrap());
    for bad in [&bytes[..bytes.len() - 1], &[&bytes[..], b"x"].concat()] {
        std::fs::write(&path, bad).unwrap();
        assert!(empty.load_file(&path).is_err() && empty.is_empty());
    }
    assert_eq!(cache.get(key(0)), Some(value(0, 100)));
}
