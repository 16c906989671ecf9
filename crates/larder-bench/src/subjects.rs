//! The caches under test, behind one interface. Every read copies the value out.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Name {
    Larder,
    QuickCache,
    Segcache,
    Tinyufo,
    Moka,
    Dashmap,
    /// No cache: only the reads of memory that a get needs
    Bare,
}

impl Name {
    pub fn evicts(self) -> bool {
        !matches!(self, Self::Dashmap | Self::Bare)
    }

    pub fn expires(self) -> bool {
        self.evicts() && !matches!(self, Self::QuickCache | Self::Tinyufo)
    }

    pub fn clears(self) -> bool {
        self != Self::Tinyufo
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.to_possible_value().ok_or(std::fmt::Error)?.get_name())
    }
}

/// Calls a function that is generic over [`Subject`] with the type that a [`Name`] stands for.
macro_rules! dispatch {
    ($name:expr, $function:ident($($argument:expr),*)) => {{
        use $crate::subjects::{Dashmap, Moka, Name, QuickCache, TinyUfo};
        match $name {
            Name::Larder => $function::<larder::Cache>($($argument),*),
            Name::QuickCache => $function::<QuickCache>($($argument),*),
            Name::Segcache => $function::<segcache::Segcache>($($argument),*),
            Name::Tinyufo => $function::<TinyUfo>($($argument),*),
            Name::Moka => $function::<Moka>($($argument),*),
            Name::Dashmap => $function::<Dashmap>($($argument),*),
            Name::Bare => $function::<$crate::bare::Bare>($($argument),*),
        }
    }};
}
pub(crate) use dispatch;

/// What a cache is built for.
#[derive(Clone, Copy)]
pub struct Sizing {
    /// How many entries it must have room for.
    pub entries: usize,
    /// How many it will hold.
    pub stored: usize,
    /// The mean length of key and value together.
    pub payload: usize,
    /// The same room, for the two caches that count bytes.
    bytes: usize,
    pub ttl: Duration,
}

impl Sizing {
    /// Both caches that count bytes need about this much an entry, beyond key and value.
    const EXTRA: usize = 24;

    pub fn for_entries(entries: usize, stored: usize, payload: usize, ttl: Duration) -> Self {
        let bytes = (entries * (payload + Self::EXTRA)).max(1 << 20);
        Self { entries, stored, payload, bytes, ttl }
    }

    /// For a cache that is kept full.
    pub fn for_bytes(bytes: usize, payload: usize, ttl: Duration) -> Self {
        let entries = bytes / (payload + Self::EXTRA);
        Self { entries, stored: entries, payload, bytes, ttl }
    }
}

pub trait Subject: Sized + Send + Sync + 'static {
    fn build(sizing: Sizing) -> Result<Self>;
    fn set(&self, key: &[u8], value: &[u8], ttl: Duration);
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool;
    fn clear(&self);

    /// Returns the number of hits.
    #[inline]
    fn get_batch(&self, keys: &[impl AsRef<[u8]>], value: &mut Vec<u8>) -> usize {
        keys.iter().filter(|key| self.get(key.as_ref(), value)).count()
    }

    /// Finishes work that the cache has put off.
    fn settle(&self) {}

    /// How many entries it holds, if that is checked.
    fn held(&self) -> Option<usize> {
        None
    }
}

#[inline(always)]
fn copy_out(found: Option<&[u8]>, value: &mut Vec<u8>) -> bool {
    value.clear();
    found.inspect(|bytes| value.extend_from_slice(bytes)).is_some()
}

impl Subject for larder::Cache {
    fn build(sizing: Sizing) -> Result<Self> {
        Ok(Self::builder().max_memory(sizing.bytes).build()?)
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], ttl: Duration) {
        self.set_with_ttl(key, value, ttl).expect("the entry fits");
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        self.get_into(key, value)
    }

    #[inline]
    fn get_batch(&self, keys: &[impl AsRef<[u8]>], value: &mut Vec<u8>) -> usize {
        let mut hits = 0;
        self.get_many(keys, |_, found| {
            hits += usize::from(copy_out(found, value));
            std::hint::black_box(&mut *value);
        });
        hits
    }

    fn clear(&self) {
        Self::clear(self);
    }

    fn held(&self) -> Option<usize> {
        Some(self.len())
    }
}

/// It clones a value to return it, so its docs advise an `Arc`. It has no expiry.
pub type QuickCache = quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>>;

impl Subject for QuickCache {
    fn build(sizing: Sizing) -> Result<Self> {
        Ok(Self::new(sizing.entries))
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], _: Duration) {
        self.insert(key.into(), value.into());
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        copy_out(Self::get(self, key).as_deref(), value)
    }

    fn clear(&self) {
        Self::clear(self);
    }
}

impl Subject for segcache::Segcache {
    fn build(sizing: Sizing) -> Result<Self> {
        let hash_power = (sizing.entries * 3 / 2).next_power_of_two().ilog2().max(7) as u8;
        let heap = sizing.bytes.next_multiple_of(1 << 20).max(8 << 20);
        let builder = Self::builder().hash_power(hash_power).heap_size(heap);
        Ok(builder.eviction(segcache::Policy::Fifo).build()?)
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], ttl: Duration) {
        // A refusal shows as a miss later.
        let _ = self.insert(key, value, None, ttl);
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        match Self::get(self, key).as_ref().map(segcache::Item::value) {
            Some(segcache::Value::Bytes(bytes)) => copy_out(Some(bytes), value),
            _ => false,
        }
    }

    fn clear(&self) {
        Self::clear(self);
    }
}

/// It keeps a 64-bit hash in place of each key, so it stores and compares less than the others. It
/// has no expiry and no way to clear.
///
/// The key type is only a marker, and covariant, so a key of any lifetime is hashed without a copy.
pub type TinyUfo = tinyufo::TinyUfo<&'static [u8], Arc<[u8]>>;

impl Subject for TinyUfo {
    /// `new` is the variant that its docs give for speed; `new_compact` saves memory.
    fn build(sizing: Sizing) -> Result<Self> {
        Ok(Self::new(sizing.entries, sizing.entries))
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], _: Duration) {
        tinyufo::TinyUfo::put(self, key, value.into(), 1);
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        copy_out(tinyufo::TinyUfo::get(self, &key).as_deref(), value)
    }

    fn clear(&self) {
        unreachable!("callers ask `Name::clears` first");
    }
}

pub type Moka = moka::sync::Cache<Box<[u8]>, Arc<[u8]>, foldhash::fast::RandomState>;

impl Subject for Moka {
    fn build(sizing: Sizing) -> Result<Self> {
        let builder = moka::sync::Cache::builder().max_capacity(sizing.entries as u64);
        Ok(builder.time_to_live(sizing.ttl).build_with_hasher(Default::default()))
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], _: Duration) {
        self.insert(key.into(), value.into());
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        copy_out(Self::get(self, key).as_deref(), value)
    }

    fn clear(&self) {
        self.invalidate_all();
        self.settle();
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

pub type Dashmap = dashmap::DashMap<Box<[u8]>, Box<[u8]>, foldhash::fast::RandomState>;

impl Subject for Dashmap {
    fn build(_: Sizing) -> Result<Self> {
        Ok(Self::default())
    }

    #[inline]
    fn set(&self, key: &[u8], value: &[u8], _: Duration) {
        self.insert(key.into(), value.into());
    }

    #[inline]
    fn get(&self, key: &[u8], value: &mut Vec<u8>) -> bool {
        copy_out(Self::get(self, key).as_deref().map(|bytes| &**bytes), value)
    }

    fn clear(&self) {
        Self::clear(self);
    }
}
