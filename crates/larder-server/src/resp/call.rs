//! What a command's handler works with.

use std::borrow::Cow;
use std::ops::Index;

use larder::{Cache, Entry, EntryView, Error, Expiry, NamespaceStats, Stats, Transaction};

use super::output::Output;
use super::parser::{self, Span};
use super::session::Session;
use crate::budget::Exhausted;
use crate::service::Service;
use crate::stats::Cause;

/// An error reply.
pub struct Failure {
    /// It starts with its code.
    pub text: Cow<'static, str>,
    /// For an error that the operator should hear of.
    pub cause: Option<Cause>,
}

pub type Outcome<T = ()> = Result<T, Failure>;

pub const SYNTAX: Failure = Failure::fixed("ERR syntax error");
pub const NOT_AN_INTEGER: Failure = Failure::fixed("ERR value is not an integer or out of range");
pub const WRONG_TYPE: Failure =
    Failure::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
pub const TOO_LARGE: Failure =
    Failure::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
        .caused_by(Cause::TooLarge);
pub const NO_BUFFER: Failure = Failure::fixed(
    "OOM too many large requests and replies are in flight, or the system refused memory",
)
.caused_by(Cause::BuffersFull);

impl Failure {
    pub fn new(text: impl Into<Cow<'static, str>>) -> Self {
        Self { text: text.into(), cause: None }
    }

    pub fn incident(cause: Cause, text: impl Into<Cow<'static, str>>) -> Self {
        Self::new(text).caused_by(cause)
    }

    pub const fn fixed(text: &'static str) -> Self {
        Self { text: Cow::Borrowed(text), cause: None }
    }

    pub const fn caused_by(mut self, cause: Cause) -> Self {
        self.cause = Some(cause);
        self
    }
}

pub fn fail<T>(text: impl Into<Cow<'static, str>>) -> Outcome<T> {
    Err(Failure::new(text))
}

pub fn refuse<T>(cause: Cause, text: impl Into<Cow<'static, str>>) -> Outcome<T> {
    Err(Failure::incident(cause, text))
}

pub fn wrong_subcommand_arity<T>(args: Args<'_>) -> Outcome<T> {
    let (command, word) = (quoted(&args[0]).to_uppercase(), quoted(&args[1]));
    fail(format!(
        "ERR unknown subcommand or wrong number of arguments for '{word}'. Try {command} HELP."
    ))
}

#[cold]
pub fn wrong_arity<T>(name: &str) -> Outcome<T> {
    fail(format!("ERR wrong number of arguments for '{name}' command"))
}

/// The start of a client's word, for an error to quote.
pub fn quoted(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

pub fn integer(word: &[u8]) -> Outcome<i64> {
    parser::integer(word).ok_or(NOT_AN_INTEGER)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::NotAnInteger => NOT_AN_INTEGER,
            Error::Overflow => Self::new("ERR increment or decrement would overflow"),
            Error::ValueTooLarge { .. } => TOO_LARGE,
            Error::KeyTooLong { .. } => Self::incident(Cause::TooLarge, format!("ERR {error}")),
            Error::OutOfMemory { .. } => Self::incident(Cause::OutOfMemory, format!("OOM {error}")),
            _ => Self::new(format!("ERR {error}")),
        }
    }
}

impl From<Exhausted> for Failure {
    fn from(_: Exhausted) -> Self {
        NO_BUFFER
    }
}

/// What a value is. Snapshots hold these numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    String = 0,
    Hash = 1,
    Set = 2,
    SortedSet = 3,
    /// A Rust program wrote it, in a snapshot.
    Unknown,
}

impl Kind {
    #[inline]
    pub fn of(entry: EntryView<'_>) -> Self {
        let known = [Self::String, Self::Hash, Self::Set, Self::SortedSet];
        known.get(usize::from(entry.kind())).copied().unwrap_or(Self::Unknown)
    }

    /// As TYPE says it.
    pub fn name(self) -> &'static str {
        ["string", "hash", "set", "zset", "unknown"][self as usize]
    }
}

/// A command's name and arguments.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Args<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn get(self, at: usize) -> Option<&'a [u8]> {
        Some(&self.bytes[self.spans.get(at)?.clone()])
    }

    pub fn from(self, at: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans[at.min(self.len())..].iter().map(|span| &self.bytes[span.clone()])
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    fn index(&self, at: usize) -> &[u8] {
        &self.bytes[self.spans[at].clone()]
    }
}

pub struct Call<'a, 't> {
    pub name: &'static str,
    pub args: Args<'a>,
    pub db: Db<'a, 't>,
    pub out: &'a mut Output,
    pub session: &'a mut Session,
    pub service: &'a Service,
}

/// The client's database, or inside an EXEC the part of it that is locked.
pub enum Db<'a, 't> {
    Open(&'a Cache),
    Locked(&'a mut Transaction<'t>),
}

impl Db<'_, '_> {
    pub fn entry<R>(&mut self, key: &[u8], step: impl FnOnce(&mut Entry<'_>) -> R) -> R {
        match self {
            Self::Open(cache) => cache.update(key, step),
            Self::Locked(keys) => step(&mut keys.entry(key)),
        }
    }

    pub fn peek<R>(&mut self, key: &[u8], look: impl FnOnce(EntryView<'_>) -> R) -> Option<R> {
        match self {
            Self::Open(cache) => cache.inspect(key, look),
            Self::Locked(keys) => keys.entry(key).peek().map(look),
        }
    }

    pub fn read<R>(&mut self, key: &[u8], look: impl FnOnce(EntryView<'_>) -> R) -> Option<R> {
        match self {
            Self::Open(cache) => cache.read(key, look),
            Self::Locked(keys) => keys.entry(key).get().map(look),
        }
    }

    pub fn set(&mut self, key: &[u8], value: &[u8], expiry: Expiry) -> Result<(), Error> {
        match self {
            Self::Open(cache) => cache.set_with_expiry(key, value, expiry),
            Self::Locked(keys) => keys.entry(key).set(value, expiry),
        }
    }

    pub fn several<'k, R>(
        &mut self,
        keys: impl IntoIterator<Item = &'k [u8]>,
        step: impl FnOnce(&mut Transaction<'_>) -> R,
    ) -> R {
        match self {
            Self::Open(cache) => cache.transaction(keys, step),
            Self::Locked(keys) => step(keys),
        }
    }

    pub fn scan(&mut self, cursor: u64, count: usize, visit: impl FnMut(EntryView<'_>)) -> u64 {
        match self {
            Self::Open(cache) => cache.scan(cursor, count, visit),
            Self::Locked(all) => all.scan(cursor, count, visit),
        }
    }

    pub fn databases(&mut self) -> Vec<NamespaceStats> {
        match self {
            Self::Open(cache) => cache.namespaces(),
            Self::Locked(all) => all.namespaces(),
        }
    }

    pub fn stats(&mut self) -> Stats {
        match self {
            Self::Open(cache) => cache.stats(),
            Self::Locked(all) => all.stats(),
        }
    }
}
