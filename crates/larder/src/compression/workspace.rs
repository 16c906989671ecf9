//! The working memory that threads borrow. Each workspace has its own handles to the dictionaries,
//! so threads that use different ones share no cache line that is written.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::codec::{Codec, Decoder, Encoder};
use super::dictionaries::{Charged, Dictionaries, Lease};
use super::format;
use super::learning::Traffic;
use crate::memory::Charge;
use crate::shard::DICTIONARIES;
use crate::sync::{Mutex, MutexGuard, Padded, lock, try_lock};

/// The most that a codec takes.
pub(super) const WORKSPACE_BYTES: usize = 249 << 10;

thread_local! {
    /// The workspace that this thread last found free.
    static USUAL: Cell<usize> = const { Cell::new(0) };
}

#[derive(Default)]
pub(crate) struct Workspace {
    /// There is none before the first dictionary.
    codec: Option<Charged<Codec>>,
    decoders: [Option<Arc<Charged<Decoder>>>; DICTIONARIES + 1],
    current: Option<(Arc<Charged<Encoder>>, Lease)>,
    pub(super) traffic: Traffic,
}

impl Workspace {
    /// With the current dictionary. `None` if there is none, or it would save too little.
    pub(super) fn compress(&mut self, value: &[u8], out: &mut format::Bytes) -> Option<Lease> {
        let (codec, (encoder, lease)) = self.codec.as_mut().zip(self.current.as_ref())?;
        format::compress(&mut codec.value, &encoder.value, value, out).then(|| lease.clone())
    }

    /// Replaces the contents of `out` with the value. The dictionary must have been in use at some
    /// moment since this workspace was locked.
    pub(crate) fn decompress(&mut self, dictionary: u8, stored: &[u8], out: &mut Vec<u8>) {
        let parts = self.codec.as_mut().zip(self.decoders[usize::from(dictionary)].as_ref());
        let (codec, decoder) = parts.expect("every workspace has every dictionary in use");
        format::decompress(&mut codec.value, &decoder.value, stored, out);
    }
}

pub(super) struct Workspaces {
    all: Box<[Padded<Mutex<Workspace>>]>,
    /// How many have a codec. They are the first ones.
    equipped: AtomicUsize,
}

impl Workspaces {
    /// One for each core, and one for the thread that works in the background.
    pub(super) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { all: (0..=cores).map(|_| Padded::default()).collect(), equipped: 0.into() }
    }

    /// One that has a codec, if any has.
    pub(super) fn borrow(&self) -> MutexGuard<'_, Workspace> {
        let count = self.equipped().max(1);
        let usual = if USUAL.get() < count { USUAL.get() } else { 0 };
        let free =
            (usual..count).chain(0..usual).find_map(|at| Some((at, try_lock(&self.all[at])?)));
        let (at, workspace) = free.unwrap_or_else(|| (usual, lock(&self.all[usual])));
        USUAL.set(at);
        if at == 0 || workspace.codec.is_some() {
            return workspace;
        }
        drop(workspace);
        lock(&self.all[0])
    }

    /// How many should have a codec: they may take a thirty-second of the limit.
    pub(super) fn wanted(&self, limit: usize) -> usize {
        (limit / (8 << 20)).clamp(1, self.all.len())
    }

    pub(super) fn equipped(&self) -> usize {
        self.equipped.load(Relaxed)
    }

    pub(super) fn own_bytes(&self) -> usize {
        size_of_val(&*self.all)
    }

    /// Gives up to `count` of them the dictionaries, and empties the rest. Those that lack a codec
    /// get one as far as `paid` goes.
    pub(super) fn update(&self, count: usize, with: &Dictionaries, paid: &mut Charge) {
        let mut equipped = 0;
        for (at, workspace) in self.all.iter().enumerate() {
            let mut workspace = lock(workspace);
            let is_wanted = at < count && at == equipped;
            if is_wanted && workspace.codec.is_none() && paid.bytes() >= WORKSPACE_BYTES {
                workspace.codec = Codec::new().map(|new| Charged::new(new, paid, WORKSPACE_BYTES));
            }
            if is_wanted && workspace.codec.is_some() {
                workspace.decoders = std::array::from_fn(|id| with.decoder(id as u8));
                equipped += 1;
            } else {
                *workspace = Workspace::default();
            }
        }
        self.equipped.store(equipped, Relaxed);
        // Only now can every reader decompress what a writer would store.
        self.all[..equipped].iter().for_each(|workspace| lock(workspace).current = with.current());
    }
}
