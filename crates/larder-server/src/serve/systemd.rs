//! Telling systemd how a service of `Type=notify` is doing.

/// Sends one datagram to the socket that systemd names, if it names one.
#[cfg(target_os = "linux")]
pub fn notify(state: &str) {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let send = || {
        let address = match name.as_encoded_bytes() {
            [b'@', rest @ ..] => SocketAddr::from_abstract_name(rest),
            _ => SocketAddr::from_pathname(&name),
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?)
    };
    if let Err(error) = send() {
        tracing::warn!("cannot notify systemd at {name:?} (NOTIFY_SOCKET): {error}");
    }
}

#[cfg(not(target_os = "linux"))]
pub fn notify(_: &str) {}
