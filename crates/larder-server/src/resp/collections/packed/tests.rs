use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::exercise::{Memory, SHAPES, exercise};
use super::{Bytes, EMPTY, Fault, Record, Shape, Storage, edit};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn member(number: usize) -> Vec<u8> {
    format!("member:{number}").into()
}

fn value(shape: Shape, rng: &mut Rng, longest: usize) -> Vec<u8> {
    match shape {
        Shape::Hash => vec![rng.u8(..); rng.usize(..=longest)],
        Shape::Set => Vec::new(),
        Shape::SortedSet => f64::from(rng.i8(-20..20)).to_le_bytes().into(),
    }
}

fn filled(shape: Shape, count: usize) -> Memory {
    let (mut memory, mut rng) = (Memory::new(shape, EMPTY), Rng::with_seed(1));
    (0..count).for_each(|n| memory.put(&member(n), &value(shape, &mut rng, 8)).unwrap());
    memory
}

/// One call of a scan.
fn page(memory: &Memory, cursor: u64, count: usize, seen: &mut Vec<Vec<u8>>) -> u64 {
    let visit = |record: Record<'_>| Ok::<_, Fault>(seen.push(record.member.into()));
    memory.open().unwrap().scan(cursor, count, visit).unwrap()
}

#[track_caller]
fn assert_holds(memory: &Memory, model: &Model) {
    let collection = memory.open().unwrap();
    let records: Vec<_> = collection.records().map(Result::unwrap).collect();
    assert_eq!(records.len(), model.len());
    let stored = records.iter().map(|record| (record.member.into(), record.value.into()));
    assert_eq!(&stored.collect::<Model>(), model);
    for (member, value) in model {
        assert_eq!(collection.get(member).unwrap().unwrap().value, value);
    }
    let mut scanned = Vec::new();
    assert_eq!(page(memory, 0, usize::MAX, &mut scanned), 0);
    scanned.sort();
    assert!(scanned.iter().eq(model.keys()));
    if memory.shape == Shape::SortedSet {
        let mut sorted: Vec<_> = records.iter().map(Record::scored).collect();
        sorted.sort();
        if let Some(mut ascending) = collection.ascending() {
            assert!(std::iter::from_fn(|| ascending.pop().unwrap()).eq(sorted.iter().copied()));
        }
        let mut low = Vec::new();
        collection.visit_low(|one| one.score < 0.0, |one| Ok::<_, Fault>(low.push(one))).unwrap();
        low.sort();
        assert_eq!(low, sorted[..sorted.partition_point(|one| one.score < 0.0)]);
    }
}

#[test]
fn random_changes_agree_with_a_map_and_a_refused_one_changes_nothing() {
    // Members, longest value, and size limit.
    let settings = [(20, 10, 1 << 30), (20, 300, 1 << 30), (600, 20, 1 << 30), (600, 200, 6000)];
    for (seed, (members, longest, limit)) in settings.into_iter().enumerate() {
        for shape in SHAPES {
            let (mut rng, mut model) = (Rng::with_seed(seed as u64), Model::new());
            let mut memory = Memory { limit, ..Memory::new(shape, EMPTY) };
            for step in 0..12_000 {
                let (member, is_growing) = (member(rng.usize(..members)), step / 3000 % 2 == 0);
                memory.is_full = rng.u8(..8) == 0;
                if rng.u8(..20) < if is_growing { 17 } else { 1 } {
                    let (value, before) = (value(shape, &mut rng, longest), memory.bytes.clone());
                    let result = edit::update(&mut memory, &member, |old| {
                        assert_eq!(old, model.get(&member).map(Vec::as_slice));
                        Ok(Some(&value))
                    });
                    if result.is_ok() {
                        model.insert(member, value);
                    } else {
                        assert!(result == Err(Fault::TooLarge) && memory.bytes == before);
                        assert!(memory.is_full || limit < 1 << 30);
                    }
                } else if rng.u8(..200) == 0 {
                    let records = memory.open().unwrap().records().map(Result::unwrap);
                    let doomed = records.filter(|_| rng.bool());
                    let mut places: Vec<_> = doomed
                        .inspect(|one| _ = model.remove(one.member))
                        .map(|one| one.place)
                        .collect();
                    rng.shuffle(&mut places);
                    edit::remove_at(&mut memory, &mut places).unwrap();
                    edit::trim(&mut memory).unwrap();
                } else {
                    let was_there = model.remove(&member).is_some();
                    assert_eq!(edit::remove(&mut memory, &member), Ok(was_there));
                }
                assert_eq!(edit::tidy(&mut memory), Ok(model.len()));
                if step % 101 == 0 {
                    assert_holds(&memory, &model);
                }
            }
        }
    }
}

#[test]
fn no_update_fails_after_its_room_is_reserved() {
    for shape in SHAPES {
        let (mut memory, mut rng) = (filled(shape, 130), Rng::with_seed(2));
        let mut outcomes = BTreeSet::new();
        memory.limit = 12_000;
        for _ in 0..1500 {
            let (first, count) = (rng.usize(..1200), rng.usize(1..20));
            let batch: Vec<_> = (0..count)
                .map(|_| (member(first + rng.usize(..count)), value(shape, &mut rng, 3)))
                .collect();
            let lengths = batch.iter().map(|(member, value)| (&member[..], value.len()));
            memory.is_full = false;
            let is_reserved = edit::reserve(&mut memory, lengths).is_ok();
            outcomes.insert(is_reserved);
            memory.is_full = true;
            for (member, value) in &batch {
                if is_reserved {
                    memory.put(member, value).unwrap();
                } else {
                    edit::remove(&mut memory, member).unwrap();
                }
            }
            edit::tidy(&mut memory).unwrap();
        }
        assert_eq!(outcomes.len(), 2);
    }
}

/// Counts the bytes that are written or moved.
struct Metered(Memory, usize);

struct Meter<'a>(&'a mut [u8], &'a mut usize);

impl std::ops::Deref for Meter<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0
    }
}

impl Bytes for Meter<'_> {
    fn write(&mut self, at: usize, bytes: &[u8]) {
        *self.1 += bytes.len();
        Bytes::write(&mut self.0, at, bytes);
    }

    fn copy(&mut self, from: std::ops::Range<usize>, to: usize) {
        *self.1 += from.len();
        self.0.copy_within(from, to);
    }
}

impl Storage for Metered {
    type Error = Fault;

    fn shape(&self) -> Shape {
        self.0.shape
    }

    fn limit(&self) -> usize {
        self.0.limit
    }

    fn seed(&self) -> u64 {
        self.0.seed()
    }

    fn read(&mut self) -> &[u8] {
        &self.0.bytes
    }

    fn edit(&mut self) -> impl Bytes {
        Meter(&mut self.0.bytes, &mut self.1)
    }

    fn resize(&mut self, len: usize) -> Result<(), Fault> {
        self.1 += len;
        self.0.resize(len)
    }
}

#[test]
fn filling_churning_at_the_limit_and_emptying_write_a_bounded_amount_for_each_member() {
    const LIMIT: usize = 400_000;
    for shape in SHAPES {
        let mut memory = Metered(Memory { limit: LIMIT, ..Memory::new(shape, EMPTY) }, 0);
        let value = value(shape, &mut Rng::with_seed(3), 8);
        let name = |number: usize| member(100_000 + number);
        let put = |memory: &mut Metered, n| edit::update(memory, &name(n), |_| Ok(Some(&value)));
        let remove = |memory: &mut Metered, n| {
            assert_eq!(edit::remove(memory, &name(n)), Ok(true));
            edit::tidy(memory).unwrap();
        };
        let count = (0..).find(|&number| put(&mut memory, number).is_err()).unwrap();
        let overhead = if shape == Shape::SortedSet { 16 } else { 8 };
        let each = shape.record_len(name(0).len(), value.len()) + overhead;
        assert!(count * each > LIMIT * 9 / 10, "{count}");
        assert!(std::mem::take(&mut memory.1) < 12 * LIMIT);
        for number in 0..count {
            remove(&mut memory, number);
            put(&mut memory, count + number).unwrap();
        }
        assert!(std::mem::take(&mut memory.1) < 32 * LIMIT);
        (count + 1..2 * count).for_each(|number| remove(&mut memory, number));
        assert!(memory.1 < 12 * LIMIT && memory.0.bytes.len() < 200);
    }
}

#[test]
fn a_scan_finds_every_member_that_stays_while_the_table_grows_and_shrinks() {
    for seed in 0..12 {
        let (mut memory, mut rng) = (filled(Shape::Set, 200), Rng::with_seed(seed));
        let (mut cursor, mut seen, mut len, mut sizes) = (0, Vec::new(), 200, BTreeSet::new());
        loop {
            let range = 50 << rng.u8(..6);
            let wanted = 100 + rng.usize(..range);
            (len..wanted).for_each(|number| memory.put(&member(number), &[]).unwrap());
            (wanted..len).for_each(|number| _ = edit::remove(&mut memory, &member(number)));
            len = edit::tidy(&mut memory).unwrap();
            sizes.insert(memory.bytes[1]);
            cursor = page(&memory, cursor, 10, &mut seen);
            if cursor == 0 {
                break;
            }
        }
        assert!(sizes.len() > 2 && (0..100).all(|number| seen.contains(&member(number))));
    }
}

#[test]
fn picks_are_nearly_uniform() {
    let (memory, mut rng, mut counts) =
        (filled(Shape::Set, 200), Rng::with_seed(4), BTreeMap::new());
    for _ in 0..60_000 {
        let record = memory.open().unwrap().pick(&mut rng).unwrap().unwrap();
        *counts.entry(record.member).or_insert(0) += 1;
    }
    assert!(counts.len() == 200 && counts.values().all(|count| (200..400).contains(count)));
}

#[test]
fn damaged_bytes_never_panic_hang_or_grow_out_of_bounds() {
    let mut rng = Rng::with_seed(5);
    for shape in SHAPES {
        let mut table = filled(shape, 12);
        table.put(&[b'y'; 130], &value(shape, &mut rng, 8)).unwrap();
        edit::remove(&mut table, &member(3)).unwrap();
        for sound in [filled(shape, 6).bytes, table.bytes] {
            for _ in 0..1500 {
                let mut bytes = sound.clone();
                for _ in 0..rng.usize(1..4) {
                    let (at, from) = (rng.usize(..bytes.len() - 4), rng.usize(..bytes.len() - 4));
                    match rng.u8(..4) {
                        0 => bytes[at] = rng.u8(..),
                        1 => bytes[at % 22] ^= 1 << rng.u8(..8),
                        2 => bytes[at..at + 4].fill(0xff),
                        _ => bytes.copy_within(from..from + 4, at),
                    }
                }
                bytes.truncate(if rng.u8(..10) == 0 {
                    rng.usize(..bytes.len())
                } else {
                    usize::MAX
                });
                exercise(if rng.u8(..8) == 0 { SHAPES[rng.usize(..3)] } else { shape }, &bytes);
            }
        }
    }
}

/// Snapshots hold these forms, so they must read the same for good.
#[test]
fn the_stored_forms_do_not_change() {
    let mut hash = Memory::new(Shape::Hash, EMPTY);
    hash.put(b"a", b"xy").unwrap();
    hash.put(b"", b"").unwrap();
    assert_eq!(hash.bytes, b"\x01\x02\x01a\x02xy\0\0");
    assert_eq!(filled(Shape::Set, 1).bytes, b"\x01\x01\x08member:0");

    let long = [b'z'; 130];
    let members = [(&b"a"[..], 2.0_f64), (b"b", 1.0), (b"gone", 3.0), (&long, -2.0)];
    let mut set = Memory::new(Shape::SortedSet, EMPTY);
    members.iter().for_each(|(member, score)| set.put(member, &score.to_le_bytes()).unwrap());
    edit::remove(&mut set, b"gone").unwrap();
    edit::trim(&mut set).unwrap();
    let golden: [&[u8]; 9] = [
        b"\x02\x02\x03\0\0\0\xf3\0\0\0\x15\0\0\0\0\x01\x02\x03\x04\x05\x06\x07",
        b"\x38\0\0\0\0\0\0\0\0\0\0\0\x5f\0\0\0",
        b"\0\0\0\0\x02\0\0\0\x01a\0\0\0\0\0\0\0\x40",
        b"\x26\0\0\0\x01\0\0\0\x01b\0\0\0\0\0\0\xf0\x3f",
        b"\xff\xff\xff\xff\x02\0\0\0\x04gone\0\0\0\0\0\0\x08\x40",
        b"\0\0\0\0\0\0\0\0\x82\x01",
        &long,
        b"\0\0\0\0\0\0\0\xc0",
        b"\x26\0\0\0\x38\0\0\0\x5f\0\0\0",
    ];
    assert_eq!(set.bytes.escape_ascii().to_string(), golden.concat().escape_ascii().to_string());
    let hash = super::Table::open(&set.bytes, set.shape).unwrap().hash(b"member");
    assert_eq!(format!("{hash:x?}"), "Hash(3847bcfb2a34dfc9)");
    let kept = members.iter().filter(|one| one.0 != b"gone");
    assert_holds(&set, &kept.map(|one| (one.0.into(), one.1.to_le_bytes().into())).collect());
}
