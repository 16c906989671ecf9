//! Reading, writing and removing values, for both the byte routes and the JSON ones.

use std::borrow::Cow;

use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use larder::{Cache, EntryView, Expiry};
use percent_encoding::percent_decode_str;
use tokio::task::block_in_place;

use super::body::{self, Body};
use super::conditions::Conditions;
use super::reply::{self, JSON, Problem, Reply};
use super::{charset, json};
use crate::budget::{Buffer, Lease};
use crate::cluster::Slot;
use crate::service::Service;
use crate::units;

const TTL: HeaderName = HeaderName::from_static("larder-ttl-ms");
const BYTES: &str = "application/octet-stream";
/// What a body may take beyond its value: the id, other fields and space.
const ENVELOPE: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Bytes,
    Json,
}

/// The key that the rest of a path stands for.
pub fn key(rest: &str) -> Result<Cow<'_, [u8]>, Problem> {
    if !rest.as_bytes().contains(&b'%') {
        return Ok(rest.as_bytes().into());
    }
    let is_escape = |after: &str| {
        after.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
    };
    if !rest.split('%').skip(1).all(is_escape) {
        return Err(Problem::bad(
            "bad_key",
            "a % in the key must start two hex digits; write a plain one as %25",
        ));
    }
    Ok(percent_decode_str(rest).into())
}

/// The key, if this server may hold it.
fn owned<'k>(service: &Service, key: &'k [u8]) -> Result<&'k [u8], Problem> {
    if key.is_empty() {
        return Err(Problem::bad("bad_key", "the key is empty"));
    }
    match service.cluster.as_ref().and_then(|cluster| cluster.other_owner(Slot::of(key))) {
        None => Ok(key),
        Some(node) => {
            let message = format!("the key belongs to the node whose Redis address is {node}");
            Err(Problem::new(StatusCode::MISDIRECTED_REQUEST, "wrong_node", message))
        }
    }
}

fn sample(service: &Service, key: &[u8]) {
    if let Some(sample) = service.stats.hot_keys.choose(1) {
        service.stats.hot_keys.record(sample, [key].into_iter());
    }
}

/// Whether there is a value. Only Redis clients can use one that is not plain bytes.
fn has_bytes(entry: Option<EntryView<'_>>) -> Result<bool, Problem> {
    if entry.is_some_and(|entry| entry.kind() != 0) {
        let message =
            "the key holds a Redis hash, set or sorted set, which HTTP cannot read or change";
        return Err(Problem::new(StatusCode::CONFLICT, "wrong_type", message));
    }
    Ok(entry.is_some())
}

/// Runs `step` off the worker thread while a slow script may hold the lock that it needs.
#[inline]
fn with_cache<R>(service: &Service, step: impl FnOnce(&Cache) -> R) -> R {
    let step = || step(&service.cache);
    if service.scripts.may_block_workers() { block_in_place(step) } else { step() }
}

pub fn get(
    service: &Service,
    conditions: Conditions,
    method: &Method,
    headers: &mut HeaderMap,
    key: &[u8],
    format: Format,
) -> Result<Reply, Problem> {
    sample(service, key);
    let needs_bytes = method != Method::HEAD || format == Format::Json;
    let mut value = Buffer::default();
    let key = owned(service, key)?;
    let copy = |entry: EntryView<'_>| {
        conditions.check(has_bytes(Some(entry))?)?;
        if needs_bytes {
            value.extend(&service.budget, entry.value(), 0)?;
        }
        Ok::<_, Problem>((entry.value().len(), entry.ttl()))
    };
    let found = with_cache(service, |cache| cache.read(key, copy));
    let (len, ttl) = found.ok_or_else(Problem::not_found)??;
    let content_type = if format == Format::Json && json::is_json(&value) { JSON } else { BYTES };
    let mut reply = reply::content_in(std::mem::take(headers), content_type, value.into_bytes());
    if method == Method::HEAD {
        reply.headers_mut().insert(header::CONTENT_LENGTH, len.into());
    }
    if let Some(ttl) = ttl {
        reply.headers_mut().insert(TTL, (ttl.as_millis() as u64).into());
    }
    Ok(reply)
}

pub fn delete(service: &Service, conditions: Conditions, key: &[u8]) -> Result<Reply, Problem> {
    sample(service, key);
    let remove = |entry: &mut larder::Entry<'_>| {
        if has_bytes(entry.peek())? {
            conditions.check(true)?;
        }
        Ok::<_, Problem>(entry.remove())
    };
    let is_removed =
        !key.is_empty() && with_cache(service, |cache| cache.update(owned(service, key)?, remove))?;
    is_removed.then(|| reply::empty(StatusCode::OK)).ok_or_else(Problem::not_found)
}

pub async fn put(
    service: &Service,
    head: &Parts,
    key: &[u8],
    body: &mut Body,
) -> Result<Reply, Problem> {
    let (key, expiry) = (owned(service, key)?, expiry(service, head)?);
    let value = body.read(service, &head.headers, 0).await?;
    store(service, head, key, &value, expiry)
}

/// With no `key`, the body is an envelope that holds it.
pub async fn post(
    service: &Service,
    head: &Parts,
    key: Option<&[u8]>,
    body: &mut Body,
) -> Result<Reply, Problem> {
    let (key, expiry) = (key.map(|key| owned(service, key)).transpose()?, expiry(service, head)?);
    body::check_uncompressed(&head.headers)?;
    let body = body.read(service, &head.headers, if key.is_some() { 0 } else { ENVELOPE }).await?;
    let content_type = head.headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes);
    let text = charset::decode(&body, content_type.unwrap_or_default())?;
    let mut transcoded = Lease::default();
    if let Cow::Owned(text) = &text {
        transcoded.resize(&service.budget, text.len())?;
    }
    let depth = service.limits.max_json_depth;
    match key {
        Some(key) => store(service, head, key, json::whole(&text, depth)?.as_bytes(), expiry),
        None => {
            let (key, entry) = json::envelope(&text, depth)?;
            store(service, head, owned(service, key.as_bytes())?, entry.as_bytes(), expiry)
        }
    }
}

fn expiry(service: &Service, head: &Parts) -> Result<Expiry, Problem> {
    let pairs = head.uri.query().unwrap_or_default().split('&');
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut given =
        pairs.filter(|(name, _)| name.eq_ignore_ascii_case("ttl")).map(|(_, text)| text);
    let Some(text) = given.next() else { return Ok(service.http_expiry()) };
    if given.next().is_some() {
        return Err(Problem::bad("bad_ttl", "ttl is given more than once"));
    }
    let ttl =
        units::duration_or_none(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy());
    let ttl = ttl.map_err(|why| Problem::bad("bad_ttl", format!("ttl: {why}")))?;
    Ok(ttl.0.map_or(Expiry::Never, Expiry::After))
}

fn store(
    service: &Service,
    head: &Parts,
    key: &[u8],
    value: &[u8],
    expiry: Expiry,
) -> Result<Reply, Problem> {
    sample(service, key);
    if value.len() > service.max_value_len() {
        return Err(Problem::too_large(service.max_value_len()));
    }
    with_cache(service, |cache| match Conditions::of(head) {
        // Two steps, so that compressing and waiting for room need no lock. A collection that is
        // made in between is replaced, as by SET.
        conditions if conditions.always_hold() => {
            cache.inspect(key, |entry| has_bytes(Some(entry))).transpose()?;
            Ok(cache.set_with_expiry(key, value, expiry)?)
        }
        conditions => cache.update(key, |entry| {
            conditions.check(has_bytes(entry.peek())?)?;
            Ok::<_, Problem>(entry.set(value, expiry)?)
        }),
    })?;
    Ok(reply::empty(StatusCode::CREATED))
}
