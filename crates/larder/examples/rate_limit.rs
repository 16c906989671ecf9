//! Allows each client five requests a minute, in bounded memory however many clients there are.

use std::time::Duration;

use larder::{Cache, Error, Ttl};

/// `None` if the request may go ahead, or else how long the client must wait.
fn wait_for(cache: &Cache, client: &str) -> Result<Option<Duration>, Error> {
    // The first request starts the window, and later ones keep its deadline.
    let requests = cache.add(client, 1, Duration::from_secs(60))?;
    Ok(match cache.ttl(client) {
        Ttl::Expiring(left) if requests > 5 => Some(left),
        _ => None,
    })
}

fn main() -> Result<(), Error> {
    let cache = Cache::builder().max_memory(16 << 20).build()?;
    for request in 1..=7 {
        match wait_for(&cache, "client-1")? {
            None => println!("request {request}: allowed"),
            Some(wait) => println!("request {request}: try again in {wait:.0?}"),
        }
    }
    Ok(())
}
