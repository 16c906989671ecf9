//! Accepting connections, within the limits, and seeing them out.

pub mod signals;
mod timed;
pub mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub use timed::Timed;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::service::Service;
use crate::{http, resp};

/// How many connections over the limit are told so at once. Further ones are just closed.
const REFUSALS: usize = 64;
const LINGER: Duration = Duration::from_secs(2);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

#[derive(Clone, Copy)]
pub enum Protocol {
    Http,
    Resp,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Resp => "resp",
        }
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this option would let two servers share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

/// The listeners and their connections.
#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stopping: CancellationToken,
}

struct Connection {
    service: Arc<Service>,
    protocol: Protocol,
    is_admitted: bool,
    stopping: CancellationToken,
}

impl Tasks {
    pub fn listen(&self, listener: TcpListener, protocol: Protocol, service: &Arc<Service>) {
        let accepting = self.clone().accept(listener, protocol, Arc::clone(service));
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(accepting));
    }

    /// Closes the listeners, and waits for the requests in flight.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }

    async fn accept(self, listener: TcpListener, protocol: Protocol, service: Arc<Service>) {
        let (metrics, label) = (&service.metrics, [protocol.name()]);
        let open = metrics.open.with_label_values(&label);
        let [refused, accepted] =
            [&metrics.refused, &metrics.accepted].map(|count| count.with_label_values(&label));
        let refusals = Arc::new(Semaphore::new(REFUSALS));
        let mut warned: Option<Instant> = None;
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                // Most likely there is no file descriptor free. The client waits in the backlog.
                Err(error) => {
                    if warned.is_none_or(|warned| warned.elapsed().as_secs() >= 10) {
                        warned = Some(Instant::now());
                        tracing::warn!("cannot accept connections for now: {error}");
                    }
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    continue;
                }
            };
            let admission = Arc::clone(&service.connections).try_acquire_owned();
            let is_admitted = admission.is_ok();
            if is_admitted { &accepted } else { &refused }.inc();
            let Ok(permit) = admission.or_else(|_| Arc::clone(&refusals).try_acquire_owned())
            else {
                continue;
            };
            // A token of its own, so that connections do not share a lock to check it.
            let stopping = self.stopping.child_token();
            let connection =
                Connection { service: Arc::clone(&service), protocol, is_admitted, stopping };
            let open = open.clone();
            self.tracker.spawn(async move {
                open.add(is_admitted.into());
                connection.run(stream).await;
                open.sub(is_admitted.into());
                drop(permit);
            });
        }
    }
}

impl Connection {
    async fn run(self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.service.tls else { return self.speak(stream).await };
        let limit = if self.is_admitted { self.service.limits.request_timeout } else { LINGER };
        match self.stopping.run_until_cancelled(timeout(limit, tls.accept(stream))).await {
            Some(Ok(Ok(stream))) => Box::pin(self.speak(stream)).await,
            Some(Ok(Err(error))) => tracing::debug!("a TLS handshake failed: {error}"),
            _ => {}
        }
    }

    async fn speak(&self, stream: impl Stream) {
        let mut stream = Timed::new(stream, &self.service.limits);
        match (self.protocol, self.is_admitted) {
            (Protocol::Http, true) => http::serve(&mut stream, &self.service, &self.stopping).await,
            (Protocol::Http, false) => _ = stream.write_all(http::refusal().as_bytes()).await,
            (Protocol::Resp, true) => resp::serve(&mut stream, &self.service, &self.stopping).await,
            (Protocol::Resp, false) => _ = stream.write_all(resp::REFUSAL).await,
        }
        // To close with input unread would reset the connection, and could cost the client its
        // reply. That reply may be what tells it why its upload was not read.
        let linger = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let _ = self.stopping.run_until_cancelled(timeout(LINGER, linger)).await;
    }
}
