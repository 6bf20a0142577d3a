//! Parses the options of an HTTP address. A service and its clients can use the same address,
//! because each ignores the other's options.

use std::{path::PathBuf, time::Duration};

use wirecall_core::{
    Result,
    transport::{Address, Options},
};
use wirecall_sockets::{address as shared, tls::TlsOptions};

const OPTIONS: &[&str] = &[
    "read-timeout",
    "idle-timeout",
    "max-connections",
    "ca",
    "cert",
    "key",
    "wsdl",
    "issuer",
    "audience",
    "jwks",
    "jwt-key",
    "jwt-secret",
    "anonymous",
    "token",
];
/// The shortest secret that RFC 7518 allows for HS256, in bytes.
const MIN_SECRET_LEN: usize = 32;

pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) socket: SocketSettings,
    pub(crate) wsdl: Option<PathBuf>,
    pub(crate) bearer: Option<BearerSettings>,
    /// The bearer token that a client sends.
    pub(crate) token: Option<String>,
}

/// The settings that must be equal for all endpoints on one port.
#[derive(Clone, PartialEq)]
pub(crate) struct SocketSettings {
    pub(crate) tls: Option<TlsOptions>,
    pub(crate) read_timeout: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) max_connections: usize,
}

/// Which bearer tokens a service accepts.
pub(crate) struct BearerSettings {
    pub(crate) issuer: String,
    pub(crate) audience: String,
    pub(crate) keys: KeySource,
    pub(crate) is_optional: bool,
}

#[derive(Clone)]
pub(crate) enum KeySource {
    Secret(String),
    Pem(PathBuf),
    /// A JSON Web Key Set, in a file or at a URL.
    Jwks(String),
}

impl Settings {
    pub(crate) fn read(address: &Address) -> Result<Self> {
        let options = address.options(OPTIONS)?;
        if address.hosts().len() != 1 || address.fragment().is_some() {
            return Err(address.error("write `http[s]://HOST:PORT/PATH`"));
        }
        if address.user().is_some() {
            return Err(
                address.error("it takes no login; use `token`, or an `authorization` header")
            );
        }
        let read_timeout =
            shared::duration(options, "read-timeout", Some(Duration::from_secs(10)))?;
        let socket = SocketSettings {
            tls: TlsOptions::read(address, options, Some(address.scheme() == "https"))?,
            read_timeout: read_timeout
                .ok_or_else(|| address.error("`read-timeout` must be longer than zero"))?,
            // .NET and load balancers drop idle connections sooner, so the client closes first.
            idle_timeout: shared::duration(
                options,
                "idle-timeout",
                Some(Duration::from_secs(120)),
            )?,
            max_connections: shared::max_connections(options)?,
        };
        Ok(Self {
            address: address.clone(),
            socket,
            wsdl: options.text("wsdl").map(PathBuf::from),
            bearer: bearer(address, options)?,
            token: options.text("token").map(String::from),
        })
    }

    /// The service's path, with no trailing slash.
    pub(crate) fn path(&self) -> Result<String> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~/".contains(c);
        let path = self.address.path().trim_end_matches('/');
        if path.chars().all(is_allowed) && !path.contains("//") {
            return Ok(path.to_owned());
        }
        Err(self.address.error("a service's path has only letters, digits and `-._~/`"))
    }
}

fn bearer(address: &Address, options: Options<'_>) -> Result<Option<BearerSettings>> {
    let text = |name| options.text(name).map(String::from);
    let sources = [
        text("jwt-secret").map(KeySource::Secret),
        text("jwt-key").map(|path| KeySource::Pem(path.into())),
        text("jwks").map(KeySource::Jwks),
    ];
    let (sources, anonymous) =
        (Vec::from_iter(sources.into_iter().flatten()), options.flag("anonymous")?);
    let non_empty = |name| text(name).filter(|it| !it.is_empty());
    Err(address.error(match (&sources[..], non_empty("issuer"), non_empty("audience")) {
        ([], None, None) if anonymous.is_none() => return Ok(None),
        ([KeySource::Secret(secret)], ..) if secret.len() < MIN_SECRET_LEN => {
            "`jwt-secret` needs at least 32 bytes"
        }
        ([keys], Some(issuer), Some(audience)) => {
            let is_optional = anonymous.unwrap_or(false);
            return Ok(Some(BearerSettings { issuer, audience, keys: keys.clone(), is_optional }));
        }
        _ => "tokens need `issuer`, `audience`, and one of `jwks`, `jwt-key` and `jwt-secret`",
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_says_what_to_write_and_shows_no_secret() {
        for (address, expected) in [
            ("http://a,b/x", "HOST:PORT"),
            ("http://me:s3cret@a/x", "no login"),
            ("http://a/x?cert=c&key=k", "`https`"),
            ("http://a/{x}", "only letters"),
            ("http://a/x?jwks=keys.json&issuer=me", "`audience`"),
            ("http://a/x?issuer=me&audience=you", "one of"),
            ("http://a/x?anonymous=false", "tokens need"),
            ("http://a/x?issuer=me&audience=you&jwt-secret=s3cret", "32 bytes"),
        ] {
            let read = address.parse().and_then(|it| Settings::read(&it)?.path());
            let error = read.unwrap_err().to_string();
            assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
        }
    }
}
