//! Reading, writing and removing values, for both the byte routes and the JSON ones.

use std::borrow::Cow;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderMap, HeaderName};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use larder::Expiry;
use percent_encoding::percent_decode_str;

use super::json;
use super::reply::{self, JSON, Problem, Reply};
use crate::budget::{Buffer, Exhausted, Lease};
use crate::cli::units;
use crate::cluster::Slot;
use crate::service::Service;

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

pub fn get(
    service: &Service,
    method: &Method,
    headers: &mut HeaderMap,
    key: &[u8],
    format: Format,
) -> Result<Reply, Problem> {
    let needs_bytes = method != Method::HEAD || format == Format::Json;
    let mut value = Buffer::default();
    let found = service.cache.read(owned(service, key)?, |entry| {
        if needs_bytes {
            value.extend(&service.budget, entry.value(), 0)?;
        }
        Ok::<_, Problem>((entry.value().len(), entry.ttl()))
    });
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

pub fn delete(service: &Service, key: &[u8]) -> Result<Reply, Problem> {
    let is_removed = !key.is_empty() && service.cache.remove(owned(service, key)?);
    is_removed.then(|| reply::empty(StatusCode::OK)).ok_or_else(Problem::not_found)
}

pub async fn put(
    service: &Service,
    head: &Parts,
    key: &[u8],
    body: Incoming,
) -> Result<Reply, Problem> {
    let (key, expiry) = (owned(service, key)?, expiry(service, head)?);
    let value = read(service, body, 0).await?;
    store(service, head, key, &value, expiry)
}

/// With no `key`, the body is an envelope that holds it.
pub async fn post(
    service: &Service,
    head: &Parts,
    key: Option<&[u8]>,
    body: Incoming,
) -> Result<Reply, Problem> {
    let (key, expiry) = (key.map(|key| owned(service, key)).transpose()?, expiry(service, head)?);
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        let message = "a JSON body must not be compressed";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "bad_encoding", message));
    }
    let body = read(service, body, if key.is_some() { 0 } else { ENVELOPE }).await?;
    let content_type = head.headers.get(header::CONTENT_TYPE).and_then(|text| text.to_str().ok());
    let text = json::decode(&body, content_type.unwrap_or_default())?;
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
    let Some(text) = given.next() else { return Ok(service.http_expiry) };
    if given.next().is_some() {
        return Err(Problem::bad("bad_ttl", "ttl is given more than once"));
    }
    let ttl =
        units::duration_or_none(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy());
    let ttl = ttl.map_err(|why| Problem::bad("bad_ttl", format!("ttl: {why}")))?;
    Ok(ttl.0.map_or(Expiry::Never, Expiry::After))
}

/// Reads a body that may be `extra` bytes longer than the largest value.
pub async fn read(service: &Service, mut body: Incoming, extra: usize) -> Result<Buffer, Problem> {
    let too_large = || Problem::too_large(service.max_value_len());
    let limit = (service.max_value_len() + extra).min(service.budget.limit());
    let declared = body.size_hint().exact().map(|len| usize::try_from(len).unwrap_or(usize::MAX));
    match declared {
        Some(len) if len > limit => return Err(too_large()),
        Some(len) if !service.budget.could_hold(len) => return Err(Exhausted.into()),
        _ => {}
    }
    let mut buffer = Buffer::default();
    while let Some(frame) = body.frame().await {
        let Ok(bytes) = frame.map_err(|error| unfinished(&error))?.into_data() else { continue };
        if buffer.len() + bytes.len() > limit {
            return Err(too_large());
        }
        buffer.extend(&service.budget, &bytes, declared.unwrap_or(limit))?;
    }
    Ok(buffer)
}

fn unfinished(error: &hyper::Error) -> Problem {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    match cause {
        Some(cause) if cause.kind() == std::io::ErrorKind::TimedOut => {
            Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time")
        }
        Some(cause) => Problem::bad("bad_body", format!("the body could not be read: {cause}")),
        None => Problem::bad("bad_body", error.to_string()),
    }
}

fn store(
    service: &Service,
    head: &Parts,
    key: &[u8],
    value: &[u8],
    expiry: Expiry,
) -> Result<Reply, Problem> {
    if value.len() > service.max_value_len() {
        return Err(Problem::too_large(service.max_value_len()));
    }
    // Values have no entity tags, so only "*" can match.
    let if_absent = head.headers.get(header::IF_NONE_MATCH).is_some_and(|tag| tag == "*");
    let cache = &service.cache;
    let refusal = match (if_absent, head.headers.get(header::IF_MATCH)) {
        (false, None) => cache.set_with_expiry(key, value, expiry).map(|()| None)?,
        // Looking first spares a copy of the value that is there.
        (true, None) => (cache.contains(key) || cache.set_if_absent(key, value, expiry)?.is_some())
            .then_some("the key has a value"),
        (false, Some(tag)) if tag == "*" => {
            (!cache.set_if_present(key, value, expiry)?).then_some("the key has no value")
        }
        _ => Some("If-Match can only be *, and not together with If-None-Match"),
    };
    match refusal {
        None => Ok(reply::empty(StatusCode::CREATED)),
        Some(message) => {
            Err(Problem::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message))
        }
    }
}
