//! Replies, in RESP2 or RESP3, waiting to be sent.

use std::sync::Arc;

use crate::budget::{Budget, Lease, UNCOUNTED};

pub struct Output {
    bytes: Vec<u8>,
    sent: usize,
    /// Where the reply being written starts.
    reply: usize,
    budget: Arc<Budget>,
    lease: Lease,
    /// The budget refused a large reply, which is now incomplete.
    overflowed: bool,
    /// It refused a small one, which went ahead. No more may follow until it is sent.
    is_strained: bool,
    pub is_resp3: bool,
    pub errors: u64,
}

impl Output {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            bytes: Vec::new(),
            sent: 0,
            reply: 0,
            budget: Arc::clone(budget),
            lease: Lease::default(),
            overflowed: false,
            is_strained: false,
            is_resp3: false,
            errors: 0,
        }
    }

    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    pub fn mark_sent(&mut self, count: usize) {
        self.sent += count;
        if self.sent == self.bytes.len() {
            (self.sent, self.is_strained, self.lease) = (0, false, Lease::default());
            self.bytes.clear();
            self.bytes.shrink_to(UNCOUNTED);
        }
    }

    /// Some clients send a whole pipeline before they read, so replies may pile up, but not so far
    /// that one client takes the budget.
    pub fn is_full(&self) -> bool {
        self.is_strained || self.bytes.len() > self.budget.limit() / 4
    }

    pub fn begin_reply(&mut self) {
        self.reply = self.bytes.len();
    }

    pub fn end_reply(&mut self) {
        if std::mem::take(&mut self.overflowed) {
            self.bytes.truncate(self.reply);
            self.error("OOM the command ran, but there is no room to buffer its reply");
        }
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    #[inline(always)]
    fn has_room(&mut self, more: usize) -> bool {
        self.bytes.capacity() - self.bytes.len() >= more || self.grow(more)
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let needed = self.bytes.len() + more;
        let mut sizes =
            [(2 * self.bytes.capacity()).max(needed), needed + needed / 16, needed].into_iter();
        let granted = sizes.find(|&size| self.lease.resize(&self.budget, size).is_ok());
        self.is_strained |= granted.is_none();
        let size = granted.or((needed - self.reply <= UNCOUNTED).then_some(needed));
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
        self.errors += 1;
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

    pub fn text(&mut self, text: &str) {
        if !self.is_resp3 {
            return self.bulk(text);
        }
        self.head(b'=', text.len() as i64 + 4);
        [b"txt:", text.as_bytes(), b"\r\n"].into_iter().for_each(|part| self.raw(part));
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
