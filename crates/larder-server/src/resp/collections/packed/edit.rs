//! Changes to a collection, and when its value grows, is compacted and shrinks.
//!
//! Each change gets its room before it writes, so one that fails leaves every member as it was. A
//! rebuild is linear, and follows only a doubling of the members, or removals in proportion to the
//! size.

use super::bytes::{Bytes, Fault, Storage};
use super::record::{Place, Shape, Span};
use super::table::{Hash, Table};
use super::{Collection, list};

#[inline]
fn open<S: Storage>(storage: &mut S) -> Result<Collection<'_>, Fault> {
    let shape = storage.shape();
    Collection::open(storage.read(), shape)
}

/// Shows `decide` a member's value, and stores what it returns. Says whether it returned any.
#[inline]
pub fn update<S: Storage, V: AsRef<[u8]>>(
    storage: &mut S,
    member: &[u8],
    decide: impl FnOnce(Option<&[u8]>) -> Result<Option<V>, S::Error>,
) -> Result<bool, S::Error> {
    let collection = open(storage)?;
    let Some(table) = collection.table else {
        let old = collection.get(member)?;
        let Some(value) = decide(old.map(|old| old.value))? else { return Ok(false) };
        let (old, count) = (old.map(|old| old.span()), collection.len + usize::from(old.is_none()));
        return put_in_list(storage, old, count, (member, value.as_ref())).map(|()| true);
    };
    let hash = table.hash(member);
    let old = table.find(collection.bytes, hash, member)?;
    let Some(value) = decide(old.as_ref().map(|old| old.record.value))? else { return Ok(false) };
    let old = old.map(|old| (old.from, old.record.span()));
    put_in_table(storage, table, hash, old, (member, value.as_ref())).map(|()| true)
}

#[inline]
fn put_in_list<S: Storage>(
    storage: &mut S,
    old: Option<Span>,
    count: usize,
    (member, value): (&[u8], &[u8]),
) -> Result<(), S::Error> {
    match old {
        Some(old) if old.value_len() == value.len() => storage.edit().write(old.value, value),
        _ if list::admits(count, member, value) => list::put(storage, old, count, (member, value))?,
        _ => convert(storage, (member, value))?,
    }
    Ok(())
}

/// Turns a list into a table, with one record added or replaced.
#[cold]
fn convert<S: Storage>(storage: &mut S, new: (&[u8], &[u8])) -> Result<(), S::Error> {
    let (copy, mut table) = (storage.read().to_vec(), Table::new(storage.shape(), storage.seed()));
    let mut records = Vec::new();
    for record in Collection::open(&copy, table.shape)?.records() {
        records.push(record.map(|record| (record.member, record.value))?);
    }
    match records.iter_mut().find(|old| old.0 == new.0) {
        Some(old) => *old = new,
        None => records.push(new),
    }
    let live = records.iter().map(|record| table.node_len(record.0.len(), record.1.len())).sum();
    let buckets = buckets_within(storage.limit(), &table, records.len(), live)?;
    let size = table.footprint(buckets, records.len(), live);
    storage.resize(size)?;
    let mut bytes = storage.edit();
    table.rebuild(&mut bytes, buckets, size)?;
    for record in records {
        table.append(&mut bytes, table.hash(record.0), record)?;
    }
    Ok(())
}

/// `old` is the member's node, and the offset of the word that points to it.
#[inline]
fn put_in_table<S: Storage>(
    storage: &mut S,
    mut table: Table,
    hash: Hash,
    old: Option<(usize, Span)>,
    (member, value): (&[u8], &[u8]),
) -> Result<(), S::Error> {
    if let Some((_, old)) = old.filter(|old| old.1.value_len() == value.len()) {
        let mut bytes = storage.edit();
        bytes.write(old.value, value);
        if table.has_heap() {
            table.heap_update(&mut bytes, old.start)?;
        }
        return Ok(());
    }
    let (len, freed) =
        (table.node_len(member.len(), value.len()), old.map_or(0, |old| old.1.len()));
    let (count, limit) = (table.count + usize::from(old.is_none()), storage.limit());
    let live = table.live().checked_sub(freed).ok_or(Fault::Corrupt)? + len;
    let buckets = buckets_within(limit, &table, count, live)?;
    let appended = table.end + len + table.heap_len(count);
    let rebuilds = buckets > table.buckets
        || appended > table.size && (appended > limit || table.dead + freed > live / 4);
    let needed = if rebuilds { table.footprint(buckets, count, live) } else { appended };
    grow(storage, &mut table, needed)?;
    let mut bytes = storage.edit();
    if let Some((from, old)) = old {
        table.unlink(&mut bytes, from, old)?;
    }
    if rebuilds {
        table.rebuild(&mut bytes, buckets, table.size)?;
    }
    Ok(table.append(&mut bytes, hash, (member, value))?)
}

/// A bucket for each member, or half as many if that is all that fits. A sixteenth of the limit is
/// kept for dead nodes, or a full table would be compacted for every member that is replaced.
#[inline]
fn buckets_within(limit: usize, table: &Table, count: usize, live: usize) -> Result<usize, Fault> {
    let fits = |buckets| table.footprint(buckets, count, live) <= limit - limit / 16;
    match count.next_power_of_two() {
        buckets if fits(buckets) => Ok(buckets),
        buckets if fits(count) => Ok(buckets.div_ceil(2)),
        _ => Err(Fault::TooLarge),
    }
}

fn with_spare(needed: usize) -> usize {
    needed + needed / 4
}

/// Nodes keep their places.
#[inline]
fn grow<S: Storage>(storage: &mut S, table: &mut Table, needed: usize) -> Result<(), S::Error> {
    if needed > table.size {
        let (size, heap) = (with_spare(needed).min(storage.limit()), table.heap_len(table.count));
        storage.resize(size)?;
        storage.edit().copy(table.size - heap..table.size, size - heap);
        table.size = size;
    }
    Ok(())
}

/// Gets a table the room for these members, with values of these lengths, so that none of their
/// updates can fail. A list has no spare bytes, so it is left as it is.
pub fn reserve<'m, S: Storage>(
    storage: &mut S,
    records: impl Iterator<Item = (&'m [u8], usize)>,
) -> Result<(), S::Error> {
    let limit = storage.limit();
    let collection = open(storage)?;
    let Some(mut table) = collection.table else { return Ok(()) };
    let (mut count, mut live, mut end, mut moves) = (table.count, table.live(), table.end, false);
    for (member, value) in records {
        let (old, len) = (collection.get(member)?, table.node_len(member.len(), value));
        // A member may come twice, so a value of the stored length can still take a new node.
        moves |= old.is_none_or(|old| old.value.len() != value);
        count += usize::from(old.is_none());
        live += len.saturating_sub(old.map_or(0, |old| old.span().len()));
        end += if old.is_none() || moves && table.shape == Shape::Hash { len } else { 0 };
    }
    if !moves {
        return Ok(());
    }
    buckets_within(limit, &table, count, live)?;
    let buckets = count.next_power_of_two().max(table.buckets);
    let needed = table.footprint(buckets, count, end - table.start());
    grow(storage, &mut table, needed.min(limit))
}

/// Says whether the member was there.
pub fn remove<S: Storage>(storage: &mut S, member: &[u8]) -> Result<bool, S::Error> {
    let collection = open(storage)?;
    let Some(mut table) = collection.table else {
        let Some(old) = collection.get(member)?.map(|old| old.span()) else { return Ok(false) };
        return list::remove(storage, old).map(|()| true);
    };
    let Some(old) = table.find(collection.bytes, table.hash(member), member)? else {
        return Ok(false);
    };
    let (from, node) = (old.from, old.record.span());
    table.unlink(&mut storage.edit(), from, node)?;
    Ok(true)
}

/// Removes the records at places that are all different.
pub fn remove_at<S: Storage>(storage: &mut S, places: &mut [Place]) -> Result<(), S::Error> {
    // From the back, since a removal from a list moves the records after it.
    places.sort_unstable();
    for &place in places.iter().rev() {
        let collection = open(storage)?;
        let record = collection.at(place)?;
        let node = record.span();
        let Some(mut table) = collection.table else {
            list::remove(storage, node)?;
            continue;
        };
        let link = table.find(collection.bytes, table.hash(record.member), record.member)?;
        let from = link.filter(|link| link.record.place == place).ok_or(Fault::Corrupt)?.from;
        table.unlink(&mut storage.edit(), from, node)?;
    }
    Ok(())
}

/// Ends a run of changes: shrinks a table that is half waste. Returns the number of members. A
/// table never becomes a list again, because a scan depends on its seed.
#[inline]
pub fn tidy<S: Storage>(storage: &mut S) -> Result<usize, S::Error> {
    let Collection { len, table, .. } = open(storage)?;
    if let Some(mut table) = table.filter(|_| len > 0) {
        let buckets = len.next_power_of_two().min(table.buckets);
        let needed = table.footprint(buckets, len, table.live());
        if needed < table.size / 2 {
            table.rebuild(&mut storage.edit(), buckets, with_spare(needed))?;
            storage.resize(table.size)?;
        }
    }
    Ok(len)
}

/// Gives up the spare bytes, since many collections are written once.
pub fn trim<S: Storage>(storage: &mut S) -> Result<(), S::Error> {
    let Some(table) = open(storage)?.table else { return Ok(()) };
    let heap = table.heap_len(table.count);
    storage.edit().copy(table.size - heap..table.size, table.end);
    storage.resize(table.end + heap)
}
