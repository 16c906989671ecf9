//! The dictionaries of one cache, and who still needs each.

use std::sync::Arc;

use super::codec::{Decoder, Encoder};
use crate::memory::Charge;
use crate::shard::DICTIONARIES;

/// A value whose memory counts against the limit.
pub(super) struct Charged<T> {
    pub value: T,
    charge: Charge,
}

impl<T> Charged<T> {
    pub(super) fn new(value: T, paid: &mut Charge, bytes: usize) -> Self {
        let mut charge = paid.split_off(bytes);
        charge.set(bytes);
        Self { value, charge }
    }
}

/// Keeps a dictionary, and its id, from being dropped. A shard holds one while it has entries that
/// need the dictionary, and a writer while it stores one.
///
/// Each workspace has an outer `Arc` of its own, so that writers do not all count in one place.
#[derive(Clone)]
#[allow(clippy::redundant_allocation, reason = "see above")]
pub(crate) struct Lease(Arc<Arc<u8>>);

impl Lease {
    /// From 1 to [`DICTIONARIES`].
    pub(crate) fn id(&self) -> u8 {
        **self.0
    }
}

struct Dictionary {
    /// Leases hold clones of it.
    id: Arc<u8>,
    decoder: Arc<Charged<Decoder>>,
}

#[derive(Default)]
pub(super) struct Dictionaries {
    all: Vec<Dictionary>,
    /// The one that writes use. It is the last.
    current: Option<Arc<Charged<Encoder>>>,
}

impl Dictionaries {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn bytes(&self) -> usize {
        let encoder = self.current.as_ref().map_or(0, |encoder| encoder.charge.bytes());
        encoder + self.all.iter().map(|one| one.decoder.charge.bytes()).sum::<usize>()
    }

    pub(super) fn decoder(&self, id: u8) -> Option<Arc<Charged<Decoder>>> {
        self.all.iter().find(|one| *one.id == id).map(|one| Arc::clone(&one.decoder))
    }

    pub(super) fn has_current(&self) -> bool {
        self.current.is_some()
    }

    pub(super) fn current(&self) -> Option<(Arc<Charged<Encoder>>, Lease)> {
        self.current.clone().zip(self.all.last().map(|last| Lease(Arc::new(Arc::clone(&last.id)))))
    }

    /// The id and bytes of each one that writes no longer use.
    pub(super) fn old(&self) -> impl Iterator<Item = (u8, usize)> {
        let old = &self.all[..self.all.len() - usize::from(self.has_current())];
        old.iter().map(|one| (*one.id, one.decoder.charge.bytes()))
    }

    /// Makes a new one current, unless every id is taken.
    pub(super) fn add(
        &mut self,
        (encoder, decoder): (Encoder, Decoder),
        paid: &mut Charge,
    ) -> bool {
        let Some(id) = (1..=DICTIONARIES as u8).find(|&id| self.decoder(id).is_none()) else {
            return false;
        };
        let (encoder_bytes, decoder_bytes) = (encoder.bytes(), decoder.bytes());
        self.current = Some(Arc::new(Charged::new(encoder, paid, encoder_bytes)));
        let decoder = Arc::new(Charged::new(decoder, paid, decoder_bytes));
        self.all.push(Dictionary { id: Arc::new(id), decoder });
        true
    }

    pub(super) fn retire_current(&mut self) {
        self.current = None;
    }

    /// Returns whether there were any. A new lease can only come from another, or from the current
    /// dictionary, so one that is unused stays so.
    pub(super) fn drop_unused(&mut self) -> bool {
        let (before, old) = (self.all.len(), self.old().count());
        let mut places = 0..;
        self.all
            .retain_mut(|one| places.next() >= Some(old) || Arc::get_mut(&mut one.id).is_none());
        self.all.len() < before
    }
}
