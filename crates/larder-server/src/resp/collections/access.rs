//! From a key to its collection. A key with no value reads as an empty collection, and a collection
//! that becomes empty loses its key.

use larder::{Entry, EntryView, Expiry};

use super::packed::{Collection, EMPTY, Place, Scored, Shape, Storage, edit};
use super::storage::{Draft, InPlace};
use crate::resp::call::{Call, Kind, Outcome, WRONG_TYPE};
use crate::resp::output::Output;
use crate::service::Service;

#[inline]
pub fn view(entry: Option<EntryView<'_>>, shape: Shape) -> Outcome<Collection<'_>> {
    match entry {
        Some(entry) if Kind::of(entry) != shape.into() => Err(WRONG_TYPE),
        _ => Ok(Collection::open(entry.map_or(EMPTY, |entry| entry.value()), shape)?),
    }
}

/// Lends the collection that the command's first argument names.
#[inline]
pub fn read<R>(
    call: &mut Call<'_, '_>,
    shape: Shape,
    mut look: impl FnMut(Collection<'_>, &mut Output) -> Outcome<R>,
) -> Outcome<R> {
    let found = call.db.read(&call.args[1], |entry| look(view(Some(entry), shape)?, call.out));
    found.unwrap_or_else(|| look(view(None, shape)?, call.out))
}

/// As [`read`], to change it.
#[inline]
pub fn write<R>(
    call: &mut Call<'_, '_>,
    shape: Shape,
    change: impl FnOnce(&mut Writer<'_, '_>, &mut Output) -> Outcome<R>,
) -> Outcome<R> {
    call.db.entry(&call.args[1], |entry| {
        Writer::with(entry, call.service, shape, |writer| change(writer, call.out))
    })
}

/// One command's changes to one collection.
pub struct Writer<'a, 'e> {
    stored: InPlace<'a, 'e>,
    exists: bool,
    /// Takes the updates to a new collection, and several to a list, so that they are stored at
    /// once.
    draft: Option<Draft<'a>>,
    has_changed: bool,
}

impl<'a, 'e> Writer<'a, 'e> {
    /// `change` either updates members or removes them.
    #[inline]
    pub fn with<R>(
        entry: &'a mut Entry<'e>,
        service: &'a Service,
        shape: Shape,
        change: impl FnOnce(&mut Self) -> Outcome<R>,
    ) -> Outcome<R> {
        let exists = match entry.peek().map(Kind::of) {
            Some(kind) if kind != shape.into() => return Err(WRONG_TYPE),
            kind => kind.is_some(),
        };
        let stored = InPlace { entry, shape, service };
        let mut writer = Self { stored, exists, draft: None, has_changed: false };
        let result = change(&mut writer)?;
        if writer.has_changed {
            writer.finish()?;
        }
        Ok(result)
    }

    #[inline]
    fn finish(&mut self) -> Outcome {
        if let Some(draft) = &mut self.draft {
            draft
                .store(self.stored.entry, if self.exists { Expiry::Keep } else { Expiry::Never })?;
        } else if edit::tidy(&mut self.stored)? == 0 {
            self.stored.entry.remove();
        }
        Ok(())
    }

    /// The collection in the cache.
    pub fn collection(&mut self) -> Outcome<Collection<'_>> {
        view(self.stored.entry.peek(), self.stored.shape)
    }

    /// Comes before updates to these members, with values of these lengths, so that either all of
    /// them are stored or none.
    #[inline]
    pub fn reserve<'m>(
        &mut self,
        records: impl ExactSizeIterator<Item = (&'m [u8], usize)>,
    ) -> Outcome {
        if records.len() == 1 || !self.exists {
            return Ok(());
        } else if !self.collection()?.is_list() {
            return edit::reserve(&mut self.stored, records);
        }
        self.draft = Some(Draft::new(self.stored.service, self.stored.shape, self.stored.read())?);
        Ok(())
    }

    /// As [`edit::update`].
    #[inline]
    pub fn update<V: AsRef<[u8]>>(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<&[u8]>) -> Outcome<Option<V>>,
    ) -> Outcome<bool> {
        if !self.exists && self.draft.is_none() {
            self.draft = Some(Draft::new(self.stored.service, self.stored.shape, EMPTY)?);
        }
        let is_stored = match &mut self.draft {
            Some(draft) => edit::update(draft, member, decide)?,
            None => edit::update(&mut self.stored, member, decide)?,
        };
        self.has_changed |= is_stored;
        Ok(is_stored)
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> Outcome<bool> {
        let is_removed = self.exists && edit::remove(&mut self.stored, member)?;
        self.has_changed |= is_removed;
        Ok(is_removed)
    }

    /// As [`edit::remove_at`].
    pub fn remove_at(&mut self, places: &mut [Place]) -> Outcome {
        if places.is_empty() {
            return Ok(());
        } else if places.len() == self.collection()?.len() {
            self.exists = !self.stored.entry.remove();
            return Ok(());
        }
        self.has_changed = true;
        edit::remove_at(&mut self.stored, places)
    }
}

/// A new set or sorted set of these members.
pub fn draft_of<'a>(
    service: &'a Service,
    shape: Shape,
    members: &[Scored<'_>],
) -> Outcome<Draft<'a>> {
    let mut draft = Draft::new(service, shape, EMPTY)?;
    for scored in members {
        let score = stored_score(scored.score);
        let value = if shape == Shape::SortedSet { &score[..] } else { &[] };
        edit::update(&mut draft, scored.member, |_| Ok(Some(value)))?;
    }
    Ok(draft)
}

/// Negative zero becomes zero, as in Redis's small sorted sets.
pub fn stored_score(score: f64) -> [u8; 8] {
    (score + 0.0).to_le_bytes()
}

/// HLEN, SCARD and ZCARD.
pub fn length(call: &mut Call<'_, '_>) -> Outcome {
    read(call, shape_of(call), |collection, out| Ok(out.integer(collection.len())))
}

/// HEXISTS and SISMEMBER.
pub fn contains(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    read(call, shape_of(call), |found, out| Ok(out.integer(found.get(&args[2])?.is_some())))
}

/// HDEL, SREM and ZREM.
pub fn remove(call: &mut Call<'_, '_>) -> Outcome {
    let (args, mut removed) = (call.args, 0);
    write(call, shape_of(call), |writer, out| {
        for member in args.from(2) {
            removed += usize::from(writer.remove(member)?);
        }
        Ok(out.integer(removed))
    })
}

/// What a command is for, which the first letter of its name tells.
#[inline]
pub fn shape_of(call: &Call<'_, '_>) -> Shape {
    match call.name.as_bytes() {
        [b'h', ..] => Shape::Hash,
        [b's', ..] => Shape::Set,
        _ => Shape::SortedSet,
    }
}
