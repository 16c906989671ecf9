//! Which code answers a request.

use std::sync::atomic::Ordering::Relaxed;

use hyper::http::request::Parts;
use hyper::{Method, StatusCode};

use super::body::Body;
use super::conditions::Conditions;
use super::reply::{self, JSON, Problem, Reply};
use super::values::{self, Format};
use super::{Caller, admin, guard, metrics, page};
use crate::service::Service;

pub async fn route(
    caller: &Caller<'_>,
    head: &mut Parts,
    body: &mut Body,
) -> Result<Reply, Problem> {
    let (service, path) = (caller.service, head.uri.path());
    guard::check_size(head, service.limits.max_header_size)?;
    guard::check_framing(head)?;
    if path == "/healthz" || path == "/livez" {
        return page(service, head);
    } else if !caller.is_admitted {
        return Err(Problem::too_many_connections(service));
    } else if path == "/" {
        return page(service, head);
    } else if path == "/api/v1/status" {
        guard::check_viewer(head, service.password.as_ref())?;
        return page(service, head);
    } else if let Some(password) = &service.password {
        guard::check_password(head, password)?;
    }
    guard::check_origin(head)?;
    if !service.ready.initialized() && path != "/metrics" {
        service.ready.wait().await;
        caller.answering.has_waited.store(true, Relaxed);
    }

    let under = |prefix| {
        path.strip_prefix(prefix)
            .and_then(|rest: &str| rest.strip_prefix('/').or(rest.is_empty().then_some("")))
    };
    if let Some(rest) = under("/api/v1/cache") {
        match (&head.method, &*values::key(rest)?) {
            (&Method::DELETE | &Method::POST, b"clear") => {
                Conditions::of(head).check(false)?;
                tokio::task::block_in_place(|| service.cache.clear());
                Ok(reply::empty(StatusCode::OK))
            }
            (_, b"clear") => Err(Problem::method("DELETE, POST")),
            (&Method::GET | &Method::HEAD, key) => values::get(
                service,
                Conditions::of(head),
                &head.method,
                &mut head.headers,
                key,
                Format::Bytes,
            ),
            (&Method::PUT, key) => values::put(service, head, key, body).await,
            (&Method::DELETE, key) => values::delete(service, Conditions::of(head), key),
            _ => Err(Problem::method("GET, HEAD, PUT, DELETE")),
        }
    } else if let Some(rest) = under("/cache") {
        match (&head.method, &*values::key(rest)?) {
            (&Method::POST, b"") if path == "/cache" => {
                values::post(service, head, None, body).await
            }
            (_, b"") if path == "/cache" => Err(Problem::method("POST")),
            (&Method::GET | &Method::HEAD, key) => values::get(
                service,
                Conditions::of(head),
                &head.method,
                &mut head.headers,
                key,
                Format::Json,
            ),
            (&Method::POST, key) => values::post(service, head, Some(key), body).await,
            (&Method::DELETE, key) => values::delete(service, Conditions::of(head), key),
            _ => Err(Problem::method("GET, HEAD, POST, DELETE")),
        }
    } else if path == "/api/v1/snapshot" {
        admin::snapshot(service, head).await
    } else if path == "/api/v1/max-memory" {
        admin::max_memory(service, head, body).await
    } else {
        page(service, head)
    }
}

/// The routes that only report.
fn page(service: &Service, head: &Parts) -> Result<Reply, Problem> {
    let render: fn(&Service) -> Result<Reply, Problem> = match head.uri.path() {
        "/healthz" | "/api/v1/status" if !service.ready.initialized() => {
            |_| Err(Problem::busy("loading", "the server is loading its snapshot"))
        }
        "/healthz" | "/livez" => |_| Ok(reply::content(JSON, r#"{"status":"ok"}"#)),
        "/" => |_| Ok(page::document()),
        "/api/v1/status" => |service| Ok(page::status::report(service)),
        "/openapi.json" => |_| Ok(reply::content(JSON, include_str!("openapi.json"))),
        "/api/v1/stats" => |service| Ok(reply::content(JSON, stats(service).to_string())),
        "/api/v1/miss-curve" => |service| Ok(reply::content(JSON, miss_curve(service).to_string())),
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
        let reply = render(service)?;
        Conditions::of(head).check(true).map(|()| reply)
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
        "compression": {
            "entries": stats.compression.entries,
            "original_bytes": stats.compression.original_bytes,
            "stored_bytes": stats.compression.stored_bytes,
            "dictionaries": stats.compression.dictionaries,
            "overhead_bytes": stats.compression.overhead_bytes,
        },
    })
}

/// A cache with no limit has no points.
fn miss_curve(service: &Service) -> serde_json::Value {
    let curve = service.cache.miss_curve();
    let points = curve.iter().flat_map(|curve| &curve.points).map(
        |point| serde_json::json!({"max_memory": point.max_memory, "miss_ratio": point.miss_ratio}),
    );
    serde_json::json!({
        "points": points.collect::<Vec<_>>(),
        "reliable": curve.as_ref().is_some_and(|curve| curve.is_reliable),
        "sampled_reads": curve.as_ref().map_or(0, |curve| curve.sampled_reads),
    })
}
