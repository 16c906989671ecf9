//! The settings and resources that shards share.

use std::sync::Arc;
use std::time::Duration;

use super::Eviction;
use crate::compression::{Compressed, Compressor};
use crate::hash::KeyHasher;
use crate::memory::Pool;
use crate::removal::Listener;
use crate::time::{Calendar, Offset, Time};

/// What all the shards of a cache have in common.
pub(crate) struct Env {
    pub pool: Arc<Pool>,
    pub hasher: KeyHasher,
    pub time: Time,
    pub eviction: Eviction,
    pub shards: usize,
    pub offset: Offset,
    pub listener: Option<Listener>,
    pub keeps_usage: bool,
    pub time_to_idle: Option<Duration>,
    pub compressor: Option<Arc<Compressor>>,
}

impl Env {
    /// Without the feature, the compiler drops all that depends on this.
    #[inline(always)]
    pub(crate) fn compressor(&self) -> Option<&Compressor> {
        self.compressor.as_deref().filter(|_| cfg!(feature = "compression"))
    }

    /// The compressed form of a value that is being written, if it should have one.
    #[inline(always)]
    pub(crate) fn compress(&self, value: &[u8], kind: u8) -> Option<Compressed> {
        self.compressor()
            .filter(|compressor| kind == 0 && compressor.wants(value.len()))?
            .offer(value)
    }

    pub(crate) fn calendar(&self) -> Calendar {
        self.offset.calendar(&self.time)
    }

    pub(crate) fn calendar_for_usage(&self) -> Option<Calendar> {
        self.keeps_usage.then(|| self.calendar())
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.pool.room() < (self.pool.capacity() / 16) as isize
    }

    /// What a shard would hold if the cache were full and all shards alike.
    pub(crate) fn share(&self) -> usize {
        self.pool.capacity() / self.shards
    }
}
