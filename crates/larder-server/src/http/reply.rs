//! Replies, and the one shape of errors.

use std::borrow::Cow;

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::budget::Exhausted;
use crate::service::Service;
use crate::stats::Cause;

pub type Reply = hyper::Response<Full<Bytes>>;

pub const JSON: &str = "application/json";

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply
}

pub fn content(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    content_in(HeaderMap::new(), content_type, body.into())
}

/// As [`content`], in the memory of a request's headers. Hyper then reuses it for the next request.
pub fn content_in(mut headers: HeaderMap, content_type: &'static str, body: Bytes) -> Reply {
    headers.clear();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let mut reply = Reply::new(Full::new(body));
    *reply.headers_mut() = headers;
    reply
}

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    /// For programs. Codes never change; messages may.
    pub code: &'static str,
    pub message: Cow<'static, str>,
    /// For a refusal that the operator should hear of.
    pub cause: Option<Cause>,
    header: Option<(HeaderName, &'static str)>,
}

impl Problem {
    pub fn new(
        status: StatusCode,
        code: &'static str,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self { status, code, message: message.into(), cause: None, header: None }
    }

    pub fn bad(code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", "the key has no value")
    }

    pub fn too_large(limit: usize) -> Self {
        let message = format!("the value is larger than the limit of {limit} bytes");
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "value_too_large", message)
            .caused_by(Cause::TooLarge)
    }

    pub fn too_many_connections(service: &Service) -> Self {
        Self::busy("too_many_connections", service.refusal_warning())
            .caused_by(Cause::TooManyConnections)
    }

    pub fn caused_by(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub fn busy(code: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message).with(header::RETRY_AFTER, "1")
    }

    pub fn method(allowed: &'static str) -> Self {
        let message = format!("this path takes only {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
            .with(header::ALLOW, allowed)
    }

    pub fn with(self, name: HeaderName, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    pub fn body(&self) -> String {
        let message = serde_json::to_string(&self.message).unwrap_or_default();
        format!(r#"{{"error":{{"code":"{}","message":{message}}}}}"#, self.code)
    }

    pub fn into_reply(self) -> Reply {
        if self.status == StatusCode::NOT_MODIFIED {
            return empty(self.status);
        }
        let mut reply = content(JSON, self.body());
        *reply.status_mut() = self.status;
        if let Some((name, value)) = self.header {
            reply.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        reply
    }
}

impl From<Exhausted> for Problem {
    fn from(_: Exhausted) -> Self {
        Self::busy(
            "buffers_full",
            "too many large requests and replies are in flight, or the system refused memory",
        )
        .caused_by(Cause::BuffersFull)
    }
}

impl From<larder::Error> for Problem {
    fn from(error: larder::Error) -> Self {
        match error {
            larder::Error::KeyTooLong { .. } => {
                Self::bad("key_too_long", error.to_string()).caused_by(Cause::TooLarge)
            }
            larder::Error::ValueTooLarge { max, .. } => Self::too_large(max),
            _ => Self::busy("out_of_memory", error.to_string()).caused_by(Cause::OutOfMemory),
        }
    }
}
