//! The counters, and where each is in a thread's array. Every label comes from a fixed list, so no
//! client can add one.

use super::Cause;

pub const MOST_COMMANDS: usize = 256;
pub const MOST_UNSUPPORTED: usize = 384;
/// The first words of Redis errors. The first stands for any other too.
pub const ERROR_CODES: [&str; 10] = [
    "ERR",
    "CROSSSLOT",
    "EXECABORT",
    "MOVED",
    "NOAUTH",
    "NOPROTO",
    "NOSCRIPT",
    "OOM",
    "WRONGPASS",
    "WRONGTYPE",
];
pub const HTTP_METHODS: [&str; 6] = ["GET", "PUT", "POST", "DELETE", "HEAD", "other"];
/// Every status that the server sends.
pub const HTTP_STATUSES: [u16; 18] =
    [200, 201, 404, 304, 400, 401, 403, 405, 408, 409, 412, 413, 415, 421, 431, 501, 503, 500];
/// The upper bounds of the histogram's buckets, in nanoseconds.
pub const HTTP_LATENCY_BOUNDS: [u64; 9] = [
    10_000,
    100_000,
    1_000_000,
    5_000_000,
    10_000_000,
    100_000_000,
    400_000_000,
    1_000_000_000,
    10_000_000_000,
];

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http,
    Resp,
}

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Http, Self::Resp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Resp => "resp",
        }
    }
}

/// What is counted for each Redis command.
#[derive(Clone, Copy)]
pub enum Measure {
    Calls,
    Nanos,
    /// Refused before it ran.
    Rejected,
    /// Ran, and gave an error.
    Failed,
}

/// A number in a variant is a place in one of the lists above, or in [`super::Names`].
#[derive(Clone, Copy)]
pub enum Counter {
    /// Redis requests that got a reply of any kind.
    Answered,
    HttpNanos,
    /// The HTTP requests to the routes for keys, without probes and reports, and their time.
    HttpKeyRequests,
    HttpKeyNanos,
    Accepted(Protocol),
    Closed(Protocol),
    BytesIn(Protocol),
    BytesOut(Protocol),
    /// One past the bounds is the bucket with none.
    HttpLatency(usize),
    HttpRequests {
        method: usize,
        status: usize,
    },
    Incidents(Protocol, Cause),
    Errors(usize),
    Command(usize, Measure),
    Unsupported(usize),
}

const HTTP_LATENCY: usize = 12;
const HTTP_REQUESTS: usize = HTTP_LATENCY + HTTP_LATENCY_BOUNDS.len() + 1;
const INCIDENTS: usize = HTTP_REQUESTS + HTTP_METHODS.len() * HTTP_STATUSES.len();
const ERRORS: usize = INCIDENTS + 2 * Cause::ALL.len();
const COMMANDS: usize = ERRORS + ERROR_CODES.len();
const UNSUPPORTED: usize = COMMANDS + 4 * MOST_COMMANDS;

impl Counter {
    pub(super) const COUNT: usize = UNSUPPORTED + MOST_UNSUPPORTED;

    #[inline(always)]
    pub(super) fn index(self) -> usize {
        match self {
            Self::Answered => 0,
            Self::HttpNanos => 1,
            Self::Accepted(protocol) => 2 + protocol as usize,
            Self::Closed(protocol) => 4 + protocol as usize,
            Self::BytesIn(protocol) => 6 + protocol as usize,
            Self::BytesOut(protocol) => 8 + protocol as usize,
            Self::HttpKeyRequests => 10,
            Self::HttpKeyNanos => 11,
            Self::HttpLatency(bucket) => HTTP_LATENCY + bucket,
            Self::HttpRequests { method, status } => {
                HTTP_REQUESTS + method * HTTP_STATUSES.len() + status
            }
            Self::Incidents(protocol, cause) => INCIDENTS + 2 * cause as usize + protocol as usize,
            Self::Errors(code) => ERRORS + code,
            Self::Command(id, measure) => COMMANDS + 4 * id + measure as usize,
            Self::Unsupported(id) => UNSUPPORTED + id,
        }
    }
}
