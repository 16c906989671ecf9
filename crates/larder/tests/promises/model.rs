//! The entries that a cache should hold, and what they count for in the 80% promise.

use std::collections::BTreeSet;

/// What the promise allows for each entry's share of the index.
pub const INDEX_BYTES: usize = 12;
const METADATA_BYTES: usize = 16;

/// Keys are numbered in the order of their first use.
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deadline {
    Never,
    /// The first tick at which the entry is gone.
    Tick(u64),
    /// So far away that it needs a long header.
    Distant,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub value_len: usize,
    pub deadline: Deadline,
    /// A header that has grown may stay long until the value is replaced.
    pub was_distant: bool,
}

#[derive(Default)]
pub struct Model {
    metadata: bool,
    key_lens: Vec<usize>,
    entries: Vec<Option<Entry>>,
    by_cost: BTreeSet<(usize, Id)>,
    by_deadline: BTreeSet<(u64, Id)>,
    live: usize,
}

impl Model {
    pub fn new(metadata: bool) -> Self {
        Self { metadata, ..Self::default() }
    }

    /// A new key, of `len` bytes or as many as its number needs.
    pub fn new_key(&mut self, len: usize) -> Id {
        let id = self.key_lens.len();
        self.key_lens.push(len.max(id.max(1).ilog2() as usize / 8 + 1));
        self.entries.push(None);
        id
    }

    pub fn key(&self, id: Id) -> Vec<u8> {
        let mut key = id.to_le_bytes().to_vec();
        key.resize(self.key_lens[id], 0);
        key
    }

    pub fn id_of(key: &[u8]) -> Id {
        key.iter().take(size_of::<Id>()).rfold(0, |id, &byte| id << 8 | Id::from(byte))
    }

    pub fn cost(&self, id: Id, value_len: usize, is_distant: bool) -> usize {
        let (key, value) =
            (self.key_lens[id], value_len + if self.metadata { METADATA_BYTES } else { 0 });
        let header = if key > 255 || value >= 16 << 10 || is_distant { 16 } else { 8 };
        header + key + value + INDEX_BYTES
    }

    pub fn cost_of(&self, id: Id, entry: Option<Entry>) -> usize {
        entry.map_or(0, |entry| self.cost(id, entry.value_len, entry.was_distant))
    }

    pub fn get(&self, id: Id) -> Option<Entry> {
        self.entries[id]
    }

    pub fn put(&mut self, id: Id, entry: Option<Entry>) {
        if let Some(old) = std::mem::replace(&mut self.entries[id], entry) {
            let cost = self.cost_of(id, Some(old));
            self.live -= cost;
            self.by_cost.remove(&(cost, id));
            if let Deadline::Tick(tick) = old.deadline {
                self.by_deadline.remove(&(tick, id));
            }
        }
        if let Some(new) = entry {
            let cost = self.cost_of(id, entry);
            self.live += cost;
            self.by_cost.insert((cost, id));
            if let Deadline::Tick(tick) = new.deadline {
                self.by_deadline.insert((tick, id));
            }
        }
    }

    pub fn expire(&mut self, now: u64) {
        while let Some(&(_, id)) = self.by_deadline.first().filter(|&&(tick, _)| tick <= now) {
            self.put(id, None);
        }
    }

    /// The cost of all entries.
    pub fn live(&self) -> usize {
        self.live
    }

    pub fn len(&self) -> usize {
        self.by_cost.len()
    }

    pub fn ids(&self) -> Vec<Id> {
        self.by_cost.iter().map(|&(_, id)| id).collect()
    }

    /// The cost and number of the largest entry.
    pub fn largest(&self) -> Option<(usize, Id)> {
        self.by_cost.last().copied()
    }
}
