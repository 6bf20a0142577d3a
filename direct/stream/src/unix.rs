//! The carrier for Unix domain sockets.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{self, Path, PathBuf},
};

use tokio::net::{UnixListener, UnixSocket, UnixStream};
use wirecall_core::{
    Peer,
    transport::{Address, async_trait},
};

use crate::{
    Acceptor, ByteStream, Carrier,
    address::{self, UNIX},
};

const BACKLOG: u32 = 4096;

pub(crate) struct Unix;

struct UnixAcceptor {
    socket: UnixListener,
    path: PathBuf,
    inode: u64,
}

#[async_trait]
impl Carrier for Unix {
    fn schemes(&self) -> &[&str] {
        &[UNIX]
    }

    async fn connect(&self, address: &Address) -> io::Result<ByteStream> {
        into_byte_stream(UnixStream::connect(address.path()).await?)
    }

    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>> {
        let path = Path::new(address.path());
        if is_stale_socket(path).await {
            fs::remove_file(path)?;
        }
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        // No client can connect before `listen`, so the permissions are set in time.
        if let Some(mode) = address::mode(address) {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        let (socket, inode) = (socket.listen(BACKLOG)?, fs::metadata(path)?.ino());
        Ok(Box::new(UnixAcceptor { socket, path: path::absolute(path)?, inode }))
    }
}

/// Whether `path` is a socket file that was left by a process that has died.
async fn is_stale_socket(path: &Path) -> bool {
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).await.is_err_and(is_refused)
}

fn into_byte_stream(stream: UnixStream) -> io::Result<ByteStream> {
    let (credentials, mut peer) = (stream.peer_cred()?, Peer::default());
    (peer.user, peer.group) = (Some(credentials.uid()), Some(credentials.gid()));
    // A process in another namespace has the id 0.
    peer.process = credentials.pid().and_then(|id| id.try_into().ok()).filter(|&id| id != 0);
    Ok(ByteStream::new(stream, peer))
}

#[async_trait]
impl Acceptor for UnixAcceptor {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        into_byte_stream(self.socket.accept().await?.0)
    }
}

impl Drop for UnixAcceptor {
    fn drop(&mut self) {
        // Another process may have replaced the socket file.
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            _ = fs::remove_file(&self.path);
        }
    }
}
