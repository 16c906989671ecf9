use std::time::SystemTime;

use tokio::task::{block_in_place, spawn_blocking};

use crate::resp::call::{Call, Outcome, SYNTAX, fail, is, wrong_subcommand_arity};
use crate::resp::output::Output;
use crate::resp::table::{self, COMMANDS, Command};
use crate::service::Service;
use crate::service::snapshots::{Turn, unix_seconds};

pub fn role(call: &mut Call<'_, '_>) -> Outcome {
    call.out.array(3);
    call.out.bulk("master");
    call.out.integer(0);
    Ok(call.out.array(0))
}

pub fn time(call: &mut Call<'_, '_>) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    call.out.array(2);
    call.out.bulk(now.as_secs().to_string());
    Ok(call.out.bulk(now.subsec_micros().to_string()))
}

pub fn flush_functions(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 {
        return wrong_subcommand_arity(call.args);
    } else if call.args.from(2).any(|word| !is(word, "sync") && !is(word, "async")) {
        return fail("ERR FUNCTION FLUSH only supports SYNC|ASYNC option");
    }
    Ok(call.out.ok())
}

pub fn help(call: &mut Call<'_, '_>) -> Outcome {
    let commands = table::named(&call.args[0]).into_iter().flat_map(Command::subcommands);
    call.out.array(commands.clone().count());
    Ok(commands.for_each(|(word, _)| call.out.status(word)))
}

fn top_level(service: &Service) -> impl Iterator<Item = &'static Command> {
    COMMANDS.iter().filter(|command| !command.is_subcommand && !command.is_removed(service))
}

pub fn count(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(top_level(call.service).count()))
}

pub fn describe(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() <= 2 {
        call.out.array(top_level(call.service).count());
        return Ok(top_level(call.service).for_each(|command| describe_one(command, call.out)));
    }
    call.out.array(call.args.len() - 2);
    for command in call.args.from(2).map(table::named) {
        match command.filter(|command| !command.is_removed(call.service)) {
            Some(command) => describe_one(command, call.out),
            None => call.out.null(),
        }
    }
    Ok(())
}

fn describe_one(command: &Command, out: &mut Output) {
    let flags = [
        (table::WRITE, "write"),
        (table::READ, "readonly"),
        (table::NO_AUTH, "no_auth"),
        (table::NO_MULTI, "no_multi"),
        (table::NO_SCRIPT, "noscript"),
    ];
    let flags = flags.iter().filter(|(flag, _)| command.flags & flag != 0).map(|(_, name)| *name);
    let flags = flags.chain((command.keys.count_at > 0).then_some("movablekeys"));
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.set(flags.clone().count());
    flags.for_each(|name| out.status(name));
    command.keys.fixed.into_iter().for_each(|number| out.integer(number));
    // Access categories, tips and key specifications.
    (0..3).for_each(|_| out.set(0));
    out.array(command.subcommands().count());
    command.subcommands().for_each(|(_, subcommand)| describe_one(subcommand, out));
}

fn begin_save(service: &Service) -> Outcome<Turn> {
    let Some(snapshots) = &service.snapshots else {
        return fail("ERR the server was started without --snapshot");
    };
    snapshots.try_begin().map_or_else(|| fail("ERR Background save already in progress"), Ok)
}

pub fn save(call: &mut Call<'_, '_>) -> Outcome {
    let turn = begin_save(call.service)?;
    match block_in_place(|| turn.save()) {
        Ok(_) => Ok(call.out.ok()),
        Err(error) => fail(format!("ERR {error}")),
    }
}

/// SCHEDULE says to wait for a rewrite of the append-only file, and there never is one.
pub fn save_in_background(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 2 || call.args.from(1).any(|word| !is(word, "schedule")) {
        return Err(SYNTAX);
    }
    let turn = begin_save(call.service)?;
    spawn_blocking(|| turn.save());
    Ok(call.out.status("Background saving started"))
}

pub fn last_save(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call
        .out
        .integer(unix_seconds(call.service.saves().last_saved.unwrap_or(call.service.started))))
}
