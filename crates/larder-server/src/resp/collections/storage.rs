//! Where commands change a collection: in its entry, or in a draft that then replaces the entry.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use larder::{Entry, Expiry, ValueMut};

use super::leased::Leased;
use super::packed::{Bytes, Collection, Fault, Shape, Storage, edit};
use crate::resp::call::{Failure, Kind, Outcome};
use crate::service::Service;
use crate::stats::Cause;

const HELD: &str = "a locked key keeps its value";

impl From<Fault> for Failure {
    #[cold]
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Corrupt => Self::fixed("ERR the stored collection is damaged"),
            Fault::TooLarge => Self::incident(
                Cause::TooLarge,
                "ERR collection exceeds maximum allowed size (--max-value-size)",
            ),
        }
    }
}

impl From<Shape> for Kind {
    fn from(shape: Shape) -> Self {
        match shape {
            Shape::Hash => Self::Hash,
            Shape::Set => Self::Set,
            Shape::SortedSet => Self::SortedSet,
        }
    }
}

/// Not from `fastrand`, whose output clients see.
fn secret_seed() -> u64 {
    RandomState::new().hash_one(())
}

impl Bytes for ValueMut<'_> {
    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8]) {
        ValueMut::write(self, at, bytes);
    }

    fn copy(&mut self, from: Range<usize>, to: usize) {
        self.copy_within(from, to);
    }
}

/// An entry that holds a collection of this shape.
pub struct InPlace<'a, 'e> {
    pub entry: &'a mut Entry<'e>,
    pub shape: Shape,
    pub service: &'a Service,
}

impl Storage for InPlace<'_, '_> {
    type Error = Failure;

    fn shape(&self) -> Shape {
        self.shape
    }

    fn limit(&self) -> usize {
        self.service.max_value_len()
    }

    fn seed(&self) -> u64 {
        secret_seed()
    }

    #[inline]
    fn read(&mut self) -> &[u8] {
        self.entry.peek().expect(HELD).value()
    }

    #[inline]
    fn edit(&mut self) -> impl Bytes {
        self.entry.edit().ok().flatten().expect("it is held, and its kind is never compressed")
    }

    fn resize(&mut self, len: usize) -> Outcome {
        Ok(self.entry.resize(len).map(drop)?)
    }
}

/// A collection outside the cache.
pub struct Draft<'a> {
    bytes: Leased<'a, u8>,
    shape: Shape,
    limit: usize,
}

impl<'a> Draft<'a> {
    pub fn new(service: &'a Service, shape: Shape, stored: &[u8]) -> Outcome<Self> {
        let mut bytes = Leased::new(&service.budget);
        bytes.extend(stored)?;
        Ok(Self { bytes, shape, limit: service.max_value_len() })
    }

    /// For one that will not be stored, and so is bounded only by the budget and its offsets.
    pub fn lift_limit(&mut self) {
        self.limit = 1 << 31;
    }

    pub fn collection(&self) -> Outcome<Collection<'_>> {
        Ok(Collection::open(&self.bytes, self.shape)?)
    }

    /// Replaces whatever the entry holds, and returns the number of members.
    pub fn store(&mut self, entry: &mut Entry<'_>, expiry: Expiry) -> Outcome<usize> {
        let len = edit::tidy(self)?;
        if len == 0 {
            entry.remove();
        } else {
            edit::trim(self)?;
            entry.set_with_kind(&*self.bytes, Kind::from(self.shape) as u8, expiry)?;
        }
        Ok(len)
    }
}

impl Storage for Draft<'_> {
    type Error = Failure;

    fn shape(&self) -> Shape {
        self.shape
    }

    fn limit(&self) -> usize {
        self.limit
    }

    fn seed(&self) -> u64 {
        secret_seed()
    }

    fn read(&mut self) -> &[u8] {
        &self.bytes
    }

    fn edit(&mut self) -> impl Bytes {
        &mut *self.bytes
    }

    fn resize(&mut self, len: usize) -> Outcome {
        Ok(self.bytes.resize(len, 0)?)
    }
}
