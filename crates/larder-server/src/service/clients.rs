//! The Redis clients that are connected, for CLIENT LIST and KILL.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Instant;

use crate::net::Peer;

#[derive(Default)]
pub struct Clients {
    last_id: AtomicU64,
    connected: Mutex<BTreeMap<u64, Arc<Client>>>,
}

/// Aligned so that no two connections write one cache line.
#[repr(align(128))]
pub struct Client {
    pub id: u64,
    pub peer: Peer,
    pub connected: Instant,
    labels: Mutex<Labels>,
    activity: Mutex<Activity>,
    is_killed: AtomicBool,
    waker: Waker,
}

/// What a client says of itself. Each is printable ASCII with no spaces, or empty.
#[derive(Clone, Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

/// A connection's state when it last had to wait.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub last_command: Option<&'static str>,
    /// When that ended, by the clock of [`crate::stats::Stats`].
    pub last_tick: u64,
    pub database: u8,
    pub is_resp3: bool,
    /// The commands in its MULTI, if it has begun one.
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub unread_bytes: usize,
    pub input_capacity: usize,
    pub unsent_bytes: usize,
    pub output_capacity: usize,
}

/// Keeps a client in the list.
pub struct Registration<'a> {
    clients: &'a Clients,
    pub client: Arc<Client>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Clients {
    /// `waker` wakes the connection if it is killed.
    pub fn register(&self, peer: Peer, waker: Waker, tick: u64) -> Registration<'_> {
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            peer,
            connected: Instant::now(),
            labels: Mutex::default(),
            activity: Mutex::new(Activity { last_tick: tick, ..Activity::default() }),
            is_killed: AtomicBool::new(false),
            waker,
        });
        lock(&self.connected).insert(client.id, Arc::clone(&client));
        Registration { clients: self, client }
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        lock(&self.connected).values().filter(|client| !client.is_killed()).cloned().collect()
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        lock(&self.clients.connected).remove(&self.client.id);
    }
}

impl Client {
    pub fn labels(&self) -> MutexGuard<'_, Labels> {
        lock(&self.labels)
    }

    pub fn activity(&self) -> MutexGuard<'_, Activity> {
        lock(&self.activity)
    }

    pub fn kill(&self) {
        self.is_killed.store(true, Relaxed);
        self.waker.wake_by_ref();
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Relaxed)
    }
}
