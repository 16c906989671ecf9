//! How many of a shard's entries are in each namespace. Entries with no attributes are not counted
//! here, so they cost nothing: they are what remains of the shard's totals.

use std::sync::Arc;

use super::log::header::{Attributes, Header};
use crate::memory::{Pool, RareList, Refusal};
use crate::time::Moment;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Count {
    pub entries: usize,
    pub expiring: usize,
}

pub(super) struct Census {
    /// By namespace.
    counts: RareList<Count>,
}

impl Census {
    pub(super) const EMPTY: Self = Self { counts: RareList::EMPTY };

    pub(super) fn bytes(&self) -> usize {
        self.counts.bytes()
    }

    /// Must come before an entry with these attributes is added.
    #[inline(always)]
    pub(super) fn prepare(
        &mut self,
        pool: &Arc<Pool>,
        attributes: Attributes,
    ) -> Result<(), Refusal> {
        let len = usize::from(attributes.namespace()) + 1;
        if !attributes.is_plain() && len > self.counts.len() {
            self.counts.reserve(pool, len)?.resize(len, Count::default());
        }
        Ok(())
    }

    /// `change` is 1 for an entry that comes, and -1 for one that goes.
    #[inline(always)]
    pub(super) fn add(&mut self, header: Header, change: isize) {
        if !header.attributes().is_plain() {
            let count = &mut self.counts[usize::from(header.attributes().namespace())];
            count.entries = count.entries.wrapping_add_signed(change);
            if header.deadline != Moment::NEVER {
                count.expiring = count.expiring.wrapping_add_signed(change);
            }
        }
    }

    pub(super) fn has_attributes(&self) -> bool {
        self.counts.iter().any(|count| count.entries > 0)
    }

    /// No namespace from this number on has an entry.
    pub(super) fn namespaces(&self) -> usize {
        self.counts.len().max(1)
    }

    pub(super) fn count(&self, namespace: u8, total: Count) -> Count {
        if namespace > 0 {
            return self.counts.get(usize::from(namespace)).copied().unwrap_or_default();
        }
        self.counts.iter().skip(1).fold(total, |rest, other| Count {
            entries: rest.entries - other.entries,
            expiring: rest.expiring - other.expiring,
        })
    }
}
