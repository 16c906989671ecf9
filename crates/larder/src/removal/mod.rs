//! Telling a listener of each entry that leaves.
//!
//! A shard copies departing entries into a [`Batch`]. The thread that unlocks the shard calls the
//! listener once it holds no lock of any cache: see [`Deferral`].

mod deferral;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

pub(crate) use deferral::{Deferral, defer};

use crate::compression::{Compressor, Lease};
use crate::shard::Attributes;
use crate::shard::metadata::{Metadata, Usage};
use crate::time::Calendar;

/// Why an entry left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Its time ran out. This is the cause whatever call then came upon it.
    Expired,
    /// It was given up for room.
    Evicted,
    /// A call removed it.
    Removed,
    /// A write gave its key another value. An append or a change of expiry is no departure.
    Replaced,
    /// The cache was cleared.
    Cleared,
}

/// An entry that has left, for [`Builder::on_removal`](crate::Builder::on_removal).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Removal<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// The value it had.
    pub value: &'a [u8],
    /// Why it left.
    pub cause: Cause,
    /// Its [namespace](crate::Cache::namespace).
    pub namespace: u8,
    /// Its [kind](crate::Entry::set_with_kind).
    pub kind: u8,
    /// How it was used, if the cache keeps [metadata](crate::Builder::metadata).
    pub metadata: Option<Metadata>,
}

#[derive(Clone)]
pub(crate) struct Listener {
    pub causes: Causes,
    pub call: Arc<dyn Fn(Removal<'_>) + Send + Sync>,
    pub compressor: Option<Arc<Compressor>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Causes(u8);

impl Causes {
    pub(crate) const ALL: Self = Self(u8::MAX);

    pub(crate) fn of(causes: impl IntoIterator<Item = Cause>) -> Self {
        Self(causes.into_iter().fold(0, |bits, cause| bits | 1 << cause as u8))
    }

    #[inline(always)]
    pub(crate) fn has(self, cause: Cause) -> bool {
        self.0 & 1 << cause as u8 != 0
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl Listener {
    pub(crate) fn new(causes: Causes, call: impl Fn(Removal<'_>) + Send + Sync + 'static) -> Self {
        Self { causes, call: Arc::new(call), compressor: None }
    }

    /// A panic must not cost other entries their events, nor end the sweeper.
    pub(crate) fn tell(
        &self,
        attributes: Attributes,
        key: &[u8],
        stored: &[u8],
        cause: Cause,
        calendar: Option<Calendar>,
    ) {
        if !self.causes.has(cause) {
            return;
        }
        let metadata = calendar.map(|calendar| Metadata::new(Usage::read(stored), calendar));
        let value = &stored[metadata.map_or(0, |_| Usage::SIZE)..];
        let compressed = self.compressor.as_ref().zip(attributes.dictionary());
        let original = compressed.map(|(compressor, id)| compressor.decompress(id, value));
        let value = original.as_deref().unwrap_or(value);
        let (namespace, kind) = (attributes.namespace(), attributes.kind());
        let removal = Removal { key, value, cause, namespace, kind, metadata };
        let call = AssertUnwindSafe(|| (self.call)(removal));
        if catch_unwind(call).is_err() {
            log::error!("the removal listener panicked");
        }
    }
}

#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    /// Where each value lies in `bytes`. Its key lies just before.
    removals: Vec<(Range<usize>, Attributes, Cause, Option<Lease>)>,
}

impl Batch {
    pub(crate) fn push(
        &mut self,
        attributes: Attributes,
        key: &[u8],
        value: &[u8],
        cause: Cause,
        lease: Option<Lease>,
    ) {
        self.bytes.extend_from_slice(key);
        let start = self.bytes.len();
        self.bytes.extend_from_slice(value);
        self.removals.push((start..self.bytes.len(), attributes, cause, lease));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.removals.is_empty()
    }

    /// There is a calendar if each value begins with a record of its use.
    pub(crate) fn tell(self, listener: &Listener, calendar: Option<Calendar>) {
        let mut start = 0;
        for (value, attributes, cause, _lease) in self.removals {
            let key = &self.bytes[std::mem::replace(&mut start, value.end)..value.start];
            listener.tell(attributes, key, &self.bytes[value], cause, calendar);
        }
    }
}
