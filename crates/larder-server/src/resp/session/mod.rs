//! A client's state, and whether each of its commands runs, waits for EXEC or is refused.

pub mod transaction;

use std::collections::HashMap;

use larder::Watch;

use super::call::{Args, Call, Db, Failure, NO_BUFFER, Outcome, fail, is};
use super::commands::cluster;
use super::output::Output;
use super::parser::Span;
use super::table::{self, Command, NO_AUTH, NO_MULTI, UNQUEUED};
use crate::budget::Lease;
use crate::service::Service;

#[derive(Default)]
pub struct Session {
    pub id: u64,
    pub is_authenticated: bool,
    pub is_closing: bool,
    pub name: Option<Vec<u8>>,
    queue: Option<Queue>,
    watches: HashMap<Vec<u8>, Watch>,
    /// The memory of the queue and the watches.
    held: usize,
    lease: Lease,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    commands: Vec<(&'static Command, Span)>,
    is_spoiled: bool,
}

impl Session {
    pub fn new(id: u64, service: &Service) -> Self {
        Self { id, is_authenticated: service.password.is_none(), ..Self::default() }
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
        match (found.and_then(|command| self.admit(service, command, args)), &mut self.queue) {
            (Ok(None), _) => out.status("QUEUED"),
            (Ok(Some(command)), _) => {
                self.run(command, args, Db::Open(&service.cache), out, service)
            }
            (Err(Failure(why)), _) if is(&args[0], "exec") => {
                self.end_transaction();
                out.error(&format!(
                    "EXECABORT Transaction discarded because of: {}",
                    why.trim_start_matches("ERR ")
                ));
            }
            (Err(Failure(why)), queue) => {
                queue
                    .iter_mut()
                    .for_each(|queue| *queue = Queue { is_spoiled: true, ..Queue::default() });
                out.error(&why);
            }
        }
        out.end_reply();
    }

    #[inline]
    fn run(
        &mut self,
        command: &Command,
        args: Args<'_>,
        db: Db<'_, '_>,
        out: &mut Output,
        service: &Service,
    ) {
        let start = out.position();
        if let Err(Failure(why)) =
            (command.run)(&mut Call { name: command.name, args, db, out, session: self, service })
        {
            out.rewind(start);
            out.error(&why);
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
        if !self.is_authenticated && command.flags & NO_AUTH == 0 {
            return fail("NOAUTH Authentication required.");
        }
        if let Some(cluster) = &service.cluster {
            cluster::check_keys(cluster, command.keys(args))?;
        }
        let Some(mut queue) = self.queue.take_if(|_| command.flags & UNQUEUED == 0) else {
            return Ok(Some(command));
        };
        let result = self.enqueue(service, &mut queue, command, args);
        self.queue = Some(queue);
        result.map(|()| None)
    }

    fn enqueue(
        &mut self,
        service: &Service,
        queue: &mut Queue,
        command: &'static Command,
        args: Args<'_>,
    ) -> Outcome {
        if command.flags & NO_MULTI != 0 {
            return fail("ERR Command not allowed inside a transaction");
        } else if !queue.is_spoiled {
            self.hold(service, args.from(0).map(|word| word.len() + 32).sum())?;
            queue.commands.push((command, queue.spans.len()..queue.spans.len() + args.len()));
            for word in args.from(0) {
                queue.spans.push(queue.bytes.len()..queue.bytes.len() + word.len());
                queue.bytes.extend_from_slice(word);
            }
        }
        Ok(())
    }

    fn hold(&mut self, service: &Service, bytes: usize) -> Outcome {
        let limit = service.budget.limit() / 2;
        if self.held + bytes > limit {
            return fail(format!("OOM the transaction is larger than the limit of {limit} bytes"));
        }
        self.lease.resize(&service.budget, self.held + bytes).map_err(|_| NO_BUFFER)?;
        self.held += bytes;
        Ok(())
    }

    fn end_transaction(&mut self) {
        (self.queue, self.watches, self.held, self.lease) = Default::default();
    }
}
