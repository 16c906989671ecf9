//! Commands that have been read and not yet answered.

use std::collections::VecDeque;
use std::sync::Arc;

use super::call::Args;
use super::parser::{Fault, Limits, Parser, Span};
use super::table::{self, Command};
use crate::budget::{Budget, Exhausted, Lease, UNCOUNTED};

/// Commands whose keys are prefetched together.
const BATCH: usize = 32;
/// Room for a few more words after a large one.
const SLACK: usize = 1024;

struct Parsed {
    /// Where it starts in the input, and which of the spans are its arguments.
    start: usize,
    spans: Span,
    found: Option<&'static Command>,
}

pub struct Input {
    bytes: Vec<u8>,
    /// The part of `bytes` that has been read and not yet parsed.
    unparsed: Span,
    lease: Lease,
    parser: Parser,
    spans: Vec<Span>,
    batch: VecDeque<Parsed>,
    /// How many of `spans` are the batch's. The rest are of a command that is still arriving.
    batch_spans: usize,
    /// What follows the batch, if it is not a command.
    fault: Option<Fault>,
    /// Whether `unparsed` holds no whole command.
    needs_bytes: bool,
    received: u64,
}

impl Input {
    pub fn new() -> Self {
        Self {
            bytes: vec![0; UNCOUNTED],
            unparsed: 0..0,
            lease: Lease::default(),
            parser: Parser::default(),
            spans: Vec::new(),
            batch: VecDeque::new(),
            batch_spans: 0,
            fault: None,
            needs_bytes: true,
            received: 0,
        }
    }

    /// All the bytes that have been read.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// The bytes that have been read and not answered.
    pub fn held(&self) -> usize {
        self.unparsed.end - self.batch.front().map_or(self.unparsed.start, |first| first.start)
    }

    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    pub fn has_command(&self) -> bool {
        !self.batch.is_empty()
    }

    fn args(&self, parsed: &Parsed) -> Args<'_> {
        Args { bytes: &self.bytes[parsed.start..], spans: &self.spans[parsed.spans.clone()] }
    }

    /// The next command, and what the table made of it unless it refused it.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<(Args<'_>, Option<&'static Command>)> {
        let parsed = self.batch.pop_front()?;
        Some((self.args(&parsed), parsed.found))
    }

    /// Whether the next two are short calls of one command.
    #[inline(always)]
    pub fn repeats(&self, longest: usize) -> bool {
        let Some((first, second)) = self.batch.front().zip(self.batch.get(1)) else { return false };
        first.found.zip(second.found).is_some_and(|(a, b)| std::ptr::eq(a, b))
            && second.start - first.start <= longest
    }

    /// The first key of each command in the batch, unless there is only one command.
    pub fn keys_to_prefetch(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let first_key = |parsed: &Parsed| parsed.found?.first_key(self.args(parsed));
        (self.batch.len() > 1).then(|| self.batch.iter().filter_map(first_key))
    }

    pub fn batch_len(&self) -> usize {
        self.batch.len()
    }

    /// The keys of the command at that place in the batch.
    pub fn keys_at(&self, at: usize) -> Option<impl Iterator<Item = &[u8]> + Clone> {
        let parsed = self.batch.get(at)?;
        Some(parsed.found?.keys(self.args(parsed)))
    }

    /// Parses the next batch, once the last is empty. False if nothing whole has arrived.
    pub fn parse(&mut self, limits: Limits) -> Result<bool, Fault> {
        self.spans.drain(..std::mem::take(&mut self.batch_spans));
        self.fault.take().map_or(Ok(()), Err)?;
        let before = self.unparsed.start;
        // An AUTH changes the limits for the command after it.
        let most = if limits.is_authenticated { BATCH } else { 1 };
        while !self.needs_bytes && self.batch.len() < most {
            let start = self.unparsed.start;
            match self.parser.parse(&mut self.bytes[self.unparsed.clone()], &mut self.spans, limits)
            {
                Ok(Some(len)) => self.unparsed.start += len,
                Ok(None) => {
                    self.needs_bytes = true;
                    break;
                }
                Err(fault) => {
                    self.fault = Some(fault);
                    return Ok(true);
                }
            }
            let spans =
                std::mem::replace(&mut self.batch_spans, self.spans.len())..self.spans.len();
            if !spans.is_empty() {
                let args = Args { bytes: &self.bytes[start..], spans: &self.spans[spans.clone()] };
                self.batch.push_back(Parsed { start, spans, found: table::find(args).ok() });
            }
        }
        Ok(self.unparsed.start > before)
    }

    /// Forgets what has been read, and gives up its memory.
    pub fn discard(&mut self) {
        if self.bytes.len() > UNCOUNTED {
            *self = Self { received: self.received, ..Self::new() };
        }
        (self.unparsed, self.needs_bytes) = (0..0, true);
        self.batch.clear();
    }

    /// Where to read more bytes. It grows only as they arrive, whatever length was declared.
    pub fn room(&mut self, budget: &Arc<Budget>) -> Result<&mut [u8], Exhausted> {
        let (held, size) = (self.held(), self.bytes.len());
        let answered = self.unparsed.end - held;
        // A backlog is moved only when that frees a fair part of the buffer.
        if answered > 0 && (!self.has_command() || answered >= held / 8) {
            self.bytes.copy_within(answered..self.unparsed.end, 0);
            self.unparsed = self.unparsed.start - answered..held;
            self.batch.iter_mut().for_each(|parsed| parsed.start -= answered);
        }
        if self.unparsed.end == size {
            let known = self.unparsed.start + self.parser.known_len();
            let least = known.max(size) + SLACK;
            let is_one_word = self.parser.arriving_len() > size / 8;
            let ample = if is_one_word { least } else { least.max(size + size / 8) };
            let [least, ample] = [least, ample].map(|wanted| wanted.min(2 * size));
            self.resize(budget, ample).or_else(|_| self.resize(budget, least))?;
        } else if self.unparsed.end < UNCOUNTED && size > UNCOUNTED {
            self.spans.shrink_to(BATCH * 8);
            self.resize(budget, UNCOUNTED)?;
        }
        Ok(&mut self.bytes[self.unparsed.end..])
    }

    fn resize(&mut self, budget: &Arc<Budget>, size: usize) -> Result<(), Exhausted> {
        let more = size.saturating_sub(self.bytes.len());
        let spans = if more > 0 { size_of_val(&self.spans[..]) } else { 0 };
        self.lease.resize(budget, size + spans)?;
        self.bytes.try_reserve_exact(more).map_err(|_| Exhausted)?;
        self.bytes.resize(size, 0);
        self.bytes.shrink_to_fit();
        Ok(())
    }

    /// That many bytes of [`Self::room`] have been filled.
    pub fn filled(&mut self, count: usize) {
        self.unparsed.end += count;
        self.received += count as u64;
        self.needs_bytes = false;
    }
}
