//! A request's body, and the headers that say what its bytes mean.

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use hyper::header::{self, HeaderMap, HeaderName};

use super::reply::Problem;
use crate::budget::{Buffer, Exhausted};
use crate::service::Service;
use crate::stats::Cause;

pub struct Body {
    incoming: Incoming,
    is_read: bool,
}

/// The items of a header that is a list, on however many lines.
pub fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// For the routes that read a body as text.
pub fn check_uncompressed(headers: &HeaderMap) -> Result<(), Problem> {
    if items(headers, header::CONTENT_ENCODING)
        .all(|coding| coding.eq_ignore_ascii_case(b"identity"))
    {
        return Ok(());
    }
    let message = "this body must not be compressed, but it has a Content-Encoding";
    let problem = Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "bad_encoding", message);
    Err(problem.with(header::ACCEPT_ENCODING, "identity"))
}

fn check_whole(headers: &HeaderMap) -> Result<(), Problem> {
    if headers.contains_key(header::CONTENT_RANGE) {
        let message = "a value is written whole, so Content-Range is not allowed";
        return Err(Problem::bad("bad_body", message));
    }
    // Hyper has checked that the last coding is chunked, and removes only that one.
    let codings = items(headers, header::TRANSFER_ENCODING);
    if codings.filter(|coding| !coding.eq_ignore_ascii_case(b"identity")).count() > 1 {
        let message = "the only Transfer-Encoding is chunked";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, "bad_encoding", message));
    }
    Ok(())
}

impl Body {
    pub fn new(incoming: Incoming) -> Self {
        Self { is_read: incoming.is_end_stream(), incoming }
    }

    pub fn is_read(&self) -> bool {
        self.is_read
    }

    /// Reads a body that may be `extra` bytes longer than the largest value.
    pub async fn read(
        &mut self,
        service: &Service,
        headers: &HeaderMap,
        extra: usize,
    ) -> Result<Buffer, Problem> {
        check_whole(headers)?;
        let too_large = || Problem::too_large(service.max_value_len());
        let limit = service.max_value_len() + extra;
        let declared = self.incoming.size_hint().exact();
        let declared = declared.map(|len| usize::try_from(len).unwrap_or(usize::MAX));
        match declared {
            Some(len) if len > limit.min(service.budget.largest_buffer()) => {
                return Err(too_large());
            }
            Some(len) if !service.budget.could_hold(len) => return Err(Exhausted.into()),
            _ => {}
        }
        let mut buffer = Buffer::default();
        while let Some(frame) = self.incoming.frame().await {
            let Ok(bytes) = frame.map_err(|error| unfinished(&error))?.into_data() else {
                continue;
            };
            if buffer.len() + bytes.len() > limit {
                return Err(too_large());
            }
            buffer.extend(&service.budget, &bytes, declared.unwrap_or(limit))?;
        }
        self.is_read = true;
        Ok(buffer)
    }
}

fn unfinished(error: &hyper::Error) -> Problem {
    let source = std::error::Error::source(error);
    let problem = match source.and_then(|cause| cause.downcast_ref::<std::io::Error>()) {
        // The connection reports its own timeouts.
        Some(cause) if cause.kind() == std::io::ErrorKind::TimedOut => {
            let message = "the body did not arrive in time";
            return Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", message);
        }
        Some(cause) => Problem::bad("bad_body", format!("the body could not be read: {cause}")),
        None => Problem::bad("bad_body", error.to_string()),
    };
    problem.caused_by(Cause::ProtocolError)
}
