//! The stored scripts, the limits on scripts, and which ones are running long.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

/// What a stored script takes beyond its bytecode.
const OVERHEAD: usize = 256;
const USUAL_MEMORY: usize = 64 << 20;
/// The most slow scripts that have a thread each. Further ones keep their workers.
const MOST_THREADS: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub are_on: bool,
    pub time: Duration,
    pub memory: Option<usize>,
    pub reply_depth: usize,
    pub source_len: usize,
    pub stored_bytes: usize,
}

/// A script's name: its SHA-1, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = digest(&SHA1_FOR_LEGACY_USE_ONLY, source);
        let digest = digest.as_ref();
        let nibble = |at: usize| digest[at / 2] >> (4 - at % 2 * 4) & 15;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    /// It checks only the length: any other wrong word names no script.
    pub fn parse(word: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(word).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

/// The flags on a script's `#!lua` line.
#[derive(Clone, Copy, Default)]
pub struct Shebang {
    pub no_writes: bool,
    pub no_cluster: bool,
    pub allow_cross_slot_keys: bool,
}

pub struct Script {
    pub sha: Sha,
    pub bytecode: Vec<u8>,
    pub shebang: Option<Shebang>,
    /// Whether its last run needed the whole cache.
    pub locks_all: AtomicBool,
    /// Whether its last run took too long for a worker thread.
    pub is_slow: AtomicBool,
    is_stored: AtomicBool,
}

impl Script {
    pub fn new(sha: Sha, bytecode: Vec<u8>, shebang: Option<Shebang>) -> Arc<Self> {
        let [locks_all, is_slow, is_stored] = Default::default();
        Arc::new(Self { sha, bytecode, shebang, locks_all, is_slow, is_stored })
    }

    /// Lets a thread trust its own reference to the script without taking the store's lock.
    pub fn is_stored(&self) -> bool {
        self.is_stored.load(Relaxed)
    }

    fn size(&self) -> usize {
        self.bytecode.len() + OVERHEAD
    }
}

/// The command that brought a script. A client of EVAL has the source at hand, so only its scripts
/// are evicted.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Eval,
    Load,
}

#[derive(Default)]
struct Store {
    scripts: HashMap<Sha, (Arc<Script>, Origin)>,
    /// Those that came by EVAL, oldest first. Some may have been loaded since.
    evictable: VecDeque<Sha>,
    bytes: usize,
    loaded_bytes: usize,
}

pub struct Scripts {
    pub are_on: bool,
    pub time_limit: Duration,
    pub memory_limit: usize,
    pub reply_depth: usize,
    pub source_limit: usize,
    pub stored_limit: usize,
    store: Mutex<Store>,
    busy: AtomicUsize,
    kills: AtomicU64,
}

impl Scripts {
    /// `buffers` is the budget that running scripts draw on.
    pub fn new(limits: Limits, buffers: usize) -> Arc<Self> {
        Arc::new(Self {
            are_on: limits.are_on,
            time_limit: limits.time,
            memory_limit: limits.memory.unwrap_or(USUAL_MEMORY.min(buffers / 2)),
            reply_depth: limits.reply_depth,
            source_limit: limits.source_len,
            stored_limit: limits.stored_bytes,
            store: Mutex::default(),
            busy: AtomicUsize::new(0),
            kills: AtomicU64::new(0),
        })
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, sha: Sha) -> Option<Arc<Script>> {
        self.store().scripts.get(&sha).map(|(script, _)| Arc::clone(script))
    }

    /// Returns whether there was room.
    pub fn insert(&self, script: &Arc<Script>, origin: Origin) -> bool {
        let (store, size) = (&mut *self.store(), script.size());
        let fits = store.loaded_bytes + size <= self.stored_limit;
        if let Some((_, known)) = store.scripts.get_mut(&script.sha) {
            if (*known, origin) == (Origin::Eval, Origin::Load) {
                (*known, store.loaded_bytes) = (Origin::Load, store.loaded_bytes + size);
            }
            return true;
        } else if !fits {
            return false;
        }
        while store.bytes + size > self.stored_limit
            && let Some(oldest) = store.evictable.pop_front()
        {
            if let Some((evicted, Origin::Eval)) = store.scripts.get(&oldest) {
                evicted.is_stored.store(false, Relaxed);
                store.bytes -= evicted.size();
                store.scripts.remove(&oldest);
            }
        }
        match origin {
            Origin::Eval => store.evictable.push_back(script.sha),
            Origin::Load => store.loaded_bytes += size,
        }
        store.bytes += size;
        script.is_stored.store(true, Relaxed);
        store.scripts.insert(script.sha, (Arc::clone(script), origin));
        true
    }

    pub fn flush(&self) {
        let mut store = self.store();
        store.scripts.values().for_each(|(script, _)| script.is_stored.store(false, Relaxed));
        *store = Store::default();
    }

    /// How many are stored, and their bytes.
    pub fn usage(&self) -> (usize, usize) {
        let store = self.store();
        (store.scripts.len(), store.bytes)
    }

    /// Whether one more slow script may leave its worker for a thread of its own.
    pub fn has_spare_thread(&self) -> bool {
        self.busy.load(Relaxed) < MOST_THREADS
    }

    /// Whether a connection should leave its worker to answer. If it waited there for a slow
    /// script's lock, the worker's other connections would wait too.
    #[inline]
    pub fn may_block_workers(&self) -> bool {
        (1..MOST_THREADS).contains(&self.busy.load(Relaxed))
    }

    /// Ends every script that is running long, and returns whether there was one.
    pub fn kill(&self) -> bool {
        let is_busy = self.busy.load(Relaxed) > 0;
        self.kills.fetch_add(is_busy.into(), Relaxed);
        is_busy
    }
}

/// Counts a script as running long until this is dropped.
pub struct Busy {
    scripts: Arc<Scripts>,
    kills: u64,
}

impl Busy {
    pub fn new(scripts: &Arc<Scripts>) -> Self {
        let kills = scripts.kills.load(Relaxed);
        scripts.busy.fetch_add(1, Relaxed);
        Self { scripts: Arc::clone(scripts), kills }
    }

    pub fn is_killed(&self) -> bool {
        self.scripts.kills.load(Relaxed) != self.kills
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.scripts.busy.fetch_sub(1, Relaxed);
    }
}
