//! The address options that all direct transports share.

use std::time::Duration;

use wirecall_core::{
    Result,
    transport::{Address, MAX_WAIT, Options},
};

/// The largest value that `max-connections` and `max-sessions` can have. Larger values are clamped.
pub const MAX_CONNECTIONS_CAP: usize = 10_000_000;

/// Reads a duration option. A zero turns the option off, and gives `None`.
pub fn duration(
    options: Options<'_>,
    name: &str,
    default: Option<Duration>,
) -> Result<Option<Duration>> {
    Ok(options.duration(name)?.or(default).filter(|it| !it.is_zero()).map(|it| it.min(MAX_WAIT)))
}

/// Reads an option that is a positive whole number.
pub fn count(options: Options<'_>, name: &str, default: usize) -> Result<usize> {
    let parse = |text: &str| text.parse().ok().filter(|&count| count > 0);
    Ok(options.read(name, "a whole number from 1", parse)?.unwrap_or(default))
}

pub fn max_connections(options: Options<'_>) -> Result<usize> {
    Ok(count(options, "max-connections", 20_000)?.min(MAX_CONNECTIONS_CAP))
}

/// Formats the address with only its first host and no options. `port` replaces the address's port.
pub fn display_address(address: &Address, port: Option<u16>) -> String {
    let text = address.to_string();
    let (rest, fragment) = text.split_at(text.find('#').unwrap_or(text.len()));
    let rest = rest.split('?').next().unwrap_or_default();
    let Some((host, address_port)) = address.hosts().next() else {
        return [rest, fragment].concat();
    };
    let rest = rest.split_once("//").map_or(rest, |(_, rest)| rest);
    let path = &rest[rest.find('/').unwrap_or(rest.len())..];
    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    let port = port.or(address_port).map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{host}{port}{path}{fragment}", address.scheme())
}
