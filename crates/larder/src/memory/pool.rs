//! The budget that all shards draw on.
//!
//! Memory counts as used if it is resident and cannot go back to the system. Requests are refused
//! at a ceiling just under the limit. The margin is for bookkeeping that cannot be refused.

use std::ops::{Range, RangeInclusive};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;
use std::sync::{Arc, OnceLock, Weak};

use smallvec::SmallVec;

use super::arena::{Arena, Placement};
use super::os::{self, HUGE_PAGE};
use super::{Address, Extent, Regions, UNIT};
use crate::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use crate::sync::{Mutex, MutexGuard, Padded, lock};

/// How strong a request for memory is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Claim {
    /// Refused above the ceiling, or if it would take the room that a writer is waiting for.
    Ordinary,
    /// From a writer whose turn it is. Refused above the ceiling. Success ends the wait of the
    /// ticket with this number.
    Priority(usize),
    /// From a caller who will make room afterwards. Only the system can refuse it.
    Overdraft,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// The budget lacks room for this many more bytes.
    Full(usize),
    /// The system refused this many bytes.
    System(usize),
}

pub(crate) struct Request<'a> {
    /// The largest is preferred, but any will do that fills a hole.
    pub sizes: RangeInclusive<usize>,
    pub claim: Claim,
    /// An extent that the caller releases as it fills the new one. The two count as one.
    pub replaces: Option<&'a Extent>,
}

/// What a writer is waiting for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// Room in the pool.
    pub bytes: usize,
    /// How many more bytes will be live after its write.
    pub growth: usize,
}

/// The figures that writers read without the lock. They change only when the pool does.
#[derive(Default)]
struct Gauges {
    /// The ceiling, less what is used.
    room: AtomicIsize,
    /// The demand of the first writer in the queue.
    awaited_bytes: AtomicUsize,
    awaited_growth: AtomicUsize,
    first_ticket: AtomicUsize,
    /// Whether a notable part of what is used is in no extent.
    has_holes: AtomicBool,
}

pub(crate) struct Pool {
    regions: Regions,
    limit: AtomicUsize,
    capacity: AtomicUsize,
    page_size: usize,
    on_next_page: OnceLock<Box<OnNextPage>>,
    gauges: Padded<Gauges>,
    state: Padded<Mutex<State>>,
}

type OnNextPage = dyn Fn(NextPage) + Send + Sync + RefUnwindSafe + UnwindSafe;

struct State {
    arena: Arena,
    limit: usize,
    /// Below `limit` while the pool is shrinking.
    target: usize,
    /// What is left of the limit if the system has refused to map more.
    granted: usize,
    has_warning: bool,
    /// Bytes that are on their way out.
    exempt: usize,
    /// Bookkeeping on the heap.
    charged: usize,
    /// What is left of extents that are being replaced.
    replaced: SmallVec<[Range<Address>; 2]>,
    /// Writers who wait for room, oldest first, each with the number of its ticket.
    queue: SmallVec<[(usize, Demand); 4]>,
    tickets: usize,
}

impl State {
    fn used(&self) -> usize {
        let usage = self.arena.usage();
        let replaced = self.replaced.iter().map(|range| range.end.offset_from(range.start));
        (usage.resident - usage.idle + self.charged)
            .saturating_sub(self.exempt + replaced.sum::<usize>())
    }

    fn resident(&self) -> usize {
        self.arena.usage().resident + self.charged
    }

    fn fragmented(&self) -> usize {
        let usage = self.arena.usage();
        (usage.resident - usage.idle).saturating_sub(usage.taken)
    }

    fn margin(&self) -> usize {
        (self.limit / 512).min(1 << 20)
    }

    fn room(&self) -> isize {
        let ceiling = self.limit.min(self.granted) - self.margin();
        ceiling.min(isize::MAX as usize) as isize - self.used() as isize
    }

    fn is_out_of_reach(&self, bytes: usize) -> bool {
        self.granted != usize::MAX && self.arena.mapped().all(|len| len < bytes)
    }

    fn first_in_queue(&self) -> (usize, Demand) {
        self.queue.first().copied().unwrap_or_default()
    }
}

impl Pool {
    /// `usize::MAX` stands for no limit.
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Self::with_page_size(limit, os::page_size())
    }

    /// The size must be a multiple of the system's.
    pub(crate) fn with_page_size(limit: usize, page_size: usize) -> Arc<Self> {
        assert!(page_size.is_multiple_of(os::page_size()));
        let state = State {
            arena: Arena::new(page_size),
            limit,
            target: limit,
            granted: usize::MAX,
            has_warning: false,
            exempt: 0,
            charged: size_of::<Self>(),
            replaced: SmallVec::new(),
            queue: SmallVec::new(),
            tickets: 0,
        };
        let pool = Self {
            regions: Regions::new(),
            limit: AtomicUsize::new(limit),
            capacity: AtomicUsize::new(limit),
            page_size,
            on_next_page: OnceLock::new(),
            gauges: Padded::default(),
            state: Padded(Mutex::new(state)),
        };
        pool.change(|_| ());
        Arc::new(pool)
    }

    /// `handler` is to have each page touched on another thread, so that no writer waits for it.
    pub(crate) fn on_next_page(&self, handler: Box<OnNextPage>) {
        self.on_next_page.get_or_init(|| handler);
    }

    #[inline(always)]
    pub(crate) fn regions(&self) -> &Regions {
        &self.regions
    }

    pub(crate) fn take(self: &Arc<Self>, request: Request<'_>) -> Result<Extent, Refusal> {
        self.allocate(request, Placement::Resident)
    }

    /// Takes the lowest addresses that could hold the first `len` bytes of `old`, to replace it.
    pub(crate) fn take_lower(self: &Arc<Self>, old: &Extent, len: usize) -> Option<Extent> {
        let request = Request { sizes: len..=len, claim: Claim::Overdraft, replaces: Some(old) };
        self.allocate(request, Placement::Lowest).ok()
    }

    fn allocate(
        self: &Arc<Self>,
        Request { sizes, claim, replaces }: Request<'_>,
        placement: Placement,
    ) -> Result<Extent, Refusal> {
        let (least, best) = sizes.into_inner();
        let credit = replaces.map_or(0, |old| old.len());
        // Half of what is preferred will do, if that is all the room there is.
        let growth = least.max(best / 2).saturating_sub(credit);
        let available = self.available(claim);
        // A hole that is smaller than a page counts as used already, so filling it needs no room.
        let may_fit_hole = least < self.page_size && self.gauges.has_holes.load(Relaxed);
        if growth > 0 && available < growth as isize && !may_fit_hole {
            // No eviction could help a request that fits in none of the regions that it has.
            let is_hopeless =
                self.capacity() < self.limit() && lock(&self.state).is_out_of_reach(least);
            return Err(if is_hopeless { Refusal::System(least) } else { Refusal::Full(growth) });
        }
        let affordable = available.max(0) as usize / UNIT * UNIT;
        let best = best
            .min(if may_fit_hole { affordable.max(self.page_size) } else { affordable })
            .max(least);
        let (address, len) = self.change(|state| {
            let (before, spare) = (state.room(), state.limit.saturating_sub(state.resident()));
            let Some((address, len)) = state.arena.take(&self.regions, least..=best, placement)
            else {
                return Err(self.note_refusal(state, best));
            };
            state.arena.commit(&self.regions, address, len, spare);
            state.replaced.extend(replaces.map(|old| old.address()..old.address() + old.len()));
            // Only now is the cost known, since memory comes in whole pages.
            let after = state.room();
            if after < before && after < claim.must_leave(state.first_in_queue().1.bytes) {
                replaces.inspect(|_| _ = state.replaced.pop());
                state.arena.give_back(&self.regions, address, len);
                return Err(Refusal::Full(before.abs_diff(after)));
            }
            state.queue.retain(|waiter| Claim::Priority(waiter.0) != claim);
            Ok((address, len))
        })?;
        Ok(self.extent(address, len))
    }

    /// Takes addresses whose pages count as they are [committed](Self::commit).
    pub(super) fn reserve(self: &Arc<Self>, len: usize) -> Option<Extent> {
        let (address, len) = self.change(|state| {
            // Resident pages count as soon as they are taken.
            let is_affordable = state.room() >= len as isize;
            let placement = if is_affordable { Placement::Resident } else { Placement::Lowest };
            let taken = state.arena.take(&self.regions, len..=len, placement);
            let (address, len) = taken.ok_or_else(|| self.note_refusal(state, len)).ok()?;
            if !is_affordable {
                state.arena.discard(&self.regions, address, len);
            }
            Some((address, len))
        })?;
        Some(self.extent(address, len))
    }

    pub(super) fn commit(&self, address: Address, len: usize) {
        self.change(|state| {
            let spare = state.limit.saturating_sub(state.resident());
            state.arena.commit(&self.regions, address, len, spare);
        });
    }

    fn extent(self: &Arc<Self>, address: Address, len: usize) -> Extent {
        // A reader may still be looking here for the previous owner's data. If it sees anything
        // that this thread goes on to write, it must also see that owner's change of version.
        fence(Release);
        if let Some(handler) = self.on_next_page.get()
            && let Some(address) = { lock(&self.state).arena.take_next_page() }
        {
            handler(NextPage { pool: Arc::downgrade(self), address });
        }
        Extent::new(address, len, Arc::clone(self))
    }

    /// A cache with a limit makes do with the address space that it has, and evicts to stay in it.
    fn note_refusal(&self, state: &mut State, bytes: usize) -> Refusal {
        if state.limit == usize::MAX || state.arena.mapped().all(|len| len < bytes) {
            return Refusal::System(bytes);
        }
        let granted = state.arena.mapped().sum::<usize>() / 16 * 15;
        if granted < state.limit.min(state.granted) {
            (state.granted, state.has_warning) = (granted, true);
        }
        Refusal::Full(bytes)
    }

    pub(super) fn release(&self, address: Address, len: usize) {
        self.change(|state| {
            state.arena.give_back(&self.regions, address, len);
            // A replaced extent is released from its front.
            if let Some(at) = state.replaced.iter().position(|range| range.start == address) {
                state.replaced[at].start = address + len;
                state.replaced.retain(|range| !range.is_empty());
            }
        });
    }

    pub(super) fn recharge(&self, old: usize, new: usize) {
        self.change(|state| state.charged = state.charged + new - old);
    }

    /// Changes the state, brings residency back under the limit, and updates the gauges.
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = lock(&self.state);
        let result = change(&mut state);
        loop {
            let excess = state.resident().saturating_sub(state.limit);
            if excess == 0 || !state.arena.discard_idle(&self.regions, excess) {
                break;
            }
        }
        self.publish(state);
        result
    }

    fn publish(&self, state: MutexGuard<'_, State>) {
        let (ticket, demand) = state.first_in_queue();
        let capacity = state.target.min(state.granted);
        self.gauges.has_holes.store(state.fragmented() > capacity / 64, Relaxed);
        self.gauges.room.store(state.room(), Relaxed);
        for (gauge, value) in [
            (&self.gauges.awaited_bytes, demand.bytes),
            (&self.gauges.awaited_growth, demand.growth),
            (&self.gauges.first_ticket, ticket),
            (&self.limit, state.limit),
            (&self.capacity, capacity),
        ] {
            if gauge.load(Relaxed) != value {
                gauge.store(value, Relaxed);
            }
        }
    }

    /// The capacity, once, after the system's refusal has lowered it.
    pub(crate) fn take_warning(&self) -> Option<usize> {
        (self.capacity() < self.limit() && std::mem::take(&mut lock(&self.state).has_warning))
            .then(|| self.capacity())
    }

    /// Stops counting this many bytes until the result is dropped. The caller is about to release them.
    pub(crate) fn exempt(self: &Arc<Self>, bytes: usize) -> Exemption {
        self.change(|state| state.exempt += bytes);
        Exemption { pool: Arc::clone(self), bytes }
    }

    /// Lets the pool grow again if the system, having refused memory, now has some.
    pub(crate) fn retry_system(&self) {
        let is_cut = lock(&self.state).granted != usize::MAX;
        if is_cut && Arena::could_map_more() {
            self.change(|state| state.granted = usize::MAX);
        }
    }

    /// A higher limit holds at once. A lower one is reached through [`Self::lower_limit`].
    pub(crate) fn set_target(&self, target: usize) {
        self.change(|state| {
            (state.target, state.limit) = (target, state.limit.max(target));
            state.granted = usize::MAX;
        });
    }

    /// Lowers the limit towards its target by all the room that there is, and at least by `bytes`.
    /// Returns how far it still has to go.
    pub(crate) fn lower_limit(&self, bytes: usize) -> usize {
        self.change(|state| {
            let fitting = state.used() + state.margin();
            state.limit = fitting.min(state.limit.saturating_sub(bytes)).max(state.target);
            state.limit - state.target
        })
    }

    /// Whether a request for `bytes` more is likely to succeed.
    #[inline]
    pub(crate) fn has_room(&self, bytes: usize, claim: Claim) -> bool {
        self.available(claim).saturating_sub_unsigned(bytes) >= 0
    }

    #[inline]
    fn available(&self, claim: Claim) -> isize {
        match claim {
            Claim::Overdraft => isize::MAX,
            _ => self.room().saturating_sub(claim.must_leave(self.awaited().bytes)),
        }
    }

    /// The bytes left under the ceiling. Negative after an overdraft.
    #[inline]
    pub(crate) fn room(&self) -> isize {
        self.gauges.room.load(Relaxed)
    }

    /// The demand of the writer who has waited longest, or none.
    #[inline]
    pub(crate) fn awaited(&self) -> Demand {
        let Gauges { awaited_bytes, awaited_growth, .. } = &*self.gauges;
        Demand { bytes: awaited_bytes.load(Relaxed), growth: awaited_growth.load(Relaxed) }
    }

    /// Joins the queue for room. Ordinary claims leave the first in it what it demands.
    pub(crate) fn enqueue(&self, demand: Demand) -> Ticket<'_> {
        self.change(|state| {
            state.tickets = state.tickets.wrapping_add(1).max(1);
            state.queue.push((state.tickets, demand));
            Ticket { pool: self, number: state.tickets }
        })
    }

    /// Returns idle memory to the system, but for `keep` bytes.
    pub(crate) fn shed(&self, keep: usize) {
        let excess = |state: &State| state.arena.usage().idle.saturating_sub(keep);
        // Others may free memory as fast as this returns it.
        let mut left = excess(&lock(&self.state));
        while left > 0 {
            left = self.change(|state| {
                let before = excess(state);
                if before == 0 || !state.arena.discard_idle(&self.regions, before) {
                    return 0;
                }
                left.saturating_sub(before - excess(state))
            });
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// What entries must fit into: the limit, or less while shrinking or if the system refuses.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub(crate) fn used(&self) -> usize {
        lock(&self.state).used()
    }

    /// The used bytes that lie in no extent: holes smaller than a page, and the arena's records.
    pub(crate) fn fragmented(&self) -> usize {
        lock(&self.state).fragmented()
    }

    /// Whether moving the extent would reduce [`Self::fragmented`] by enough to be worth the copy:
    /// it keeps partly free pages resident, or is left in a region that the cache has outgrown.
    pub(crate) fn is_misplaced(&self, extent: &Extent) -> bool {
        let (address, len, arena) = (extent.address(), extent.len(), &lock(&self.state).arena);
        let is_far = address.bits() / 8 > self.capacity() as u64;
        arena.stranded_beside(address, len) > len / 32 || is_far && arena.fits_earlier(address, len)
    }
}

impl Claim {
    /// The least room that may be left afterwards, when a writer is waiting for `awaited` bytes.
    #[inline]
    fn must_leave(self, awaited: usize) -> isize {
        match self {
            Self::Ordinary => awaited as isize,
            Self::Priority(_) => 0,
            Self::Overdraft => isize::MIN,
        }
    }
}

/// See [`Pool::exempt`].
pub(crate) struct Exemption {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Drop for Exemption {
    fn drop(&mut self) {
        self.pool.change(|state| state.exempt -= self.bytes);
    }
}

/// A place in the queue for room.
pub(crate) struct Ticket<'a> {
    pool: &'a Pool,
    number: usize,
}

impl Ticket<'_> {
    pub(crate) fn claim(&self) -> Claim {
        Claim::Priority(self.number)
    }

    pub(crate) fn is_first(&self) -> bool {
        self.pool.gauges.first_ticket.load(Relaxed) == self.number
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.pool.change(|state| state.queue.retain(|waiter| waiter.0 != self.number));
    }
}

/// The huge page that a growing cache will need next. Its first touch can take milliseconds.
pub(crate) struct NextPage {
    pool: Weak<Pool>,
    address: Address,
}

impl NextPage {
    pub(crate) fn touch(self) {
        let Some(pool) = self.pool.upgrade() else { return };
        let is_wanted = lock(&pool.state).arena.is_resident(self.address);
        if is_wanted {
            let region = self.address.region();
            let offset = self.address.offset_from(Address::of_region(region));
            pool.regions.mapping(region).populate(offset / HUGE_PAGE * HUGE_PAGE);
        }
    }
}

#[cfg(test)]
#[path = "../../tests/internal/pool.rs"]
mod tests;
