//! HSCAN, SSCAN and ZSCAN.

use tokio::task::block_in_place;

use super::access::{read, shape_of};
use super::leased::Leased;
use super::order::{self, Direction};
use super::packed::{Collection, Record, Shape};
use super::sets::as_integers;
use crate::resp::call::{Call, Outcome};
use crate::resp::commands::keys::{ScanOptions, is_match, parse_cursor};
use crate::resp::float;
use crate::service::Service;

/// Copies of members and values, so that a slow pattern is matched outside the lock.
struct Page<'a> {
    bytes: Leased<'a, u8>,
    lengths: Leased<'a, (u32, u32)>,
    service: &'a Service,
}

impl Page<'_> {
    fn push(&mut self, member: &[u8], value: &[u8]) -> Outcome {
        self.bytes.extend(member)?;
        self.bytes.extend(value)?;
        Ok(self.lengths.push((member.len() as u32, value.len() as u32))?)
    }

    /// Returns the next cursor. What Redis keeps in order when it is small comes in that order.
    fn fill(&mut self, collection: Collection<'_>, cursor: u64, count: usize) -> Outcome<u64> {
        if collection.is_list() && collection.shape() == Shape::SortedSet {
            let (all, budget) = (0..collection.len(), &self.service.budget);
            for scored in order::by_rank(collection, Direction::Ascending, all, budget)?.iter() {
                self.push(scored.member, &scored.score.to_le_bytes())?;
            }
        } else if collection.shape() == Shape::Set
            && let Some(numbers) = as_integers(collection)
        {
            for number in numbers {
                self.push(itoa::Buffer::new().format(number).as_bytes(), &[])?;
            }
        } else {
            return collection.scan(cursor, count, |record| self.push(record.member, record.value));
        }
        Ok(0)
    }

    fn records(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &*self.bytes;
        self.lengths.iter().map(move |&(member, value)| {
            let record;
            (record, rest) = rest.split_at(member as usize + value as usize);
            record.split_at(member as usize)
        })
    }
}

pub fn scan(call: &mut Call<'_, '_>) -> Outcome {
    let (args, shape, service) = (call.args, shape_of(call), call.service);
    let cursor = parse_cursor(&args[2])?;
    let (bytes, lengths) = (Leased::new(&service.budget), Leased::new(&service.budget));
    let mut page = Page { bytes, lengths, service };
    let (next, pattern) = read(call, shape, |collection, _| {
        // Redis does not look at the options if there is no such key.
        if collection.is_empty() {
            return Ok((0, &[][..]));
        }
        let ScanOptions { count, pattern, .. } = ScanOptions::parse(args.from(3), false)?;
        Ok((page.fill(collection, cursor, count)?, pattern))
    })?;
    let out = &mut *call.out;
    out.array(2);
    out.bulk(itoa::Buffer::new().format(next));
    let (start, mut listed) = (out.position(), 0);
    let mut list = || {
        for (member, value) in page.records().filter(|record| is_match(pattern, record.0)) {
            out.bulk(member);
            match shape {
                Shape::Hash => out.bulk(value),
                Shape::Set => {}
                Shape::SortedSet => out.bulk(float::Digits::of(Record::score_in(value))),
            }
            listed += if shape == Shape::Set { 1 } else { 2 };
        }
    };
    if pattern.len().saturating_mul(page.bytes.len()) > 1 << 20 {
        block_in_place(list)
    } else {
        list()
    }
    Ok(out.insert(start, |out| out.array(listed)))
}
