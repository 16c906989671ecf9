//! Hashing keys, and which bits of a hash serve what.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::Arc;

use foldhash::SharedSeed;
use foldhash::quality::{FixedState, SeedableRandomState};

/// ```text
/// 63 index: as many bits as a table needs ... 29 | 28 ghost's tag 14 | 13 shard 0
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hash(pub u64);

pub(crate) const MAX_SHARDS: usize = 1 << 14;

impl Hash {
    #[inline(always)]
    pub(crate) fn shard(self, shards: usize) -> usize {
        ((self.0 as usize % MAX_SHARDS) * shards) / MAX_SHARDS
    }

    #[inline(always)]
    pub(crate) fn high(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    pub(crate) fn ghost_tag(self) -> u16 {
        (self.0 >> 14) as u16 & 0x7fff
    }
}

/// A key as a caller gives it.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub bytes: &'a [u8],
    pub namespace: u8,
}

/// A key with its hash.
#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub bytes: &'a [u8],
    pub namespace: u8,
    pub hash: Hash,
}

impl<'a> Key<'a> {
    #[inline(always)]
    pub(crate) fn name(self) -> Name<'a> {
        Name { bytes: self.bytes, namespace: self.namespace }
    }
}

/// What a namespace changes in a hash. It leaves the shard's bits, so that one lock holds a key in
/// every namespace.
#[inline(always)]
fn salt(namespace: u8) -> u64 {
    u64::from(namespace).wrapping_mul(0x9e37_79b9_7f4a_7c15 & !(MAX_SHARDS as u64 - 1))
}

/// A hash that tells keys apart even if the cache's hasher does not. It is the same in every
/// namespace.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fingerprint(u64);

type HashFn = dyn Fn(&[u8]) -> u64 + Send + Sync;

#[derive(Clone)]
pub(crate) enum KeyHasher {
    Default(SeedableRandomState),
    Custom(Arc<HashFn>),
}

impl KeyHasher {
    /// The seed comes by way of the standard library, which draws on the system's entropy.
    pub(crate) fn random() -> Self {
        let seed = RandomState::new().hash_one(0_u8);
        Self::Default(SeedableRandomState::with_seed(seed, SharedSeed::global_random()))
    }

    pub(crate) fn custom(build: impl BuildHasher + Send + Sync + 'static) -> Self {
        Self::Custom(Arc::new(move |key| spread(digest(&build, key))))
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, Name { bytes, namespace }: Name<'a>) -> Key<'a> {
        let hash = match self {
            Self::Default(state) => digest(state, bytes),
            Self::Custom(hash) => call(&**hash, bytes),
        };
        Key { bytes, namespace, hash: Hash(hash ^ salt(namespace)) }
    }

    /// Whether a key is one of `keys`, which are in order.
    #[inline(always)]
    pub(crate) fn is_among<'a>(&self, key: impl FnOnce() -> Key<'a>, keys: &[Fingerprint]) -> bool {
        match keys {
            [] => false,
            [only] => *only == self.fingerprint(key()),
            _ => keys.binary_search(&self.fingerprint(key())).is_ok(),
        }
    }

    #[inline(always)]
    pub(crate) fn fingerprint(&self, key: Key<'_>) -> Fingerprint {
        Fingerprint(match self {
            Self::Default(_) => key.hash.0 ^ salt(key.namespace),
            Self::Custom(_) => digest(&FixedState::default(), key.bytes),
        })
    }
}

#[cold]
fn call(hash: &HashFn, key: &[u8]) -> u64 {
    hash(key)
}

#[inline(always)]
fn digest(build: &impl BuildHasher, key: &[u8]) -> u64 {
    let mut hasher = build.build_hasher();
    hasher.write(key);
    hasher.finish()
}

/// Makes every bit depend on every other, for hashers such as FNV whose bits are not all good.
pub(crate) fn spread(mut word: u64) -> u64 {
    for _ in 0..2 {
        word = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    word ^ word >> 32
}
