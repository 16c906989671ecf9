//! The limit that memory sets: a read of one index line, and then of the entry that it points to.
//! There is no lock, no comparison of keys and no clock, and nothing is stored.

use std::hash::BuildHasher;
use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use foldhash::fast::FixedState;
use memmap2::MmapMut;

use crate::subjects::{Sizing, Subject};

const LINE: usize = 64;
const BATCH: usize = 32;

pub struct Bare {
    /// Each line lists the offsets of eight entries.
    index: MmapMut,
    entries: MmapMut,
    entry_len: usize,
}

impl Bare {
    /// As large as a Larder cache that holds these entries.
    pub fn new(entries: usize, payload: usize) -> Result<Self> {
        let entry_len = 8 + payload;
        let mut index = huge_pages((entries * 11).next_multiple_of(LINE))?;
        let mut rng = fastrand::Rng::with_seed(0);
        for slot in index.as_chunks_mut().0 {
            *slot = (rng.usize(..entries) * entry_len).to_ne_bytes();
        }
        Ok(Self { index, entries: huge_pages(entries * entry_len)?, entry_len })
    }

    #[inline(always)]
    fn slot(&self, key: &[u8]) -> &[u8; size_of::<usize>()] {
        let (slots, hash) = (self.index.as_chunks().0, FixedState::default().hash_one(key));
        &slots[((u128::from(hash) * slots.len() as u128) >> 64) as usize]
    }

    #[inline(always)]
    fn entry(&self, offset: usize) -> &[u8] {
        &self.entries[offset..][..self.entry_len]
    }
}

fn huge_pages(len: usize) -> Result<MmapMut> {
    let mut map = MmapMut::map_anon(len)?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    map.fill(7);
    Ok(map)
}

impl Subject for Bare {
    fn build(sizing: Sizing) -> Result<Self> {
        Self::new(sizing.stored, sizing.payload)
    }

    fn set(&self, _: &[u8], _: &[u8], _: Duration) {}

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        value.clear();
        let entry = self.entry(usize::from_ne_bytes(*self.slot(key)));
        value.extend_from_slice(&entry[8 + key.len()..]);
        true
    }

    /// Loads that do not depend on each other overlap, as prefetches do.
    #[inline]
    fn get_batch(&self, keys: &[impl AsRef<[u8]>], value: &mut Vec<u8>) -> usize {
        let slots: [_; BATCH] = std::array::from_fn(|at| self.slot(keys[at].as_ref()));
        let entries = black_box(slots).map(|slot| self.entry(usize::from_ne_bytes(*slot)));
        let last = self.entry_len - 1;
        let touch = |sum, entry: &&[u8]| sum ^ entry[0] ^ entry[last / 2] ^ entry[last];
        black_box(entries.iter().fold(0, touch));
        for (entry, key) in entries.iter().zip(keys) {
            value.clear();
            black_box(&mut *value).extend_from_slice(&entry[8 + key.as_ref().len()..]);
        }
        BATCH
    }

    fn clear(&self) {}
}
