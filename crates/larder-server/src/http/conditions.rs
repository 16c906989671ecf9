//! `If-Match` and `If-None-Match`, as in section 13 of RFC 9110.
//!
//! Nothing here has an entity tag, so only `*` can match. Nothing has a modification date either,
//! and the RFC says that the conditions on dates are then ignored.

use hyper::StatusCode;
use hyper::header::{HeaderMap, HeaderName, IF_MATCH, IF_NONE_MATCH};
use hyper::http::request::Parts;

use super::reply::Problem;

#[derive(Clone, Copy)]
pub struct Conditions {
    /// Whether `If-Match` is `*`, if it is given.
    if_match: Option<bool>,
    if_none_exists: bool,
    is_read: bool,
}

fn is_star(headers: &HeaderMap, name: HeaderName) -> Option<bool> {
    // A comma inside quotes is part of a tag.
    let has_star = |line: &[u8]| {
        let unquoted = line.split(|&byte| byte == b'"').step_by(2);
        unquoted
            .flat_map(|part| part.split(|&byte| byte == b','))
            .any(|item| item.trim_ascii() == b"*")
    };
    headers.get_all(name).iter().map(|line| has_star(line.as_bytes())).reduce(|a, b| a || b)
}

impl Conditions {
    pub fn of(head: &Parts) -> Self {
        Self {
            if_match: is_star(&head.headers, IF_MATCH),
            if_none_exists: is_star(&head.headers, IF_NONE_MATCH) == Some(true),
            is_read: head.method.is_safe(),
        }
    }

    pub fn always_hold(self) -> bool {
        self.if_match.is_none() && !self.if_none_exists
    }

    /// `exists` says whether a GET of the target would find something.
    pub fn check(self, exists: bool) -> Result<(), Problem> {
        let message = match self.if_match {
            Some(false) => "values have no entity tags, so If-Match can only be *",
            Some(true) if !exists => "the key has no value",
            _ if !(exists && self.if_none_exists) => return Ok(()),
            _ if self.is_read => return Err(Problem::new(StatusCode::NOT_MODIFIED, "", "")),
            _ => "the key has a value",
        };
        Err(Problem::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message))
    }
}
