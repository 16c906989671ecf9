//! The budget that all shards draw on.
//!
//! Memory counts as used if it is resident and cannot go back to the system. Requests are refused
//! at a ceiling just under the limit. The margin is for bookkeeping that cannot be refused.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;
use std::sync::{Arc, OnceLock, Weak};

use super::arena::{Arena, Placement};
use super::books::Books;
use super::os::{self, HUGE_PAGE};
use super::{Address, Claim, Demand, Extent, Refusal, Regions, Request, UNIT};
use crate::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use crate::sync::{Mutex, MutexGuard, Padded, lock};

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
    books: Padded<Mutex<Books>>,
}

type OnNextPage = dyn Fn(NextPage) + Send + Sync + RefUnwindSafe + UnwindSafe;

impl Pool {
    /// `usize::MAX` stands for no limit.
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Self::with_page_size(limit, os::page_size())
    }

    /// The size must be a multiple of the system's.
    pub(crate) fn with_page_size(limit: usize, page_size: usize) -> Arc<Self> {
        assert!(page_size.is_multiple_of(os::page_size()));
        let pool = Self {
            regions: Regions::new(),
            limit: AtomicUsize::new(limit),
            capacity: AtomicUsize::new(limit),
            page_size,
            on_next_page: OnceLock::new(),
            gauges: Padded::default(),
            books: Padded(Mutex::new(Books::new(limit, page_size))),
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
                self.capacity() < self.limit() && lock(&self.books).is_out_of_reach(least);
            return Err(if is_hopeless { Refusal::System(least) } else { Refusal::Full(growth) });
        }
        let affordable = available.max(0) as usize / UNIT * UNIT;
        let best = best
            .min(if may_fit_hole { affordable.max(self.page_size) } else { affordable })
            .max(least);
        let (address, len) = self.change(|books| {
            let (before, spare) = (books.room(), books.limit.saturating_sub(books.resident()));
            let Some((address, len)) = books.arena.take(&self.regions, least..=best, placement)
            else {
                return Err(self.note_refusal(books, best));
            };
            books.arena.commit(&self.regions, address, len, spare);
            books.replaced.extend(replaces.map(|old| old.address()..old.address() + old.len()));
            // Only now is the cost known, since memory comes in whole pages.
            let after = books.room();
            if after < before && after < claim.must_leave(books.first_in_queue().1.bytes) {
                replaces.inspect(|_| _ = books.replaced.pop());
                books.arena.give_back(&self.regions, address, len);
                return Err(Refusal::Full(before.abs_diff(after)));
            }
            books.queue.retain(|waiter| Claim::Priority(waiter.0) != claim);
            Ok((address, len))
        })?;
        Ok(self.extent(address, len))
    }

    /// Takes addresses whose pages count as they are [committed](Self::commit).
    pub(super) fn reserve(self: &Arc<Self>, len: usize) -> Option<Extent> {
        let (address, len) = self.change(|books| {
            // Resident pages count as soon as they are taken.
            let is_affordable = books.room() >= len as isize;
            let placement = if is_affordable { Placement::Resident } else { Placement::Lowest };
            let taken = books.arena.take(&self.regions, len..=len, placement);
            let (address, len) = taken.ok_or_else(|| self.note_refusal(books, len)).ok()?;
            if !is_affordable {
                books.arena.discard(&self.regions, address, len);
            }
            Some((address, len))
        })?;
        Some(self.extent(address, len))
    }

    pub(super) fn commit(&self, address: Address, len: usize) {
        self.change(|books| {
            let spare = books.limit.saturating_sub(books.resident());
            books.arena.commit(&self.regions, address, len, spare);
        });
    }

    fn extent(self: &Arc<Self>, address: Address, len: usize) -> Extent {
        // A reader may still be looking here for the previous owner's data. If it sees anything
        // that this thread goes on to write, it must also see that owner's change of version.
        fence(Release);
        if let Some(handler) = self.on_next_page.get()
            && let Some(address) = { lock(&self.books).arena.take_next_page() }
        {
            handler(NextPage { pool: Arc::downgrade(self), address });
        }
        Extent::new(address, len, Arc::clone(self))
    }

    /// A cache with a limit makes do with the address space that it has, and evicts to stay in it.
    fn note_refusal(&self, books: &mut Books, bytes: usize) -> Refusal {
        if books.limit == usize::MAX || books.arena.mapped().all(|len| len < bytes) {
            return Refusal::System(bytes);
        }
        let granted = books.arena.mapped().sum::<usize>() / 16 * 15;
        if granted < books.limit.min(books.granted) {
            (books.granted, books.has_warning) = (granted, true);
        }
        Refusal::Full(bytes)
    }

    pub(super) fn release(&self, address: Address, len: usize) {
        self.change(|books| {
            books.arena.give_back(&self.regions, address, len);
            // A replaced extent is released from its front.
            if let Some(at) = books.replaced.iter().position(|range| range.start == address) {
                books.replaced[at].start = address + len;
                books.replaced.retain(|range| !range.is_empty());
            }
        });
    }

    pub(super) fn recharge(&self, old: usize, new: usize) {
        self.change(|books| books.charged = books.charged + new - old);
    }

    /// Changes the books, brings residency back under the limit, and updates the gauges.
    fn change<R>(&self, change: impl FnOnce(&mut Books) -> R) -> R {
        let mut books = lock(&self.books);
        let result = change(&mut books);
        loop {
            let excess = books.resident().saturating_sub(books.limit);
            if excess == 0 || !books.arena.discard_idle(&self.regions, excess) {
                break;
            }
        }
        self.publish(books);
        result
    }

    fn publish(&self, books: MutexGuard<'_, Books>) {
        let (ticket, demand) = books.first_in_queue();
        let capacity = books.target.min(books.granted);
        self.gauges.has_holes.store(books.fragmented() > capacity / 64, Relaxed);
        self.gauges.room.store(books.room(), Relaxed);
        for (gauge, value) in [
            (&self.gauges.awaited_bytes, demand.bytes),
            (&self.gauges.awaited_growth, demand.growth),
            (&self.gauges.first_ticket, ticket),
            (&self.limit, books.limit),
            (&self.capacity, capacity),
        ] {
            crate::sync::store_if_changed!(gauge, value);
        }
    }

    /// The capacity, once, after the system's refusal has lowered it.
    pub(crate) fn take_warning(&self) -> Option<usize> {
        (self.capacity() < self.limit() && std::mem::take(&mut lock(&self.books).has_warning))
            .then(|| self.capacity())
    }

    /// Stops counting this many bytes until the result is dropped. The caller is about to release them.
    pub(crate) fn exempt(self: &Arc<Self>, bytes: usize) -> Exemption {
        self.change(|books| books.exempt += bytes);
        Exemption { pool: Arc::clone(self), bytes }
    }

    /// Lets the pool grow again if the system, having refused memory, now has some.
    pub(crate) fn retry_system(&self) {
        let is_cut = lock(&self.books).granted != usize::MAX;
        if is_cut && Arena::could_map_more() {
            self.change(|books| books.granted = usize::MAX);
        }
    }

    /// A higher limit holds at once. A lower one is reached through [`Self::lower_limit`].
    pub(crate) fn set_target(&self, target: usize) {
        self.change(|books| {
            (books.target, books.limit) = (target, books.limit.max(target));
            books.granted = usize::MAX;
        });
    }

    /// Lowers the limit towards its target by all the room that there is, and at least by `bytes`.
    /// Returns how far it still has to go.
    pub(crate) fn lower_limit(&self, bytes: usize) -> usize {
        self.change(|books| {
            let fitting = books.used() + books.margin();
            books.limit = fitting.min(books.limit.saturating_sub(bytes)).max(books.target);
            books.limit - books.target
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
        self.change(|books| {
            books.tickets = books.tickets.wrapping_add(1).max(1);
            books.queue.push((books.tickets, demand));
            Ticket { pool: self, number: books.tickets }
        })
    }

    /// Returns idle memory to the system, but for `keep` bytes.
    pub(crate) fn shed(&self, keep: usize) {
        let excess = |books: &Books| books.arena.usage().idle.saturating_sub(keep);
        // Others may free memory as fast as this returns it.
        let mut left = excess(&lock(&self.books));
        while left > 0 {
            left = self.change(|books| {
                let before = excess(books);
                if before == 0 || !books.arena.discard_idle(&self.regions, before) {
                    return 0;
                }
                left.saturating_sub(before - excess(books))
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
        lock(&self.books).used()
    }

    /// The used bytes that lie in no extent: holes smaller than a page, and the arena's records.
    pub(crate) fn fragmented(&self) -> usize {
        lock(&self.books).fragmented()
    }

    /// Whether moving the extent would reduce [`Self::fragmented`] by enough to be worth the copy:
    /// it keeps partly free pages resident, or is left in a region that the cache has outgrown.
    pub(crate) fn is_misplaced(&self, extent: &Extent) -> bool {
        let (address, len, arena) = (extent.address(), extent.len(), &lock(&self.books).arena);
        let is_far = address.bits() / 8 > self.capacity() as u64;
        arena.stranded_beside(address, len) > len / 32 || is_far && arena.fits_earlier(address, len)
    }
}

/// See [`Pool::exempt`].
pub(crate) struct Exemption {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Drop for Exemption {
    fn drop(&mut self) {
        self.pool.change(|books| books.exempt -= self.bytes);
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
        self.pool.change(|books| books.queue.retain(|waiter| waiter.0 != self.number));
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
        let is_wanted = lock(&pool.books).arena.is_resident(self.address);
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
