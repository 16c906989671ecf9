//! CLIENT: a connection's own labels, and seeing and closing others.

use crate::net::Address;
use crate::resp::call::{Call, Outcome, SYNTAX, fail, integer, is, quoted};
use crate::service::Service;
use crate::service::clients::Client;

fn printable<'a>(word: &'a [u8], what: &str) -> Outcome<&'a str> {
    match str::from_utf8(word).ok().filter(|_| word.iter().all(u8::is_ascii_graphic)) {
        None => fail(format!("ERR {what} cannot contain spaces, newlines or special characters.")),
        Some(_) if word.len() > 4096 => {
            fail(format!("ERR {what} cannot be longer than 4096 bytes."))
        }
        Some(text) => Ok(text),
    }
}

pub fn checked_name(word: &[u8]) -> Outcome<&str> {
    printable(word, "Client names")
}

pub fn id(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(call.session.client.id))
}

pub fn name(call: &mut Call<'_, '_>) -> Outcome {
    let labels = call.session.client.labels();
    Ok(call.out.optional(Some(labels.name.as_bytes()).filter(|name| !name.is_empty())))
}

pub fn set_name(call: &mut Call<'_, '_>) -> Outcome {
    call.session.client.labels().name = checked_name(&call.args[2])?.into();
    Ok(call.out.ok())
}

pub fn set_info(call: &mut Call<'_, '_>) -> Outcome {
    let (mut labels, field, value) = (call.session.client.labels(), &call.args[2], &call.args[3]);
    if is(field, "lib-name") {
        labels.library = printable(value, "lib-name")?.into();
    } else if is(field, "lib-ver") {
        labels.library_version = printable(value, "lib-ver")?.into();
    } else {
        return fail(format!("ERR Unrecognized option '{}'", quoted(field)));
    }
    Ok(call.out.ok())
}

/// Clients parse every field that Redis has, so those for features that we lack are there too.
fn describe(client: &Client, service: &Service) -> String {
    let (labels, now, clock) = (client.labels().clone(), *client.activity(), &service.stats.clock);
    let is_unix = matches!(client.peer.local, Address::Unix(_));
    let flags = match (now.queued.is_some(), is_unix) {
        (true, true) => "xU",
        (true, false) => "x",
        (false, true) => "U",
        (false, false) => "N",
    };
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={flags} db={} sub=0 psub=0 ssub=0 \
         multi={} qbuf={} qbuf-free={} argv-mem=0 multi-mem={} rbs={output} rbp={output} obl=0 oll=0 \
         omem={} tot-mem={} events={} cmd={} user=default redir=-1 resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.peer.remote.to_string().replace(|c: char| c.is_whitespace() || c.is_control(), "?"),
        client.peer.local.to_string().replace(|c: char| c.is_whitespace() || c.is_control(), "?"),
        client.peer.descriptor,
        labels.name,
        client.connected.elapsed().as_secs(),
        clock.delta(now.last_tick, clock.raw()).as_secs(),
        now.database,
        now.queued.map_or(-1, |count| count as i64),
        now.unread_bytes,
        now.input_capacity - now.unread_bytes,
        now.queued_bytes,
        now.unsent_bytes,
        now.input_capacity + now.output_capacity + now.queued_bytes,
        if now.unsent_bytes > 0 { "rw" } else { "r" },
        now.last_command.unwrap_or("NULL"),
        2 + u8::from(now.is_resp3),
        labels.library,
        labels.library_version,
        output = now.output_capacity,
    )
}

pub fn info(call: &mut Call<'_, '_>) -> Outcome {
    drop(call.session.publish(call.out));
    Ok(call.out.text(&describe(&call.session.client, call.service)))
}

/// Every client here is of the type "normal".
fn is_normal(kind: &[u8]) -> Outcome<bool> {
    match ["normal", "master", "replica", "slave", "pubsub"].iter().position(|name| is(kind, name))
    {
        Some(at) => Ok(at == 0),
        None => fail(format!("ERR Unknown client type '{}'", quoted(kind))),
    }
}

pub fn list(call: &mut Call<'_, '_>) -> Outcome {
    drop(call.session.publish(call.out));
    let (args, service) = (call.args, call.service);
    let clients = service.clients.list();
    let with_id = |word| {
        let Ok(id) = integer(word) else { return fail("ERR Invalid client ID") };
        Ok(clients.binary_search_by_key(&id, |client| client.id as i64).ok().map(|at| &clients[at]))
    };
    let chosen: Vec<_> = match args.len() {
        2 => clients.iter().collect(),
        4 if is(&args[2], "type") => {
            clients.iter().take(if is_normal(&args[3])? { usize::MAX } else { 0 }).collect()
        }
        4.. if is(&args[2], "id") => {
            args.from(3).filter_map(|word| with_id(word).transpose()).collect::<Outcome<_>>()?
        }
        _ => return Err(SYNTAX),
    };
    Ok(call.out.text_of(chosen.into_iter().map(|client| describe(client, service))))
}

/// What CLIENT KILL asks of a client. All of it must hold.
#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    remote: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    least_age: u64,
    is_other_type: bool,
    includes_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(mut words: impl Iterator<Item = &'a [u8]>) -> Outcome<Self> {
        let mut filter = Self::default();
        let positive =
            |word| integer(word).ok().filter(|&number| number > 0).map(i64::cast_unsigned);
        while let Some(word) = words.next() {
            let value = words.next().ok_or(SYNTAX)?;
            if is(word, "id") {
                let Some(id) = positive(value) else {
                    return fail("ERR client-id should be greater than 0");
                };
                filter.id = Some(id);
            } else if is(word, "maxage") {
                let Some(age) = positive(value) else {
                    return fail("ERR maxage should be greater than 0");
                };
                filter.least_age = age;
            } else if is(word, "addr") {
                filter.remote = Some(value);
            } else if is(word, "laddr") {
                filter.local = Some(value);
            } else if is(word, "type") {
                filter.is_other_type = !is_normal(value)?;
            } else if is(word, "skipme") && (is(value, "yes") || is(value, "no")) {
                filter.includes_caller = is(value, "no");
            } else if !is(word, "user") {
                return Err(SYNTAX);
            } else if value != b"default" {
                return fail(format!("ERR No such user '{}'", quoted(value)));
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client) -> bool {
        let is_at = |wanted: Option<&[u8]>, address: &Address| {
            wanted.is_none_or(|wanted| wanted == address.to_string().as_bytes())
        };
        !self.is_other_type
            && self.id.is_none_or(|id| id == client.id)
            && is_at(self.remote, &client.peer.remote)
            && is_at(self.local, &client.peer.local)
            && client.connected.elapsed().as_secs() >= self.least_age
    }
}

pub fn kill(call: &mut Call<'_, '_>) -> Outcome {
    let is_bare_address = call.args.len() == 3;
    let filter = match is_bare_address {
        true => Filter { remote: call.args.get(2), includes_caller: true, ..Filter::default() },
        false => Filter::parse(call.args.from(2))?,
    };
    let mut count = 0;
    for client in call.service.clients.list().iter().filter(|client| filter.matches(client)) {
        if client.id != call.session.client.id {
            client.kill();
        } else if filter.includes_caller {
            call.session.is_closing = true;
        } else {
            continue;
        }
        count += 1;
    }
    match (is_bare_address, count) {
        (true, 0) => fail("ERR No such client"),
        (true, _) => Ok(call.out.ok()),
        (false, _) => Ok(call.out.integer(count)),
    }
}
