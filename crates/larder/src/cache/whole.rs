//! One atomic step over the whole cache.

use std::ops::ControlFlow;

use super::namespace::{NamespaceStats, Tally};
use super::{Cache, Transaction, iter};
use crate::cache::view::{EntryView, Original};
use crate::shard::{Rank, Scope};
use crate::stats::Stats;

impl Cache {
    /// As [`transaction`](Self::transaction), for every key. All other calls wait until it ends.
    ///
    /// ```
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.transaction_all(|all| {
    ///     all.clear();
    ///     all.entry("version").set("2", larder::Expiry::Never)
    /// })?;
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn transaction_all<R>(&self, change: impl FnOnce(&mut Transaction<'_>) -> R) -> R {
        self.run_locked((0..self.shard_count()).collect(), None, change)
    }
}

/// These are for [`Cache::transaction_all`], and panic in any other transaction.
impl Transaction<'_> {
    /// As [`Cache::clear`]. If a listener is to hear of the entries, they are held outside the
    /// memory limit until it has, which is after the transaction.
    pub fn clear(&mut self) {
        self.clear_scope(Some(self.namespace));
    }

    /// As [`Cache::clear_all`].
    pub fn clear_all(&mut self) {
        self.clear_scope(None);
    }

    fn clear_scope(&mut self, scope: Scope) {
        let is_all =
            self.all_shards().all(|at| self.shards[at].len_of(scope) == self.shards[at].len());
        self.engine.clear_sample(scope);
        let _forgetting = self.engine.forget(|| is_all);
        for at in self.all_shards() {
            let (shard, mut from) = (&mut self.shards[at], Rank(0));
            self.step.undo.iter_mut().for_each(|log| log.give_up(shard.live()));
            let Some(namespace) = scope.filter(|_| shard.len_of(scope) < shard.len()) else {
                drop(self.engine.take_all(at, shard, scope));
                continue;
            };
            shard.cancel_loads(scope);
            while from < Rank::END {
                from = shard.clear_some(&self.engine.env, namespace, from);
            }
        }
        self.engine.env.pool.shed(0);
    }

    /// As [`Cache::namespaces`].
    pub fn namespaces(&mut self) -> Vec<NamespaceStats> {
        let mut tally = Tally::default();
        self.all_shards().for_each(|at| tally.add(&self.shards[at]));
        tally.finish()
    }

    /// As [`Cache::stats`].
    pub fn stats(&mut self) -> Stats {
        let mut stats = self.engine.blank_stats(false);
        self.all_shards().for_each(|at| self.shards[at].add_to(&mut stats));
        stats
    }

    /// As [`Cache::scan`].
    pub fn scan(&mut self, cursor: u64, count: usize, mut visit: impl FnMut(EntryView<'_>)) -> u64 {
        let engine = self.engine;
        self.all_shards();
        let now = Some(*self.step.now.get_or_insert_with(|| engine.env.time.now()));
        iter::advance(engine, cursor, count, |at, from, wanted| {
            crate::shard::scan(
                &mut self.shards[at],
                &engine.env,
                Some(self.namespace),
                now,
                from,
                wanted,
                |shard, found| {
                    if !found.header().is_absence() {
                        visit(EntryView::new(&engine.env, shard, found, &Original::new()).at(now));
                    }
                    ControlFlow::Continue(())
                },
            )
        })
    }

    /// As [`Cache::random_key`].
    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        iter::sample(self.engine, |cursor, count, visit| self.scan(cursor, count, visit))
    }

    fn all_shards(&self) -> std::ops::Range<usize> {
        assert!(self.has_all, "this call needs a transaction over all keys");
        0..self.engine.env.shards
    }
}
