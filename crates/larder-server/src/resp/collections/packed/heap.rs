//! A sorted set's heap. It makes the low end cheap, which is where rate limiters trim and queues
//! pop, for eight bytes a member and on average a constant number of steps in each write.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::bytes::{Bytes, Fault, WORD, set_word, word};
use super::record::Scored;
use super::table::Table;

impl Table {
    /// The offset of the heap's word for a rank.
    fn slot(&self, rank: usize) -> usize {
        self.size - WORD * (rank + 1)
    }

    fn children(&self, rank: usize) -> Range<usize> {
        2 * rank + 1..self.count.min(2 * rank + 3)
    }

    fn rank_of(&self, bytes: &[u8], at: usize) -> Result<usize, Fault> {
        Some(word(bytes, at + WORD)?).filter(|&rank| rank < self.count).ok_or(Fault::Corrupt)
    }

    #[inline]
    fn ranked<'a>(&self, bytes: &'a [u8], rank: usize) -> Result<Scored<'a>, Fault> {
        let at = word(bytes, self.slot(rank))?;
        let record = self.record(bytes, at)?;
        if word(bytes, at + WORD)? == rank { Ok(record.scored()) } else { Err(Fault::Corrupt) }
    }

    #[inline]
    fn set_rank(&self, bytes: &mut impl Bytes, at: usize, rank: usize) {
        set_word(bytes, at + WORD, rank);
        set_word(bytes, self.slot(rank), at);
    }

    /// For a new node, which `count` includes.
    pub fn heap_push(&self, bytes: &mut impl Bytes, at: usize) -> Result<(), Fault> {
        self.sift(bytes, at, self.count - 1)
    }

    /// For a node that `count` no longer includes.
    pub fn heap_remove(&self, bytes: &mut impl Bytes, at: usize) -> Result<(), Fault> {
        if word(bytes, at + WORD)? == self.count {
            return Ok(());
        }
        let (last, hole) = (word(bytes, self.slot(self.count))?, self.rank_of(bytes, at)?);
        self.sift(bytes, last, hole)
    }

    /// For a node whose score has changed.
    pub fn heap_update(&self, bytes: &mut impl Bytes, at: usize) -> Result<(), Fault> {
        let hole = self.rank_of(bytes, at)?;
        self.sift(bytes, at, hole)
    }

    /// For a node that has moved.
    pub fn heap_restore(&self, bytes: &mut impl Bytes, at: usize) -> Result<(), Fault> {
        let slot = self.slot(self.rank_of(bytes, at)?);
        set_word(bytes, slot, at);
        Ok(())
    }

    /// Moves a hole in the heap up or down to where the node at `at` belongs, and puts it there.
    fn sift(&self, bytes: &mut impl Bytes, at: usize, start: usize) -> Result<(), Fault> {
        let mut hole = start;
        while hole > 0 {
            let (rank, node) = ((hole - 1) / 2, self.record(bytes, at)?.scored());
            let parent = self.ranked(bytes, rank)?;
            if parent <= node {
                break;
            }
            let moved = parent.place.offset();
            self.set_rank(bytes, moved, std::mem::replace(&mut hole, rank));
        }
        let has_risen = hole < start;
        loop {
            let mut least = (self.record(bytes, at)?.scored(), hole);
            for rank in self.children(hole).filter(|_| !has_risen) {
                least = least.min((self.ranked(bytes, rank)?, rank));
            }
            let (moved, rank) = (least.0.place.offset(), least.1);
            self.set_rank(bytes, moved, hole);
            if std::mem::replace(&mut hole, rank) == rank {
                return Ok(());
            }
        }
    }

    /// Visits the low nodes from `rank` down. It recurses as deep as the heap, at most 30 levels.
    pub fn visit_low<'a, E: From<Fault>>(
        &self,
        bytes: &'a [u8],
        rank: usize,
        is_low: &impl Fn(&Scored<'a>) -> bool,
        visit: &mut impl FnMut(Scored<'a>) -> Result<(), E>,
    ) -> Result<(), E> {
        if rank < self.count
            && let Some(node) = Some(self.ranked(bytes, rank)?).filter(is_low)
        {
            visit(node)?;
            for child in self.children(rank) {
                self.visit_low(bytes, child, is_low, visit)?;
            }
        }
        Ok(())
    }
}

/// A sorted set's members in order, each in logarithmic time.
pub struct Ascending<'a> {
    table: Table,
    bytes: &'a [u8],
    /// The nodes whose parents have been given, apart from those in `unread`.
    frontier: BinaryHeap<Reverse<(Scored<'a>, usize)>>,
    unread: Range<usize>,
}

impl<'a> Ascending<'a> {
    /// The most memory that it takes for each member that it gives.
    pub const BYTES_PER_STEP: usize = 2 * size_of::<(Scored<'_>, usize)>();

    pub(super) fn new(table: Table, bytes: &'a [u8]) -> Self {
        Self { table, bytes, frontier: BinaryHeap::new(), unread: 0..table.count.min(1) }
    }

    pub fn pop(&mut self) -> Result<Option<Scored<'a>>, Fault> {
        for rank in &mut self.unread {
            self.frontier.push(Reverse((self.table.ranked(self.bytes, rank)?, rank)));
        }
        let Some(Reverse((least, rank))) = self.frontier.pop() else { return Ok(None) };
        self.unread = self.table.children(rank);
        Ok(Some(least))
    }
}
