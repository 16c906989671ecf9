use super::clients::checked_name;
use super::info::{REDIS_VERSION, mode};
use crate::resp::call::{
    Call, Db, Outcome, SYNTAX, fail, integer, is, quoted, refuse, wrong_arity,
};
use crate::resp::session::Session;
use crate::service::Service;
use crate::stats::Cause;

pub fn ping(call: &mut Call<'_, '_>) -> Outcome {
    match call.args.len() {
        1 => Ok(call.out.status("PONG")),
        2 => Ok(call.out.bulk(&call.args[1])),
        _ => wrong_arity(call.name),
    }
}

pub fn quit(call: &mut Call<'_, '_>) -> Outcome {
    call.session.is_closing = true;
    Ok(call.out.ok())
}

pub fn reset(call: &mut Call<'_, '_>) -> Outcome {
    call.session.client.labels().name.clear();
    *call.session = Session::new(call.session.client.clone(), call.service);
    call.out.is_resp3 = false;
    Ok(call.out.status("RESET"))
}

pub fn database(service: &Service, word: &[u8]) -> Outcome<u8> {
    match i32::try_from(integer(word)?) {
        Ok(number) if (0..service.databases.len() as i32).contains(&number) => Ok(number as u8),
        Ok(_) => fail("ERR DB index is out of range"),
        Err(_) => fail("ERR value is out of range, value must between -2147483648 and 2147483647"),
    }
}

pub fn select(call: &mut Call<'_, '_>) -> Outcome {
    if call.service.cluster.is_some() && integer(&call.args[1])? != 0 {
        return fail("ERR SELECT is not allowed in cluster mode");
    }
    call.session.database = database(call.service, &call.args[1])?;
    if let Db::Locked(keys) = &mut call.db {
        keys.select_namespace(call.session.database);
    }
    Ok(call.out.ok())
}

fn log_in(call: &mut Call<'_, '_>, user: &[u8], password: &[u8]) -> Outcome {
    if !call.service.password.as_ref().is_none_or(|ours| ours.admits(password))
        || user != b"default"
    {
        return refuse(
            Cause::WrongPassword,
            "WRONGPASS invalid username-password pair or user is disabled.",
        );
    }
    call.session.is_authenticated = true;
    Ok(())
}

pub fn auth(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    match args.len() {
        2 if call.service.password.is_none() => refuse(
            Cause::WrongPassword,
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        ),
        2 => log_in(call, b"default", &args[1]),
        3 => log_in(call, &args[1], &args[2]),
        _ => Err(SYNTAX),
    }?;
    Ok(call.out.ok())
}

pub fn hello(call: &mut Call<'_, '_>) -> Outcome {
    let is_resp3 = match call.args.get(1).map(integer) {
        None => call.out.is_resp3,
        Some(Ok(version @ 2..=3)) => version == 3,
        Some(Ok(_)) => return fail("NOPROTO unsupported protocol version"),
        Some(Err(_)) => return fail("ERR Protocol version is not an integer or out of range"),
    };
    let (mut words, mut login, mut name) = (call.args.from(2), None, None);
    while let Some(word) = words.next() {
        if is(word, "auth") && words.len() >= 2 {
            login = words.next().zip(words.next());
        } else if is(word, "setname") && words.len() >= 1 {
            name = words.next().map(checked_name).transpose()?;
        } else {
            return fail(format!("ERR Syntax error in HELLO option '{}'", quoted(word)));
        }
    }
    login.map_or(Ok(()), |(user, password)| log_in(call, user, password))?;
    if !call.session.is_authenticated {
        return refuse(
            Cause::NoPassword,
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        );
    }
    if let Some(name) = name {
        call.session.client.labels().name = name.into();
    }
    let out = &mut *call.out;
    out.is_resp3 = is_resp3;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|word| out.bulk(word));
    out.integer(2 + u8::from(is_resp3));
    out.bulk("id");
    out.integer(call.session.client.id);
    ["mode", mode(call.service), "role", "master", "modules"]
        .into_iter()
        .for_each(|word| out.bulk(word));
    Ok(out.array(0))
}
