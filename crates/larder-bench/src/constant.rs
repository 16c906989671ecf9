//! The server's HTTP stack with no cache behind it, to show what the stack alone costs.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

#[derive(clap::Args)]
pub struct Options {
    /// The port on loopback
    #[arg(long)]
    port: u16,
    /// It ends after this long
    #[arg(long, default_value_t = 120)]
    seconds: u16,
}

#[tokio::main(worker_threads = 1)]
pub async fn run(options: &Options) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, options.port)).await?;
    let serve = async {
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            let answer = hyper::service::service_fn(|_| async {
                Ok::<_, Infallible>(hyper::Response::new(Full::new(&[b'x'; 100][..])))
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), answer));
        }
    };
    tokio::time::timeout(Duration::from_secs(options.seconds.into()), serve).await.unwrap_or(Ok(()))
}
