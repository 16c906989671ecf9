//! A loader whose every step a test takes by hand.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use larder::loading::{LoadError, LoadPolicy, Loader, Refresh, Source};
use larder::{Builder, Cache, ManualClock};

use crate::common::{SECOND, seeded};

pub type Lookup = Result<Option<Vec<u8>>, LoadError<&'static str>>;

pub fn found(value: &str) -> Lookup {
    Ok(Some(value.into()))
}

pub fn down() -> Lookup {
    Err(LoadError::Source(Arc::new("down")))
}

pub fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// A future that has been polled, and is waiting.
pub fn begun<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(&mut future).is_pending());
    future
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Reply {
    /// The key, and then the number of the call.
    #[default]
    Value,
    Absent,
    Huge,
    Error,
    Panic,
}

#[derive(Default)]
pub struct Backend {
    pub reply: Reply,
    /// While it is, calls wait.
    pub is_stalled: bool,
    /// The keys of each call, joined.
    pub calls: Vec<String>,
}

pub struct Rig {
    pub loader: Loader<&'static str>,
    pub cache: Cache,
    pub clock: ManualClock,
    backend: Arc<Mutex<Backend>>,
    jobs: Arc<Mutex<Vec<Refresh>>>,
}

impl Rig {
    /// Values live for 100 seconds and are refreshed after 10. Absences live for 5.
    pub fn new() -> Self {
        Self::with(seeded(), 0, |policy| policy)
    }

    pub fn with(builder: Builder, namespace: u8, adjust: fn(LoadPolicy) -> LoadPolicy) -> Self {
        let clock = ManualClock::new();
        let cache = builder.clock(clock.clone()).build().unwrap().namespace(namespace);
        let (backend, jobs) = <(Arc<Mutex<Backend>>, Arc<Mutex<Vec<Refresh>>>)>::default();
        let (shared, queue) = (Arc::clone(&backend), Arc::clone(&jobs));
        let policy = LoadPolicy::new()
            .expiry(100 * SECOND)
            .absence_ttl(5 * SECOND)
            .refresh_after(10 * SECOND, move |job| queue.lock().unwrap().push(job));
        let source = Source::batch_async(move |keys| call(Arc::clone(&shared), keys));
        let loader = Loader::new(cache.clone(), adjust(policy), source).unwrap();
        Self { loader, cache, clock, backend, jobs }
    }

    /// Runs `test` with caches of several kinds, since each lays its entries out differently.
    pub fn each(test: impl Fn(Self)) {
        let kinds = [
            (seeded().shards(4), 0),
            (seeded().max_memory(1 << 20).shards(1), 3),
            (seeded().shards(2).metadata(true).on_removal(|_| {}), 0),
            (seeded().shards(3).time_to_idle(1000 * SECOND), 255),
        ];
        for (builder, namespace) in kinds {
            println!("with {builder:?}, in namespace {namespace}");
            test(Self::with(builder, namespace, |policy| policy));
        }
    }

    pub fn backend(&self) -> MutexGuard<'_, Backend> {
        self.backend.lock().unwrap()
    }

    pub fn pass(&self, seconds: u32) {
        self.clock.advance(seconds * SECOND);
    }

    pub fn take_jobs(&self) -> Vec<Refresh> {
        std::mem::take(&mut self.jobs.lock().unwrap())
    }

    /// Returns how many there were.
    pub fn run_jobs(&self) -> usize {
        self.take_jobs().into_iter().map(Refresh::run).count()
    }

    /// Loads "k", lets it fall due, and returns the job that a hit then spawns.
    pub fn due_job(&self) -> Refresh {
        assert_eq!(self.loader.get("k"), found("k1"));
        self.pass(10);
        assert_eq!(self.loader.get("k"), found("k1"));
        self.take_jobs().pop().unwrap()
    }
}

type Pairs = Vec<(Vec<u8>, Option<Vec<u8>>)>;

async fn call(backend: Arc<Mutex<Backend>>, keys: Vec<Vec<u8>>) -> Result<Pairs, &'static str> {
    let (reply, number) = {
        let mut backend = backend.lock().unwrap();
        backend.calls.push(String::from_utf8_lossy(&keys.concat()).into());
        (backend.reply, backend.calls.len().to_string())
    };
    poll_fn(|_| if backend.lock().unwrap().is_stalled { Poll::Pending } else { Poll::Ready(()) })
        .await;
    let pair = |key: Vec<u8>| match reply {
        Reply::Value => Ok((key.clone(), Some([&key, number.as_bytes()].concat()))),
        Reply::Absent => Ok((key, None)),
        Reply::Huge => Ok((key, Some(vec![0; 1 << 20]))),
        Reply::Error => Err("down"),
        Reply::Panic => std::panic::resume_unwind(Box::new(())),
    };
    keys.into_iter().rev().map(pair).collect()
}
