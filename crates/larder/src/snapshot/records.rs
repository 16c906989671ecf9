//! The inner layer of the format: entries in blocks. See `docs/snapshots.md`.

use std::io::Read;
use std::time::{Duration, SystemTime};

use super::{Error, Summary, blocks};
use crate::shard::{MAX_KIND, MAX_VALUE_LEN};

/// Whole records.
pub(super) const ENTRIES: u8 = 1;
/// One record without its value, which follows in pieces.
pub(super) const LARGE: u8 = 2;
pub(super) const PIECE: u8 = 3;
/// The number of entries.
pub(super) const END: u8 = 4;

const USES: u8 = 0b11;
const EXPIRES: u8 = 0b100;
/// From version 2 on.
const HAS_ATTRIBUTES: u8 = 0b1000;

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub key: &'a [u8],
    /// Empty if it was longer than the reader wanted.
    pub value: &'a [u8],
    pub value_len: usize,
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
    /// From 0, for an entry that was not in use, to 3.
    pub uses: u8,
    pub namespace: u8,
    pub kind: u8,
}

impl<'a> Record<'a> {
    pub(super) fn has_attributes(&self) -> bool {
        (self.namespace, self.kind) != (0, 0)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        out.push(
            self.uses
                | flag(EXPIRES, self.deadline.is_some())
                | flag(HAS_ATTRIBUTES, self.has_attributes()),
        );
        out.extend_from_slice(&(self.key.len() as u16).to_le_bytes());
        out.extend_from_slice(&(self.value_len as u32).to_le_bytes());
        if let Some(deadline) = self.deadline {
            out.extend_from_slice(&deadline.to_le_bytes());
        }
        if self.has_attributes() {
            out.extend_from_slice(&[self.namespace, self.kind]);
        }
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// Reads all but the value.
    fn read_head(bytes: &mut &'a [u8], version: u32) -> Option<Self> {
        let known = USES | EXPIRES | if version > 1 { HAS_ATTRIBUTES } else { 0 };
        let [flags] = take(bytes).filter(|[flags]| flags & !known == 0)?;
        let key_len = u16::from_le_bytes(take(bytes)?).into();
        let value_len = u32::from_le_bytes(take(bytes)?) as usize;
        let deadline =
            if flags & EXPIRES == 0 { None } else { Some(u64::from_le_bytes(take(bytes)?)) };
        let attributes = if flags & HAS_ATTRIBUTES == 0 { Some([0; 2]) } else { take(bytes) };
        let [namespace, kind] = attributes.filter(|&[_, kind]| kind <= MAX_KIND)?;
        let key = bytes.split_off(..key_len).filter(|_| value_len <= MAX_VALUE_LEN)?;
        Some(Self { key, value: &[], value_len, deadline, uses: flags & USES, namespace, kind })
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

pub(super) struct Reader<R> {
    blocks: blocks::Reader<R>,
    payload: Vec<u8>,
    summary: Summary,
    /// Longer values are checked but not gathered.
    longest: usize,
}

impl<R: Read> Reader<R> {
    pub(super) fn open(input: R, longest: usize) -> Result<Self, Error> {
        let (blocks, created) = blocks::Reader::open(input)?;
        let created = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(created));
        let summary = Summary::new(blocks.version, created.ok_or(blocks.damaged())?);
        Ok(Self { blocks, payload: Vec::new(), summary, longest })
    }

    pub(super) fn summary(&self) -> Summary {
        Summary { total_bytes: self.blocks.read, ..self.summary.clone() }
    }

    /// Lends the next few verified records to `visit`. False at the end.
    pub(super) fn next(
        &mut self,
        mut visit: impl FnMut(&[Record<'_>]) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        match self.blocks.block(&mut self.payload)? {
            ENTRIES => self.entries(&mut visit)?,
            LARGE => self.large(&mut visit)?,
            END if self.payload == self.summary.entries.to_le_bytes() => return Ok(false),
            _ => return Err(self.blocks.damaged()),
        }
        Ok(true)
    }

    fn entries(
        &mut self,
        visit: &mut impl FnMut(&[Record<'_>]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        const BATCH: usize = 32;
        let (mut rest, mut batch) = (&self.payload[..], Vec::with_capacity(BATCH));
        while !rest.is_empty() {
            let head = Record::read_head(&mut rest, self.blocks.version);
            let record = head
                .and_then(|head| Some(Record { value: rest.split_off(..head.value_len)?, ..head }));
            let record = record.ok_or_else(|| self.blocks.damaged())?;
            self.summary.count(record.key.len(), record.value_len);
            batch.push(record);
            if batch.len() == BATCH || rest.is_empty() {
                visit(&batch)?;
                batch.clear();
            }
        }
        Ok(())
    }

    /// The value grows only as verified pieces arrive, whatever length the record claims.
    fn large(
        &mut self,
        visit: &mut impl FnMut(&[Record<'_>]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut rest = &self.payload[..];
        let head = Record::read_head(&mut rest, self.blocks.version).filter(|_| rest.is_empty());
        let head = head.ok_or_else(|| self.blocks.damaged())?;
        let (mut value, mut piece, mut left) = (Vec::new(), Vec::new(), head.value_len);
        while left > 0 {
            if self.blocks.block(&mut piece)? != PIECE || piece.len() > left {
                return Err(self.blocks.damaged());
            } else if piece.is_empty() {
                // The entry changed while it was being saved.
                return Ok(());
            } else if head.value_len <= self.longest {
                value.try_reserve(piece.len()).map_err(|_| Error::OutOfMemory)?;
                value.extend_from_slice(&piece);
            }
            left -= piece.len();
        }
        self.summary.count(head.key.len(), head.value_len);
        visit(&[Record { value: &value, ..head }])
    }
}
