//! Taking back a transaction's writes.

use std::ops::Range;

use super::Transaction;
use crate::cache::entry::Entry;
use crate::cache::view::EntryView;
use crate::error::Error;
use crate::hash::Key;
use crate::time::Moment;

/// What to do to a key, with the bytes that were saved for it.
#[derive(Clone, Copy)]
pub(super) enum Inverse {
    Remove,
    Put { kind: u8, deadline: Moment },
    Patch { offset: usize },
    // A patch of the whole value, which makes the patches that follow it needless.
    Rewrite,
    Resize { len: usize },
    Retime { deadline: Moment },
}

struct Change {
    namespace: u8,
    key: Range<usize>,
    /// They follow the key.
    saved_len: usize,
    inverse: Inverse,
}

#[derive(Default)]
pub(super) struct UndoLog {
    bytes: Vec<u8>,
    changes: Vec<Change>,
    /// The size of the latest run of patches to one key.
    run_len: usize,
    /// The size of something that could not be logged.
    lost: Option<usize>,
}

impl UndoLog {
    pub(super) fn note(&mut self, key: Key<'_>, inverse: Inverse, saved: &[u8]) {
        // Once a whole entry has been saved, later changes to it need nothing.
        let last = self.last_for(key);
        let is_patch = matches!(inverse, Inverse::Patch { .. });
        let is_covered = matches!(last, Some(Inverse::Remove | Inverse::Put { .. }))
            || is_patch && matches!(last, Some(Inverse::Rewrite));
        let (start, len) = (self.bytes.len(), key.bytes.len() + saved.len());
        if is_covered {
            return;
        } else if self.bytes.try_reserve(len).and(self.changes.try_reserve(1)).is_err() {
            return self.give_up(len);
        }
        let run_len = if matches!(last, Some(Inverse::Patch { .. })) { self.run_len } else { 0 };
        self.run_len = if is_patch { run_len + len + size_of::<Change>() } else { 0 };
        self.bytes.extend_from_slice(key.bytes);
        self.bytes.extend_from_slice(saved);
        let (namespace, key) = (key.namespace, start..start + key.bytes.len());
        self.changes.push(Change { namespace, key, saved_len: saved.len(), inverse });
    }

    /// The latest change, if it is to this key.
    fn last_for(&self, key: Key<'_>) -> Option<Inverse> {
        let last = self.changes.last()?;
        let is_same = (last.namespace, &self.bytes[last.key.clone()]) == (key.namespace, key.bytes);
        is_same.then_some(last.inverse)
    }

    /// Comes before a write to part of `value`. Each patch holds the key, so many small ones could
    /// take any multiple of the value's size. Once they pass it, the whole value is saved instead.
    pub(super) fn note_edit(&mut self, key: Key<'_>, value: &[u8], part: Range<usize>) {
        if self.run_len > value.len() && self.last_for(key).is_some() {
            self.note(key, Inverse::Rewrite, value);
        } else {
            self.note_patch(key, part.start, &value[part]);
        }
    }

    pub(super) fn note_whole(&mut self, key: Key<'_>, old: Option<EntryView<'_>>) {
        let Some(old) = old else { return self.note(key, Inverse::Remove, &[]) };
        let deadline = old.header().limit();
        self.note(key, Inverse::Put { kind: old.kind(), deadline }, old.value());
    }

    pub(super) fn note_patch(&mut self, key: Key<'_>, offset: usize, old: &[u8]) {
        self.note(key, Inverse::Patch { offset }, old);
    }

    pub(super) fn give_up(&mut self, bytes: usize) {
        self.lost = Some(bytes);
    }
}

fn patch(entry: &mut Entry<'_>, offset: usize, saved: &[u8]) -> Result<bool, Error> {
    Ok(entry.edit()?.map(|mut value| value.write(offset, saved)).is_some())
}

/// # Undoing
impl Transaction<'_> {
    /// From now on, logs what each write destroys, so that [`undo`](Self::undo) can put it back. The
    /// log is outside the memory limit. It holds the whole of a value that is replaced or removed,
    /// and the changed bytes of one that is [edited](crate::Entry::edit), until they outgrow it.
    /// Logs do not nest: a second call discards the first log.
    ///
    /// ```
    /// # use larder::Expiry;
    /// # let cache = larder::Cache::builder().build()?;
    /// cache.set("ann", "20")?;
    /// cache.transaction(["ann"], |keys| {
    ///     keys.record_undo();
    ///     if keys.entry("ann").add(-30, Expiry::Default)? < 0 { keys.undo() } else { Ok(()) }
    /// })?;
    /// assert_eq!(cache.get("ann"), Some(b"20".to_vec()));
    /// # Ok::<(), larder::Error>(())
    /// ```
    pub fn record_undo(&mut self) {
        self.step.undo = Some(UndoLog::default());
    }

    /// Ends the log, and keeps the writes.
    pub fn discard_undo(&mut self) {
        self.step.undo = None;
    }

    /// About how much memory the log takes, in bytes, for a caller who wants to bound it.
    pub fn undo_len(&self) -> usize {
        self.step.undo.as_ref().map_or(0, |log| log.bytes.len() + size_of_val(&log.changes[..]))
    }

    /// Takes back every write since [`record_undo`](Self::record_undo), and ends the log. To
    /// watches, statistics and the listener, both the writes and their undoing are writes. Other
    /// entries that were evicted for room do not come back.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`] if the log is incomplete, because the system refused memory or there
    /// was a [`clear`](Self::clear): nothing is undone then. Or if an earlier value finds no room:
    /// its key is then left with none, and the rest is undone.
    pub fn undo(&mut self) -> Result<(), Error> {
        let Some(log) = self.step.undo.take() else { return Ok(()) };
        log.lost.map_or(Ok(()), |bytes| Err(Error::OutOfMemory { bytes }))?;
        let (selected, mut result) = (self.namespace, Ok(()));
        for change in log.changes.iter().rev() {
            self.select_namespace(change.namespace);
            let saved = &log.bytes[change.key.end..][..change.saved_len];
            let mut entry = self.entry(&log.bytes[change.key.clone()]);
            let undone = match change.inverse {
                Inverse::Remove => Ok(entry.remove()),
                Inverse::Put { kind, deadline } => entry.put(saved, kind, deadline).map(|()| true),
                Inverse::Patch { offset } => patch(&mut entry, offset, saved),
                Inverse::Rewrite => patch(&mut entry, 0, saved),
                Inverse::Resize { len } => entry.resize(len),
                Inverse::Retime { deadline } => entry.retime(deadline),
            };
            if let Err(error) = undone {
                entry.remove();
                result = Err(error);
            }
        }
        self.select_namespace(selected);
        result
    }
}
