//! The one thread that sweeps all the caches of a process, readies memory for growing ones, and
//! does the background work of those that compress.
//!
//! It starts with the first cache that wants it, and ends with the last.
//!
//! A `fork` waits for the thread to finish its step, so the child finds no lock that it held. The
//! child has no such thread until it builds a cache, which starts one for all of them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Once, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::Engine;
use crate::error::Error;
use crate::memory::{NextPage, os};

/// How long a drop or a fork waits for the thread. Only a listener can take longer over a step, and
/// it may be waiting for the very caller that waits for it.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

struct State {
    is_running: bool,
    caches: BTreeMap<u64, Scheduled>,
    next_id: u64,
    pages: Vec<NextPage>,
    /// The cache that the thread is sweeping.
    current: Option<u64>,
    /// Whether the thread may be holding a lock of some cache.
    is_in_step: bool,
    /// How many forks are waiting for it not to be.
    forks: usize,
}

struct Scheduled {
    engine: Weak<Engine>,
    interval: Duration,
    /// `None` if that is beyond the clock's range.
    next: Option<Instant>,
    /// When compression has work that should not wait for the next sweep.
    compress_at: Option<Instant>,
}

static STATE: Mutex<State> = Mutex::new(State {
    is_running: false,
    caches: BTreeMap::new(),
    next_id: 0,
    pages: Vec::new(),
    current: None,
    is_in_step: false,
    forks: 0,
});
static CHANGED: Condvar = Condvar::new();
/// Whether the thread should look at the state before its next step.
static IS_WANTED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_SWEEPER: Cell<bool> = const { Cell::new(false) };
    /// The state stays locked through a fork, so that the child's copy is whole.
    static FORKING: RefCell<Option<Locked>> = const { RefCell::new(None) };
}

type Locked = MutexGuard<'static, State>;

fn lock() -> Locked {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn notify() {
    IS_WANTED.store(true, Relaxed);
    CHANGED.notify_all();
}

/// Waits while the thread is `busy`, unless this is that thread.
fn wait_for_sweeper(state: Locked, busy: impl Fn(&State) -> bool) -> Locked {
    notify();
    let waited = CHANGED.wait_timeout_while(state, LONGEST_WAIT, |s| busy(s) && !IS_SWEEPER.get());
    waited.unwrap_or_else(PoisonError::into_inner).0
}

/// A cache's place in the sweeper's schedule. Dropping it ends the sweeps.
pub(crate) struct Sweeper {
    id: u64,
}

impl Sweeper {
    pub(crate) fn start(engine: &Arc<Engine>, interval: Duration) -> Result<Self, Error> {
        static WATCH_FORKS: Once = Once::new();
        WATCH_FORKS.call_once(|| os::around_fork(before_fork, after_fork, after_fork_in_child));
        engine.env.pool.on_next_page(Box::new(|page| {
            let mut state = lock();
            if state.is_running {
                state.pages.push(page);
                notify();
            }
        }));
        let mut state = lock();
        if !state.is_running {
            let thread = std::thread::Builder::new().name("larder-sweeper".into()).spawn(run);
            thread.map_err(|error| Error::NoThread { reason: error.to_string() })?;
            state.is_running = true;
        }
        let (id, next) = (state.next_id, Instant::now().checked_add(interval));
        state.next_id += 1;
        let scheduled =
            Scheduled { engine: Arc::downgrade(engine), interval, next, compress_at: None };
        state.caches.insert(id, scheduled);
        if let Some(compressor) = engine.env.compressor() {
            compressor.on_due(Box::new(move || {
                lock()
                    .caches
                    .entry(id)
                    .and_modify(|cache| _ = cache.compress_at.get_or_insert_with(Instant::now));
                notify();
            }));
        }
        notify();
        Ok(Self { id })
    }
}

impl Drop for Sweeper {
    /// Once this returns, the listener has heard all that the sweeper had to tell it.
    fn drop(&mut self) {
        let mut state = lock();
        state.caches.remove(&self.id);
        drop(wait_for_sweeper(state, |state| state.current == Some(self.id)));
    }
}

fn run() {
    IS_SWEEPER.set(true);
    let mut state = lock();
    loop {
        state = pause(state);
        let now = Instant::now();
        let is_due = |cache: &Scheduled| {
            [cache.next, cache.compress_at].iter().flatten().any(|&at| at <= now)
        };
        let due: Vec<_> = state.caches.iter().filter(|c| is_due(c.1)).map(|c| *c.0).collect();
        for id in due {
            state = pause(sweep(state, id));
        }
        if state.caches.is_empty() {
            state.is_running = false;
            return;
        }
        // Caches that come due soon after one another are swept in one waking.
        let wake = |cache: &Scheduled| cache.next?.checked_add(cache.interval / 8);
        let wait = state
            .caches
            .values()
            .flat_map(|cache| [wake(cache), cache.compress_at])
            .flatten()
            .min();
        let wait = wait.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        if state.pages.is_empty() {
            state = CHANGED.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

/// Between steps: touches the pages that were asked for, and lets forks happen.
fn pause(mut state: Locked) -> Locked {
    IS_WANTED.store(false, Relaxed);
    let pages = std::mem::take(&mut state.pages);
    if !pages.is_empty() {
        state.is_in_step = true;
        drop(state);
        pages.into_iter().for_each(NextPage::touch);
        state = lock();
    }
    state.is_in_step = false;
    CHANGED.notify_all();
    CHANGED.wait_while(state, |state| state.forks > 0).unwrap_or_else(PoisonError::into_inner)
}

fn sweep(mut state: Locked, id: u64) -> Locked {
    let (start, is_alive) = (Instant::now(), Cell::new(true));
    let Some(cache) = state.caches.get_mut(&id) else { return state };
    let (engine, sweeps) = (Weak::clone(&cache.engine), cache.next.is_some_and(|at| at <= start));
    cache.compress_at = None;
    (state.current, state.is_in_step) = (Some(id), true);
    drop(state);
    let go_on = || {
        if IS_WANTED.load(Relaxed) {
            let mut state = pause(lock());
            state.is_in_step = true;
            is_alive.set(state.caches.contains_key(&id));
        }
        is_alive.get()
    };
    // One cache's hasher or clock must not end the sweeps of all.
    let (mut swept, mut has_more) = (start, false);
    let work = || {
        let Some(engine) = engine.upgrade() else { return };
        if sweeps {
            engine.sweep_if_needed(go_on);
            swept = Instant::now();
        }
        has_more = go_on() && engine.compress_some(true);
    };
    if catch_unwind(AssertUnwindSafe(work)).is_err() {
        log::error!("a sweep panicked");
    }
    let (mut state, now) = (lock(), Instant::now());
    state.current = None;
    if let Some(cache) = state.caches.get_mut(&id) {
        // However large the cache, sweeping it takes at most a tenth of a core, and compressing it a
        // third.
        if sweeps {
            cache.next = now.checked_add(cache.interval.max((swept - start) * 9));
        }
        if has_more || cache.compress_at.is_some() {
            cache.compress_at = now.checked_add((now - swept) * 2);
        }
    }
    state
}

extern "C" fn before_fork() {
    let mut state = lock();
    state.forks += 1;
    let state = wait_for_sweeper(state, |state| state.is_in_step);
    _ = FORKING.try_with(|forking| forking.replace(Some(state)));
}

extern "C" fn after_fork() {
    let mut state = FORKING.try_with(RefCell::take).ok().flatten().unwrap_or_else(lock);
    state.forks -= 1;
    notify();
}

extern "C" fn after_fork_in_child() {
    let mut state = FORKING.try_with(RefCell::take).ok().flatten().unwrap_or_else(lock);
    state.forks = 0;
    if !IS_SWEEPER.get() {
        (state.is_running, state.current, state.is_in_step) = (false, None, false);
    }
}
