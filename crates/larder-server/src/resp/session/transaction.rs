//! MULTI and WATCH: what they hold for a client, and their commands.

use std::collections::HashMap;

use larder::{Cache, Transaction, Watch};

use crate::budget::Lease;
use crate::resp::call::{Args, Call, Db, NO_BUFFER, Outcome, fail, refuse};
use crate::resp::commands::cluster;
use crate::resp::parser::Span;
use crate::resp::table::{Command, NO_MULTI, WHOLE};
use crate::service::Service;
use crate::stats::Cause;

/// What a queued word takes beyond its bytes.
const WORD_OVERHEAD: usize = 32;

#[derive(Default)]
pub struct Pending {
    queue: Option<Queue>,
    watches: HashMap<(u8, Vec<u8>), Watch>,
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

impl Pending {
    /// The number of commands since MULTI, if there was one.
    #[inline]
    pub fn queued(&self) -> Option<usize> {
        self.queue.as_ref().map(|queue| queue.commands.len())
    }

    pub fn held(&self) -> usize {
        self.held
    }

    /// Makes the EXEC fail, if there was a MULTI.
    pub fn spoil(&mut self) {
        self.queue
            .iter_mut()
            .for_each(|queue| *queue = Queue { is_spoiled: true, ..Queue::default() });
    }

    pub fn enqueue(
        &mut self,
        service: &Service,
        command: &'static Command,
        args: Args<'_>,
    ) -> Outcome {
        if command.flags & NO_MULTI != 0 {
            return fail("ERR Command not allowed inside a transaction");
        } else if self.queue.as_ref().is_none_or(|queue| queue.is_spoiled) {
            return Ok(());
        }
        let len: usize = args.from(0).map(<[u8]>::len).sum();
        self.hold(service, len + WORD_OVERHEAD * args.len())?;
        let queue = self.queue.get_or_insert_default();
        (queue.bytes.try_reserve(len))
            .and(queue.spans.try_reserve(args.len()))
            .and(queue.commands.try_reserve(1))
            .map_err(|_| NO_BUFFER)?;
        queue.commands.push((command, queue.spans.len()..queue.spans.len() + args.len()));
        for word in args.from(0) {
            queue.spans.push(queue.bytes.len()..queue.bytes.len() + word.len());
            queue.bytes.extend_from_slice(word);
        }
        Ok(())
    }

    fn hold(&mut self, service: &Service, bytes: usize) -> Outcome {
        let limit = service.budget.limit() / 2;
        if self.held + bytes > limit {
            let text = format!("OOM the transaction is larger than the limit of {limit} bytes");
            return refuse(Cause::TooLarge, text);
        }
        self.lease.resize(&service.budget, self.held + bytes)?;
        self.held += bytes;
        Ok(())
    }
}

pub fn multi(call: &mut Call<'_, '_>) -> Outcome {
    if call.session.transaction.queue.is_some() {
        return fail("ERR MULTI calls can not be nested");
    }
    call.session.transaction.queue = Some(Queue::default());
    call.out.ok();
    Ok(())
}

pub fn discard(call: &mut Call<'_, '_>) -> Outcome {
    if call.session.transaction.queue.is_none() {
        return fail("ERR DISCARD without MULTI");
    }
    unwatch(call)
}

pub fn watch(call: &mut Call<'_, '_>) -> Outcome {
    let (cache, database) = (call.session.cache(call.service), call.session.database);
    let pending = &mut call.session.transaction;
    if pending.queue.is_some() {
        return fail("ERR WATCH inside MULTI is not allowed");
    }
    // A longer key can never have a value, and so never changes.
    for key in call.args.from(1).filter(|key| key.len() <= Cache::MAX_KEY_LEN) {
        let id = (database, key.to_vec());
        if !pending.watches.contains_key(&id) {
            pending.hold(call.service, 3 * key.len() + 256)?;
            pending.watches.try_reserve(1).map_err(|_| NO_BUFFER)?;
            pending.watches.insert(id, cache.watch(key));
        }
    }
    call.out.ok();
    Ok(())
}

pub fn unwatch(call: &mut Call<'_, '_>) -> Outcome {
    call.session.transaction = Pending::default();
    call.out.ok();
    Ok(())
}

pub fn exec(call: &mut Call<'_, '_>) -> Outcome {
    let Call { session, out, service, .. } = call;
    let Some(queue) = session.transaction.queue.take() else {
        return fail("ERR EXEC without MULTI");
    };
    // The watches must outlast the locks, even if UNWATCH is among the commands.
    let pending = std::mem::take(&mut session.transaction);
    let watches = &pending.watches;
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
    let cache = session.cache(service);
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
        cache.transaction_all(run);
    } else {
        cache.transaction(keys().chain(watches.values().map(Watch::key)), run);
    }
    Ok(())
}
