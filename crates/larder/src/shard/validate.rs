//! A check of a shard's invariants, for tests.

use std::collections::BTreeMap;

use super::census::Count;
use super::{Env, Savings, Shard};
use crate::hash::Hash;
use crate::time::Moment;

impl Shard {
    /// Recounts the shard from its bytes.
    pub(crate) fn validate(&self, env: &Env) {
        self.log.validate();
        let (mut entries, mut expiring, mut slots) = (0, 0, 0);
        let mut savings = BTreeMap::<u8, Savings>::new();
        let mut counts = BTreeMap::<u8, Count>::new();
        for (at, header, bytes) in self.log.ids().flat_map(|id| self.log.entries(id, 0)) {
            let found = self.found(env.hasher.key(header.name(bytes)).hash, at, header);
            self.savings_of(found).inspect(|&(id, one)| *savings.entry(id).or_default() += one);
            let count = counts.entry(header.attributes().namespace()).or_default();
            count.entries += 1;
            count.expiring += usize::from(header.deadline != Moment::NEVER);
            entries += 1;
            expiring += usize::from(header.deadline != Moment::NEVER);
        }
        self.index.within(Hash(0)..=Hash(u64::MAX), |_| slots += 1);
        assert_eq!((entries, slots, expiring), (self.entries, self.entries, self.expiring));
        assert!(counts.iter().all(|(&namespace, &count)| self.count(namespace) == count));
        assert_eq!(savings, self.savings().collect());
        let counted = &self.counters;
        let left = counted.evictions + counted.expirations + counted.remove_hits + counted.cleared;
        assert_eq!(self.writes - self.overwrites, entries as u64 + left);
    }
}
