//! TLS 1.2 and 1.3. A service reads its files when it starts, and a client for each connection.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        ClientConfig, CommonState, RootCertStore, ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
        server::WebPkiClientVerifier,
    },
};
use wirecall_core::{
    Bytes, Error, ErrorKind, Peer, Result,
    transport::{Address, Options},
};
use x509_cert::{
    Certificate,
    der::{Decode, Tag, Tagged, oid::db::rfc4519::COMMON_NAME},
};

use crate::{
    carrier::{ByteStream, io_error},
    listener::linger,
};

/// The TLS options of an address.
#[derive(Clone, Default, PartialEq)]
pub struct TlsOptions {
    ca: Option<PathBuf>,
    /// A certificate chain and its key.
    identity: Option<(PathBuf, PathBuf)>,
    server_name: Option<String>,
}

impl TlsOptions {
    /// Reads the options, and returns `None` if TLS is off. `is_secure` says whether the scheme
    /// implies TLS (`https`) or rules it out (`http`), and is `None` if the scheme allows both.
    pub fn read(
        address: &Address,
        options: Options<'_>,
        is_secure: Option<bool>,
    ) -> Result<Option<Self>> {
        let file = |name| options.text(name).map(PathBuf::from);
        let identity = match (file("cert"), file("key")) {
            (Some(cert), Some(key)) => Some((cert, key)),
            (None, None) => None,
            _ => return Err(address.error("`cert` and `key` go together")),
        };
        let tls = Self {
            ca: file("ca"),
            identity,
            server_name: options.text("server-name").map(String::from),
        };
        let is_implied = tls.identity.is_some() || tls.ca.is_some() || tls.server_name.is_some();
        match (is_secure, options.flag("tls")?, is_implied) {
            (Some(false), Some(true), _) | (Some(false), _, true) => {
                Err(address.error(format!("for TLS, write `{}s`", address.scheme())))
            }
            (Some(true), Some(false), _) | (_, Some(false), true) => {
                Err(address.error("`tls=false` contradicts the rest of the address"))
            }
            (_, flag, _) => Ok((is_secure.or(flag) == Some(true) || is_implied).then_some(tls)),
        }
    }

    /// Builds a client's configuration. It trusts only `ca` if that is set, and otherwise the
    /// system's roots.
    pub fn client_config(&self) -> Result<ClientConfig> {
        let roots = self.ca.as_deref().map_or_else(|| Ok(system_roots()), read_roots)?;
        let config = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let config = config.with_safe_default_protocol_versions().map_err(config_error)?;
        let config = config.with_root_certificates(roots);
        match &self.identity {
            None => Ok(config.with_no_client_auth()),
            Some((cert, key)) => config
                .with_client_auth_cert(read_chain(cert)?, read_private_key(key)?)
                .map_err(config_error),
        }
    }
}

/// The server side of the TLS handshake.
pub struct Server(TlsAcceptor);

/// The client side of the TLS handshake, with the server name to verify.
pub struct Client(TlsConnector, ServerName<'static>);

impl Server {
    /// Loads the service's certificate. If `ca` is set, every client needs a certificate that it
    /// signed.
    pub fn new(tls: &TlsOptions) -> Result<Self> {
        let identity = tls.identity.as_ref().ok_or("a service needs `cert` and `key`");
        let (cert, key) = identity.map_err(config_error)?;
        let provider = Arc::new(aws_lc_rs::default_provider());
        let config = ServerConfig::builder_with_provider(Arc::clone(&provider));
        let config = config.with_safe_default_protocol_versions().map_err(config_error)?;
        let config = match &tls.ca {
            None => config.with_no_client_auth(),
            Some(ca) => {
                let clients =
                    WebPkiClientVerifier::builder_with_provider(read_roots(ca)?.into(), provider);
                config.with_client_cert_verifier(clients.build().map_err(config_error)?)
            }
        };
        let config = config
            .with_single_cert(read_chain(cert)?, read_private_key(key)?)
            .map_err(config_error)?;
        Ok(Self(Arc::new(config).into()))
    }

    pub async fn accept(&self, ByteStream { io, peer }: ByteStream) -> Result<ByteStream> {
        match self.0.accept(io).into_fallible().await {
            Ok(stream) => {
                let peer = with_peer_certificate(peer, stream.get_ref().1);
                Ok(ByteStream::new(stream, peer))
            }
            Err((error, mut io)) => {
                linger(&mut io).await;
                Err(io_error("TLS has failed")(error))
            }
        }
    }
}

impl Client {
    pub fn new(tls: &TlsOptions, address: &Address) -> Result<Self> {
        let config = tls.client_config()?;
        if address.hosts().len() > 1 && tls.server_name.is_none() {
            return Err(config_error(
                "several hosts need the `server-name` that their certificates share",
            ));
        }
        let host = address.hosts().next().map_or("localhost", |(host, _)| host);
        let name = tls.server_name.as_deref().unwrap_or(host).to_owned();
        Ok(Self(Arc::new(config).into(), name.try_into().map_err(config_error)?))
    }

    pub async fn connect(&self, ByteStream { io, peer }: ByteStream) -> Result<ByteStream> {
        let stream =
            self.0.connect(self.1.clone(), io).await.map_err(io_error("TLS has failed"))?;
        let peer = with_peer_certificate(peer, stream.get_ref().1);
        Ok(ByteStream::new(stream, peer))
    }
}

fn with_peer_certificate(mut peer: Peer, state: &CommonState) -> Peer {
    if let Some([certificate, ..]) = state.peer_certificates() {
        peer.name = common_name(certificate);
        peer.certificate = Some(Bytes::copy_from_slice(certificate));
    }
    peer
}

/// Returns the subject's common name. A subject with several common names gives `None`, since
/// programs disagree on which of them counts.
fn common_name(certificate: &[u8]) -> Option<String> {
    let subject = Certificate::from_der(certificate).ok()?.tbs_certificate.subject;
    let mut names = subject.0.iter().flat_map(|it| it.0.iter()).filter(|it| it.oid == COMMON_NAME);
    let name = &names.next().filter(|_| names.next().is_none())?.value;
    let is_text = matches!(name.tag(), Tag::Utf8String | Tag::PrintableString | Tag::Ia5String);
    str::from_utf8(name.value()).ok().filter(|_| is_text).map(String::from)
}

fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

fn read_roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    read_chain(path)?.into_iter().try_for_each(|it| roots.add(it)).map_err(file_error(path))?;
    Ok(roots)
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = Some(all.map_err(file_error(path))?).filter(|all| !all.is_empty());
    all.ok_or("it has no certificate in PEM").map_err(file_error(path))
}

fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(file_error(path))
}

fn file_error<E: Display>(path: &Path) -> impl Fn(E) -> Error {
    move |error| config_error(format!("cannot use {}: {error}", path.display()))
}

fn config_error(why: impl Display) -> Error {
    Error::new(ErrorKind::Config, format!("cannot set up TLS: {why}"))
}
