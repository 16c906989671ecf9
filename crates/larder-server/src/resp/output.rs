//! Replies, in RESP2 or RESP3, waiting to be sent.

use std::collections::VecDeque;
use std::sync::Arc;

use super::float::Digits;
use crate::budget::{Budget, Exhausted, Lease, UNCOUNTED};

pub struct Output {
    /// Replies that the socket had no room for, oldest first. Each part ends with a whole reply.
    sealed: VecDeque<Vec<u8>>,
    sealed_len: usize,
    /// The replies after those. Positions are in this.
    bytes: Vec<u8>,
    /// How much of the oldest part has been sent.
    sent: usize,
    /// Where the reply being written starts.
    reply: usize,
    budget: Arc<Budget>,
    lease: Lease,
    /// The budget refused a large reply, which is now incomplete.
    overflowed: bool,
    is_strained: bool,
    pub is_resp3: bool,
}

impl Output {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            sealed: VecDeque::new(),
            sealed_len: 0,
            bytes: Vec::new(),
            sent: 0,
            reply: 0,
            budget: Arc::clone(budget),
            lease: Lease::default(),
            overflowed: false,
            is_strained: false,
            is_resp3: false,
        }
    }

    pub fn next_unsent(&self) -> &[u8] {
        &self.sealed.front().unwrap_or(&self.bytes)[self.sent..]
    }

    /// The bytes of replies in memory. A part stays until all of it has been sent.
    #[inline]
    pub fn held(&self) -> usize {
        self.sealed_len + self.bytes.len()
    }

    pub fn unsent_len(&self) -> usize {
        self.held() - self.sent
    }

    pub fn capacity(&self) -> usize {
        self.sealed_len + self.bytes.capacity()
    }

    /// Returns whether that was the last of a part, and so of a reply.
    pub fn mark_sent(&mut self, count: usize) -> bool {
        self.sent += count;
        if !self.next_unsent().is_empty() {
            return false;
        }
        if let Some(part) = self.sealed.pop_front() {
            self.sealed_len -= part.len();
        } else {
            self.bytes.clear();
            self.bytes.shrink_to(UNCOUNTED);
        }
        self.sent = 0;
        self.is_strained &= self.unsent_len() > 0;
        self.fit_lease();
        true
    }

    /// Ends a part, so that its memory is freed when it has been sent, whatever follows it.
    pub fn seal(&mut self) {
        if self.bytes.len() >= UNCOUNTED {
            self.bytes.shrink_to_fit();
            self.sealed_len += self.bytes.len();
            self.sealed.push_back(std::mem::take(&mut self.bytes));
            self.fit_lease();
        }
    }

    /// It can be refused only after a reply went ahead of the budget.
    fn fit_lease(&mut self) {
        self.is_strained |= self.lease.resize(&self.budget, self.capacity()).is_err();
    }

    /// The budget refused a small reply, which went ahead. No more may follow until it is sent.
    #[inline]
    pub fn is_strained(&self) -> bool {
        self.is_strained
    }

    pub fn begin_reply(&mut self) {
        self.reply = self.bytes.len();
    }

    /// Drops the reply being written if part of it found no room.
    #[inline]
    pub fn take_back_if_overflowed(&mut self) -> bool {
        if self.overflowed {
            self.bytes.truncate(self.reply);
        }
        std::mem::take(&mut self.overflowed)
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Gets room ahead of a reply that must not be lost. A refusal does not spoil the reply.
    pub fn reserve(&mut self, more: usize) -> Result<(), Exhausted> {
        let had_overflowed = std::mem::take(&mut self.overflowed);
        let has_room = self.has_room(more);
        self.overflowed = had_overflowed;
        if has_room { Ok(()) } else { Err(Exhausted) }
    }

    #[inline(always)]
    fn has_room(&mut self, more: usize) -> bool {
        self.bytes.capacity() - self.bytes.len() >= more || self.grow(more)
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let needed = self.bytes.len() + more;
        let capacity = self.bytes.capacity();
        let ample = capacity + capacity.min(1 << 20).max(capacity / 8);
        let mut sizes = [ample.max(needed), needed + needed / 64, needed].into_iter();
        let granted =
            sizes.find(|&size| self.lease.resize(&self.budget, self.sealed_len + size).is_ok());
        let size = granted.or((needed - self.reply <= UNCOUNTED).then_some(needed));
        self.is_strained |= granted.is_none() && size.is_some();
        self.overflowed |=
            size.is_none_or(|size| self.bytes.try_reserve_exact(size - self.bytes.len()).is_err());
        !self.overflowed
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.has_room(bytes.len()) {
            self.bytes.extend_from_slice(bytes);
        }
    }

    #[inline]
    fn head(&mut self, kind: u8, number: i64) {
        if let Ok(small @ ..1000) = u16::try_from(number)
            && self.has_room(8)
        {
            // Copies of a fixed length need no call.
            let digits = [small / 100, small / 10 % 10, small % 10].map(|digit| b'0' + digit as u8);
            match small {
                ..10 => self.bytes.extend_from_slice(&[kind, digits[2], b'\r', b'\n']),
                10..100 => {
                    self.bytes.extend_from_slice(&[kind, digits[1], digits[2], b'\r', b'\n'])
                }
                _ => self
                    .bytes
                    .extend_from_slice(&[kind, digits[0], digits[1], digits[2], b'\r', b'\n']),
            }
        } else if self.has_room(24) {
            self.bytes.push(kind);
            self.bytes.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &'static str) {
        [b"+", text.as_bytes(), b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    /// The text may quote a client, so it must not be able to end the line.
    pub fn error(&mut self, text: &str) {
        self.raw(format!("-{}\r\n", text.replace(['\r', '\n'], " ")).as_bytes());
    }

    pub fn integer(&mut self, number: impl TryInto<i64>) {
        self.head(b':', number.try_into().unwrap_or(i64::MAX));
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.has_room(bytes.len() + 26) {
            self.head(b'$', bytes.len() as i64);
            self.bytes.extend_from_slice(bytes);
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    pub fn optional(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub fn double(&mut self, number: f64) {
        let digits = Digits::of(number);
        if self.is_resp3 {
            [b",", digits.as_ref(), b"\r\n"].into_iter().for_each(|part| self.raw(part));
        } else {
            self.bulk(digits);
        }
    }

    pub fn optional_double(&mut self, number: Option<f64>) {
        match number {
            Some(number) => self.double(number),
            None => self.null(),
        }
    }

    pub fn text(&mut self, text: &str) {
        self.text_of([text]);
    }

    /// One text in pieces, which need not all be in memory at once.
    pub fn text_of(&mut self, pieces: impl IntoIterator<Item = impl AsRef<str>>) {
        let start = self.position();
        self.raw(if self.is_resp3 { b"txt:" } else { b"" });
        for piece in pieces {
            self.raw(piece.as_ref().as_bytes());
            if self.overflowed {
                return;
            }
        }
        let (kind, len) = (if self.is_resp3 { b'=' } else { b'$' }, self.position() - start);
        self.insert(start, |out| out.head(kind, len as i64));
        self.raw(b"\r\n");
    }

    pub fn null(&mut self) {
        self.raw(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn array(&mut self, len: usize) {
        self.head(b'*', len as i64);
    }

    pub fn set(&mut self, len: usize) {
        self.head(if self.is_resp3 { b'~' } else { b'*' }, len as i64);
    }

    pub fn map(&mut self, len: usize) {
        if self.is_resp3 { self.head(b'%', len as i64) } else { self.array(2 * len) }
    }

    pub fn position(&self) -> usize {
        self.bytes.len()
    }

    /// Takes back what was written since `position`.
    pub fn rewind(&mut self, position: usize) {
        self.bytes.truncate(position);
    }

    /// Puts what `write` writes at `position`, for a count that is known only afterwards.
    pub fn insert(&mut self, position: usize, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write(self);
        let count = self.bytes.len() - end;
        self.bytes[position..].rotate_right(count);
    }
}
