use std::io::Write;
use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use super::blocks::{self, LARGEST_PAYLOAD, Writer};
use super::records::{END, ENTRIES, LARGE, PIECE, Record};
use super::{Error, Progress, Summary};
use crate::cache::view::Original;
use crate::engine::Access;
use crate::time::Calendar;
use crate::{Cache, EntryView};

/// A block is written once it has this many bytes. A longer value goes in pieces of this size.
const BLOCK: usize = 256 << 10;

fn head<'a>(entry: EntryView<'a>, uses: u8, calendar: Calendar) -> Record<'a> {
    Record {
        key: entry.key(),
        value: &[],
        value_len: entry.value().len(),
        deadline: entry.deadline().map(|deadline| calendar.unix_millis(deadline)),
        uses,
        namespace: entry.namespace(),
        kind: entry.kind(),
    }
}

/// # Snapshots
/// See the [`snapshot`](crate::snapshot) module for an example.
impl Cache {
    /// Writes a snapshot of every namespace while other calls go on. It takes about a megabyte of
    /// memory, and holds no lock while it writes.
    ///
    /// Every entry that is unchanged throughout is in it. A key that is written, touched or removed
    /// meanwhile is either missing or has one whole value, with its expiry, that it had at some
    /// moment of the save. Different keys may be from different moments, so a snapshot can hold
    /// half of a transaction. Metadata is not saved.
    ///
    /// # Errors
    /// The writer's.
    pub fn save(&self, writer: impl Write) -> Result<Summary, Error> {
        let env = &self.engine.env;
        let created = env.calendar().unix_millis(env.time.now());
        // The older format, where it will do, lets an earlier release load the snapshot.
        let has_attributes = (0..env.shards).any(|at| self.engine.lock(at).has_attributes());
        let version = if has_attributes { blocks::VERSION } else { 1 };
        let mut out = Writer::start(writer, version, created)?;
        let created = SystemTime::UNIX_EPOCH + Duration::from_millis(created);
        let (mut summary, mut progress) = (Summary::new(version, created), Progress::start());
        let (mut cursor, mut block, mut large) = (0, Vec::new(), Vec::new());
        loop {
            let (calendar, mut copied) = (env.calendar(), 0);
            cursor = self.scan_until(None, cursor, usize::MAX, |shard, found| {
                let original = Original::new();
                let entry = EntryView::new(&self.engine.env, shard, found, &original);
                let record =
                    Record { value: entry.value(), ..head(entry, shard.standing(found), calendar) };
                if record.has_attributes() && version == 1 {
                    // It was written during the save.
                    return ControlFlow::Continue(());
                }
                // Only entries that share a hash can come after a break, and overfill the block.
                if record.value_len > BLOCK || block.len() > LARGEST_PAYLOAD / 2 {
                    copied += BLOCK / 8;
                    large.push((record.namespace, record.key.to_vec()));
                } else {
                    summary.count(record.key.len(), record.value_len);
                    record.write(&mut block);
                }
                if block.len() + copied < BLOCK {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            });
            if !block.is_empty() {
                out.block(ENTRIES, &block)?;
            }
            for (namespace, key) in large.drain(..) {
                self.namespace(namespace).save_large(&key, &mut out, &mut block, &mut summary)?;
            }
            block.clear();
            progress.note("saving", &summary);
            if cursor == 0 {
                break;
            }
        }
        out.block(END, &summary.entries.to_le_bytes())?;
        out.flush()?;
        Ok(Summary { total_bytes: out.written, ..summary })
    }

    /// Copies a piece at a time, and gives up with an empty piece if the entry changes in between.
    fn save_large(
        &self,
        key: &[u8],
        out: &mut Writer<impl Write>,
        block: &mut Vec<u8>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let (watch, calendar) = (self.watch(key), self.engine.env.calendar());
        block.clear();
        let len = {
            let (shard, found) = self.engine.find_locked(self.key(key), Access::Peek);
            let Some(found) = found else { return Ok(()) };
            let original = Original::new();
            let entry = EntryView::new(&self.engine.env, &shard, found, &original);
            let head = head(entry, shard.standing(found), calendar);
            if head.has_attributes() && summary.version == 1 {
                return Ok(());
            }
            head.write(block);
            entry.value().len()
        };
        out.block(LARGE, block)?;
        for start in (0..len).step_by(BLOCK) {
            block.clear();
            self.transaction([key], |keys| {
                if !keys.has_changed(&watch)
                    && let Some(entry) = keys.entry(key).peek()
                {
                    block.extend_from_slice(&entry.value()[start..len.min(start + BLOCK)]);
                }
            });
            out.block(PIECE, block)?;
            if block.is_empty() {
                return Ok(());
            }
        }
        summary.count(key.len(), len);
        Ok(())
    }
}
