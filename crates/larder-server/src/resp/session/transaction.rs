//! The commands that make up a transaction.

use larder::{Transaction, Watch};

use super::Queue;
use crate::resp::call::{Args, Call, Db, Outcome, fail};
use crate::resp::commands::cluster;
use crate::resp::table::WHOLE;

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
