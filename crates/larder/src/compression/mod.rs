//! Compressing values with dictionaries that are learned from them.
//!
//! This is the part that calls use. Shards count the entries of each dictionary, and
//! `engine/compress.rs` does the work that belongs in the background.
//!
//! Locks nest in one order: a shard, the learning, the dictionaries, a workspace. No caller's code
//! runs under the last three.

#[cfg_attr(not(feature = "compression"), path = "no_codec.rs")]
mod codec;
mod dictionaries;
pub(crate) mod format;
mod learning;
mod training;
mod workspace;

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use dictionaries::Dictionaries;
pub(crate) use dictionaries::Lease;
use learning::{Learning, Traffic};
pub(crate) use training::LEAST_LIMIT;
pub(crate) use workspace::Workspace;
use workspace::Workspaces;

use crate::memory::{Charge, Pool};
use crate::sync::{Mutex, MutexGuard, Padded, store_if_changed, try_lock};

/// The lengths of the values that are compressed. A shorter one cannot gain much, and a longer one
/// would hold up its caller for milliseconds.
pub(crate) const LENGTHS: std::ops::RangeInclusive<usize> = 32..=1 << 20;
/// While nothing compresses, one value in this many is still looked at. It is prime, so that it
/// falls on every part of a repeating pattern.
const PROBE: u8 = 251;

thread_local! {
    static UNTIL_PROBE: Cell<u8> = const { Cell::new(PROBE) };
}

pub(crate) struct Compressed {
    pub bytes: format::Bytes,
    pub lease: Lease,
}

pub(crate) struct Compressor {
    /// Shorter values are passed over. It rises while such values do not compress.
    shortest: AtomicUsize,
    wants_samples: AtomicBool,
    /// Whether the background has something new to do.
    is_due: AtomicBool,
    /// Whether it is training, or in a pass.
    is_at_work: AtomicBool,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
    workspaces: Workspaces,
    learning: Padded<Mutex<Learning>>,
    dictionaries: Mutex<Dictionaries>,
    charge: Charge,
}

impl Compressor {
    pub(crate) fn new(pool: &Arc<Pool>) -> Arc<Self> {
        let (workspaces, mut charge) = (Workspaces::new(), Charge::new(pool));
        charge.set(size_of::<Self>() + workspaces.own_bytes());
        Arc::new(Self {
            shortest: (*LENGTHS.start()).into(),
            wants_samples: false.into(),
            is_due: false.into(),
            is_at_work: false.into(),
            wake: OnceLock::new(),
            workspaces,
            learning: Padded(Mutex::new(Learning::new())),
            dictionaries: Mutex::default(),
            charge,
        })
    }

    /// `wake` is called when the background has something new to do, maybe under a shard's lock.
    pub(crate) fn on_due(&self, wake: Box<dyn Fn() + Send + Sync>) {
        _ = self.wake.set(wake);
    }

    pub(crate) fn has_work(&self) -> bool {
        self.is_due.load(Acquire) || self.is_at_work.load(Relaxed)
    }

    pub(crate) fn set_at_work(&self, is_at_work: bool) {
        self.is_at_work.store(is_at_work, Relaxed);
    }

    fn wake(&self) {
        self.is_due.store(true, Relaxed);
        self.wake.get().inspect(|wake| wake());
    }

    /// Whether a write should [offer](Self::offer) a value of this length.
    #[inline(always)]
    pub(crate) fn wants(&self, len: usize) -> bool {
        len >= self.shortest.load(Relaxed)
            || len >= *LENGTHS.start()
                && UNTIL_PROBE.replace(UNTIL_PROBE.get().checked_sub(1).unwrap_or(PROBE - 1)) == 0
    }

    /// Compresses a value that is being written, if that pays, and learns from it.
    pub(crate) fn offer(&self, value: &[u8]) -> Option<Compressed> {
        let len = Some(value.len()).filter(|len| LENGTHS.contains(len))?;
        let (is_tried, mut bytes) = (!looks_random(value), format::Bytes::new());
        let is_sampled = is_tried && self.wants_samples() && self.sample(value);
        let mut workspace = self.workspaces.borrow();
        let lease = is_tried.then(|| workspace.compress(value, &mut bytes)).flatten();

        let traffic = &mut workspace.traffic;
        traffic.values += 1;
        traffic.bytes +=
            if len < self.shortest.load(Relaxed) { len * usize::from(PROBE) } else { len };
        if is_tried {
            traffic.tried[0] += len;
            traffic.tried[1] += if lease.is_some() { bytes.len() } else { len };
        }
        if is_sampled || lease.is_some() {
            traffic.useful += 1;
            store_if_changed!(self.shortest, *LENGTHS.start());
        } else {
            traffic.longest_useless = traffic.longest_useless.max(len);
        }
        if traffic.is_enough() {
            let traffic = std::mem::take(traffic);
            drop(workspace);
            self.report(&traffic);
        }
        lease.map(|lease| Compressed { bytes, lease })
    }

    fn sample(&self, value: &[u8]) -> bool {
        let Some(mut learning) = try_lock(&self.learning) else { return true };
        if learning.sample(value) {
            self.wants_samples.store(false, Relaxed);
            drop(learning);
            self.wake();
        }
        true
    }

    #[cold]
    fn report(&self, traffic: &Traffic) {
        if traffic.useful == 0 {
            store_if_changed!(self.shortest, traffic.longest_useless + 1);
        }
        if try_lock(&self.learning).is_some_and(|mut learning| learning.note(traffic)) {
            self.wake();
        }
    }

    pub(crate) fn wants_samples(&self) -> bool {
        self.wants_samples.load(Relaxed)
    }

    /// Compresses a value if that pays, and learns nothing from it.
    pub(crate) fn compress(&self, value: &[u8]) -> Option<Compressed> {
        let mut bytes = format::Bytes::new();
        let is_tried = LENGTHS.contains(&value.len()) && !looks_random(value);
        let lease = is_tried.then(|| self.workspaces.borrow().compress(value, &mut bytes))??;
        Some(Compressed { bytes, lease })
    }

    /// The caller holds a lease of the dictionary, or a shard that does.
    pub(crate) fn decompress(&self, dictionary: u8, stored: &[u8]) -> Vec<u8> {
        let mut value = Vec::new();
        self.workspace().decompress(dictionary, stored, &mut value);
        value
    }

    /// While it is held, its dictionaries stay as they are.
    pub(crate) fn workspace(&self) -> MutexGuard<'_, Workspace> {
        self.workspaces.borrow()
    }
}

/// Encrypted and compressed data has about 57 different bytes among 64. Text in any script, base64
/// and serialised objects have well under 50.
fn looks_random(value: &[u8]) -> bool {
    let (count, mut seen) = (value.len().min(64), [false; 256]);
    for &byte in value.iter().step_by(value.len() / count).take(count) {
        seen[usize::from(byte)] = true;
    }
    usize::from(seen.iter().fold(0, |distinct, &seen| distinct + u8::from(seen))) * 32 >= count * 25
}
