//! The outer layer of the format: a header, then checksummed blocks. See `docs/snapshots.md`.

use std::io::{self, Read, Write};

use super::Error;

const MAGIC: [u8; 8] = *b"\x89LARDER\n";
/// The first version with namespaces and kinds, and the latest.
pub(super) const VERSION: u32 = 2;
/// From version 2 on, the top 16 bits of the header's time say what the records may hold. Any other
/// value than this one, for namespaces and kinds, is a format that this release does not know.
const FEATURES: u64 = 1;
const TIME_BITS: u32 = 48;
const HEADER: usize = 24;
pub(super) const LARGEST_PAYLOAD: usize = 1 << 20;

/// Each checksum continues from the one before, so blocks cannot be dropped, moved or mixed.
fn checksum(previous: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    hasher.update(bytes);
    hasher.finalize()
}

pub(super) struct Writer<W> {
    out: W,
    sum: u32,
    pub written: u64,
}

impl<W: Write> Writer<W> {
    pub(super) fn start(out: W, version: u32, created: u64) -> io::Result<Self> {
        let mut writer = Self { out, sum: 0, written: 0 };
        let created = match version {
            1 => created,
            _ => FEATURES << TIME_BITS | created.min((1 << TIME_BITS) - 1),
        };
        writer.checked(&[&MAGIC[..], &version.to_le_bytes(), &created.to_le_bytes()].concat())?;
        Ok(writer)
    }

    pub(super) fn block(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        assert!(payload.len() <= LARGEST_PAYLOAD);
        self.checked(&((payload.len() as u32) << 8 | u32::from(kind)).to_le_bytes())?;
        self.checked(payload)
    }

    fn checked(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sum = checksum(self.sum, bytes);
        self.written += bytes.len() as u64 + 4;
        self.out.write_all(bytes)?;
        self.out.write_all(&self.sum.to_le_bytes())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub(super) struct Reader<R> {
    input: R,
    sum: u32,
    /// Where the current block starts.
    start: u64,
    pub read: u64,
    pub version: u32,
}

impl<R: Read> Reader<R> {
    /// Also returns when the snapshot was made.
    pub(super) fn open(mut input: R) -> Result<(Self, u64), Error> {
        let mut header = Vec::new();
        input.by_ref().take(HEADER as u64).read_to_end(&mut header)?;
        if header.iter().zip(MAGIC).any(|(&found, wanted)| found != wanted) {
            return Err(Error::Foreign);
        }
        let header: [u8; HEADER] = header.try_into().map_err(|_| Error::Truncated)?;
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|byte| header[at + byte]));
        let (version, sum) = (word(8), word(20));
        let mut created = u64::from(word(16)) << 32 | u64::from(word(12));
        if sum != checksum(0, &header[..20]) || version == 0 {
            return Err(Error::Damaged { offset: 0 });
        } else if version > VERSION || version > 1 && created >> TIME_BITS != FEATURES {
            return Err(Error::Newer { version });
        } else if version > 1 {
            created &= (1 << TIME_BITS) - 1;
        }
        Ok((Self { input, sum, start: 0, read: HEADER as u64, version }, created))
    }

    /// Reads a block into `payload`, and returns its kind.
    pub(super) fn block(&mut self, payload: &mut Vec<u8>) -> Result<u8, Error> {
        self.start = self.read;
        let mut head = [0; 4];
        self.checked(&mut head)?;
        let len = u32::from_le_bytes(head) as usize >> 8;
        if len > LARGEST_PAYLOAD {
            return Err(self.damaged());
        }
        payload.resize(len, 0);
        self.checked(payload).map(|()| head[0])
    }

    fn checked(&mut self, bytes: &mut [u8]) -> Result<(), Error> {
        let mut sum = [0; 4];
        match self.input.read_exact(bytes).and_then(|()| self.input.read_exact(&mut sum)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                return Err(Error::Truncated);
            }
            result => result?,
        }
        self.sum = checksum(self.sum, bytes);
        self.read += bytes.len() as u64 + 4;
        if self.sum == u32::from_le_bytes(sum) { Ok(()) } else { Err(self.damaged()) }
    }

    pub(super) fn damaged(&self) -> Error {
        Error::Damaged { offset: self.start }
    }
}
