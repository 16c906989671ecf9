//! Saving and resizing a running server.

use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde_json::json;
use tokio::task::block_in_place;

use super::body::{self, Body};
use super::conditions::Conditions;
use super::reply::{self, JSON, Problem, Reply};
use crate::service::Service;
use crate::units;

pub async fn snapshot(service: &Service, head: &Parts) -> Result<Reply, Problem> {
    if head.method != Method::POST {
        return Err(Problem::method("POST"));
    }
    let Some(snapshots) = &service.snapshots else {
        let message = "the server was started without --snapshot";
        return Err(Problem::new(StatusCode::CONFLICT, "no_snapshot_file", message));
    };
    Conditions::of(head).check(false)?;
    let saved = snapshots
        .save()
        .await
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "save_failed", error))?;
    Ok(reply::content(
        JSON,
        json!({"entries": saved.entries, "bytes": saved.total_bytes}).to_string(),
    ))
}

/// The body is what `--max-memory` takes, bare or as JSON.
pub async fn max_memory(
    service: &Service,
    head: &Parts,
    body: &mut Body,
) -> Result<Reply, Problem> {
    match head.method {
        Method::GET | Method::HEAD => Conditions::of(head).check(true)?,
        Method::PUT => {
            body::check_uncompressed(&head.headers)?;
            let body = body.read(service, &head.headers, 64).await?;
            Conditions::of(head).check(true)?;
            let text = Some(&body)
                .filter(|body| body.len() <= 4096)
                .and_then(|body| crate::text::decode(body).ok())
                .unwrap_or_default();
            let size = match text.trim().trim_matches('"') {
                "null" => "none",
                size => size,
            };
            let limit = units::memory(size).map_err(|why| Problem::bad("bad_size", why))?;
            block_in_place(|| service.resize(limit.0))
                .map_err(|error| Problem::bad("bad_size", error.to_string()))?;
        }
        _ => return Err(Problem::method("GET, HEAD, PUT")),
    }
    Ok(reply::content(JSON, json!(service.cache.max_memory()).to_string()))
}
