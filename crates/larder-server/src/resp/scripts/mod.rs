//! Lua scripts: EVAL and SCRIPT.
//!
//! `compile` turns source into bytecode. `run` takes the locks and has this thread's `interpreter`
//! run it, under a `watchdog`. `redis.call` arrives at `dispatch`, and `convert` carries values
//! between Lua and RESP. The globals that a script sees are written in Lua, in `library/`.
#![allow(clippy::unit_arg, reason = "a handler ends with `Ok(write the reply)`")]

mod compile;
mod convert;
mod dispatch;
mod interpreter;
mod run;
mod watchdog;

use std::rc::Rc;

use super::call::{Call, Failure, Outcome, fail, integer, is, refuse};
use super::commands::server;
use super::table::{CONTAINER, Command, Keys, NO_SCRIPT, NONE, SCRIPTING, WHOLE, table};
use crate::service::scripts::{Origin, Sha};
use crate::stats::Cause;

const COUNTED: Keys = Keys { count_at: 2, ..NONE };
const MANAGES: u16 = SCRIPTING | NO_SCRIPT;
/// An EXEC takes its locks before anyone knows which keys a script will use.
const RUNS: u16 = MANAGES | WHOLE;

pub const ROWS: &[Command] = table! {
    "eval" -3 COUNTED RUNS => eval;
    "eval_ro" -3 COUNTED RUNS => eval;
    "evalsha" -3 COUNTED RUNS => eval_sha;
    "evalsha_ro" -3 COUNTED RUNS => eval_sha;
    "script" -2 NONE SCRIPTING | CONTAINER => server::help;
    "script|help" 2 NONE SCRIPTING => server::help;
    "script|load" 3 NONE MANAGES => load;
    "script|exists" -3 NONE MANAGES => exists;
    "script|flush" -2 NONE MANAGES => flush;
    "script|kill" 2 NONE MANAGES => kill;
};

const NOT_FOUND: Failure = Failure::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn key_count(call: &Call<'_, '_>) -> Outcome<usize> {
    match usize::try_from(integer(&call.args[2])?) {
        Ok(count) if count <= call.args.len() - 3 => Ok(count),
        Ok(_) => fail("ERR Number of keys can't be greater than number of args"),
        Err(_) => fail("ERR Number of keys can't be negative"),
    }
}

fn eval(call: &mut Call<'_, '_>) -> Outcome {
    let (service, source) = (call.service, &call.args[1]);
    let (key_count, sha) = (key_count(call)?, Sha::of(source));
    let script = match interpreter::find(service, sha) {
        Some(script) => script,
        None => {
            let script = compile::script(service, sha, source)?;
            // It runs even if there is no room to store it.
            service.scripts.insert(&script, Origin::Eval);
            Rc::new(script)
        }
    };
    run::run(call, &script, key_count)
}

fn eval_sha(call: &mut Call<'_, '_>) -> Outcome {
    let sha = Sha::parse(&call.args[1]).ok_or(NOT_FOUND)?;
    let key_count = key_count(call)?;
    let script = interpreter::find(call.service, sha).ok_or(NOT_FOUND)?;
    run::run(call, &script, key_count)
}

fn load(call: &mut Call<'_, '_>) -> Outcome {
    let (scripts, sha) = (&call.service.scripts, Sha::of(&call.args[2]));
    let compile = || compile::script(call.service, sha, &call.args[2]);
    if !scripts.insert(&scripts.get(sha).map_or_else(compile, Ok)?, Origin::Load) {
        let limit = scripts.stored_limit;
        let text = format!(
            "OOM stored scripts would pass the limit of {limit} bytes (--max-script-cache-size); \
             SCRIPT FLUSH removes them"
        );
        return refuse(Cause::ScriptLimit, text);
    }
    Ok(call.out.bulk(sha.to_string()))
}

fn exists(call: &mut Call<'_, '_>) -> Outcome {
    call.out.array(call.args.len() - 2);
    for word in call.args.from(2) {
        let found = Sha::parse(word).and_then(|sha| call.service.scripts.get(sha));
        call.out.integer(found.is_some());
    }
    Ok(())
}

fn flush(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 || call.args.from(2).any(|word| !is(word, "sync") && !is(word, "async"))
    {
        return fail("ERR SCRIPT FLUSH only support SYNC|ASYNC option");
    }
    call.service.scripts.flush();
    Ok(call.out.ok())
}

fn kill(call: &mut Call<'_, '_>) -> Outcome {
    if !call.service.scripts.kill() {
        return fail("NOTBUSY No scripts in execution right now.");
    }
    Ok(call.out.ok())
}
