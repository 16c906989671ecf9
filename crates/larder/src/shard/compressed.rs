//! A shard's compressed entries: how many each dictionary has, and changing how one is stored.

use std::ops::AddAssign;
use std::sync::Arc;

use super::log::Allocation;
use super::metadata::Usage;
use super::{Encoding, Found, Header, Shard};
use crate::compression::{Compressed, Lease, format};
use crate::hash::Key;
use crate::memory::{Claim, Pool, RareList, Refusal};

/// The bytes to store for a value.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub bytes: &'a [u8],
    /// If they are compressed.
    pub lease: Option<&'a Lease>,
}

impl<'a> Stored<'a> {
    #[inline(always)]
    pub(crate) fn new(value: &'a [u8], compressed: Option<&'a Compressed>) -> Self {
        match compressed {
            Some(Compressed { bytes, lease }) => Self { bytes, lease: Some(lease) },
            None => Self { bytes: value, lease: None },
        }
    }

    #[inline(always)]
    pub(crate) fn encoding(self) -> Encoding {
        self.lease.map_or(Encoding::Raw, |lease| Encoding::Compressed(lease.id()))
    }
}

/// Some compressed entries, and the bytes of their values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Savings {
    pub entries: usize,
    pub original: usize,
    pub stored: usize,
}

impl Savings {
    fn of(stored: &[u8]) -> Self {
        Self { entries: 1, original: format::split(stored).0, stored: stored.len() }
    }
}

impl AddAssign for Savings {
    fn add_assign(&mut self, more: Self) {
        self.entries += more.entries;
        self.original += more.original;
        self.stored += more.stored;
    }
}

/// The dictionaries that have entries here.
pub(super) struct Leases {
    held: RareList<(Lease, Savings)>,
}

impl Leases {
    pub(super) const EMPTY: Self = Self { held: RareList::EMPTY };

    pub(super) fn bytes(&self) -> usize {
        self.held.bytes()
    }

    fn place(&self, id: u8) -> Option<usize> {
        self.held.iter().position(|(lease, _)| lease.id() == id)
    }

    /// Must come before [`Self::add`].
    #[inline(always)]
    pub(super) fn prepare(&mut self, pool: &Arc<Pool>, value: Stored<'_>) -> Result<(), Refusal> {
        let len = self.held.len() + 1;
        value.lease.map_or(Ok(()), |_| self.held.reserve(pool, len).map(drop))
    }

    #[inline(always)]
    pub(super) fn add(&mut self, value: Stored<'_>) {
        if let Some(lease) = value.lease {
            match self.place(lease.id()) {
                Some(at) => self.held[at].1 += Savings::of(value.bytes),
                None => self.held.reserved().push((lease.clone(), Savings::of(value.bytes))),
            }
        }
    }

    /// `gone` is from [`Shard::savings_of`].
    #[inline(always)]
    pub(super) fn subtract(&mut self, gone: Option<(u8, Savings)>) {
        if let Some((id, gone)) = gone {
            let at = self.place(id).expect("its entries are counted");
            let Savings { entries, original, stored } = &mut self.held[at].1;
            (*entries, *original, *stored) =
                (*entries - 1, *original - gone.original, *stored - gone.stored);
            if *entries == 0 {
                self.held.reserved().swap_remove(at);
            }
        }
    }
}

impl Shard {
    /// By the id of each dictionary.
    pub(crate) fn savings(&self) -> impl Iterator<Item = (u8, Savings)> {
        self.leases.held.iter().map(|(lease, savings)| (lease.id(), *savings))
    }

    /// What keeps the entry's dictionary, if it has one, for use after the shard is unlocked.
    pub(crate) fn lease(&self, header: Header) -> Option<Lease> {
        Some(self.leases.held[self.leases.place(header.attributes().dictionary()?)?].0.clone())
    }

    /// The value as it is stored, without its metadata.
    pub(crate) fn stored(&self, found: Found) -> &[u8] {
        &self.entry(found)[found.header.value()][self.usage_len()..]
    }

    #[inline(always)]
    pub(super) fn savings_of(&self, found: Found) -> Option<(u8, Savings)> {
        found.header.attributes().dictionary().map(|id| (id, Savings::of(self.stored(found))))
    }

    /// Stores the same value in another way. To statistics, eviction and observers, nothing happens.
    pub(crate) fn recode(
        &mut self,
        key: Key<'_>,
        found: Found,
        (value, encoding): (Stored<'_>, Encoding),
        claim: Claim,
    ) -> Result<(), Refusal> {
        let Found { header: old, mut at, position } = found;
        let (attributes, len) = (old.attributes().encoded(encoding), value.bytes.len());
        let header =
            Header::with(attributes, key.bytes.len(), self.usage_len() + len, old.deadline)
                .with_timers(old.timers());
        let usage = self.keeps_usage.then(|| Usage::read(&self.entry(found)[old.value()]));
        let gone = self.savings_of(found);
        self.leases.prepare(self.log.pool(), value)?;
        if !self.log.resize(at, old.size(), header.size()) {
            let allocation = Allocation::of(header, self.log.queue(at), claim);
            at =
                self.log.allocate(Allocation { replaces: Some((at, old.size())), ..allocation })?;
            self.log.remove(found.at, old.size());
            self.index.set(position, self.log.address(at), position.slot.uses());
        }
        self.leases.add(value);
        self.leases.subtract(gone);
        self.write_entry(at, header, key.bytes, value.bytes);
        usage.inspect(|&usage| self.write_usage(at, header, usage));
        Ok(())
    }
}
