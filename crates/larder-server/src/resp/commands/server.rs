use std::sync::Arc;
use std::time::SystemTime;

use tokio::task::{block_in_place, spawn_blocking};

use crate::resp::call::{Call, Failure, Outcome, SYNTAX, fail, is, quoted};
use crate::resp::output::Output;
use crate::resp::table::{self, COMMANDS, Command};
use crate::resp::{glob, parser};
use crate::service::Service;
use crate::snapshots::Snapshots;

pub const POLICY: &str = "allkeys-s3fifo";

pub fn time(call: &mut Call<'_, '_>) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    call.out.array(2);
    call.out.bulk(now.as_secs().to_string());
    Ok(call.out.bulk(now.subsec_micros().to_string()))
}

pub fn flush_functions(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 {
        let name = quoted(&call.args[1]);
        return fail(format!(
            "ERR unknown subcommand or wrong number of arguments for '{name}'. Try FUNCTION HELP."
        ));
    } else if call.args.from(2).any(|word| !is(word, "sync") && !is(word, "async")) {
        return fail("ERR FUNCTION FLUSH only supports SYNC|ASYNC option");
    }
    Ok(call.out.ok())
}

pub fn help(call: &mut Call<'_, '_>) -> Outcome {
    let commands = table::named(&call.args[0]).map_or(&[][..], |command| command.subcommands);
    call.out.array(commands.len());
    Ok(commands.iter().for_each(|command| call.out.status(command.word())))
}

pub fn count(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(COMMANDS.len()))
}

pub fn describe(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() <= 2 {
        call.out.array(COMMANDS.len());
        return Ok(COMMANDS.iter().for_each(|command| describe_one(command, call.out)));
    }
    call.out.array(call.args.len() - 2);
    for command in call.args.from(2).map(table::described) {
        match command {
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
    ];
    let flags = flags.iter().filter(|(flag, _)| command.flags & flag != 0);
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity);
    out.set(flags.clone().count());
    flags.for_each(|(_, name)| out.status(name));
    command.keys.into_iter().for_each(|number| out.integer(number));
    // Access categories, tips and key specifications.
    (0..3).for_each(|_| out.set(0));
    out.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| describe_one(subcommand, out));
}

pub fn get_config(call: &mut Call<'_, '_>) -> Outcome {
    let (service, limits) = (call.service, &call.service.limits);
    let mut settings = vec![
        ("maxmemory", service.cache.max_memory().unwrap_or(0).to_string()),
        ("maxmemory-policy", POLICY.into()),
        ("maxclients", limits.max_connections.to_string()),
        ("proto-max-bulk-len", service.max_value_len().to_string()),
        ("timeout", limits.idle_timeout.0.map_or(0, |time| time.as_secs().max(1)).to_string()),
        ("databases", "1".into()),
        ("appendonly", "no".into()),
        (
            "save",
            service.snapshot_every.map_or(String::new(), |time| format!("{} 0", time.as_secs())),
        ),
    ];
    settings.retain(|(name, _)| {
        call.args
            .from(2)
            .any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    });
    call.out.map(settings.len());
    for (name, value) in settings {
        call.out.bulk(name);
        call.out.bulk(value);
    }
    Ok(())
}

pub fn set_config(call: &mut Call<'_, '_>) -> Outcome {
    let failed = |why: &str| {
        Failure(
            format!("ERR CONFIG SET failed (possibly related to argument 'maxmemory') - {why}")
                .into(),
        )
    };
    if !call.args.len().is_multiple_of(2) {
        return Err(SYNTAX);
    } else if let Some(name) = call.args.from(2).step_by(2).find(|name| !is(name, "maxmemory")) {
        return fail(format!(
            "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
            quoted(name)
        ));
    } else if call.args.len() > 4 {
        return Err(failed("duplicate parameter"));
    }
    let bytes =
        memory_value(&call.args[3]).ok_or_else(|| failed("argument must be a memory value"))?;
    let limit = Some(bytes).filter(|&bytes| bytes > 0);
    block_in_place(|| call.service.resize(limit)).map_err(|error| failed(&error.to_string()))?;
    Ok(call.out.ok())
}

/// In Redis's units, where "1g" is 10⁹ and "1gb" is 2³⁰.
fn memory_value(word: &[u8]) -> Option<usize> {
    let (digits, unit) =
        word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    let (_, scale) = units.into_iter().find(|(name, _)| is(unit, name))?;
    parser::integer(digits)?.checked_mul(scale)?.try_into().ok()
}

/// Counts a save as pending, unless one already is.
fn begin_save(service: &Service) -> Outcome<&Arc<Snapshots>> {
    let Some(snapshots) = &service.snapshots else {
        return fail("ERR the server was started without --snapshot");
    };
    let mut status = snapshots.status();
    if status.pending > 0 {
        return fail("ERR Background save already in progress");
    }
    status.pending += 1;
    Ok(snapshots)
}

pub fn save(call: &mut Call<'_, '_>) -> Outcome {
    let snapshots = begin_save(call.service)?;
    match block_in_place(|| snapshots.save_pending(&call.service.cache)) {
        Ok(_) => Ok(call.out.ok()),
        Err(error) => fail(format!("ERR {error:#}")),
    }
}

/// SCHEDULE says to wait for a rewrite of the append-only file, and there never is one.
pub fn save_in_background(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 2 || call.args.from(1).any(|word| !is(word, "schedule")) {
        return Err(SYNTAX);
    }
    let (snapshots, cache) = (Arc::clone(begin_save(call.service)?), call.service.cache.clone());
    spawn_blocking(move || snapshots.save_pending(&cache));
    Ok(call.out.status("Background saving started"))
}

pub fn last_save(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(call.service.saves().last_saved.unwrap_or(call.service.started)))
}
