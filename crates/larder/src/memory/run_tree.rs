//! Finds the lowest run of free units of any length, in time logarithmic in the number of blocks.

use std::ops::Range;

use super::bitmap::{BLOCK_UNITS, Free};

/// The free runs in a range of units. Lengths saturate.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Runs {
    at_start: u32,
    at_end: u32,
    longest: u32,
}

impl Runs {
    pub(super) fn add(&mut self, run: Range<usize>, units: usize) {
        let len = run.len() as u32;
        self.longest = self.longest.max(len);
        self.at_start = if run.start == 0 { len } else { self.at_start };
        self.at_end = if run.end == units { len } else { self.at_end };
    }

    /// Whether a run of this many units could start in the range.
    pub(super) fn may_start(self, units: usize) -> bool {
        self.longest as usize >= units || self.at_end > 0
    }

    /// Of two neighbouring ranges of `units` each.
    fn join(left: Self, right: Self, units: usize) -> Self {
        let extend = |run: u32, by: u32| match run as usize >= units {
            true => run.saturating_add(by),
            false => run,
        };
        Self {
            at_start: extend(left.at_start, right.at_start),
            at_end: extend(right.at_end, left.at_end),
            longest: left
                .longest
                .max(right.longest)
                .max(left.at_end.saturating_add(right.at_start)),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Summary {
    /// One for each kind of [`Free`].
    pub runs: [Runs; 2],
    /// Units that could go back to the system, in the block that has most.
    pub idle: u32,
}

impl Summary {
    /// Of units that are all free, and not resident.
    pub(super) const fn untouched(units: usize) -> Self {
        let all = Runs { at_start: units as u32, at_end: units as u32, longest: units as u32 };
        Self { runs: [all, Runs { at_start: 0, at_end: 0, longest: 0 }], idle: 0 }
    }

    /// Of two neighbouring ranges of `units` each.
    pub(super) fn join(left: Self, right: Self, units: usize) -> Self {
        let join = |kind: usize| Runs::join(left.runs[kind], right.runs[kind], units);
        Self { runs: [join(0), join(1)], idle: left.idle.max(right.idle) }
    }
}

pub(super) enum Fit {
    /// Somewhere in this block.
    InBlock(usize),
    /// From this unit on, across blocks.
    AtUnit(usize),
}

/// A binary tree in an array. The second half are the leaves, one for each block.
pub(super) struct RunTree(Vec<Summary>);

impl RunTree {
    /// `None` if the system refuses the memory.
    pub(super) fn new(blocks: usize, leaf: Summary) -> Option<Self> {
        let (leaves, mut tree) = (blocks.next_power_of_two(), Self(Vec::new()));
        tree.0.try_reserve_exact(2 * leaves).ok()?;
        tree.0.resize(2 * leaves, Summary::default());
        tree.0[leaves..leaves + blocks].fill(leaf);
        (1..leaves).rev().for_each(|node| tree.0[node] = tree.joined(node));
        Some(tree)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    fn leaves(&self) -> usize {
        self.0.len() / 2
    }

    fn units_under(&self, node: usize) -> usize {
        (self.leaves() >> node.ilog2()) * BLOCK_UNITS
    }

    fn joined(&self, node: usize) -> Summary {
        Summary::join(self.0[2 * node], self.0[2 * node + 1], self.units_under(2 * node))
    }

    /// Returns the block's old summary.
    pub(super) fn replace(&mut self, block: usize, summary: Summary) -> Summary {
        let mut node = self.leaves() + block;
        let old = std::mem::replace(&mut self.0[node], summary);
        while node > 1 {
            node /= 2;
            self.0[node] = self.joined(node);
        }
        old
    }

    pub(super) fn first_fit(&self, kind: Free, units: usize) -> Option<Fit> {
        let runs = |node: usize| self.0[node].runs[kind as usize];
        let (mut node, mut start) = (1, 0);
        if (runs(node).longest as usize) < units {
            return None;
        }
        while node < self.leaves() {
            let (left, right) = (runs(2 * node), runs(2 * node + 1));
            let middle = start + self.units_under(2 * node);
            if left.longest as usize >= units {
                node *= 2;
            } else if left.at_end as usize + right.at_start as usize >= units {
                return Some(Fit::AtUnit(middle - left.at_end as usize));
            } else {
                (node, start) = (2 * node + 1, middle);
            }
        }
        Some(Fit::InBlock(node - self.leaves()))
    }

    /// The highest block that has idle pages.
    pub(super) fn last_idle(&self) -> Option<usize> {
        let mut node = (self.0[1].idle > 0).then_some(1)?;
        while node < self.leaves() {
            node = 2 * node + usize::from(self.0[2 * node + 1].idle > 0);
        }
        Some(node - self.leaves())
    }
}
