//! A web handler that stays fast while its database is slow or down.
//!
//! However many requests ask for a product at once, there is one query, and they share its result
//! or its error. A product that is in demand is refreshed in the background, and if that fails, the
//! old one serves for up to ten minutes.
//!
//! Run it, then: `curl localhost:3000/products/7`. Product 13 always fails, and 1000 does not
//! exist.

use std::io;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use larder::Cache;
use larder::loading::{LoadPolicy, Loader, Source};

async fn product(
    State(products): State<Loader<io::Error>>,
    Path(id): Path<String>,
) -> Result<Vec<u8>, StatusCode> {
    match products.get_async(id).await {
        Ok(product) => product.ok_or(StatusCode::NOT_FOUND),
        Err(_) => Err(StatusCode::BAD_GATEWAY),
    }
}

async fn query(id: Vec<u8>) -> io::Result<Option<String>> {
    println!("looking up product {}", id.escape_ascii());
    tokio::time::sleep(Duration::from_millis(500)).await;
    match String::from_utf8_lossy(&id).parse::<u64>() {
        Ok(13) => Err(io::Error::other("the database is down")),
        Ok(id @ ..1000) => Ok(Some(format!("product {id}\n"))),
        _ => Ok(None),
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let policy = LoadPolicy::new()
        .expiry(Duration::from_secs(600))
        .refresh_after(Duration::from_secs(30), tokio::spawn)
        .absence_ttl(Duration::from_secs(5))
        .jitter(0.1);
    let products = Loader::new(Cache::new(256 << 20)?, policy, Source::new_async(query))?;
    let app = Router::new().route("/products/{id}", get(product)).with_state(products);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
