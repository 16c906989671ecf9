//! The HTTP service: a connection, and its routes.

mod admin;
mod guard;
mod json;
mod metrics;
mod reply;
mod values;

use std::convert::Infallible;
use std::pin::pin;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use reply::{JSON, Problem, Reply};
use tokio_util::sync::CancellationToken;
use values::Format;

use crate::net::Stream;
use crate::service::Service;

pub async fn serve(stream: impl Stream, service: &Service, stopping: &CancellationToken) {
    let answer = hyper::service::service_fn(|request| answer(service, request));
    let connection = http1::Builder::new()
        // The stream keeps the time limits.
        .header_read_timeout(None)
        .half_close(true)
        // With a margin, so that most heads over the limit get an error that explains itself.
        .max_buf_size(service.limits.max_header_size.saturating_add(16 << 10))
        .serve_connection(TokioIo::new(stream), answer);
    let mut connection = pin!(connection);
    let result = tokio::select! {
        biased;
        result = connection.as_mut() => result,
        () = stopping.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!("an HTTP connection ended: {error}");
    }
}

/// The whole reply to a connection over the limit.
pub fn refusal() -> String {
    let body =
        Problem::busy("too_many_connections", "the server is at its limit of connections").body();
    format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {JSON}\r\ncontent-length: {}\r\n\
         retry-after: 1\r\nconnection: close\r\n\r\n{body}",
        body.len()
    )
}

async fn answer(service: &Service, request: Request<Incoming>) -> Result<Reply, Infallible> {
    let (start, (mut head, body)) = (Instant::now(), request.into_parts());
    let reply = route(service, &mut head, body).await.unwrap_or_else(Problem::into_reply);
    service.metrics.http_request(&head.method, reply.status(), start.elapsed());
    tracing::trace!("{} {:?} {}", head.method, head.uri.path(), reply.status().as_u16());
    Ok(reply)
}

async fn route(service: &Service, head: &mut Parts, body: Incoming) -> Result<Reply, Problem> {
    let path = head.uri.path();
    guard::check_size(head, service.limits.max_header_size)?;
    if let Some(password) = service.password.as_ref().filter(|_| path != "/healthz") {
        guard::check_password(head, password)?;
    }
    guard::check_origin(head)?;

    let under = |prefix| {
        path.strip_prefix(prefix)
            .and_then(|rest: &str| rest.strip_prefix('/').or(rest.is_empty().then_some("")))
    };
    if let Some(rest) = under("/api/v1/cache") {
        match (&head.method, &*values::key(rest)?) {
            (&Method::DELETE | &Method::POST, b"clear") => {
                tokio::task::block_in_place(|| service.cache.clear());
                Ok(reply::empty(StatusCode::OK))
            }
            (_, b"clear") => Err(Problem::method("DELETE, POST")),
            (&Method::GET | &Method::HEAD, key) => {
                values::get(service, &head.method, &mut head.headers, key, Format::Bytes)
            }
            (&Method::PUT, key) => values::put(service, head, key, body).await,
            (&Method::DELETE, key) => values::delete(service, key),
            _ => Err(Problem::method("GET, HEAD, PUT, DELETE")),
        }
    } else if let Some(rest) = under("/cache") {
        match (&head.method, &*values::key(rest)?) {
            (&Method::POST, b"") if path == "/cache" => {
                values::post(service, head, None, body).await
            }
            (_, b"") if path == "/cache" => Err(Problem::method("POST")),
            (&Method::GET | &Method::HEAD, key) => {
                values::get(service, &head.method, &mut head.headers, key, Format::Json)
            }
            (&Method::POST, key) => values::post(service, head, Some(key), body).await,
            (&Method::DELETE, key) => values::delete(service, key),
            _ => Err(Problem::method("GET, HEAD, POST, DELETE")),
        }
    } else if path == "/api/v1/snapshot" {
        admin::snapshot(service, head)
    } else if path == "/api/v1/max-memory" {
        admin::max_memory(service, head, body).await
    } else {
        page(service, head)
    }
}

/// The routes that only report.
fn page(service: &Service, head: &Parts) -> Result<Reply, Problem> {
    let render: fn(&Service) -> Result<Reply, Problem> = match head.uri.path() {
        "/healthz" => |_| Ok(reply::content(JSON, r#"{"status":"ok"}"#)),
        "/openapi.json" => |_| Ok(reply::content(JSON, include_str!("openapi.json"))),
        "/api/v1/stats" => |service| Ok(reply::content(JSON, stats(service).to_string())),
        "/metrics" => |service| match metrics::render(service) {
            Ok(text) => Ok(reply::content("text/plain; version=0.0.4; charset=utf-8", text)),
            Err(error) => {
                Err(Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error.to_string()))
            }
        },
        _ => {
            let message = "there is no such route; /openapi.json lists them";
            return Err(Problem::new(StatusCode::NOT_FOUND, "no_route", message));
        }
    };
    if matches!(head.method, Method::GET | Method::HEAD) {
        render(service)
    } else {
        Err(Problem::method("GET, HEAD"))
    }
}

/// The first five are BigCache's.
fn stats(service: &Service) -> serde_json::Value {
    let stats = service.cache.stats();
    serde_json::json!({
        "hits": stats.hits,
        "misses": stats.misses,
        "delete_hits": stats.remove_hits,
        "delete_misses": stats.remove_misses,
        "collisions": stats.tag_collisions,
        "hit_ratio": stats.hit_ratio(),
        "writes": stats.writes,
        "overwrites": stats.overwrites,
        "touches": stats.touches,
        "evictions": stats.evictions,
        "expirations": stats.expirations,
        "entries": stats.entries,
        "live_bytes": stats.live_bytes,
        "used_bytes": stats.used_bytes,
        "max_memory": stats.max_memory,
    })
}
