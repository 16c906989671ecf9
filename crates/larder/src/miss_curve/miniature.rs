//! A cache in miniature: the real policy over sampled keys and their sizes, with no values.

use std::sync::Arc;

use crate::hash::{Hash, spread};
use crate::memory::Pool;
use crate::shard::{Eviction, Policy, Queue, Uses, pay};

/// A place in `nodes`.
type Link = u16;
const NONE: Link = Link::MAX;

/// A sampled key.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    /// Bits of its hash that the sampling does not depend on.
    pub key: u32,
    /// It is in every sample up to this level.
    pub level: u8,
    pub namespace: u8,
}

/// What the real cache has, or would have, for a key. Times are in ticks.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    pub size: u32,
    pub deadline: u32,
}

#[derive(Clone, Copy)]
struct Node {
    key: u32,
    /// Zero once it is removed. It stays in its queue until the next purge.
    size: u32,
    deadline: u32,
    next_in_queue: Link,
    next_in_bucket: Link,
    level: u8,
    namespace: u8,
    uses: Uses,
    is_in_main: bool,
}

#[derive(Clone, Copy)]
struct Fifo {
    oldest: Link,
    newest: Link,
    bytes: usize,
}

const EMPTY: Fifo = Fifo { oldest: NONE, newest: NONE, bytes: 0 };

impl Fifo {
    fn push(&mut self, nodes: &mut [Node], at: usize) {
        nodes[at].next_in_queue = NONE;
        self.bytes += nodes[at].size as usize;
        match nodes.get_mut(usize::from(std::mem::replace(&mut self.newest, at as Link))) {
            Some(last) => last.next_in_queue = at as Link,
            None => self.oldest = at as Link,
        }
    }
}

pub(super) struct Miniature {
    nodes: Vec<Node>,
    buckets: Box<[Link]>,
    /// Through `next_in_queue`.
    free: Link,
    queues: [Fifo; 2],
    len: usize,
    policy: Policy,
    eviction: Eviction,
    small_share: f64,
    inserts_since_purge: usize,
    /// No entry expires sooner.
    earliest: u32,
    random: u64,
    /// Its limit in bytes.
    pub capacity: usize,
}

impl Miniature {
    pub(super) fn new(slots: usize, eviction: Eviction) -> Self {
        Self {
            nodes: Vec::with_capacity(slots.min(NONE.into())),
            buckets: vec![NONE; slots].into(),
            free: NONE,
            queues: [EMPTY; 2],
            len: 0,
            policy: Policy::new(),
            eviction,
            small_share: 0.1,
            inserts_since_purge: 0,
            earliest: u32::MAX,
            random: 0,
            capacity: 0,
        }
    }

    /// On the heap. Its ghosts are in the pool.
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.nodes.capacity() * size_of::<Node>() + size_of_val(&*self.buckets)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The share of its slots that have entries.
    pub(super) fn occupancy(&self) -> f64 {
        self.len as f64 / self.buckets.len() as f64
    }

    /// Whether an insert can go ahead.
    pub(super) fn has_slot(&self) -> bool {
        self.free != NONE || self.nodes.len() < self.nodes.capacity()
    }

    pub(super) fn is_nearly_full(&self) -> bool {
        self.held() > self.capacity - self.capacity / 8
    }

    /// As a shard does, it keeps a ghost for each entry once it is nearly full.
    pub(super) fn fit_ghosts(&mut self, pool: &Arc<Pool>) {
        if self.is_nearly_full() {
            self.policy.fit_ghosts(pool, self.len);
        }
    }

    fn bucket(&self, key: u32) -> usize {
        ((u64::from(key) * self.buckets.len() as u64) >> 32) as usize
    }

    /// An entry that has expired is removed.
    fn find(&mut self, key: u32, now: u32) -> Option<usize> {
        let mut at = usize::from(self.buckets[self.bucket(key)]);
        while self.nodes.get(at)?.key != key {
            at = self.nodes[at].next_in_bucket.into();
        }
        if self.nodes[at].deadline <= now {
            self.unindex(at);
            return None;
        }
        Some(at)
    }

    fn unindex(&mut self, at: usize) {
        let Node { key, next_in_bucket, .. } = self.nodes[at];
        let bucket = self.bucket(key);
        let mut link = &mut self.buckets[bucket];
        while usize::from(*link) != at {
            let next = usize::from(*link);
            link = &mut self.nodes[next].next_in_bucket;
        }
        *link = next_in_bucket;
        self.set_size(at, 0);
        self.len -= 1;
    }

    fn set_size(&mut self, at: usize, size: u32) {
        let node = &mut self.nodes[at];
        let queue = &mut self.queues[usize::from(node.is_in_main)];
        queue.bytes =
            queue.bytes + size as usize - std::mem::replace(&mut node.size, size) as usize;
    }

    /// A value that is sampled may be far larger, beside the miniature, than it is beside the cache.
    fn bounded(&self, size: u32) -> u32 {
        (size as usize).min(self.capacity / 4).max(1) as u32
    }

    fn push(&mut self, at: usize, is_in_main: bool) {
        self.nodes[at].is_in_main = is_in_main;
        self.queues[usize::from(is_in_main)].push(&mut self.nodes, at);
    }

    fn release(&mut self, at: usize) {
        self.nodes[at].next_in_queue = std::mem::replace(&mut self.free, at as Link);
    }

    /// `None` for a miss. For a hit, whether further ones would change nothing.
    pub(super) fn read(&mut self, key: u32, now: u32) -> Option<bool> {
        let at = self.find(key, now)?;
        let uses = &mut self.nodes[at].uses;
        *uses = self.policy.after_hit(*uses).unwrap_or(*uses);
        Some(self.policy.after_hit(*uses).is_none())
    }

    /// Changes what is given of the key's entry, and says whether there is one.
    pub(super) fn change(
        &mut self,
        key: u32,
        size: Option<u32>,
        deadline: Option<u32>,
        now: u32,
    ) -> bool {
        let Some(at) = self.find(key, now) else { return false };
        if let Some(deadline) = deadline {
            (self.nodes[at].deadline, self.earliest) = (deadline, self.earliest.min(deadline));
        }
        if let Some(size) = size {
            self.set_size(at, self.bounded(size));
            self.make_room(0, now);
        }
        true
    }

    pub(super) fn remove(&mut self, key: u32) {
        self.find(key, 0).inspect(|&at| self.unindex(at));
    }

    /// The key must have no entry, and there must be a slot.
    pub(super) fn insert(
        &mut self,
        sample: Sample,
        Footprint { size, deadline }: Footprint,
        now: u32,
    ) {
        let (Sample { key, level, namespace }, size) = (sample, self.bounded(size));
        let admission = self.policy.admit(Hash(spread(key.into())));
        self.policy.note_admitted(admission, size as usize);
        self.policy.note_inserted(size as usize, self.capacity);
        let change = self.policy.take_adjustment() as f64 / self.capacity.max(1) as f64;
        self.small_share = (self.small_share + change).clamp(0.02, 0.9);
        self.inserts_since_purge += 1;
        self.make_room(size as usize, now);

        let (bucket, uses) = (self.bucket(key), admission.uses);
        let next_in_bucket = self.buckets[bucket];
        let (next_in_queue, is_in_main) = (NONE, admission.queue == Queue::Main);
        let node = Node {
            key,
            size,
            deadline,
            next_in_queue,
            next_in_bucket,
            level,
            namespace,
            uses,
            is_in_main,
        };
        let at = usize::from(self.free).min(self.nodes.len());
        match self.nodes.get_mut(at) {
            Some(free) => self.free = std::mem::replace(free, node).next_in_queue,
            None => self.nodes.push(node),
        }
        (self.buckets[bucket], self.len) = (at as Link, self.len + 1);
        self.earliest = self.earliest.min(deadline);
        self.push(at, is_in_main);
    }

    fn held(&self) -> usize {
        self.queues[0].bytes + self.queues[1].bytes
    }

    fn make_room(&mut self, bytes: usize, now: u32) {
        // Expired entries go first. Looking for them is spread over many inserts.
        let may_purge = self.earliest <= now && self.inserts_since_purge > self.len / 32;
        if self.held() + bytes > self.capacity && may_purge {
            self.purge(now, |_| true);
        }
        while self.held() + bytes > self.capacity.max(bytes) {
            self.policy.note_full();
            let [small, main] = self.queues.map(|queue| queue.bytes);
            let is_over = small > 0 && small as f64 >= self.small_share * self.capacity as f64;
            self.judge_oldest(if is_over || main == 0 { Queue::Small } else { Queue::Main });
        }
    }

    fn judge_oldest(&mut self, queue: Queue) {
        let (mean, fifo) = (self.held() / self.len.max(1), &mut self.queues[queue as usize]);
        let (at, node) = (usize::from(fifo.oldest), self.nodes[usize::from(fifo.oldest)]);
        fifo.oldest = node.next_in_queue;
        if fifo.oldest == NONE {
            fifo.newest = NONE;
        }
        if node.size == 0 {
            return self.release(at);
        }
        self.random += 1;
        let (is_adaptive, random) =
            (self.eviction == Eviction::Adaptive, || spread(self.random) as u32);
        match pay(node.uses, queue, node.size as usize, mean, random).filter(|_| is_adaptive) {
            Some(uses) => {
                fifo.bytes -= node.size as usize;
                self.nodes[at].uses = uses;
                self.push(at, true);
            }
            None => {
                if is_adaptive {
                    self.policy.note_evicted(Hash(spread(node.key.into())), queue);
                }
                self.unindex(at);
                self.release(at);
            }
        }
    }

    /// Frees the slots of entries that were removed, have expired, or are not to be kept.
    pub(super) fn purge(&mut self, now: u32, keep: impl Fn(Sample) -> bool) {
        (self.inserts_since_purge, self.earliest) = (0, u32::MAX);
        for is_in_main in [false, true] {
            let mut at = usize::from(self.queues[usize::from(is_in_main)].oldest);
            let mut kept = EMPTY;
            while let Some(&Node { key, level, namespace, size, deadline, next_in_queue, .. }) =
                self.nodes.get(at)
            {
                if size > 0 && deadline > now && keep(Sample { key, level, namespace }) {
                    self.earliest = self.earliest.min(deadline);
                    kept.push(&mut self.nodes, at);
                } else {
                    if size > 0 {
                        self.unindex(at);
                    }
                    self.release(at);
                }
                at = next_in_queue.into();
            }
            self.queues[usize::from(is_in_main)] = kept;
        }
    }
}
