//! Ends a run that passes a limit.
//!
//! Luau calls [`Watchdog::check`] at every call, return, turn of a loop and step of a pattern. Once
//! a run is stopped, each check raises an error, so a script that catches one meets the next at
//! once, until no frame is left.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use mlua::Lua;

use crate::budget::{Budget, Lease};
use crate::service::Service;
use crate::service::scripts::{Busy, Scripts};

/// How long a script may keep a worker thread from its other connections.
const QUICK_NANOS: u64 = 1_000_000;
/// Memory is leased in these steps, and the first is free, so small scripts share no counter.
const LEASE_STEP: usize = 256 << 10;

/// Why a run did not reach its end.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// It must run again with the whole cache locked.
    NeedsAll,
    /// It must run again off the worker thread.
    Slow,
    Time,
    Memory,
    /// The budget that all requests share is used up.
    Buffers,
    ReplyDepth,
    Killed,
}

pub struct Watchdog {
    scripts: Arc<Scripts>,
    budget: Arc<Budget>,
    clock: quanta::Clock,
    began: Cell<u64>,
    stop: Cell<Option<Stop>>,
    /// Whether a slow run is to be stopped, so that it can move to another thread.
    may_move: Cell<bool>,
    busy: RefCell<Option<Busy>>,
    /// The size of the heap before the run. `None` between runs.
    heap_before: Cell<Option<usize>>,
    undo_len: Cell<usize>,
    /// The memory that the run may have before the lease must grow.
    covered: Cell<usize>,
    lease: RefCell<Lease>,
}

impl Watchdog {
    pub fn new(service: &Service) -> Self {
        Self {
            scripts: Arc::clone(&service.scripts),
            budget: Arc::clone(&service.budget),
            clock: service.stats.clock.clone(),
            began: Cell::default(),
            stop: Cell::default(),
            may_move: Cell::default(),
            busy: RefCell::default(),
            heap_before: Cell::default(),
            undo_len: Cell::default(),
            covered: Cell::default(),
            lease: RefCell::default(),
        }
    }

    /// `heap` is its size before the run was given its inputs.
    pub fn begin(&self, lua: &Lua, heap: usize, may_move: bool) -> mlua::Result<()> {
        self.began.set(self.clock.raw());
        self.may_move.set(may_move);
        self.heap_before.set(Some(heap));
        self.undo_len.set(0);
        self.covered.set(LEASE_STEP);
        let limit = heap.saturating_add(self.scripts.memory_limit).min(isize::MAX as usize);
        lua.set_memory_limit(limit).map(drop)
    }

    /// Returns what stopped the run, and whether it was slow.
    pub fn end(&self) -> (Option<Stop>, bool) {
        self.heap_before.set(None);
        self.lease.take();
        self.busy.take();
        (self.stop.take(), self.nanos() > QUICK_NANOS)
    }

    /// Tells other connections, until the run ends, that a lock may be held for long.
    pub fn announce(&self) {
        self.busy.replace(Some(Busy::new(&self.scripts)));
    }

    #[inline]
    fn nanos(&self) -> u64 {
        self.clock.delta_as_nanos(self.began.get(), self.clock.raw())
    }

    /// The first reason given for a run is the one that counts.
    #[cold]
    pub fn stop(&self, why: Stop) -> mlua::Error {
        self.stop.set(self.stop.get().or(Some(why)));
        mlua::Error::runtime("the script was stopped")
    }

    #[inline]
    pub fn check(&self, lua: &Lua) -> mlua::Result<()> {
        let Some(heap_before) = self.heap_before.get() else { return Ok(()) };
        if let Some(why) = self.stop.get() {
            return Err(self.stop(why));
        }
        let nanos = self.nanos();
        if nanos > QUICK_NANOS {
            self.check_slow(nanos).map_err(|why| self.stop(why))?;
        }
        let heap = lua.used_memory().saturating_sub(heap_before);
        if self.cover(heap + self.undo_len.get()) { Ok(()) } else { Err(self.stop(Stop::Buffers)) }
    }

    fn check_slow(&self, nanos: u64) -> Result<(), Stop> {
        if self.may_move.get() {
            Err(Stop::Slow)
        } else if u128::from(nanos) > self.scripts.time_limit.as_nanos() {
            Err(Stop::Time)
        } else if self.busy.borrow_mut().get_or_insert_with(|| Busy::new(&self.scripts)).is_killed()
        {
            Err(Stop::Killed)
        } else {
            Ok(())
        }
    }

    /// Returns whether the undo log may be this long, and if so counts it.
    pub fn admit_undo(&self, lua: &Lua, len: usize) -> bool {
        let heap = lua.used_memory().saturating_sub(self.heap_before.get().unwrap_or(0));
        let fits = len <= self.scripts.memory_limit && self.cover(heap + len);
        self.undo_len.set(if fits { len } else { 0 });
        fits
    }

    /// A run that cannot be undone cannot start again elsewhere.
    pub fn forget_undo(&self) {
        self.may_move.set(false);
        self.undo_len.set(0);
    }

    #[inline]
    fn cover(&self, bytes: usize) -> bool {
        if bytes > self.covered.get() {
            let bytes = bytes.next_multiple_of(LEASE_STEP);
            if self.lease.borrow_mut().resize(&self.budget, bytes).is_err() {
                return false;
            }
            self.covered.set(bytes);
        }
        true
    }
}
