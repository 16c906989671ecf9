//! A web handler that caches a slow lookup. However many requests ask for a product at once, the
//! lookup runs once.
//!
//! Run it, then: `curl localhost:3000/products/7`

use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use larder::Cache;

async fn product(State(cache): State<Cache>, Path(id): Path<u64>) -> Result<Vec<u8>, StatusCode> {
    cache.get_or_load_async(id.to_le_bytes(), Duration::from_secs(30), slow_lookup(id)).await
}

async fn slow_lookup(id: u64) -> Result<String, StatusCode> {
    println!("looking up product {id}");
    tokio::time::sleep(Duration::from_millis(500)).await;
    if id < 1000 { Ok(format!("product {id}\n")) } else { Err(StatusCode::NOT_FOUND) }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cache = Cache::builder().max_memory(256 << 20).build()?;
    let app = Router::new().route("/products/{id}", get(product)).with_state(cache);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
