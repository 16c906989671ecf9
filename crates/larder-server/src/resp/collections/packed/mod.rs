//! A hash, set or sorted set packed into one string of bytes, which is edited in place.
//!
//! Snapshots hold these bytes, so a format never changes: a new one gets a new first byte. They may
//! also be damaged. Every read is checked, and every loop is bounded by the value's length.
//!
//! Lengths are LEB128, and other numbers little-endian. A record is one of:
//!
//! ```text
//! set         | length | member |
//! hash        | length | member | length | value |
//! sorted set  | length | member | score: f64 |
//! ```
//!
//! Format 1 is a list of up to 128 records, with members and values of up to 64 bytes:
//!
//! ```text
//! | 1 | count: u8 | record | record | ...
//! ```
//!
//! Format 2 is a hash table with chaining. Offsets are u32, from the start of the value:
//!
//! ```text
//! 0   1      2       6     10     14     22                end
//! | 2 | bits | count | end | dead | seed | buckets | nodes | spare | heap |
//!
//! node        | next: u32 | rank: u32, in a sorted set | record |
//! ```
//!
//! - There are 2^`bits` buckets. The low bits of a member's SipHash-2-4, with the key (`seed`, 0),
//!   choose one. It holds the offset of its newest node, or 0.
//! - `next` is the offset of the bucket's next node, which is always lower, or 0. In a removed node
//!   it is all ones, and `dead` counts the bytes of those.
//! - Only a sorted set has the heap: a binary min-heap of the offsets of its nodes, by score and
//!   then member. It runs backwards from the value's last byte, and `rank` is a node's index in it.

mod bytes;
pub mod edit;
#[cfg(any(test, fuzzing))]
pub mod exercise;
mod heap;
mod list;
mod record;
mod table;
#[cfg(test)]
mod tests;

pub use bytes::{Bytes, Fault, Storage};
pub use heap::Ascending;
pub use record::{Place, Record, Records, Scored, Shape};
use table::Table;

/// The stored form of a collection with no members.
pub const EMPTY: &[u8] = &[list::FORMAT, 0];

/// A stored collection, for reading.
#[derive(Clone, Copy)]
pub struct Collection<'a> {
    bytes: &'a [u8],
    shape: Shape,
    len: usize,
    /// `None` for a list.
    table: Option<Table>,
}

impl<'a> Collection<'a> {
    /// Checks only the header, so any later read may still find damage.
    #[inline]
    pub fn open(bytes: &'a [u8], shape: Shape) -> Result<Self, Fault> {
        let (len, table) = if bytes.first() == Some(&table::FORMAT) {
            let table = Table::open(bytes, shape)?;
            (table.count, Some(table))
        } else {
            (list::count(bytes)?, None)
        };
        Ok(Self { bytes, shape, len, table })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn is_list(&self) -> bool {
        self.table.is_none()
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn get(&self, member: &[u8]) -> Result<Option<Record<'a>>, Fault> {
        match &self.table {
            Some(table) => {
                Ok(table.find(self.bytes, table.hash(member), member)?.map(|link| link.record))
            }
            None => list::find(self.records(), member),
        }
    }

    /// The record at a place that this collection gave since it last changed.
    pub fn at(&self, place: Place) -> Result<Record<'a>, Fault> {
        match &self.table {
            Some(table) => table.record(self.bytes, place.offset()),
            None => Record::read(self.bytes, self.shape, place.offset(), 0),
        }
    }

    /// In the order of their places. It gives exactly [`Self::len`] records, or an error.
    #[inline]
    pub fn records(&self) -> Records<'a> {
        match &self.table {
            Some(table) => table.records(self.bytes),
            None => Records::new(self.bytes, self.shape, list::HEADER, 0, self.len),
        }
    }

    /// A random record, in constant time. `None` for a list, and if many tries found none.
    pub fn pick(&self, rng: &mut fastrand::Rng) -> Result<Option<Record<'a>>, Fault> {
        self.table.map_or(Ok(None), |table| table.pick(self.bytes, rng))
    }

    /// Visits about `count` records, or all of a list, and returns the next cursor. A member that
    /// is there from cursor 0 until 0 comes back is visited at least once.
    pub fn scan<E: From<Fault>>(
        &self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Record<'a>) -> Result<(), E>,
    ) -> Result<u64, E> {
        match &self.table {
            Some(table) => table.scan(self.bytes, cursor, count, visit),
            None => self.records().try_for_each(|record| visit(record?)).map(|()| 0),
        }
    }

    /// Visits the members of a sorted set that are low, in no order. Whatever comes before a low
    /// member must be low too. In a table the time depends only on how many are.
    pub fn visit_low<E: From<Fault>>(
        &self,
        is_low: impl Fn(&Scored<'a>) -> bool,
        mut visit: impl FnMut(Scored<'a>) -> Result<(), E>,
    ) -> Result<(), E> {
        match self.heap() {
            Some(table) => table.visit_low(self.bytes, 0, &is_low, &mut visit),
            None => self.records().try_for_each(|record| {
                Some(record?.scored()).filter(&is_low).map_or(Ok(()), &mut visit)
            }),
        }
    }

    /// The members in order, if there is a heap to give them.
    pub fn ascending(&self) -> Option<Ascending<'a>> {
        self.heap().map(|table| Ascending::new(table, self.bytes))
    }

    fn heap(&self) -> Option<Table> {
        self.table.filter(Table::has_heap)
    }
}
