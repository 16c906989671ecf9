//! Changing a value where it lies.

use std::fmt;
use std::ops::{Deref, Range};

use super::undo::UndoLog;
use crate::hash::Key;
use crate::shard::{Found, Shard};

/// A value that can be changed in place, from [`Entry::edit`](crate::Entry::edit). It reads as a
/// slice. It lends no `&mut [u8]`, because other threads may read the cache's memory at any time.
pub struct ValueMut<'a> {
    pub(super) shard: &'a mut Shard,
    pub(super) key: Key<'a>,
    pub(super) found: Found,
    /// Where the value is in the entry.
    pub(super) range: Range<usize>,
    pub(super) undo: Option<&'a mut UndoLog>,
}

impl ValueMut<'_> {
    /// Writes `bytes` over those at `offset`.
    ///
    /// # Panics
    /// If they would end after the value.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let start = self.prepare(offset, bytes.len());
        self.shard.write_in(self.found, start, bytes);
    }

    /// As [`slice::copy_within`].
    ///
    /// # Panics
    /// If either place is not all in the value.
    pub fn copy_within(&mut self, from: Range<usize>, to: usize) {
        let len = self[from.clone()].len();
        let (from, to) = (self.range.start + from.start, self.prepare(to, len));
        self.shard.copy_in(self.found, from..from + len, to);
    }

    /// Checks the bytes that are about to change, and returns where they start in the entry.
    #[inline]
    fn prepare(&mut self, offset: usize, len: usize) -> usize {
        let value = &self.shard.entry(self.found)[self.range.clone()];
        assert!(len <= value[offset..].len(), "the write ends after the value");
        if let Some(undo) = &mut self.undo {
            undo.note_edit(self.key, value, offset..offset + len);
        }
        self.range.start + offset
    }
}

impl Deref for ValueMut<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.shard.entry(self.found)[self.range.clone()]
    }
}

impl fmt::Debug for ValueMut<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueMut").field("len", &self.len()).finish_non_exhaustive()
    }
}
