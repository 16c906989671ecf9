//! A cache of any kind that serves requests as a look-aside cache does: a read, and a write if
//! that missed.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::keys;
use crate::passes::time_shares;
use crate::report::progress;
use crate::subjects::{Name, Sizing, Subject, dispatch};
use crate::values::Values;

const KEY: usize = 16;
const VALUE: usize = 100;
const TTL: Duration = Duration::from_secs(3600);

pub struct Contender {
    pub title: String,
    /// Threads are dealt out among these.
    caches: Vec<Box<dyn LookAside>>,
    /// How many entries they have room for together.
    pub room: usize,
    values: Values,
}

impl Contender {
    pub fn named(name: Name, bytes: usize) -> Result<Self> {
        fn boxed<S: Subject>(sizing: Sizing) -> Result<Box<dyn LookAside>> {
            Ok(Box::new(S::build(sizing)?))
        }
        Ok(Self::new(name.to_string(), vec![dispatch!(name, boxed(sizing(bytes)))?], bytes))
    }

    /// `count` Larder caches that divide `bytes` between them.
    pub fn larders(title: &str, bytes: usize, count: usize, shards: Option<usize>) -> Result<Self> {
        let build = |_| -> Result<Box<dyn LookAside>> {
            let mut builder = larder::Cache::builder().max_memory(bytes / count);
            if let Some(shards) = shards {
                builder = builder.shards(shards);
            }
            Ok(Box::new(builder.build()?))
        };
        Ok(Self::new(title.into(), (0..count).map(build).collect::<Result<_>>()?, bytes))
    }

    fn new(title: String, caches: Vec<Box<dyn LookAside>>, bytes: usize) -> Self {
        Self { title, caches, room: sizing(bytes).entries, values: Values::new(VALUE) }
    }

    /// Million requests a second, and the number of misses.
    pub fn serve(&self, threads: usize, ids: &[u32]) -> (f64, usize) {
        let (rate, hits) = time_shares(threads, ids, |thread, ids| {
            self.caches[thread % self.caches.len()].serve(ids, &self.values)
        });
        (rate, ids.len() - hits)
    }

    /// Where every key is new, no miss would show that a cache is fast because it keeps little.
    pub fn check_full(&self) -> Result<()> {
        let Self { title, room, .. } = self;
        if let Some(held) = self.caches.iter().map(|cache| cache.held()).sum::<Option<usize>>() {
            progress(format_args!("{title} holds {held} entries, and is sized for {room}"));
            ensure!(held >= room * 3 / 4, "{title} is not full");
        }
        Ok(())
    }
}

fn sizing(bytes: usize) -> Sizing {
    Sizing::for_bytes(bytes, KEY + VALUE, TTL)
}

/// Hides a subject's type, at the cost of one indirect call for each thread and pass.
trait LookAside: Sync {
    /// Returns the number of hits, and panics on a wrong value.
    fn serve(&self, ids: &[u32], values: &Values) -> usize;
    fn held(&self) -> Option<usize>;
}

impl<S: Subject> LookAside for S {
    fn serve(&self, ids: &[u32], values: &Values) -> usize {
        let (mut found, mut hits) = (Vec::with_capacity(VALUE), 0);
        for &id in ids {
            let key = keys::binary(id);
            // No cache may know the lengths at compile time.
            let (key, value) = (black_box(&key[..]), black_box(values.of(id, VALUE)));
            if self.get(key, &mut found) {
                assert!(found == value, "key {id} has a wrong value");
                hits += 1;
            } else {
                self.set(key, value, TTL);
            }
        }
        hits
    }

    fn held(&self) -> Option<usize> {
        Subject::held(self)
    }
}
