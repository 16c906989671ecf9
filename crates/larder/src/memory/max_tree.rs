//! Finds the first or last of many numbers that reaches a bound, in logarithmic time.

/// A binary tree in an array: the leaves are the second half, and each node is its larger child.
#[derive(Default)]
pub(super) struct MaxTree(Vec<u16>);

impl MaxTree {
    fn leaves(&self) -> usize {
        self.0.len() / 2
    }

    pub(super) fn set(&mut self, index: usize, value: u16) {
        if index >= self.leaves() {
            let wider = Self(vec![0; 2 * (index + 1).next_power_of_two()]);
            let old = std::mem::replace(self, wider);
            for (index, &value) in old.0[old.leaves()..].iter().enumerate() {
                self.set(index, value);
            }
        }
        let mut node = self.leaves() + index;
        self.0[node] = value;
        while node > 1 {
            node /= 2;
            self.0[node] = self.0[2 * node].max(self.0[2 * node + 1]);
        }
    }

    pub(super) fn first(&self, at_least: usize) -> Option<usize> {
        self.descend(at_least, 0)
    }

    pub(super) fn last(&self, at_least: usize) -> Option<usize> {
        self.descend(at_least, 1)
    }

    fn descend(&self, at_least: usize, side: usize) -> Option<usize> {
        let reaches = |node: usize| self.0.get(node).is_some_and(|&n| usize::from(n) >= at_least);
        let mut node = reaches(1).then_some(1)?;
        while node < self.leaves() {
            let preferred = 2 * node + side;
            node = if reaches(preferred) { preferred } else { preferred ^ 1 };
        }
        Some(node - self.leaves())
    }
}
