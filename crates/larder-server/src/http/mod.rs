//! An HTTP connection.

mod admin;
mod body;
mod charset;
mod conditions;
mod guard;
mod json;
mod metrics;
mod page;
mod reply;
mod routes;
mod timed;
mod values;

use std::convert::Infallible;
use std::error::Error;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use body::Body;
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use reply::{JSON, Problem, Reply};
use timed::{Answering, Timed};

use crate::net::deadline::State;
use crate::net::{Address, Link};
use crate::service::Service;
use crate::stats::{Cause, Protocol};

/// What a request needs to know of its connection.
struct Caller<'a> {
    service: &'a Service,
    address: Address,
    is_admitted: bool,
    answering: Answering,
}

pub async fn serve(link: &mut Link, service: Arc<Service>) {
    let (address, is_admitted) = (link.peer.remote.clone(), link.is_admitted);
    let caller =
        Caller { service: &service, address, is_admitted, answering: Answering::default() };
    let mut stream = Timed::new(link, &caller.answering);
    let mut result = converse(&mut stream, &caller).await;
    // At a timeout, hyper ends with an error only if it held part of a request.
    while result.is_ok() && stream.expired == Some(State::MaybeIdle) {
        stream.link.deadline.confirm_idle();
        stream.expired = None;
        result = converse(&mut stream, &caller).await;
    }
    match stream.expired {
        Some(_) if !is_admitted => return turn_away(link, &service).await,
        Some(state) => return link.report_timeout(state),
        None => {}
    }
    match result {
        Err(error) if error.is_parse() => {
            let cause =
                if error.is_parse_too_large() { Cause::TooLarge } else { Cause::ProtocolError };
            link.report(
                cause,
                format_args!("closed a client whose request is not valid HTTP/1: {error}"),
            );
        }
        Err(error) => link.report_error(error.source().unwrap_or(&error)),
        Ok(()) => {}
    }
}

async fn converse(stream: &mut Timed<'_>, caller: &Caller<'_>) -> hyper::Result<()> {
    let stopping = stream.link.stopping.clone();
    let answer = hyper::service::service_fn(|request| answer(caller, request));
    let connection = http1::Builder::new()
        // The stream keeps the time limits.
        .header_read_timeout(None)
        .half_close(true)
        .keep_alive(caller.is_admitted)
        // With a margin, so that most heads over the limit get an error that explains itself.
        .max_buf_size(caller.service.limits.max_header_size.saturating_add(16 << 10))
        .serve_connection(TokioIo::new(stream), answer);
    let mut connection = pin!(connection);
    tokio::select! {
        biased;
        result = connection.as_mut() => result,
        () = stopping.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    }
}

/// For a connection over the limit that has sent no request to answer.
async fn turn_away(link: &mut Link, service: &Service) {
    link.report(Cause::TooManyConnections, service.refusal_warning());
    let body = Problem::too_many_connections(service).body();
    let reply = format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {JSON}\r\ncontent-length: {}\r\n\
         retry-after: 1\r\nconnection: close\r\n\r\n{body}",
        body.len()
    );
    link.turn_away(reply.as_bytes()).await;
}

async fn answer(caller: &Caller<'_>, request: Request<Incoming>) -> Result<Reply, Infallible> {
    let stats = &caller.service.stats;
    let (start, (mut head, body)) = (stats.clock.raw(), request.into_parts());
    let mut body = Body::new(body);
    caller.answering.is_busy.store(true, Relaxed);
    let result = routes::route(caller, &mut head, &mut body).await;
    caller.answering.is_busy.store(false, Relaxed);
    let mut reply = result.unwrap_or_else(|problem| {
        if let Some(cause) = problem.cause {
            let what = format_args!("answered {}: {}", problem.status.as_u16(), problem.message);
            stats.report(Protocol::Http, cause, &caller.address, what);
        }
        problem.into_reply()
    });
    // Hyper closes the connection if the rest of a body is not already there.
    if !body.is_read() {
        reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    let nanos = stats.clock.delta_as_nanos(start, stats.clock.raw());
    metrics::count_request(stats, &head, reply.status(), nanos);
    tracing::trace!("{} {:?} {}", head.method, head.uri.path(), reply.status().as_u16());
    Ok(reply)
}
