//! Who may ask.

use std::net::IpAddr;

use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode, Version, header};

use super::reply::Problem;
use crate::service::password::Password;
use crate::stats::Cause;

/// A head is counted as it is usually written, to the blank line at its end.
pub fn check_size(head: &Parts, limit: usize) -> Result<(), Problem> {
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let line = head.method.as_str().len() + target + "  HTTP/1.1\r\n\r\n".len();
    let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    if line + fields.sum::<usize>() <= limit {
        return Ok(());
    }
    let message =
        format!("the request line and headers are larger than the limit of {limit} bytes");
    Err(Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large", message)
        .caused_by(Cause::TooLarge))
}

/// What RFC 9112 refuses and hyper lets through. A request with no `Host` is served all the same.
pub fn check_framing(head: &Parts) -> Result<(), Problem> {
    let is_upload = head.method == Method::PUT && head.uri.path().starts_with("/api/v1/cache");
    let has_length = head.headers.contains_key(header::CONTENT_LENGTH);
    let message = if head.headers.get_all(header::HOST).iter().nth(1).is_some() {
        "the request has more than one Host"
    } else if is_upload && head.version == Version::HTTP_10 && !has_length {
        "a body in HTTP/1.0 needs a Content-Length"
    } else {
        return Ok(());
    };
    Err(Problem::bad("bad_request", message).caused_by(Cause::ProtocolError))
}

pub fn check_password(head: &Parts, password: &Password) -> Result<(), Problem> {
    let field = head.headers.get(header::AUTHORIZATION);
    let (cause, message) = match field.and_then(|field| field.as_bytes().split_at_checked(7)) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => {
            if password.admits(token.trim_ascii()) {
                return Ok(());
            }
            (Cause::WrongPassword, "the password is wrong")
        }
        _ => (
            Cause::NoPassword,
            "send the password in the header 'Authorization: Bearer <password>'",
        ),
    };
    let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
    Err(problem.with(header::WWW_AUTHENTICATE, "Bearer").caused_by(cause))
}

/// Browsers name the page's origin in every request that can change something. A name that matches
/// the host proves nothing, since a site can point its own name at this machine.
pub fn check_origin(head: &Parts) -> Result<(), Problem> {
    if head.method.is_safe() {
        return Ok(());
    }
    let field = |name| head.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_ours = match field("origin") {
        Some(origin) => origin.split_once("://").is_some_and(|(_, authority)| {
            Some(authority) == field("host") && is_unspoofable(authority)
        }),
        None => !matches!(field("sec-fetch-site"), Some("cross-site" | "same-site")),
    };
    let message = "a web page from another origin may not change the cache";
    if is_ours {
        Ok(())
    } else {
        Err(Problem::new(StatusCode::FORBIDDEN, "cross_origin", message)
            .caused_by(Cause::CrossOrigin))
    }
}

/// For a route that lists keys, which no other site's page may read. Without a password, such a
/// page could, by pointing its own name at this machine.
pub fn check_viewer(head: &Parts, password: Option<&Password>) -> Result<(), Problem> {
    if let Some(password) = password {
        // Asking with no password is how the status page learns that it needs one.
        return check_password(head, password).map_err(|mut problem| {
            problem.cause.take_if(|cause| *cause == Cause::NoPassword);
            problem
        });
    }
    if head.headers.get(header::HOST).is_some_and(|host| host.to_str().is_ok_and(is_unspoofable)) {
        return Ok(());
    }
    let message = "this server has no password, so it shows its status only at localhost or an IP \
                   address; use one of those, or set a password";
    Err(Problem::new(StatusCode::FORBIDDEN, "untrusted_host", message)
        .caused_by(Cause::CrossOrigin))
}

fn is_unspoofable(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<IpAddr>().is_ok()
    })
}
