//! Opens a connection to RabbitMQ: TCP, TLS and the login.

mod sanitize;
mod stream;

use std::{io, net::Shutdown, path::Path};

use async_compat::Compat;
use lapin::{
    AsyncTcpStream, Channel, Connection, ConnectionProperties,
    tcp::{OwnedIdentity, OwnedTLSConfig},
    uri::{AMQPUri, SASLMechanism},
};
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};
use wirecall_core::{Error, ErrorKind, Result};

use self::stream::{SanitizedStream, runtime};
use crate::{
    address::{Login, Settings, Tls},
    error::failed,
};

/// One connection to the broker. lapin's automatic recovery is off, because the core reconnects.
pub(crate) struct AmqpConnection {
    socket: SocketGuard,
    inner: Connection,
}

/// A second handle on the connection's socket, which shuts the socket down when it is dropped.
///
/// lapin closes a dropped connection with a handshake, which never finishes if the broker is silent
/// or has blocked the connection.
struct SocketGuard(std::net::TcpStream);

impl SocketGuard {
    fn abort(&self) {
        _ = self.0.shutdown(Shutdown::Both);
    }
}

impl Drop for SocketGuard {
    fn drop(&mut self) {
        self.abort();
    }
}

impl AmqpConnection {
    /// Connects to the first host that answers. `role` becomes part of the connection name that the
    /// broker's management tools show.
    pub(crate) async fn connect(settings: &Settings, role: &str) -> Result<Self> {
        let tls = match &settings.tls {
            Some(tls) => Some(read_tls(tls).await?),
            None => None,
        };
        let mut failures = Vec::new();
        for (host, port) in &settings.hosts {
            let attempt = Self::connect_to(settings, host, *port, tls.as_ref(), role);
            let failure = match timeout(settings.connect_timeout, attempt).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) if !error.is_temporary() => return Err(error),
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer within {:?}", settings.connect_timeout),
            };
            failures.push(format!("{host}:{port}: {failure}"));
        }
        let text = format!("cannot reach RabbitMQ at {}", failures.join("; or at "));
        Err(Error::new(ErrorKind::Connection, text))
    }

    async fn connect_to(
        settings: &Settings,
        host: &str,
        port: u16,
        tls: Option<&OwnedTLSConfig>,
        role: &str,
    ) -> Result<Self> {
        let unreachable = |text: String| Error::new(ErrorKind::Connection, text);
        let (socket, stream) = open(host, port).await.map_err(|error| {
            unreachable(format!("{error}; check that it runs, and the host and the port"))
        })?;
        let mut stream = AsyncTcpStream::Plain(Compat::new(stream));
        if let Some(tls) = tls {
            let secured = stream.into_tls(host, tls.as_ref()).await;
            stream = secured.map_err(|error| {
                let hint = "check the `ca` option, and that this is the port for TLS, usually 5671";
                unreachable(format!("TLS failed: {error}; {hint}"))
            })?;
        }

        let stream = Mutex::new(Some(AsyncTcpStream::Plain(SanitizedStream::new(stream))));
        let supply_stream = async move |_, _| {
            stream.lock().take().ok_or_else(|| io::Error::from(io::ErrorKind::NotConnected).into())
        };
        let name = format!("wirecall {role} {}", settings.queue);
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let connecting = Connection::connector(uri(settings), runtime(), supply_stream, properties);
        let connection = connecting.await.map_err(|error| login_failed(settings, error))?;
        Ok(Self { socket, inner: connection })
    }

    pub(crate) async fn channel(&self) -> Result<Channel> {
        self.inner.create_channel().await.map_err(failed("open a channel"))
    }

    pub(crate) fn lapin(&self) -> &Connection {
        &self.inner
    }

    /// Shuts the socket down with no handshake, as if the process had died.
    pub(crate) fn abort(&self) {
        self.socket.abort();
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.inner.close(200, "OK".into()).await.map_err(failed("close the connection"))
    }
}

async fn open(host: &str, port: u16) -> io::Result<(SocketGuard, TcpStream)> {
    let stream = TcpStream::connect((host, port)).await?.into_std()?;
    stream.set_nodelay(true)?;
    Ok((SocketGuard(stream.try_clone()?), TcpStream::from_std(stream)?))
}

fn uri(settings: &Settings) -> AMQPUri {
    let mut uri = AMQPUri { vhost: settings.vhost.clone(), ..AMQPUri::default() };
    uri.query.heartbeat = u16::try_from(settings.heartbeat.as_secs()).ok();
    match &settings.login {
        Login::Plain { user, password } => {
            uri.authority.userinfo.username.clone_from(user);
            uri.authority.userinfo.password.clone_from(password);
        }
        Login::External => uri.query.auth_mechanism = Some(SASLMechanism::External),
    }
    uri
}

fn login_failed(settings: &Settings, error: lapin::Error) -> Error {
    let error = failed("log in")(error);
    let hint = match error.kind() {
        ErrorKind::Denied => "check the user, the password and the `vhost` option",
        _ if settings.tls.is_some() => "the broker may want a client certificate (`cert`, `key`)",
        _ => "check that this is RabbitMQ's plain port; for TLS, write `net.amqps://`",
    };
    Error::new(error.kind(), format!("{}; {hint}", error.to_string().trim_end_matches('.')))
}

/// Reads the certificate files. This is done for each connection, so that a renewed certificate is
/// picked up.
async fn read_tls(tls: &Tls) -> Result<OwnedTLSConfig> {
    let mut config = OwnedTLSConfig::default();
    if let Some(ca) = &tls.ca {
        config.cert_chain = Some(read_pem("ca", ca).await?);
    }
    if let Some((cert, key)) = &tls.identity {
        let (pem, key) = (read_pem("cert", cert).await?, read_pem("key", key).await?);
        config.identity = Some(OwnedIdentity::PKCS8 { pem: pem.into(), key: key.into() });
    }
    Ok(config)
}

async fn read_pem(option: &str, path: &Path) -> Result<String> {
    let unreadable = |why: String| {
        let text = format!("cannot read the `{option}` file {}: {why}", path.display());
        Error::new(ErrorKind::Config, text)
    };
    let bytes = tokio::fs::read(path).await.map_err(|error| unreadable(error.to_string()))?;
    let text = String::from_utf8_lossy(&bytes);
    let start =
        text.find("-----BEGIN ").ok_or_else(|| unreadable("it is not in PEM form".into()))?;
    Ok(text[start..].to_owned())
}
