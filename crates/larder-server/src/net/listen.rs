//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;

use super::link::{Address, Peer, Stream};

pub const BACKLOG: i32 = 4096;
/// The silence after which the system probes a peer, as in Redis.
pub const KEEPALIVE: Duration = Duration::from_secs(300);

/// What `--bind` lists.
#[derive(Clone, Copy, PartialEq)]
pub enum Host {
    Ip(IpAddr),
    /// 127.0.0.1, and ::1 if the machine has it.
    Localhost,
}

impl Host {
    pub fn ips(self) -> Vec<IpAddr> {
        match self {
            Self::Ip(ip) => vec![ip],
            Self::Localhost => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        }
    }
}

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    #[cfg(unix)]
    Unix(super::unix::UnixSocket),
}

impl Listener {
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(_, address) => Some(*address),
            #[cfg(unix)]
            Self::Unix(_) => None,
        }
    }

    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, Peer)> {
        match self {
            Self::Tcp(listener, address) => {
                let (stream, remote) = listener.accept().await?;
                let _ = stream.set_nodelay(true);
                let probes = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 10);
                let _ = SockRef::from(&stream).set_tcp_keepalive(&probes);
                // Otherwise the system takes megabytes, and wakes the writer only once a third of them
                // have gone: a client that reads slowly would seem not to read at all.
                #[cfg(target_os = "linux")]
                let _ = SockRef::from(&stream).set_tcp_notsent_lowat(128 << 10);
                #[cfg(unix)]
                let descriptor = std::os::fd::AsRawFd::as_raw_fd(&stream).into();
                #[cfg(not(unix))]
                let descriptor = -1;
                let local = Address::Tcp(stream.local_addr().unwrap_or(*address));
                Ok((Box::new(stream), Peer { remote: Address::Tcp(remote), local, descriptor }))
            }
            #[cfg(unix)]
            Self::Unix(socket) => socket.accept().await,
        }
    }
}

/// Listens on one port at all of `hosts`. Port 0 takes one that is free at all of them.
pub fn bind(hosts: &[Host], port: u16, flag: &str) -> Result<Vec<Listener>> {
    let mut ips = Vec::new();
    for ip in hosts.iter().flat_map(|host| host.ips()) {
        let is_all = |all: IpAddr| all.is_unspecified() && all.is_ipv4() == ip.is_ipv4();
        let is_covered = hosts.iter().any(|&host| matches!(host, Host::Ip(all) if is_all(all)));
        if !ips.contains(&ip) && (ip.is_unspecified() || !is_covered) {
            ips.push(ip);
        }
    }
    // Alone, `::` takes IPv4 clients too if that is the system's habit.
    let is_only_v6 = ips.iter().any(IpAddr::is_ipv4);
    let mut retries = if port == 0 { 10 } else { 0 };
    'port: loop {
        let mut listeners = Vec::new();
        for &ip in &ips {
            let chosen = listeners.first().and_then(Listener::address);
            let address = SocketAddr::new(ip, chosen.map_or(port, |first| first.port()));
            let is_optional = ip.is_ipv6() && !hosts.contains(&Host::Ip(ip));
            match listen(address, is_only_v6) {
                Ok(listener) => listeners.push(listener),
                Err(error) if error.kind() == ErrorKind::AddrInUse && retries > 0 => {
                    retries -= 1;
                    continue 'port;
                }
                Err(error) if is_optional && error.kind() == ErrorKind::AddrInUse => {
                    tracing::warn!(
                        "another program has {address}, and may get clients of localhost"
                    );
                }
                Err(_) if is_optional => {}
                Err(error) => {
                    let flag =
                        if error.kind() == ErrorKind::AddrNotAvailable { "--bind" } else { flag };
                    return Err(error).context(format!("cannot listen on {address} ({flag})"));
                }
            }
        }
        return Ok(listeners);
    }
}

#[cfg(unix)]
pub fn bind_unix(path: &Path, mode: u32) -> io::Result<Listener> {
    super::unix::UnixSocket::bind(path, mode).map(Listener::Unix)
}

#[cfg(not(unix))]
pub fn bind_unix(_: &Path, _: u32) -> io::Result<Listener> {
    Err(ErrorKind::Unsupported.into())
}

fn listen(address: SocketAddr, is_only_v6: bool) -> io::Result<Listener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // On Windows this option would let two servers share the port.
    socket.set_reuse_address(cfg!(unix))?;
    if is_only_v6 && address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from_std(socket.into())?;
    let address = listener.local_addr()?;
    Ok(Listener::Tcp(listener, address))
}
