//! A client's state, and whether each of its commands runs, waits for EXEC or is refused.

pub mod transaction;

use std::fmt::Display;
use std::sync::{Arc, MutexGuard};

use larder::Cache;
use transaction::Pending;

use super::call::{Args, Call, Db, Failure, Outcome, is};
use super::commands::cluster;
use super::output::Output;
use super::table::{self, BRIEF, Command, NO_AUTH, SECRET, UNQUEUED};
use crate::service::Service;
use crate::service::clients::{Activity, Client};
use crate::stats::{Cause, Counter, ERROR_CODES, Measure, Protocol};

/// The longest request or reply of a call that is timed together with the next.
pub const SHORT: usize = 1024;

const NO_PASSWORD: Failure =
    Failure::fixed("NOAUTH Authentication required.").caused_by(Cause::NoPassword);
const REPLY_LOST: Failure =
    Failure::fixed("OOM the command ran, but there is no room to buffer its reply")
        .caused_by(Cause::BuffersFull);

pub struct Session {
    pub client: Arc<Client>,
    pub is_authenticated: bool,
    pub is_closing: bool,
    pub database: u8,
    /// When the running command began. One command's end is taken for the next one's start.
    pub tick: u64,
    /// Whether the running command is short, and another call of it follows at once.
    pub is_repeated: bool,
    last_command: Option<&'static Command>,
    transaction: Pending,
}

impl Session {
    pub fn new(client: Arc<Client>, service: &Service) -> Self {
        Self {
            client,
            is_authenticated: service.password.is_none(),
            is_closing: false,
            database: 0,
            tick: service.stats.clock.raw(),
            is_repeated: false,
            last_command: None,
            transaction: Pending::default(),
        }
    }

    /// The handle for its database.
    #[inline(always)]
    pub fn cache<'a>(&self, service: &'a Service) -> &'a Cache {
        &service.databases[usize::from(self.database)]
    }

    /// Answers one command. `found` is what the table made of `args`, unless it refused them.
    #[inline]
    pub fn answer(
        &mut self,
        service: &Service,
        out: &mut Output,
        args: Args<'_>,
        found: Option<&'static Command>,
    ) {
        let found = found.map_or_else(|| table::find(args), Ok);
        out.begin_reply();
        match found.and_then(|command| self.admit(service, command, args)) {
            Ok(None) => out.status("QUEUED"),
            Ok(Some(command)) => {
                self.run(command, args, Db::Open(self.cache(service)), out, service)
            }
            Err(failure) => self.reject(service, out, args, failure),
        }
        if out.take_back_if_overflowed() {
            self.error(service, out, &REPLY_LOST);
        }
    }

    #[inline(always)]
    fn run(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        db: Db<'_, '_>,
        out: &mut Output,
        service: &Service,
    ) {
        let (start, began, stats) = (out.position(), self.tick, &service.stats);
        if let Err(failure) =
            (command.run)(&mut Call { name: command.name, args, db, out, session: self, service })
        {
            out.rewind(start);
            self.error(service, out, &failure);
            stats.add(command.counter(Measure::Failed), 1);
        }
        let counters = stats.local();
        counters.add(command.counter(Measure::Calls), 1);
        // Reading the clock is a twentieth of such a call, so a run of them is timed as one.
        let is_brief = command.flags & BRIEF != 0 && out.position() - start <= SHORT;
        if self.is_repeated && is_brief && !service.slowlog.is_slow(1_000_000) {
            return;
        }
        self.tick = stats.clock.raw();
        let nanos = stats.clock.delta_as_nanos(began, self.tick);
        counters.add(command.counter(Measure::Nanos), nanos);
        if service.slowlog.is_slow(nanos) {
            self.log_slow(service, command, args, nanos);
        }
    }

    /// An EXEC is not logged, since each of its commands is.
    #[cold]
    fn log_slow(&self, service: &Service, command: &Command, args: Args<'_>, nanos: u64) {
        let is_shown = |at| at == 0 || command.flags & SECRET == 0;
        let shown = |(at, word)| if is_shown(at) { word } else { &b"(redacted)"[..] };
        if command.name != "exec" {
            let (key, words) = (command.keys(args).next(), args.from(0).enumerate().map(shown));
            service.slowlog.record(&self.client, nanos, command.name, key, words);
        }
    }

    /// The command, unless it has been queued.
    #[inline]
    fn admit(
        &mut self,
        service: &Service,
        command: &'static Command,
        args: Args<'_>,
    ) -> Outcome<Option<&'static Command>> {
        self.last_command = Some(command);
        if command.is_removed(service) {
            return table::unknown(args);
        } else if !self.is_authenticated && command.flags & NO_AUTH == 0 {
            return Err(NO_PASSWORD);
        }
        if let Some(cluster) = &service.cluster {
            cluster::check_keys(cluster, command.keys(args))?;
        }
        if self.transaction.queued().is_none() || command.flags & UNQUEUED != 0 {
            return Ok(Some(command));
        }
        self.transaction.enqueue(service, command, args).map(|()| None)
    }

    #[cold]
    fn reject(
        &mut self,
        service: &Service,
        out: &mut Output,
        args: Args<'_>,
        mut failure: Failure,
    ) {
        self.last_command = table::resolve(args).ok();
        if table::named(&args[0]).is_some_and(|command| command.is_removed(service)) {
            self.last_command = None;
            failure = table::unknown::<()>(args).err().unwrap_or(failure);
        } else if let Some(command) = self.last_command {
            service.stats.add(command.counter(Measure::Rejected), 1);
        } else if let Some(id) = table::unsupported(args) {
            service.stats.report_unsupported(id, &self.client.peer.remote);
        }
        if is(&args[0], "exec") {
            self.transaction = Pending::default();
            let why = failure.text.trim_start_matches("ERR ");
            failure.text = format!("EXECABORT Transaction discarded because of: {why}").into();
        }
        self.transaction.spoil();
        self.error(service, out, &failure);
    }

    /// Replies with an error, and counts it.
    #[cold]
    pub fn error(&self, service: &Service, out: &mut Output, failure: &Failure) {
        out.error(&failure.text);
        let code =
            ERROR_CODES.iter().position(|&code| failure.text.split(' ').next() == Some(code));
        service.stats.add(Counter::Errors(code.unwrap_or(0)), 1);
        if let Some(cause) = failure.cause {
            self.report(service, cause, format_args!("told a client: {}", failure.text));
        }
    }

    pub fn report(&self, service: &Service, cause: Cause, what: impl Display) {
        service.stats.report(Protocol::Resp, cause, &self.client.peer.remote, what);
    }

    /// Brings what CLIENT LIST shows up to date.
    pub fn publish(&self, out: &Output) -> MutexGuard<'_, Activity> {
        let mut activity = self.client.activity();
        *activity = Activity {
            last_command: self.last_command.map(|command| command.name),
            last_tick: self.tick,
            database: self.database,
            is_resp3: out.is_resp3,
            queued: self.transaction.queued(),
            queued_bytes: self.transaction.held(),
            unsent_bytes: out.unsent_len(),
            output_capacity: out.capacity(),
            ..*activity
        };
        activity
    }
}
