//! Going through all entries.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;

use super::Cache;
use crate::cache::view::{EntryView, Original};
use crate::engine::{Engine, Guard, reentry};
use crate::miss_curve::Event;
use crate::removal::Cause;
use crate::shard::{self, Found, Rank, Scope};
use crate::time::Moment;

/// Moves a cursor past about `count` entries. `step` gets a shard's number, the rank to start at and
/// how many entries are wanted, and returns what [`shard::scan`] does.
pub(super) fn advance(
    engine: &Engine,
    cursor: u64,
    count: usize,
    mut step: impl FnMut(usize, Rank, usize) -> (Rank, usize),
) -> u64 {
    let span = Rank::END.0;
    let (mut cursor, mut left) = (cursor, count.max(1));
    loop {
        if cursor / span >= engine.env.shards as u64 {
            return 0;
        } else if left == 0 {
            return cursor;
        }
        let (rank, passed) = step((cursor / span) as usize, Rank(cursor % span), left);
        cursor = cursor / span * span + rank.0;
        left = left.saturating_sub(passed);
    }
}

/// The key of the first live entry after a random cursor. `scan` is [`Cache::scan`] or its like.
pub(super) fn sample(
    engine: &Engine,
    mut scan: impl FnMut(u64, usize, &mut dyn FnMut(EntryView<'_>)) -> u64,
) -> Option<Vec<u8>> {
    let cursors = engine.env.shards as u64 * Rank::END.0;
    for mut cursor in [RandomState::new().hash_one(0_u8) % cursors, 0] {
        // Long runs of expired entries are passed in ever larger steps.
        for count in (0..).map(|step: u32| 1 << step.min(9)) {
            let mut key = None;
            cursor = scan(cursor, count, &mut |entry| {
                _ = key.get_or_insert_with(|| entry.key().to_vec())
            });
            if key.is_some() {
                return key;
            } else if cursor == 0 {
                break;
            }
        }
    }
    None
}

/// # Iteration
/// An entry that is present throughout is seen exactly once, whatever else is written meanwhile.
/// One that comes or goes may be seen or not. The order is arbitrary. Locks are held for a few
/// hundred entries at a time, and neither statistics nor the order of eviction are touched.
///
/// ```
/// # let cache = larder::Cache::builder().build()?;
/// cache.set_many(&[("user:1", "ann"), ("user:2", "bob"), ("page:1", "home")])?;
/// cache.retain(|entry| entry.key().starts_with(b"user:"));
/// assert_eq!(cache.iter().map(|(_key, value)| value.len()).sum::<usize>(), 6);
///
/// let (mut cursor, mut seen) = (0, 0);
/// loop {
///     cursor = cache.scan(cursor, 100, |_entry| seen += 1);
///     if cursor == 0 {
///         break;
///     }
/// }
/// assert_eq!(seen, 2);
/// # Ok::<(), larder::Error>(())
/// ```
impl Cache {
    /// Lends about `count` entries to `visit`, and returns the cursor to go on from. A scan starts
    /// and ends with cursor zero; a step may visit nothing before the end. Any number is safe as a
    /// cursor, but only has meaning for this cache. See [Closures](Self#closures).
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(EntryView<'_>)) -> u64 {
        self.scan_until(Some(self.namespace), cursor, count, |shard, found| {
            visit(EntryView::new(&self.engine.env, shard, found, &Original::new()));
            ControlFlow::Continue(())
        })
    }

    /// Removes the entries for which `keep` says false. See [Closures](Self#closures).
    ///
    /// `keep` cannot judge a value that is still loading, or a cached absence. So no load that is
    /// in flight is stored, and all absences are forgotten.
    pub fn retain(&self, mut keep: impl FnMut(EntryView<'_>) -> bool) {
        let scope = Some(self.namespace);
        (0..self.shard_count()).for_each(|at| self.engine.lock(at).cancel_loads(scope));
        self.scan_with_absences(scope, 0, usize::MAX, |shard, found| {
            if found.header().is_absence() {
                shard.remove(found, Cause::Expired);
            } else if !keep(EntryView::new(&self.engine.env, shard, found, &Original::new())) {
                if self.engine.estimator.is_some() {
                    let key = self.engine.key(found.header().name(shard.entry(found)));
                    self.engine.sample(key, || Event::Remove);
                }
                shard.remove(found, Cause::Removed);
            }
            ControlFlow::Continue(())
        });
    }

    /// Any one key, or `None` if there is none. Not all are equally likely.
    pub fn random_key(&self) -> Option<Vec<u8>> {
        sample(&self.engine, |cursor, count, visit| self.scan(cursor, count, visit))
    }

    /// Copies of all keys and values. It holds no lock between items.
    pub fn iter(&self) -> Iter {
        Iter(Copies::new(self, true))
    }

    /// Copies of all keys. It holds no lock between items.
    pub fn keys(&self) -> Keys {
        Keys(Copies::new(self, false))
    }

    pub(crate) fn scan_until(
        &self,
        scope: Scope,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&mut Guard<'_>, Found) -> ControlFlow<()>,
    ) -> u64 {
        self.scan_with_absences(scope, cursor, count, |shard, found| {
            if found.header().is_absence() {
                ControlFlow::Continue(())
            } else {
                visit(shard, found)
            }
        })
    }

    fn scan_with_absences(
        &self,
        scope: Scope,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&mut Guard<'_>, Found) -> ControlFlow<()>,
    ) -> u64 {
        let engine = &*self.engine;
        advance(engine, cursor, count, |at, from, wanted| {
            let mut enough = false;
            let visit = |shard: &mut Guard<'_>, found| {
                let flow = visit(shard, found);
                enough |= flow.is_break();
                flow
            };
            let mut shard = engine.lock(at);
            let before = shard.len();
            let scan = || shard::scan(&mut shard, &engine.env, scope, None, from, wanted, visit);
            let (rank, passed) = reentry::guard(engine, scan);
            if shard.len() < before && shard.needs_upkeep() {
                engine.tidy(&mut shard);
                drop(shard);
                engine.repay(&[]);
            }
            (rank, if enough { usize::MAX } else { passed })
        })
    }
}

type Pair = (Vec<u8>, Vec<u8>);

struct Copies {
    cache: Cache,
    with_values: bool,
    cursor: Option<u64>,
    ready: VecDeque<(Pair, Moment)>,
}

impl Copies {
    fn new(cache: &Cache, with_values: bool) -> Self {
        Self { cache: cache.clone(), with_values, cursor: Some(0), ready: VecDeque::new() }
    }

    fn next(&mut self) -> Option<Pair> {
        let with_values = self.with_values;
        let copy = |entry: EntryView<'_>| {
            (entry.key().to_vec(), if with_values { entry.value().to_vec() } else { Vec::new() })
        };
        loop {
            while let Some((pair, deadline)) = self.ready.pop_front() {
                if !self.cache.engine.env.time.has_reached(deadline) {
                    return Some(pair);
                }
                // The copy has expired while it waited, but the entry may have been renewed.
                if let Some(pair) = self.cache.inspect(&pair.0, copy) {
                    return Some(pair);
                }
            }
            let mut bytes = 0;
            let next = self.cache.scan_until(
                Some(self.cache.namespace),
                self.cursor?,
                256,
                |shard, found| {
                    let pair = copy(EntryView::new(
                        &self.cache.engine.env,
                        shard,
                        found,
                        &Original::new(),
                    ));
                    bytes += pair.0.len() + pair.1.len();
                    self.ready.push_back((pair, found.deadline()));
                    if bytes < 256 << 10 {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                },
            );
            self.cursor = Some(next).filter(|&next| next != 0);
        }
    }
}

/// Keys and values, from [`Cache::iter`]. It copies a few ahead, so a value may since have changed.
pub struct Iter(Copies);

/// Keys, from [`Cache::keys`].
pub struct Keys(Copies);

impl Iterator for Iter {
    type Item = (Vec<u8>, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl Iterator for Keys {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(key, _)| key)
    }
}

impl IntoIterator for &Cache {
    type Item = (Vec<u8>, Vec<u8>);
    type IntoIter = Iter;

    fn into_iter(self) -> Iter {
        self.iter()
    }
}

impl fmt::Debug for Iter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}
