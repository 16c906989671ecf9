use std::io::Read;

use super::records::{Reader, Record};
use super::{Error, Loaded, Progress};
use crate::Cache;
use crate::engine::{Evictable, Held, Search, demand};
use crate::hash::Name;
use crate::memory::{Claim, Refusal};
use crate::miss_curve::Event;
use crate::shard::{self, Stored};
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
        self.engine.learn_while_loading();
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
        let (env, key) =
            (&engine.env, engine.key(Name { bytes: record.key, namespace: record.namespace }));
        let compressed = engine.compress_while_loading(record.value, record.kind);
        let value = Stored::new(record.value, compressed.as_ref());
        let (number, size) = (engine.shard_of(key.hash), key.bytes.len() + value.bytes.len());
        let entry = shard::Record { key, value, kind: record.kind, deadline };
        let attempt = &mut |held: &mut dyn Held, claim| {
            let shard = held.shard(number).expect("it is held");
            let is_absent = shard.find(env, key, shard.now(env)).is_none();
            if is_absent {
                shard.restore(env, &entry, record.uses, claim)?;
            }
            Ok(is_absent)
        };
        let mut shard = engine.lock(number);
        engine.sample(key, || Event::Write(shard.header_of(&entry)));
        let mut result = attempt(&mut shard, Claim::Ordinary);
        if let Err(Refusal::Full(bytes)) = result {
            let mut search = Search::new(demand(bytes, size), &[]);
            search.evictable = if record.uses > 0 { Evictable::Unproven } else { Evictable::None };
            (shard, result) = engine.write_unlocking(shard, &mut search, attempt);
            loaded.give_up(search.work.evicted);
        }
        if shard.needs_upkeep() {
            engine.tidy(&mut shard);
            drop(shard);
            loaded.give_up(engine.repay_with_unproven());
        }
        *match result {
            Ok(true) => &mut loaded.entries,
            Ok(false) => &mut loaded.present,
            Err(Refusal::Full(_)) => &mut loaded.no_room,
            Err(Refusal::System(_)) => return Err(Error::OutOfMemory),
        } += 1;
        Ok(())
    }
}

impl Loaded {
    /// Evicted entries are taken to be the snapshot's, as far as it has stored any.
    fn give_up(&mut self, evicted: usize) {
        let ours = self.entries.min(evicted as u64);
        self.entries -= ours;
        self.no_room += ours;
    }
}
