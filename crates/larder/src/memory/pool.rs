//! The budget that all shards draw on.
//!
//! ```text
//! 0 ............ high water ..... ceiling ..... limit
//!                ^ writes start   ^ writes wait  ^ reclaiming may use this last stretch
//!                  to reclaim       for room       to copy what it keeps
//! ```

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::Extent;
use super::arena::{Arena, NextPage, Span};
use super::chunk::CHUNK;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use crate::sync::{Mutex, MutexGuard, Padded, lock};

/// How strong a request for memory is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    /// Refused above the high-water mark, so that it never causes an eviction.
    Spare,
    /// Refused above the ceiling, or if it would take room that is being cleared for another.
    Ordinary,
    /// From the writer for whom room is being cleared. Refused above the ceiling.
    Awaited,
    /// From a caller who cannot wait, and who will reclaim afterwards.
    Overdraft,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The budget lacks room for this many more bytes.
    Full(usize),
    /// The system refused this many bytes.
    System(usize),
}

pub(crate) struct Pool {
    state: Padded<Mutex<State>>,
    stamp: Padded<AtomicU64>,
    /// Read by every write, and changed only when the high-water mark is crossed.
    pressed: AtomicBool,
    limit: AtomicUsize,
    toucher: OnceLock<Box<Toucher>>,
}

type Toucher = dyn Fn(NextPage) + Send + Sync + std::panic::RefUnwindSafe + std::panic::UnwindSafe;

#[derive(Default)]
struct State {
    arena: Arena,
    limit: usize,
    /// Below `limit` while the pool is shrinking.
    target: usize,
    /// Bookkeeping on the heap.
    charged: usize,
    /// Room being cleared for a waiting writer.
    awaited: usize,
    /// The lengths of extents that have been replaced, and are about to be released.
    credits: SmallVec<[usize; 4]>,
}

impl State {
    fn used(&self) -> usize {
        (self.resident() - self.arena.idle()).saturating_sub(self.credits.iter().sum())
    }

    fn resident(&self) -> usize {
        self.arena.resident() + self.charged
    }

    fn spare(&self) -> usize {
        self.limit.saturating_sub(self.resident())
    }

    fn ceiling(&self) -> usize {
        self.limit - (self.limit / 128).min(1 << 20)
    }

    fn high_water(&self) -> usize {
        self.ceiling() - (self.limit / 256).max((self.limit / 128).min(256 << 10))
    }
}

impl Pool {
    /// `usize::MAX` stands for no limit.
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            state: Padded(Mutex::new(State { limit, target: limit, ..State::default() })),
            stamp: Padded(AtomicU64::new(0)),
            pressed: AtomicBool::new(false),
            limit: AtomicUsize::new(limit),
            toucher: OnceLock::new(),
        })
    }

    /// `toucher` is to have each page touched on another thread, so that no writer waits for it.
    pub(crate) fn touch_pages_with(&self, toucher: Box<Toucher>) {
        self.toucher.get_or_init(|| toucher);
    }

    /// Takes the largest of `sizes`, or any of them that fills a hole. The caller is about to
    /// release an extent of `credit` bytes, and does so before it writes to the new one.
    pub(crate) fn take(
        self: &Arc<Self>,
        sizes: RangeInclusive<usize>,
        claim: Claim,
        credit: usize,
    ) -> Result<Extent, Refusal> {
        let (least, best) = sizes.into_inner();
        let growth = best.saturating_sub(credit);
        let mut state = lock(&self.state);
        let allowed = match claim {
            Claim::Spare => state.high_water().saturating_sub(state.awaited),
            Claim::Ordinary => state.ceiling().saturating_sub(state.awaited),
            Claim::Awaited => state.ceiling(),
            Claim::Overdraft => usize::MAX,
        };
        if state.used() + growth > allowed {
            return Err(Refusal::Full(growth));
        }
        let spare = state.spare();
        let span = state.arena.take(least, best, spare).ok_or(Refusal::System(best))?;
        if claim == Claim::Awaited {
            state.awaited = state.awaited.saturating_sub(growth);
        }
        state.credits.extend((credit > 0).then_some(credit));
        let (spare, toucher) = (state.spare(), self.toucher.get());
        let next = toucher.and_then(|_| state.arena.look_ahead(&span, spare));
        self.settle(state);
        if let Some((toucher, page)) = toucher.zip(next) {
            toucher(page);
        }
        Ok(Extent::new(span, Arc::clone(self)))
    }

    pub(super) fn release(&self, span: Span) {
        let mut state = lock(&self.state);
        if let Some(mapping) = state.arena.give_back(&span) {
            // Unmapping is slow, and its memory must stay counted until it is done.
            state.charged += span.len;
            drop(state);
            drop(mapping);
            state = lock(&self.state);
            state.charged -= span.len;
        }
        if let Some(at) = state.credits.iter().position(|&len| len == span.len) {
            state.credits.swap_remove(at);
        }
        self.settle(state);
    }

    /// Brings residency back under the limit, and tells writers whether to reclaim.
    fn settle(&self, mut state: MutexGuard<'_, State>) {
        loop {
            let excess = state.resident().saturating_sub(state.limit);
            if excess == 0 || !state.arena.discard(excess) {
                break;
            }
        }
        let pressed = state.used() + state.awaited > state.high_water();
        if self.pressed.load(Relaxed) != pressed {
            self.pressed.store(pressed, Relaxed);
        }
    }

    /// A higher limit holds at once. A lower one is reached through [`Self::tighten`].
    pub(crate) fn aim_for(&self, target: usize) {
        let mut state = lock(&self.state);
        (state.target, state.limit) = (target, state.limit.max(target));
        self.limit.store(state.limit, Relaxed);
        self.settle(state);
    }

    /// Lowers the limit by a step. False if it is at its target.
    pub(crate) fn tighten(&self) -> bool {
        let mut state = lock(&self.state);
        let (before, used) = (state.limit, state.used());
        let from = before.min(used + used / 32 + (1 << 20));
        state.limit = (from - from / 512).max(state.target);
        let limit = state.limit;
        self.limit.store(limit, Relaxed);
        self.settle(state);
        limit < before
    }

    /// Keeps ordinary claims away from `bytes` of room, until called again with zero.
    pub(crate) fn await_room(&self, bytes: usize) {
        let mut state = lock(&self.state);
        state.awaited = bytes;
        self.settle(state);
    }

    /// Whether use, with the awaited room, is above the high-water mark.
    #[inline]
    pub(crate) fn is_pressed(&self) -> bool {
        self.pressed.load(Relaxed)
    }

    /// Whether use, with `more` bytes on top, is above the ceiling.
    pub(crate) fn overflows(&self, more: usize) -> bool {
        let state = lock(&self.state);
        state.used() + more > state.ceiling()
    }

    /// Returns idle memory to the system, but for `keep` bytes.
    pub(crate) fn shed(&self, keep: usize) {
        let most = lock(&self.state).arena.idle().saturating_sub(keep);
        let mut done = 0;
        while done < most {
            let arena = &mut lock(&self.state).arena;
            let before = arena.idle();
            if before <= keep || !arena.discard((before - keep).min(CHUNK)) {
                break;
            }
            done += before - arena.idle();
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// A number above all that came before, by which shards compare the age of their extents.
    pub(crate) fn stamp(&self) -> u64 {
        self.stamp.fetch_add(1, Relaxed)
    }

    pub(crate) fn used(&self) -> usize {
        lock(&self.state).used()
    }
}

/// Heap memory that counts against a pool for as long as this value lives.
pub(crate) struct Charge {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: Arc::clone(pool), bytes: 0 }
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            let mut state = lock(&self.pool.state);
            state.charged = state.charged + bytes - std::mem::replace(&mut self.bytes, bytes);
            self.pool.settle(state);
        }
    }

    /// Gives back the room in `vec`, if it is mostly empty.
    pub(crate) fn shrink<T>(&mut self, vec: &mut Vec<T>) {
        let before = vec.capacity();
        if before > 2 * vec.len() + 4 {
            vec.shrink_to_fit();
            self.set(self.bytes - (before - vec.capacity()) * size_of::<T>());
        }
    }

    /// Makes room in `vec` for one more item, and pays for it.
    pub(crate) fn reserve<T>(&mut self, vec: &mut Vec<T>) -> Result<(), Refusal> {
        let before = vec.capacity();
        if vec.len() == before {
            let more = before / 2 + 2;
            vec.try_reserve_exact(more).map_err(|_| Refusal::System(more * size_of::<T>()))?;
            self.set(self.bytes + (vec.capacity() - before) * size_of::<T>());
        }
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::{Claim, NextPage, Pool, Refusal};
    use crate::sync::lock;

    #[test]
    fn extents_never_overlap_and_residency_keeps_to_the_limit() {
        const LIMIT: usize = 40 << 20;
        let pool = Pool::new(LIMIT);
        let mut rng = fastrand::Rng::with_seed(7);
        let mut held = Vec::new();
        for step in 0..6000 {
            let scale = rng.u32(9..24);
            let best = rng.usize(1..1 << scale);
            let least = rng.usize(1..=best);
            match pool.take(least..=best, Claim::Ordinary, 0) {
                Ok(mut extent) => {
                    assert!(extent.len() >= least);
                    extent.fill(step as u8);
                    if rng.bool() {
                        extent.trim(least);
                    }
                    held.push((step as u8, extent));
                }
                Err(refusal) => {
                    assert_eq!(refusal, Refusal::Full(best));
                    for _ in 0..held.len().min(5) {
                        let (mark, extent) = held.swap_remove(rng.usize(..held.len()));
                        assert!(extent.iter().step_by(256).all(|&byte| byte == mark));
                    }
                }
            }
            assert!(lock(&pool.state).resident() <= LIMIT);
        }
        drop(held);
        pool.shed(0);
        assert_eq!(lock(&pool.state).resident(), 0);
    }

    #[test]
    fn a_large_pool_names_each_huge_page_once_and_keeps_to_its_limit() {
        const LIMIT: usize = 164 << 20;
        let (pool, (pages, named)) = (Pool::new(LIMIT), std::sync::mpsc::channel());
        pool.touch_pages_with(Box::new(move |page| pages.send(page).unwrap()));
        let (mut held, mut count) = (Vec::new(), 0);
        while let Ok(mut extent) = pool.take(1 << 16..=1 << 16, Claim::Ordinary, 0) {
            extent[0] = 7;
            held.push(extent);
            count += named.try_iter().map(NextPage::touch).count();
            assert!(lock(&pool.state).resident() <= LIMIT);
        }
        // From the second page of the sixteenth chunk to the last of the twentieth.
        assert_eq!(count, 19);
        assert!(held.iter().all(|extent| extent[0] == 7));
    }

    #[test]
    fn an_extent_and_the_one_that_replaces_it_count_once() {
        let (pool, size) = (Pool::new(1 << 20), 600 << 10);
        let old = pool.take(size..=size, Claim::Ordinary, 0).unwrap();
        let used = pool.used();
        let _new = pool.take(size..=size, Claim::Ordinary, old.len()).unwrap();
        assert_eq!((pool.used(), pool.is_pressed()), (used, false));
        drop(old);
        assert_eq!(pool.used(), used);
    }

    #[test]
    fn awaited_room_goes_only_to_the_writer_who_waits() {
        let pool = Pool::new(1 << 20);
        pool.await_room(900 << 10);
        let size = 200 << 10;
        assert!(pool.take(size..=size, Claim::Ordinary, 0).is_err());
        assert!(pool.take(size..=size, Claim::Awaited, 0).is_ok());
    }

    #[test]
    fn awaited_room_counts_once_when_it_is_taken() {
        let (pool, size) = (Pool::new(1 << 20), 600 << 10);
        pool.await_room(size);
        let _extent = pool.take(size..=size, Claim::Awaited, 0).unwrap();
        assert!(!pool.is_pressed());
    }
}
