//! Finds a shard that may have many expired entries, in time logarithmic in the number of shards.
//!
//! Each shard's time is a lower bound. The shard lowers it at once, but it is raised only when a
//! writer that needs room finds it in the past. So the tree is left alone while entries come and
//! go before their deadlines.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::{Mutex, lock};
use crate::time::Moment;

pub(super) struct DueTree {
    /// A binary tree in an array. The second half are the shards, and each other node is the lesser
    /// of its children.
    nodes: Box<[AtomicU64]>,
    /// Held to change a node, and to follow a path.
    lock: Mutex<()>,
}

impl DueTree {
    pub(super) fn new(shards: usize) -> Self {
        let nodes = (0..2 * shards).map(|_| AtomicU64::new(Moment::NEVER.0)).collect();
        Self { nodes, lock: Mutex::new(()) }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.nodes)
    }

    fn shards(&self) -> usize {
        self.nodes.len() / 2
    }

    /// The shard must be locked.
    pub(super) fn get(&self, shard: usize) -> Moment {
        Moment(self.nodes[self.shards() + shard].load(Relaxed))
    }

    /// The shard must be locked.
    pub(super) fn set(&self, shard: usize, due: Moment) {
        let (_lock, mut node) = (lock(&self.lock), self.shards() + shard);
        self.nodes[node].store(due.0, Release);
        while node > 1 {
            let least = self.nodes[node].load(Relaxed).min(self.nodes[node ^ 1].load(Relaxed));
            node /= 2;
            self.nodes[node].store(least, Release);
        }
    }

    /// No shard is due before this.
    pub(super) fn earliest(&self) -> Moment {
        Moment(self.nodes[1].load(Acquire))
    }

    /// The shard that is due first, if it is by `now`.
    pub(super) fn first(&self, now: Moment) -> Option<usize> {
        if self.earliest() > now {
            return None;
        }
        let (_lock, mut node) = (lock(&self.lock), 1);
        while node < self.shards() {
            let [left, right] = [0, 1].map(|side| self.nodes[2 * node + side].load(Relaxed));
            node = 2 * node + usize::from(right < left);
        }
        (self.nodes[node].load(Relaxed) <= now.0).then(|| node - self.shards())
    }
}
