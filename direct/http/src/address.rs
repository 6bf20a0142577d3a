//! What an address says. One address suits both ends, and each passes over the other's options.

use std::{path::PathBuf, time::Duration};

use wirecall_core::{
    Result,
    transport::{Address, Options},
};
use wirecall_sockets::{address as shared, tls::Tls};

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
/// What HS256 needs, by RFC 7518.
const LEAST_SECRET: usize = 32;

pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) socket: Socket,
    pub(crate) wsdl: Option<PathBuf>,
    pub(crate) bearer: Option<Bearer>,
    /// What a client presents.
    pub(crate) token: Option<String>,
}

/// What the endpoints that share a port must agree on.
#[derive(Clone, PartialEq)]
pub(crate) struct Socket {
    pub(crate) tls: Option<Tls>,
    pub(crate) read_timeout: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) max_connections: usize,
}

/// The tokens that a service takes.
pub(crate) struct Bearer {
    pub(crate) issuer: String,
    pub(crate) audience: String,
    pub(crate) keys: KeySource,
    pub(crate) is_optional: bool,
}

#[derive(Clone)]
pub(crate) enum KeySource {
    Secret(String),
    Pem(PathBuf),
    /// A file, or a URL.
    Set(String),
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
        let socket = Socket {
            tls: Tls::read(address, options, Some(address.scheme() == "https"))?,
            read_timeout: read_timeout
                .ok_or_else(|| address.error("`read-timeout` must be longer than zero"))?,
            // Longer than .NET and load balancers keep a connection, so that they close it first.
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

    /// The path at which a service is, with no last slash.
    pub(crate) fn path(&self) -> Result<String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~/".contains(c);
        let path = self.address.path().trim_end_matches('/');
        if path.chars().all(is_plain) && !path.contains("//") {
            return Ok(path.to_owned());
        }
        Err(self.address.error("a service's path has only letters, digits and `-._~/`"))
    }
}

fn bearer(address: &Address, options: Options<'_>) -> Result<Option<Bearer>> {
    let text = |name| options.text(name).map(String::from);
    let sources = [
        text("jwt-secret").map(KeySource::Secret),
        text("jwt-key").map(|path| KeySource::Pem(path.into())),
        text("jwks").map(KeySource::Set),
    ];
    let (sources, anonymous) =
        (Vec::from_iter(sources.into_iter().flatten()), options.flag("anonymous")?);
    let given = |name| text(name).filter(|it| !it.is_empty());
    Err(address.error(match (&sources[..], given("issuer"), given("audience")) {
        ([], None, None) if anonymous.is_none() => return Ok(None),
        ([KeySource::Secret(secret)], ..) if secret.len() < LEAST_SECRET => {
            "`jwt-secret` needs at least 32 bytes"
        }
        ([keys], Some(issuer), Some(audience)) => {
            let is_optional = anonymous.unwrap_or(false);
            return Ok(Some(Bearer { issuer, audience, keys: keys.clone(), is_optional }));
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
