//! The latest slow Redis commands.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use super::clients::Client;
use crate::text;

const MOST_WORDS: usize = 32;
const LONGEST_WORD: usize = 128;

pub struct Slowlog {
    /// In microseconds. Below zero, nothing is logged.
    pub threshold: AtomicI64,
    capacity: AtomicUsize,
    entries: Mutex<Entries>,
}

#[derive(Default)]
pub struct Entries {
    next_id: u64,
    pub newest_first: VecDeque<SlowCommand>,
}

pub struct SlowCommand {
    pub id: u64,
    pub ended: SystemTime,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    /// Its name and first key, for the status page: the words may hold values.
    pub command: &'static str,
    pub key: Option<String>,
    pub address: String,
    pub client_name: String,
}

impl Default for Slowlog {
    fn default() -> Self {
        Self { threshold: 10_000.into(), capacity: 128.into(), entries: Mutex::default() }
    }
}

impl Slowlog {
    /// It bounds the log's memory, at about 10 KiB an entry.
    pub const LARGEST_CAPACITY: usize = 10_000;

    #[inline(always)]
    pub fn is_slow(&self, nanos: u64) -> bool {
        u64::try_from(self.threshold.load(Relaxed))
            .is_ok_and(|least| nanos >= least.saturating_mul(1000))
    }

    pub fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity, Relaxed);
        self.entries().newest_first.truncate(capacity);
    }

    /// Long commands are shortened as in Redis.
    #[cold]
    pub fn record<'a>(
        &self,
        client: &Client,
        nanos: u64,
        command: &'static str,
        key: Option<&[u8]>,
        words: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        let shorten = |word: &[u8]| match word.split_at_checked(LONGEST_WORD) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.to_vec(),
        };
        let count = words.len();
        let mut words: Vec<_> = words.take(MOST_WORDS).map(shorten).collect();
        if count > MOST_WORDS {
            words[MOST_WORDS - 1] =
                format!("... ({} more arguments)", count - MOST_WORDS + 1).into();
        }
        let (address, client_name) = (client.peer.remote.to_string(), client.labels().name.clone());
        let key = key.map(text::name);
        let mut entries = self.entries();
        let (id, ended, micros) = (entries.next_id, SystemTime::now(), nanos / 1000);
        entries.next_id += 1;
        entries.newest_first.push_front(SlowCommand {
            id,
            ended,
            micros,
            words,
            command,
            key,
            address,
            client_name,
        });
        entries.newest_first.truncate(self.capacity());
    }
}
