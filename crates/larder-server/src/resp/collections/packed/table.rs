//! The format of large collections: a hash table within a value of a given size.

use std::hash::Hasher;

use super::bytes::{Bytes, Fault, WORD, set_word, word, zero};
use super::record::{DEAD, Record, Records, Shape, Span};

pub const FORMAT: u8 = 2;
const HEADER: usize = 22;
/// Where `count`, `end` and `dead` are.
const COUNTS: usize = 2;
const SEED: usize = COUNTS + 3 * WORD;

/// A table's header. Its regions are in order and inside the value, so writes to them are safe.
#[derive(Clone, Copy)]
pub struct Table {
    pub shape: Shape,
    pub buckets: usize,
    pub count: usize,
    pub end: usize,
    pub dead: usize,
    seed: u64,
    /// The length of the value.
    pub size: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Hash(u64);

/// A record, and the offset of the word that points to its node.
pub struct Link<'a> {
    pub from: usize,
    pub record: Record<'a>,
}

impl Table {
    /// One with no nodes, and no bytes until [`Self::rebuild`] gives it some.
    pub fn new(shape: Shape, seed: u64) -> Self {
        Self { shape, buckets: 0, count: 0, end: HEADER, dead: 0, seed, size: 0 }
    }

    #[inline]
    pub fn open(bytes: &[u8], shape: Shape) -> Result<Self, Fault> {
        let header: &[u8; HEADER] = bytes.first_chunk().ok_or(Fault::Corrupt)?;
        let table = Self {
            shape,
            buckets: if header[1] < 30 { 1 << header[1] } else { return Err(Fault::Corrupt) },
            count: word(header, COUNTS)?,
            end: word(header, COUNTS + WORD)?,
            dead: word(header, COUNTS + 2 * WORD)?,
            seed: word(header, SEED)? as u64 | (word(header, SEED + WORD)? as u64) << 32,
            size: bytes.len(),
        };
        let is_sound = table.end <= table.size
            && table.start().saturating_add(table.dead) <= table.end
            && table.count <= table.live() / WORD
            && table.heap_len(table.count) <= table.size - table.end;
        if is_sound { Ok(table) } else { Err(Fault::Corrupt) }
    }

    #[inline]
    fn save_counts(&self, bytes: &mut impl Bytes) {
        let counts = [self.count, self.end, self.dead].map(|word| (word as u32).to_le_bytes());
        bytes.write(COUNTS, counts.as_flattened());
    }

    pub fn has_heap(&self) -> bool {
        self.shape == Shape::SortedSet
    }

    /// Where the nodes start.
    pub fn start(&self) -> usize {
        HEADER + WORD * self.buckets
    }

    /// The bytes of the nodes that have not been removed.
    pub fn live(&self) -> usize {
        self.end - self.start() - self.dead
    }

    pub fn heap_len(&self, count: usize) -> usize {
        if self.has_heap() { WORD * count } else { 0 }
    }

    /// The bytes of a node before its record.
    fn prefix(&self) -> usize {
        if self.has_heap() { 2 * WORD } else { WORD }
    }

    pub fn node_len(&self, member: usize, value: usize) -> usize {
        self.prefix() + self.shape.record_len(member, value)
    }

    /// The size of such a table with no dead or spare bytes.
    pub fn footprint(&self, buckets: usize, count: usize, live: usize) -> usize {
        HEADER + WORD * buckets + live + self.heap_len(count)
    }

    #[inline]
    pub fn hash(&self, member: &[u8]) -> Hash {
        #[allow(deprecated, reason = "its replacement's algorithm may change between releases")]
        let mut hasher = std::hash::SipHasher::new_with_keys(self.seed, 0);
        hasher.write(member);
        Hash(hasher.finish())
    }

    /// The offset of its bucket.
    #[inline]
    fn bucket(&self, hash: Hash) -> usize {
        HEADER + WORD * (hash.0 as usize & (self.buckets - 1))
    }

    #[inline(always)]
    pub fn record<'a>(&self, bytes: &'a [u8], at: usize) -> Result<Record<'a>, Fault> {
        if at < self.start() {
            return Err(Fault::Corrupt);
        }
        Record::read(&bytes[..self.end], self.shape, at, self.prefix())
    }

    pub fn records<'a>(&self, bytes: &'a [u8]) -> Records<'a> {
        Records::new(&bytes[..self.end], self.shape, self.start(), self.prefix(), self.count)
    }

    /// The node after the bucket or node at `from`. Offsets must fall, so no chain is a cycle.
    #[inline(always)]
    fn follow<'a>(&self, bytes: &'a [u8], from: usize) -> Result<Option<Record<'a>>, Fault> {
        match word(bytes, from)? {
            0 => Ok(None),
            at if at < from || from < self.start() => self.record(bytes, at).map(Some),
            _ => Err(Fault::Corrupt),
        }
    }

    #[inline]
    pub fn find<'a>(
        &self,
        bytes: &'a [u8],
        hash: Hash,
        member: &[u8],
    ) -> Result<Option<Link<'a>>, Fault> {
        let mut from = self.bucket(hash);
        while let Some(record) = self.follow(bytes, from)? {
            if record.member == member {
                return Ok(Some(Link { from, record }));
            }
            from = record.place.offset();
        }
        Ok(None)
    }

    /// Tries a random depth in a random bucket until a node is there. That is uniform, except that
    /// nodes in the rare chains longer than `DEPTH` come up a little less often.
    pub fn pick<'a>(
        &self,
        bytes: &'a [u8],
        rng: &mut fastrand::Rng,
    ) -> Result<Option<Record<'a>>, Fault> {
        const DEPTH: usize = 4;
        const TRIES: usize = 1024;
        for _ in 0..TRIES {
            let (mut from, mut len, mut chosen) = (self.bucket(Hash(rng.u64(..))), 0, None);
            while let Some(record) = self.follow(bytes, from)? {
                (from, len) = (record.place.offset(), len + 1);
                if rng.usize(..len) == 0 {
                    chosen = Some(record);
                }
            }
            if rng.usize(..DEPTH) < len {
                return Ok(chosen);
            }
        }
        Ok(None)
    }

    /// The cursor is a bucket's number, counted up from its highest bit. In that order the two
    /// halves of a bucket that splits are neighbours, so a cursor divides the hashes that have been
    /// visited from the rest, whatever the number of buckets becomes.
    pub fn scan<'a, E: From<Fault>>(
        &self,
        bytes: &'a [u8],
        mut cursor: u64,
        count: usize,
        mut visit: impl FnMut(Record<'a>) -> Result<(), E>,
    ) -> Result<u64, E> {
        let (unused_bits, mut visited) = (!(self.buckets as u64 - 1), 0);
        for _ in 0..count.saturating_mul(10) {
            let mut from = self.bucket(Hash(cursor));
            while let Some(record) = self.follow(bytes, from)? {
                (from, visited) = (record.place.offset(), visited + 1);
                if visited > self.count {
                    return Err(Fault::Corrupt.into());
                }
                visit(record)?;
            }
            cursor = (cursor | unused_bits).reverse_bits().wrapping_add(1).reverse_bits();
            if cursor == 0 || visited >= count {
                break;
            }
        }
        Ok(cursor)
    }

    /// Adds a member that is not there, in spare bytes that the caller has seen to.
    #[inline]
    pub fn append(
        &mut self,
        bytes: &mut impl Bytes,
        hash: Hash,
        (member, value): (&[u8], &[u8]),
    ) -> Result<(), Fault> {
        let (at, end) = (self.end, self.end + self.node_len(member.len(), value.len()));
        if end + self.heap_len(self.count + 1) > self.size {
            return Err(Fault::Corrupt);
        }
        self.shape.write(bytes, at + self.prefix(), member, value);
        self.link(bytes, hash, at)?;
        (self.count, self.end) = (self.count + 1, end);
        self.save_counts(bytes);
        if self.has_heap() { self.heap_push(bytes, at) } else { Ok(()) }
    }

    #[inline]
    fn link(&self, bytes: &mut impl Bytes, hash: Hash, at: usize) -> Result<(), Fault> {
        let bucket = self.bucket(hash);
        let next = word(bytes, bucket)?;
        set_word(bytes, at, next);
        set_word(bytes, bucket, at);
        Ok(())
    }

    /// Removes the node that the word at `from` points to. The others keep their places.
    pub fn unlink(&mut self, bytes: &mut impl Bytes, from: usize, node: Span) -> Result<(), Fault> {
        if self.count == 0 || node.len() > self.live() {
            return Err(Fault::Corrupt);
        }
        let next = word(bytes, node.start)?;
        set_word(bytes, from, next);
        set_word(bytes, node.start, DEAD);
        (self.count, self.dead) = (self.count - 1, self.dead + node.len());
        self.save_counts(bytes);
        if self.has_heap() { self.heap_remove(bytes, node.start) } else { Ok(()) }
    }

    /// Drops the dead nodes, and lays the rest out behind `buckets` buckets in the first `size`
    /// bytes.
    pub fn rebuild(
        &mut self,
        bytes: &mut impl Bytes,
        buckets: usize,
        size: usize,
    ) -> Result<(), Fault> {
        let nodes = self.start()..self.compact(bytes)?;
        if nodes.len() != self.live() || self.footprint(buckets, self.count, nodes.len()) > size {
            return Err(Fault::Corrupt);
        }
        (self.buckets, self.size, self.dead) = (buckets, size, 0);
        self.end = self.start() + nodes.len();
        if nodes.start != self.start() {
            bytes.copy(nodes, self.start());
        }
        bytes.write(0, &[FORMAT, buckets.ilog2() as u8]);
        bytes.write(SEED, &self.seed.to_le_bytes());
        self.save_counts(bytes);
        zero(bytes, HEADER..self.start());
        let mut at = self.start();
        while at < self.end {
            let record = self.record(bytes, at)?;
            let (hash, end) = (self.hash(record.member), record.end);
            self.link(bytes, hash, at)?;
            if self.has_heap() {
                self.heap_restore(bytes, at)?;
            }
            at = end;
        }
        Ok(())
    }

    /// Moves the live nodes together, which breaks their links, and returns where they end.
    fn compact(&self, bytes: &mut impl Bytes) -> Result<usize, Fault> {
        if self.dead == 0 {
            return Ok(self.end);
        }
        let (mut from, mut to) = (self.start(), self.start());
        while from < self.end {
            let end = self.record(bytes, from)?.end;
            if word(bytes, from)? != DEAD {
                if from != to {
                    bytes.copy(from..end, to);
                }
                to += end - from;
            }
            from = end;
        }
        Ok(to)
    }
}
