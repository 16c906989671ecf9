//! A lossy memory of recently evicted keys, at two bytes each.
//!
//! A hash picks a row of eight ghosts, newest first. A ghost is 15 bits of the hash and the queue
//! that evicted it. A false match only puts a new entry in the main queue.

use std::sync::Arc;

use crate::hash::Hash;
use crate::memory::{Charge, Claim, Extent, Pool};
use crate::shard::log::segment::Queue;

const ROW: usize = size_of::<u128>();
const GHOSTS_IN_ROW: usize = 8;
const ROWS_IN_PIECE: usize = 128;
const ONES: u128 = u128::MAX / 0xffff;

pub(in crate::shard) struct Ghosts {
    rows: usize,
    pieces: Vec<Extent>,
    /// How many ghosts each queue has.
    counts: [usize; 2],
    charge: Charge,
}

impl Ghosts {
    pub(in crate::shard) fn new(pool: &Arc<Pool>) -> Self {
        Self { rows: 0, pieces: Vec::new(), counts: [0; 2], charge: Charge::new(pool) }
    }

    pub(in crate::shard) fn bytes(&self) -> usize {
        self.pieces.len() * ROWS_IN_PIECE * ROW
    }

    pub(in crate::shard) fn count(&self, queue: Queue) -> usize {
        self.counts[queue as usize]
    }

    /// Moves one piece towards room for `ghosts`. A change of size loses track of most ghosts,
    /// so a size that is roughly right stays.
    pub(in crate::shard) fn fit(&mut self, ghosts: usize) {
        let wanted = ghosts.div_ceil(GHOSTS_IN_ROW);
        let pieces = wanted.div_ceil(ROWS_IN_PIECE);
        if self.is_too_large(ghosts) || self.rows < wanted - wanted / 3 {
            if self.pieces.len() > pieces {
                self.drop_piece();
            } else if self.pieces.len() < pieces {
                self.add_piece();
            }
            let all = self.pieces.len() * ROWS_IN_PIECE;
            self.rows = if self.pieces.len() == pieces { wanted } else { all };
        }
    }

    /// Gives back the room that far fewer entries no longer need.
    pub(in crate::shard) fn trim(&mut self, ghosts: usize) {
        while self.is_too_large(ghosts) {
            self.fit(ghosts);
        }
    }

    fn is_too_large(&self, ghosts: usize) -> bool {
        let wanted = ghosts.div_ceil(GHOSTS_IN_ROW);
        self.rows > wanted + wanted / 2 + 1
    }

    fn add_piece(&mut self) -> Option<()> {
        self.charge.reserve(&mut self.pieces).ok()?;
        let bytes = ROWS_IN_PIECE * ROW;
        let mut piece = self.charge.pool().take(bytes..=bytes, Claim::Overdraft, 0).ok()?;
        piece.fill(0);
        self.pieces.push(piece);
        Some(())
    }

    fn drop_piece(&mut self) {
        let Some(piece) = self.pieces.pop() else { return };
        self.charge.shrink(&mut self.pieces);
        for ghost in piece.as_chunks::<2>().0 {
            self.uncount(u16::from_le_bytes(*ghost));
        }
    }

    fn uncount(&mut self, ghost: u16) {
        self.counts[usize::from(ghost & 1)] -= usize::from(ghost != 0);
    }

    #[inline(always)]
    fn row(&mut self, hash: Hash) -> Option<&mut [u8; ROW]> {
        let row = ((u64::from(hash.high()) * self.rows as u64) >> 32) as usize;
        self.pieces.get_mut(row / ROWS_IN_PIECE)?[row % ROWS_IN_PIECE * ROW..].first_chunk_mut()
    }

    #[inline(always)]
    pub(in crate::shard) fn address(&mut self, hash: Hash) -> Option<*const u8> {
        Some(self.row(hash)?.as_ptr())
    }

    #[inline(always)]
    pub(in crate::shard) fn remember(&mut self, hash: Hash, queue: Queue) {
        let Some(row) = self.row(hash) else { return };
        let old = u128::from_le_bytes(*row);
        *row = (old << 16 | u128::from(mark(hash) | queue as u16)).to_le_bytes();
        self.counts[queue as usize] += 1;
        self.uncount((old >> 112) as u16);
    }

    /// Forgets the ghost of `hash`, and says which queue evicted it.
    #[inline(always)]
    pub(in crate::shard) fn recall(&mut self, hash: Hash) -> Option<Queue> {
        let row = self.row(hash)?;
        let ghosts = u128::from_le_bytes(*row);
        let differences = (ghosts & !ONES) ^ (ONES * u128::from(mark(hash)));
        // The lowest lane in which this borrows is the first that is zero.
        let zeroes = differences.wrapping_sub(ONES) & !differences & (ONES << 15);
        if zeroes == 0 {
            return None;
        }
        let shift = zeroes.trailing_zeros() - 15;
        *row = (ghosts & !(0xffff << shift)).to_le_bytes();
        let ghost = (ghosts >> shift) as u16;
        self.uncount(ghost);
        Some(if ghost & 1 == 0 { Queue::Small } else { Queue::Main })
    }
}

#[inline(always)]
fn mark(hash: Hash) -> u16 {
    hash.mark().max(1) << 1
}
