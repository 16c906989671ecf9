//! What the tests and the fuzz target share.

use super::{Bytes, Collection, Fault, Shape, Storage, edit};

pub const SHAPES: [Shape; 3] = [Shape::Hash, Shape::Set, Shape::SortedSet];

/// A collection in a vector.
#[derive(Clone)]
pub struct Memory {
    pub bytes: Vec<u8>,
    pub shape: Shape,
    pub limit: usize,
    /// Makes it refuse to grow, as a full cache may.
    pub is_full: bool,
}

impl Memory {
    pub fn new(shape: Shape, bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), shape, limit: 1 << 30, is_full: false }
    }

    pub fn open(&self) -> Result<Collection<'_>, Fault> {
        Collection::open(&self.bytes, self.shape)
    }

    pub fn put(&mut self, member: &[u8], value: &[u8]) -> Result<(), Fault> {
        edit::update(self, member, |_| Ok(Some(value))).map(drop)
    }
}

impl Storage for Memory {
    type Error = Fault;

    fn shape(&self) -> Shape {
        self.shape
    }

    fn limit(&self) -> usize {
        self.limit
    }

    fn seed(&self) -> u64 {
        0x0706_0504_0302_0100
    }

    fn read(&mut self) -> &[u8] {
        &self.bytes
    }

    fn edit(&mut self) -> impl Bytes {
        &mut self.bytes[..]
    }

    fn resize(&mut self, len: usize) -> Result<(), Fault> {
        if len > self.bytes.len() {
            assert!(len <= self.limit);
            if self.is_full {
                return Err(Fault::TooLarge);
            }
        }
        self.bytes.resize(len, 0);
        Ok(())
    }
}

/// Reads and changes any bytes in every way. It panics if an answer or the size is out of bounds.
pub fn exercise(shape: Shape, bytes: &[u8]) {
    let mut memory = Memory::new(shape, bytes);
    let Ok(original) = Collection::open(bytes, shape) else { return };
    let members: Vec<_> = original.records().flatten().map(|record| record.member).collect();
    let (long, mut rng) = ([b'x'; 70], fastrand::Rng::with_seed(0));
    let mut written = bytes.len();
    for member in members.iter().copied().take(12).chain([&b"new"[..], &long]) {
        let score = f64::from(rng.i8(..)).to_le_bytes();
        let value = match shape {
            Shape::Hash => &long[..rng.usize(..70)],
            Shape::Set => &[],
            Shape::SortedSet => &score,
        };
        // Damage may fail any of these, and what they leave is the next one's input.
        let _ = read(&memory, &mut rng);
        let _ = edit::reserve(&mut memory, [(member, value.len())].into_iter());
        let _ = memory.put(member, value);
        if rng.bool() {
            let _ = edit::remove(&mut memory, member);
        } else if let Ok(collection) = memory.open() {
            let places = collection.records().flatten().map(|record| record.place);
            let mut places: Vec<_> = places.filter(|_| rng.u8(..4) == 0).collect();
            let _ = edit::remove_at(&mut memory, &mut places);
        }
        let _ =
            if rng.bool() { edit::tidy(&mut memory).map(drop) } else { edit::trim(&mut memory) };
        written += member.len() + value.len();
        assert!(memory.bytes.len() <= 16 * written + 256);
    }
}

fn read(memory: &Memory, rng: &mut fastrand::Rng) -> Result<(), Fault> {
    let (collection, mut visits) = (memory.open()?, [0; 3]);
    let mut count = |walk: usize| {
        visits[walk] += 1;
        assert!(visits[walk] <= collection.len());
        Ok::<_, Fault>(())
    };
    let _ = collection.scan(rng.u64(..), usize::MAX, |_| count(0));
    let _ = collection.visit_low(|_| true, |_| count(1));
    if let Some(mut ascending) = collection.ascending() {
        while let Ok(Some(_)) = ascending.pop() {
            count(2)?;
        }
    }
    if let Ok(Some(record)) = collection.pick(rng) {
        assert_eq!(collection.at(record.place)?.member, record.member);
    }
    let mut all =
        collection.records().map(|record| Ok(record?.scored())).collect::<Result<Vec<_>, _>>()?;
    all.sort_unstable();
    assert_eq!(all.len(), collection.len());
    Ok(())
}
