//! `redis.call`: whether a script may run a command, and running it under the script's locks.

use std::collections::HashSet;
use std::sync::Arc;

use larder::Transaction;
use mlua::{Lua, MultiValue, Value};

use super::convert::{self, Fields};
use super::watchdog::{Stop, Watchdog};
use crate::budget::{Budget, Buffer, UNCOUNTED};
use crate::cluster::Slot;
use crate::resp::call::{Args, Call, Db, Failure, NO_BUFFER, Outcome, fail};
use crate::resp::float::Digits;
use crate::resp::output::Output;
use crate::resp::parser::Span;
use crate::resp::session::Session;
use crate::resp::table::{self, Command, NO_SCRIPT, WHOLE, WRITE};
use crate::service::Service;
use crate::stats::{Cause, Measure};

/// The keys that a script was called with.
pub enum Declared<'a> {
    Few(Args<'a>),
    Many(HashSet<&'a [u8]>),
}

impl<'a> Declared<'a> {
    pub fn new(keys: Args<'a>) -> Self {
        if keys.len() <= 16 { Self::Few(keys) } else { Self::Many(keys.from(0).collect()) }
    }

    fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::Few(keys) => keys.from(0).any(|declared| declared == key),
            Self::Many(keys) => keys.contains(key),
        }
    }
}

/// What one run may do.
pub struct Rules<'a> {
    pub declared: Declared<'a>,
    /// Whether the whole cache is locked.
    pub has_all: bool,
    pub is_read_only: bool,
    pub keeps_to_one_slot: bool,
    /// That slot, once it is known.
    pub slot: Option<Slot>,
}

/// What a run adds to the server's statistics, held until it is known that the run is the last.
#[derive(Default)]
pub struct Tally {
    /// Each with its counts of [`Self::MEASURES`].
    commands: Vec<(&'static Command, [u64; 4])>,
    unsupported: Option<usize>,
    incident: Option<(Cause, String)>,
}

impl Tally {
    const MEASURES: [Measure; 4] =
        [Measure::Calls, Measure::Nanos, Measure::Rejected, Measure::Failed];

    fn add(&mut self, command: &'static Command, amounts: [u64; 4]) {
        match self.commands.iter_mut().find(|(known, _)| std::ptr::eq(*known, command)) {
            Some((_, counts)) => *counts = std::array::from_fn(|at| counts[at] + amounts[at]),
            None => self.commands.push((command, amounts)),
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn publish(&mut self, service: &Service, session: &Session) {
        let counters = service.stats.local();
        for (command, counts) in self.commands.drain(..) {
            for (measure, count) in Self::MEASURES.into_iter().zip(counts) {
                counters.add(command.counter(measure), count);
            }
        }
        if let Some(id) = self.unsupported.take() {
            service.stats.report_unsupported(id, &session.client.peer.remote);
        }
        if let Some((cause, text)) = self.incident.take() {
            session.report(service, cause, format_args!("told a script: {text}"));
        }
    }
}

/// What each run on a thread reuses, so that a call need not allocate.
pub struct Scratch {
    words: Buffer,
    spans: Vec<Span>,
    reply: Output,
    pub tally: Tally,
}

impl Scratch {
    pub fn new(budget: &Arc<Budget>) -> Self {
        let (words, spans, tally) = Default::default();
        Self { words, spans, reply: Output::new(budget), tally }
    }

    fn read_words(&mut self, budget: &Arc<Budget>, words: &MultiValue) -> Outcome {
        if words.is_empty() {
            return fail("ERR Please specify at least one argument for this redis lib call");
        }
        for word in words {
            let start = self.words.len();
            let mut push = |bytes: &[u8]| self.words.extend(budget, bytes, usize::MAX);
            match word {
                Value::String(text) => push(&text.as_bytes()),
                Value::Integer(number) => push(Digits::of(*number as f64).as_ref()),
                Value::Number(number) => push(Digits::of(*number).as_ref()),
                _ => {
                    return fail("ERR Lua redis lib command arguments must be strings or integers");
                }
            }?;
            self.spans.push(start..self.words.len());
        }
        Ok(())
    }

    fn clear(&mut self) {
        self.words.clear();
        self.spans.clear();
        self.spans.shrink_to(UNCOUNTED / size_of::<Span>());
        self.reply.mark_sent(self.reply.unsent_len());
    }
}

pub struct Dispatcher<'a, 't> {
    rules: Rules<'a>,
    locked: &'a mut Transaction<'t>,
    session: &'a mut Session,
    service: &'a Service,
    watchdog: &'a Watchdog,
    fields: &'a Fields,
    scratch: &'a mut Scratch,
    /// Whether the run has needed more than its declared keys' locks.
    pub has_strayed: bool,
    /// Whether the undo log holds all of its writes.
    pub has_log: bool,
}

impl<'a, 't> Dispatcher<'a, 't> {
    pub fn new(
        rules: Rules<'a>,
        locked: &'a mut Transaction<'t>,
        session: &'a mut Session,
        service: &'a Service,
        watchdog: &'a Watchdog,
        fields: &'a Fields,
        scratch: &'a mut Scratch,
    ) -> Self {
        locked.record_undo();
        let (has_strayed, has_log) = (false, true);
        Self { rules, locked, session, service, watchdog, fields, scratch, has_strayed, has_log }
    }

    /// Returns the reply, and whether it is an error.
    pub fn call(
        &mut self,
        lua: &Lua,
        is_resp3: bool,
        words: &MultiValue,
    ) -> mlua::Result<(Value, bool)> {
        self.scratch.reply.is_resp3 = is_resp3;
        let reply = match self.run(lua, words) {
            Ok(Ok(())) => {
                let mut bytes = self.scratch.reply.next_unsent();
                convert::to_lua(lua, self.fields, &mut bytes).map(|value| (value, false))
            }
            Ok(Err(Failure { text, cause })) => {
                let text = text.replace(['\r', '\n'], " ");
                if let Some(cause) = cause {
                    self.scratch.tally.incident = Some((cause, text.clone()));
                }
                lua.create_table_from([("err", text)]).map(|table| (Value::Table(table), true))
            }
            Err(why) => Err(self.watchdog.stop(why)),
        };
        self.scratch.clear();
        reply
    }

    fn run(&mut self, lua: &Lua, words: &MultiValue) -> Result<Outcome, Stop> {
        let read = self.scratch.read_words(&self.service.budget, words);
        let command = match read.and_then(|()| self.admit()) {
            Ok(command) => command,
            refusal => return Ok(refusal.map(drop)),
        };
        let args = Args { bytes: &self.scratch.words, spans: &self.scratch.spans };
        if command.flags & WHOLE != 0
            || !self.has_strayed && !command.keys(args).all(|key| self.rules.declared.contains(key))
        {
            self.stray()?;
        }
        if command.flags & WRITE != 0 {
            self.prepare_log(lua, command)?;
        }
        let outcome = self.execute(command);
        if self.has_log && !self.watchdog.admit_undo(lua, self.locked.undo_len()) {
            self.give_up_log()?;
        }
        Ok(outcome)
    }

    fn admit(&mut self) -> Outcome<&'static Command> {
        let Scratch { words, spans, tally, .. } = &mut *self.scratch;
        let args = Args { bytes: words, spans };
        let Ok(command) = table::find(args) else {
            if table::resolve(args).is_ok() {
                return fail("ERR Wrong number of args calling Redis command from script");
            }
            tally.unsupported = table::unsupported(args).or(tally.unsupported);
            return fail("ERR Unknown Redis command called from script");
        };
        let allowed = self.rules.check(self.service, command, args);
        allowed.inspect_err(|_| tally.add(command, [0, 0, 1, 0])).map(|()| command)
    }

    fn execute(&mut self, command: &'static Command) -> Outcome {
        let Scratch { words, spans, reply: out, tally } = &mut *self.scratch;
        let (args, db) = (Args { bytes: words, spans }, Db::Locked(self.locked));
        let (session, service) = (&mut *self.session, self.service);
        let (clock, name) = (&service.stats.clock, command.name);
        let began = clock.raw();
        out.begin_reply();
        let outcome = (command.run)(&mut Call { name, args, db, out, session, service });
        let outcome = if out.take_back_if_overflowed() { Err(NO_BUFFER) } else { outcome };
        let nanos = clock.delta_as_nanos(began, clock.raw());
        tally.add(command, [1, nanos, 0, outcome.is_err().into()]);
        outcome
    }

    fn stray(&mut self) -> Result<(), Stop> {
        self.has_strayed = true;
        if self.rules.has_all { Ok(()) } else { Err(Stop::NeedsAll) }
    }

    /// Looks ahead at the commands that could log any number of values in one call.
    fn prepare_log(&mut self, lua: &Lua, command: &Command) -> Result<(), Stop> {
        let fits = match command.name {
            _ if !self.has_log => true,
            "flushdb" | "flushall" => false,
            "del" | "unlink" | "mset" if self.scratch.spans.len() > 3 => {
                let args = Args { bytes: &self.scratch.words, spans: &self.scratch.spans };
                let size = |key| self.locked.entry(key).peek().map_or(0, |old| old.value().len());
                let more = command.keys(args).map(size).fold(0, usize::saturating_add);
                self.watchdog.admit_undo(lua, more.saturating_add(self.locked.undo_len()))
            }
            _ => true,
        };
        if fits { Ok(()) } else { self.give_up_log() }
    }

    /// A script that empties a large cache must not fail for the size of its log. It may go on
    /// without one only when it has every lock, since then it never needs to start again.
    fn give_up_log(&mut self) -> Result<(), Stop> {
        self.stray()?;
        self.has_log = false;
        self.watchdog.forget_undo();
        self.locked.discard_undo();
        Ok(())
    }
}

impl Rules<'_> {
    fn check(&mut self, service: &Service, command: &Command, args: Args<'_>) -> Outcome {
        if command.flags & NO_SCRIPT != 0 {
            return fail("ERR This Redis command is not allowed from script");
        } else if command.flags & WRITE != 0 && self.is_read_only {
            return fail("ERR Write commands are not allowed from read-only scripts.");
        }
        let Some(cluster) = &service.cluster else { return Ok(()) };
        let mut slots = command.keys(args).map(Slot::of);
        let Some(slot) = slots.next() else { return Ok(()) };
        if slots.any(|other| other != slot) || cluster.other_owner(slot).is_some() {
            fail("ERR Script attempted to access a non local key in a cluster node")
        } else if self.keeps_to_one_slot && *self.slot.get_or_insert(slot) != slot {
            fail("ERR Script attempted to access keys that do not hash to the same slot")
        } else {
            Ok(())
        }
    }
}
