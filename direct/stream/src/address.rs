//! Parses the options of a stream address. A service and its clients can use the same address,
//! because each ignores the other's options.

use std::time::Duration;

use wirecall_core::{Result, transport::Address};
use wirecall_sockets::{
    address::{self as shared, MAX_CONNECTIONS_CAP},
    tls::TlsOptions,
};

use crate::wire::MAX_VIA;

pub(crate) const UNIX: &str = "net.uds";

const OPTIONS: &[&str] = &[
    "handshake-timeout",
    "idle-timeout",
    "keep-alive",
    "max-connections",
    "tls",
    "ca",
    "cert",
    "key",
];
const CALL_OPTIONS: &[&str] = &["max-sessions", "server-name"];
const RAW_OPTIONS: &[&str] = &["max-frame"];

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) socket: SocketSettings,
    pub(crate) tls: Option<TlsOptions>,
    /// The ping interval, or `None` if pings are off.
    pub(crate) keep_alive: Option<Duration>,
    pub(crate) idle_timeout: Option<Duration>,
    /// The idle timeout for a WCF client, which sends no pings to show that it is alive.
    pub(crate) wcf_idle_timeout: Option<Duration>,
    pub(crate) max_sessions: usize,
    pub(crate) max_frame: usize,
    pub(crate) posix_identity: bool,
}

/// The settings that must be equal for all endpoints on one socket.
#[derive(Clone, PartialEq)]
pub(crate) struct SocketSettings {
    pub(crate) handshake_timeout: Duration,
    pub(crate) max_connections: usize,
    pub(crate) mode: Option<u32>,
    /// The web origins that may connect. This is `Some` exactly when the socket is a WebSocket.
    pub(crate) origins: Option<Vec<String>>,
}

impl Settings {
    pub(crate) fn read(address: &Address) -> Result<Self> {
        Self::read_with(address, CALL_OPTIONS, None)
    }

    /// Reads the settings of a raw server. A raw protocol has no pings, so it has an idle timeout
    /// by default.
    pub(crate) fn read_raw(address: &Address) -> Result<Self> {
        Self::read_with(address, RAW_OPTIONS, Some(Duration::from_secs(300)))
    }

    fn read_with(
        address: &Address,
        extra_options: &[&str],
        idle_timeout: Option<Duration>,
    ) -> Result<Self> {
        let scheme = address.scheme();
        let scheme_options: &[&str] = match scheme {
            UNIX => &["mode", "posix-identity"],
            "ws" | "wss" => &["origins"],
            _ => &[],
        };
        let options = address.options(&[OPTIONS, extra_options, scheme_options].concat())?;
        check_location(address)?;

        let is_secure = match scheme {
            "ws" => Some(false),
            "wss" => Some(true),
            _ => None,
        };
        let tls = TlsOptions::read(address, options, is_secure)?;
        let duration = |name, default| shared::duration(options, name, default);
        let count = |name, default| shared::count(options, name, default);
        let origins = options.text("origins").into_iter().flat_map(|list| list.split(','));
        let handshake_timeout = duration("handshake-timeout", Some(Duration::from_secs(10)))?;
        let socket = SocketSettings {
            handshake_timeout: handshake_timeout
                .ok_or_else(|| address.error("`handshake-timeout` must be longer than zero"))?,
            max_connections: shared::max_connections(options)?,
            mode: options.read("mode", "permissions in octal, such as `660`", octal)?,
            origins: matches!(scheme, "ws" | "wss")
                .then(|| origins.map(|origin| origin.trim().to_ascii_lowercase()).collect()),
        };
        let settings = Self {
            address: address.clone(),
            socket,
            tls,
            keep_alive: duration("keep-alive", Some(Duration::from_secs(15)))?,
            idle_timeout: duration("idle-timeout", idle_timeout)?,
            wcf_idle_timeout: duration("idle-timeout", Some(Duration::from_secs(600)))?,
            max_sessions: count("max-sessions", usize::MAX)?.min(MAX_CONNECTIONS_CAP),
            max_frame: match options.size("max-frame")? {
                Some(0) => return Err(address.error("the option `max-frame` must be at least 1")),
                size => size.unwrap_or(1 << 20),
            },
            posix_identity: options.flag("posix-identity")?.unwrap_or(false),
        };
        match shared::display_address(address, None).len() {
            ..=MAX_VIA => Ok(settings),
            _ => Err(address.error(format!("it has over {MAX_VIA} bytes before its options"))),
        }
    }

    /// How long the peer may be unresponsive before it is disconnected.
    pub(crate) fn peer_timeout(&self) -> Option<Duration> {
        self.keep_alive.map(|interval| 3 * interval)
    }

    /// Whether the two endpoints listen on the same socket.
    pub(crate) fn shares_socket_with(&self, other: &Self) -> bool {
        let (own, other) = (&self.address, &other.address);
        own.scheme() == other.scheme()
            && match own.scheme() {
                UNIX => own.path() == other.path(),
                _ => own.hosts().eq(other.hosts()),
            }
    }
}

fn check_location(address: &Address) -> Result<()> {
    let is_local = address.hosts().all(|(host, _)| host.eq_ignore_ascii_case("localhost"));
    Err(address.error(match address.scheme() {
        _ if address.user().is_some() => "it takes no login; use `cert` and `key`, or a header",
        UNIX if address.path().is_empty() || !is_local => {
            "write `net.uds:///ABSOLUTE/PATH` or `net.uds:RELATIVE/PATH`"
        }
        UNIX => return Ok(()),
        "net.tcp" | "ws" | "wss" if address.hosts().len() == 0 => "write `SCHEME://HOST:PORT/PATH`",
        _ if address.fragment().is_some() => "only `net.uds` takes a `#`; use the path",
        _ => return Ok(()),
    }))
}

fn octal(text: &str) -> Option<u32> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777)
}

/// The permissions of a Unix socket, from an address that [`Settings::read`] has accepted.
pub(crate) fn mode(address: &Address) -> Option<u32> {
    let names: Vec<_> = address.option_names().collect();
    address.options(&names).ok()?.read("mode", "", octal).ok()?
}

/// The name that selects an endpoint among those on one socket. As in WCF, letter case and a
/// trailing slash are ignored.
pub(crate) fn route(address: &Address) -> String {
    let name = match address.scheme() {
        UNIX => address.fragment().unwrap_or_default(),
        _ => address.path(),
    };
    name.trim_matches('/').to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(address: &str) -> Result<Settings> {
        Settings::read(&address.parse()?)
    }

    #[test]
    fn the_display_address_has_no_options() {
        for (address, port, expected) in [
            ("net.tcp://a:1,b:2/x/y%20z?cert=c&key=k", None, "net.tcp://a:1/x/y%20z"),
            (" WS://[::1]:0?keep-alive=1s", Some(7), "ws://[::1]:7"),
            ("net.uds:///run/a.sock?mode=600#orders", None, "net.uds:///run/a.sock#orders"),
            ("net.uds:a.sock", None, "net.uds:a.sock"),
        ] {
            assert_eq!(shared::display_address(&read(address).unwrap().address, port), expected);
        }
    }

    #[test]
    fn a_mistake_says_what_to_write() {
        for (address, expected) in [
            ("net.tcp:orders", "HOST:PORT"),
            ("net.tcp://me:s3cret@a/x", "no login"),
            ("net.tcp://a/x?keepalive=1s", "did you mean `keep-alive`"),
            ("net.tcp://a/x?cert=c", "go together"),
            ("net.tcp://a/x?ca=c&tls=false", "contradicts"),
            ("net.tcp://a/x?max-sessions=0", "from 1"),
            ("net.tcp://a/x?handshake-timeout=0s", "longer than zero"),
            ("net.tcp://a/x#y", "use the path"),
            ("ws://a/x?ca=c", "`wss`"),
            ("net.uds://run/a.sock", "net.uds:///"),
            ("net.uds:a.sock?mode=rw", "octal"),
        ] {
            let error = read(address).err().unwrap().to_string();
            assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
        }
    }
}
