use std::io::Read;

use super::records::{Reader, Record};
use super::{Error, Loaded, Progress};
use crate::Cache;
use crate::memory::Refusal;
use crate::time::Moment;

impl Cache {
    /// Adds a snapshot's entries, with the time that they have left by the calendar. Keys that
    /// have a value keep it. If the entries do not all fit, those that were in use come first, and
    /// may displace unused ones that the cache had before.
    ///
    /// A value over 256 KiB is gathered outside the memory limit before it is stored.
    ///
    /// # Errors
    /// Says whether the snapshot is foreign, newer, truncated or damaged. The entries before the
    /// fault have been verified and stay; [`load_file`](Self::load_file) loads all or nothing.
    pub fn load(&self, reader: impl Read) -> Result<Loaded, Error> {
        let mut reader = Reader::open(reader, self.max_value_len())?;
        let (mut loaded, mut progress) = (Loaded::default(), Progress::start());
        while reader.next(|records| self.restore_all(records, &mut loaded))? {
            progress.note("loading", &reader.summary());
        }
        Ok(loaded)
    }

    fn restore_all(&self, records: &[Record<'_>], loaded: &mut Loaded) -> Result<(), Error> {
        let (calendar, now) = (self.engine.env.calendar(), self.engine.env.time.now());
        self.prefetch(records.iter().map(|record| record.key));
        for record in records {
            let deadline =
                record.deadline.map_or(Moment::NEVER, |ms| calendar.unix_moment(ms.into()));
            if deadline <= now {
                loaded.expired += 1;
            } else if record.value_len > self.max_value_len().min(record.value.len()) {
                loaded.too_large += 1;
            } else {
                self.restore(record, deadline, loaded)?;
            }
        }
        Ok(())
    }

    fn restore(
        &self,
        record: &Record<'_>,
        deadline: Moment,
        loaded: &mut Loaded,
    ) -> Result<(), Error> {
        let engine = &*self.engine;
        let key = engine.key(record.key);
        let count = loop {
            let stored = engine.with(engine.shard_of(key.hash), |shard| {
                shard.restore(&engine.env, key, record.value, deadline, record.uses)
            });
            match stored {
                Ok(true) => break &mut loaded.entries,
                Ok(false) => break &mut loaded.present,
                Err(Refusal::System(_)) => return Err(Error::OutOfMemory),
                Err(Refusal::Full(_)) => {}
            }
            let Some(evicted) = (record.uses > 0).then(|| engine.evict_unproven()).flatten() else {
                break &mut loaded.no_room;
            };
            let ours = loaded.entries.min(evicted as u64);
            loaded.entries -= ours;
            loaded.no_room += ours;
        };
        *count += 1;
        Ok(())
    }
}
