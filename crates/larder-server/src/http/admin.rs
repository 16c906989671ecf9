//! Saving and resizing a running server.

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde_json::json;
use tokio::task::block_in_place;

use super::reply::{self, JSON, Problem, Reply};
use super::values;
use crate::cli;
use crate::service::Service;

pub fn snapshot(service: &Service, head: &Parts) -> Result<Reply, Problem> {
    if head.method != Method::POST {
        return Err(Problem::method("POST"));
    }
    let Some(snapshots) = &service.snapshots else {
        let message = "the server was started without --snapshot";
        return Err(Problem::new(StatusCode::CONFLICT, "no_snapshot_file", message));
    };
    let saved = block_in_place(|| snapshots.save(&service.cache)).map_err(|error| {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "save_failed", format!("{error:#}"))
    })?;
    Ok(reply::content(
        JSON,
        json!({"entries": saved.entries, "bytes": saved.total_bytes}).to_string(),
    ))
}

/// The body is what `--max-memory` takes, bare or as JSON.
pub async fn max_memory(service: &Service, head: &Parts, body: Incoming) -> Result<Reply, Problem> {
    match head.method {
        Method::GET | Method::HEAD => {}
        Method::PUT => {
            let body = values::read(service, body, 64).await?;
            let text = crate::text::decode(&body).unwrap_or_default();
            let size = match text.trim().trim_matches('"') {
                "null" => "none",
                size => size,
            };
            let limit = cli::memory(size).map_err(|why| Problem::bad("bad_size", why))?;
            block_in_place(|| service.resize(limit.0))
                .map_err(|error| Problem::bad("bad_size", error.to_string()))?;
        }
        _ => return Err(Problem::method("GET, HEAD, PUT")),
    }
    Ok(reply::content(JSON, json!(service.cache.max_memory()).to_string()))
}
