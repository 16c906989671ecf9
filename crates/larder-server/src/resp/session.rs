//! A client's state, and its transactions.

use std::collections::HashMap;

use larder::{Transaction, Watch};

use super::call::{Args, Call, Db, Failure, NO_BUFFER, Outcome, fail, is};
use super::commands::cluster;
use super::output::Output;
use super::parser::Span;
use super::table::{self, Command, NO_AUTH, NO_MULTI, UNQUEUED, WHOLE};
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

pub fn multi(call: &mut Call<'_, '_>) -> Outcome {
    if call.session.queue.is_some() {
        return fail("ERR MULTI calls can not be nested");
    }
    call.session.queue = Some(Queue::default());
    call.out.ok();
    Ok(())
}

pub fn discard(call: &mut Call<'_, '_>) -> Outcome {
    if call.session.queue.is_none() {
        return fail("ERR DISCARD without MULTI");
    }
    unwatch(call)
}

pub fn watch(call: &mut Call<'_, '_>) -> Outcome {
    if call.session.queue.is_some() {
        return fail("ERR WATCH inside MULTI is not allowed");
    }
    for key in call.args.from(1) {
        if !call.session.watches.contains_key(key) {
            call.session.hold(call.service, 3 * key.len() + 256)?;
            call.session.watches.insert(key.to_vec(), call.service.cache.watch(key));
        }
    }
    call.out.ok();
    Ok(())
}

pub fn unwatch(call: &mut Call<'_, '_>) -> Outcome {
    call.session.end_transaction();
    call.out.ok();
    Ok(())
}

pub fn exec(call: &mut Call<'_, '_>) -> Outcome {
    let Call { session, out, service, .. } = call;
    let Some(queue) = session.queue.take() else { return fail("ERR EXEC without MULTI") };
    // The watches must outlast the locks, even if UNWATCH is among the commands.
    let (watches, _lease) =
        (std::mem::take(&mut session.watches), std::mem::take(&mut session.lease));
    session.end_transaction();
    if queue.is_spoiled {
        return fail("EXECABORT Transaction discarded because of previous errors.");
    }
    let commands = || {
        queue.commands.iter().map(|(command, spans)| {
            (*command, Args { bytes: &queue.bytes, spans: &queue.spans[spans.clone()] })
        })
    };
    let keys = || commands().flat_map(|(command, args)| command.keys(args));
    if let Some(cluster) = &service.cluster {
        cluster::check_keys(cluster, keys())?;
    }
    let run = |locked: &mut Transaction<'_>| {
        if watches.values().any(|watch| locked.has_changed(watch)) {
            return out.null_array();
        }
        out.array(queue.commands.len());
        for (command, args) in commands() {
            session.run(command, args, Db::Locked(locked), out, service);
        }
    };
    if commands().any(|(command, _)| command.flags & WHOLE != 0) {
        service.cache.transaction_all(run);
    } else {
        service.cache.transaction(keys().chain(watches.values().map(Watch::key)), run);
    }
    Ok(())
}
