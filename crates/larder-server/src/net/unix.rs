//! A Unix socket, and its file.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use super::link::{Address, Peer, Stream};
use super::listen::BACKLOG;

/// Removes its file when it is dropped.
pub struct UnixSocket {
    listener: UnixListener,
    path: Arc<Path>,
    inode: u64,
}

impl UnixSocket {
    pub fn bind(path: &Path, mode: u32) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        remove_if_abandoned(path, &address)?;
        let socket = new_socket()?;
        socket.bind(&address)?;
        // No one can connect before it listens, and so none under the earlier permissions.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(BACKLOG)?;
        let listener = UnixListener::from_std(OwnedFd::from(socket).into())?;
        Ok(Self { listener, path: path.into(), inode: fs::symlink_metadata(path)?.ino() })
    }

    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, Peer)> {
        let (stream, _) = self.listener.accept().await?;
        let (local, descriptor) =
            (Address::Unix(Arc::clone(&self.path)), stream.as_raw_fd().into());
        Ok((Box::new(stream), Peer { remote: local.clone(), local, descriptor }))
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// A server that was killed leaves its file behind.
fn remove_if_abandoned(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("a file that is not a socket is in the way"));
    }
    match new_socket()?.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("it is in use by another server")),
    }
}
