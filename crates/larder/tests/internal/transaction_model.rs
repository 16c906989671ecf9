//! Random transactions over namespaces and kinds, with edits in place and undoing, on a cache and on
//! a plain map, which must agree.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use crate::model::Values;
use crate::model::hashers::Fnv;
use crate::{Builder, Cache, Clock, Entry, EntryView, Expiry, ManualClock};

const NAMESPACES: [u8; 4] = [0, 1, 2, 255];

#[derive(Clone, Debug, PartialEq)]
struct Held {
    value: Vec<u8>,
    kind: u8,
    end: Option<SystemTime>,
}

impl Held {
    fn of(entry: EntryView<'_>) -> Self {
        Self { value: entry.value().to_vec(), kind: entry.kind(), end: entry.expires_at() }
    }
}

type Map = BTreeMap<(u8, Vec<u8>), Held>;

fn key(rng: &mut Rng) -> Vec<u8> {
    let id = rng.u8(..60);
    vec![id; [0, 1, 3, 20, 300][usize::from(id) % 5]]
}

fn len(rng: &mut Rng, longest: usize) -> usize {
    let longest = if rng.u8(..10) == 0 { longest } else { longest.min(200) };
    rng.usize(..=longest)
}

fn bytes(rng: &mut Rng, values: &mut Values, longest: usize) -> Vec<u8> {
    let len = len(rng, longest);
    values.make(rng, len)
}

/// Makes the same random change to both.
fn change(
    rng: &mut Rng,
    values: &mut Values,
    now: SystemTime,
    entry: &mut Entry<'_>,
    held: &mut Option<Held>,
) {
    let ttl = [1, 50, 5000, 1 << 42][rng.usize(..4)];
    let end = rng.bool().then(|| now + Duration::from_millis(ttl));
    let expiry = end.map_or(Expiry::Never, Expiry::At);
    match (rng.u8(..8), held.as_mut()) {
        (0, _) => assert_eq!(entry.remove(), held.take().is_some()),
        (1 | 2, _) | (_, None) => {
            let (value, kind) = (bytes(rng, values, 20_000), rng.u8(..16).saturating_sub(8));
            entry.set_with_kind(&value, kind, expiry).unwrap();
            *held = Some(Held { value, kind, end });
        }
        (3, Some(held)) => {
            held.value.resize(len(rng, 20_000), 0);
            assert_eq!(entry.resize(held.value.len()), Ok(true));
        }
        (4, Some(held)) => {
            let suffix = bytes(rng, values, 500);
            held.value.extend(&suffix);
            assert_eq!(entry.append(suffix, Expiry::Never), Ok(held.value.len()));
        }
        (5, Some(held)) => {
            held.end = end;
            assert_eq!(entry.touch(expiry), Ok(true));
        }
        (_, Some(Held { value, .. })) => {
            let (mut edited, patch) =
                (entry.edit().unwrap().unwrap(), bytes(rng, values, value.len()));
            let [at, from, to] = [(); 3].map(|()| rng.usize(..=value.len() - patch.len()));
            edited.write(at, &patch);
            value[at..][..patch.len()].copy_from_slice(&patch);
            edited.copy_within(from..from + patch.len(), to);
            value.copy_within(from..from + patch.len(), to);
            assert!(*edited == **value);
        }
    }
}

fn transact(cache: &Cache, now: SystemTime, map: &mut Map, rng: &mut Rng, values: &mut Values) {
    let (keys, mut before) = ([key(rng), key(rng), key(rng)], Vec::new());
    cache.transaction(&keys, |locked| {
        locked.record_undo();
        for _ in 0..rng.u8(1..8) {
            let name = (NAMESPACES[rng.usize(..4)], keys[rng.usize(..3)].clone());
            locked.select_namespace(name.0);
            let (mut entry, mut held) = (locked.entry(&name.1), map.remove(&name));
            before.push((name.clone(), held.clone()));
            change(rng, values, now, &mut entry, &mut held);
            assert!(entry.peek().map(Held::of) == held);
            map.extend(held.map(|held| (name.clone(), held)));
        }
        if rng.u8(..3) == 0 {
            locked.undo().unwrap();
            for (name, held) in before.iter().rev().cloned() {
                map.remove(&name);
                map.extend(held.map(|held| (name, held)));
            }
        }
    });
    for (name, _) in before {
        let (handle, held) = (cache.namespace(name.0), map.get(&name));
        assert!(handle.read(&name.1, Held::of).as_ref() == held);
        assert!(handle.get(&name.1).as_ref() == held.map(|held| &held.value));
    }
}

fn compare_all(cache: &Cache, map: &Map) {
    cache.sweep();
    let (mut seen, mut counts) = (Map::new(), Vec::new());
    for number in NAMESPACES {
        let before = seen.len();
        cache.namespace(number).scan(0, usize::MAX, |entry| {
            assert!(seen.insert((number, entry.key().to_vec()), Held::of(entry)).is_none());
        });
        let expiring = map.iter().filter(|(name, held)| name.0 == number && held.end.is_some());
        counts
            .extend((seen.len() > before).then(|| (number, seen.len() - before, expiring.count())));
        assert_eq!(cache.namespace(number).len(), seen.len() - before);
    }
    assert!(seen == *map);
    let told = cache.namespaces().into_iter().map(|of| (of.number, of.entries, of.expiring));
    assert_eq!(told.collect::<Vec<_>>(), counts);
}

fn run(builder: Builder, seed: u64) {
    let (clock, mut rng, mut map) = (ManualClock::new(), Rng::with_seed(seed), Map::new());
    let cache = builder.clock(clock.clone()).sweep_interval(None).build().unwrap();
    let mut values = Values::of(&cache);
    for _ in 0..3000 {
        match rng.u8(..100) {
            0 => {
                let number = NAMESPACES[rng.usize(..4)];
                match rng.bool() {
                    true => cache.namespace(number).clear(),
                    false => cache.namespace(number).transaction_all(|all| all.clear()),
                }
                map.retain(|name, _| name.0 != number);
            }
            1 => {
                let mut snapshot = Vec::new();
                cache.save(&mut snapshot).unwrap();
                cache.clear_all();
                assert_eq!(cache.load(&snapshot[..]).unwrap().entries, map.len() as u64);
            }
            2..6 => compare_all(&cache, &map),
            6..12 => {
                clock.advance(Duration::from_millis(rng.u64(..100)));
                map.retain(|_, held| held.end.is_none_or(|end| clock.wall() < end));
            }
            _ => transact(&cache, clock.wall(), &mut map, &mut rng, &mut values),
        }
        cache.engine.validate();
    }
}

#[test]
fn transactions_over_namespaces_and_kinds_agree_with_a_map() {
    let builder = || Cache::builder().shards(3).hasher(<Fnv>::default());
    run(builder(), 0);
    run(builder().max_memory(8 << 20).metadata(true), 1);
    run(builder().on_removal(|_| {}), 2);
    run(builder().hasher(Fnv::<0>::default()), 3);
    #[cfg(feature = "compression")]
    for seed in 4..6 {
        run(builder().compression(true).metadata(seed == 5), seed);
    }
}
