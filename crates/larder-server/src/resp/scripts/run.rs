//! Runs a script as one atomic step.
//!
//! It first runs on the worker thread with only its declared keys locked, which suits most scripts.
//! If it reaches for another key, its writes are undone and it starts again with the whole cache
//! locked. If it proves slow, it starts again in the same way once the worker's other connections
//! have been handed to another thread. The script remembers both for its next call.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use larder::Transaction;
use mlua::{Function, Lua, LuaString, Value};
use tokio::task::block_in_place;

use super::convert::Writer;
use super::dispatch::{Declared, Dispatcher, Rules};
use super::interpreter::{self, Interpreter, LocalScript};
use super::watchdog::Stop;
use crate::cluster::Slot;
use crate::resp::call::{Args, Call, Db, Failure, Outcome, fail, refuse};
use crate::resp::output::Output;
use crate::resp::session::Session;
use crate::service::Service;
use crate::service::scripts::{Script, Scripts};
use crate::stats::Cause;

/// Where the keys start among the words of an EVAL.
const FIRST_KEY: usize = 3;

pub fn run(call: &mut Call<'_, '_>, script: &LocalScript, key_count: usize) -> Outcome {
    let Call { name, args, db, out, session, service } = call;
    let is_read_only = name.ends_with("_ro");
    if let Some(shebang) = script.shebang {
        if shebang.no_cluster && service.cluster.is_some() {
            return fail("ERR Can not run script on cluster, 'no-cluster' flag is set.");
        } else if is_read_only && !shebang.no_writes {
            return fail("ERR Can not execute a script with write flag using *_ro command.");
        }
    }
    let is_read_only = is_read_only || script.shebang.is_some_and(|flags| flags.no_writes);
    let keys = Args { spans: &args.spans[FIRST_KEY..][..key_count], ..*args };
    let arguments = Args { spans: &args.spans[FIRST_KEY + key_count..], ..*args };
    let is_in_exec = matches!(db, Db::Locked(_));
    let expects_all = || is_in_exec || script.locks_all.load(Relaxed);
    let mut job = Job {
        script,
        keys,
        arguments,
        is_read_only,
        locks_all: expects_all(),
        is_slow: script.is_slow.load(Relaxed),
        out,
        session,
        service,
    };
    loop {
        let moves = job.is_slow && job.service.scripts.has_spare_thread();
        let ending = if moves { block_in_place(|| job.attempt(db)) } else { job.attempt(db) };
        match ending.or_else(|error| fail(format!("ERR the script could not run: {error}")))? {
            Ending::Finished(outcome) => return outcome,
            Ending::Stopped { why: Stop::NeedsAll, is_undone: true } => job.locks_all = true,
            Ending::Stopped { why: Stop::Slow, is_undone: true } => {
                (job.is_slow, job.locks_all) = (true, expects_all())
            }
            Ending::Stopped { why, is_undone } => {
                return explain(&job.service.scripts, script, why, is_undone);
            }
        }
    }
}

enum Ending {
    /// With a reply, or with an error of the script's own.
    Finished(Outcome),
    Stopped {
        why: Stop,
        is_undone: bool,
    },
}

struct Job<'a> {
    script: &'a LocalScript,
    keys: Args<'a>,
    arguments: Args<'a>,
    is_read_only: bool,
    locks_all: bool,
    is_slow: bool,
    out: &'a mut Output,
    session: &'a mut Session,
    service: &'a Service,
}

impl Job<'_> {
    fn attempt(&mut self, db: &mut Db<'_, '_>) -> mlua::Result<Ending> {
        interpreter::with(self.service, |interpreter| {
            let (function, keys, locks_all) =
                (interpreter.function(self.script)?, self.keys, self.locks_all);
            if self.is_slow {
                interpreter.watchdog.announce();
                tracing::debug!("script {} is slow, and leaves its worker", self.script.sha);
            }
            let step = |locked: &mut Transaction<'_>| self.locked(interpreter, &function, locked);
            let ending = match db {
                Db::Open(cache) if locks_all => cache.transaction_all(step),
                db => db.several(keys.from(0), step),
            };
            let will_restart = matches!(
                ending,
                Ending::Stopped { why: Stop::NeedsAll | Stop::Slow, is_undone: true }
            );
            let lines = interpreter.log.take();
            if will_restart {
                interpreter.scratch.tally.clear();
            } else {
                interpreter.scratch.tally.publish(self.service, self.session);
                lines.into_iter().for_each(|(level, line)| log(self.script, level, &line));
            }
            Ok(ending)
        })
    }

    fn locked(
        &mut self,
        interpreter: &mut Interpreter,
        function: &Function,
        locked: &mut Transaction<'_>,
    ) -> Ending {
        let Interpreter { lua, watchdog, entry, fields, scratch, .. } = interpreter;
        let (start, database, script) = (self.out.position(), self.session.database, self.script);
        let keeps_to_one_slot = script.shebang.is_some_and(|flags| !flags.allow_cross_slot_keys);
        let rules = Rules {
            declared: Declared::new(self.keys),
            has_all: self.locks_all,
            is_read_only: self.is_read_only,
            keeps_to_one_slot,
            slot: self.keys.get(0).filter(|_| keeps_to_one_slot).map(Slot::of),
        };
        let (session, service) = (&mut *self.session, self.service);
        let mut dispatcher =
            Dispatcher::new(rules, locked, session, service, watchdog, fields, scratch);
        let result = (|| {
            // Without a limit, mlua need not guard each allocation. The request's size bounds these.
            lua.set_memory_limit(0)?;
            let heap_before = lua.used_memory();
            let [keys, arguments] = [self.keys, self.arguments].map(|words| {
                let list = lua.create_table_with_capacity(words.len(), 0)?;
                let set = |(at, word)| list.raw_seti(at, LuaString::wrap(word));
                (1..).zip(words.from(0)).try_for_each(set).map(|()| list)
            });
            watchdog.begin(lua, heap_before, !self.is_slow)?;
            let mut dispatch =
                |lua: &Lua, is_resp3, words: &_| dispatcher.call(lua, is_resp3, words);
            let (value, is_resp3, line): (Value, bool, Option<u32>) = interpreter::DISPATCH
                .set(&mut dispatch, || entry.call((function, keys?, arguments?)))?;
            let (out, scripts) = (&mut *self.out, &*service.scripts);
            let writer = Writer { lua, watchdog, fields, scripts, out, start, is_resp3 };
            let outcome = writer.reply(&value)?;
            mlua::Result::Ok(outcome.map_err(|failure| located(failure, script, line)))
        })();
        let (has_strayed, has_log) = (dispatcher.has_strayed, dispatcher.has_log);
        let (stop, was_slow) = watchdog.end();
        let ending = match (stop, result) {
            (None, Ok(outcome)) => Ending::Finished(outcome),
            // Every error but a lack of memory is caught in Lua.
            (stop, _) => {
                self.out.rewind(start);
                let is_undone = has_log && locked.undo().is_ok();
                Ending::Stopped { why: stop.unwrap_or(Stop::Memory), is_undone }
            }
        };
        locked.discard_undo();
        // Otherwise the next script's garbage would not be collected before it met the limit.
        if matches!(ending, Ending::Stopped { why: Stop::Memory, .. }) {
            _ = lua.gc_collect();
        }
        self.session.database = database;
        locked.select_namespace(database);
        remember(&script.locks_all, has_strayed);
        remember(&script.is_slow, was_slow);
        ending
    }
}

/// It writes only a change, since every thread reads the flag.
fn remember(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}

/// Adds its line to an error that was raised. One that was returned has none.
fn located(failure: Failure, script: &Script, line: Option<u32>) -> Failure {
    let Some(line) = line else { return failure };
    Failure::new(format!("{} script: {}, on @user_script:{line}.", failure.text, script.sha))
}

fn log(script: &Script, level: u8, line: &str) {
    match level {
        0 => tracing::trace!("{line} (script={})", script.sha),
        1 => tracing::debug!("{line} (script={})", script.sha),
        2 => tracing::info!("{line} (script={})", script.sha),
        _ => tracing::warn!("{line} (script={})", script.sha),
    }
}

#[cold]
fn explain(scripts: &Scripts, script: &Script, why: Stop, is_undone: bool) -> Outcome {
    let Scripts { time_limit, memory_limit, reply_depth, .. } = scripts;
    let what = match why {
        Stop::Time => {
            format!("ERR the script ran longer than the limit of {time_limit:?} (--script-timeout)")
        }
        Stop::Memory => format!(
            "OOM the script needs more than the limit of {memory_limit} bytes (--max-script-memory)"
        ),
        Stop::Buffers => "OOM scripts, requests and replies in flight have used up their memory \
                          (--max-buffered)"
            .into(),
        Stop::ReplyDepth => format!(
            "ERR the script's reply nests deeper than the limit of {reply_depth} \
             (--max-script-reply-depth)"
        ),
        Stop::Killed => "ERR Script killed by user with SCRIPT KILL".into(),
        Stop::NeedsAll | Stop::Slow => {
            "OOM the script had to start again, and there was no room to undo it".into()
        }
    };
    let writes = if is_undone { "its writes were undone" } else { "some of its writes may stand" };
    let cause = if why == Stop::Killed { Cause::Killed } else { Cause::ScriptLimit };
    refuse(cause, format!("{what}; {writes}. script: {}", script.sha))
}
