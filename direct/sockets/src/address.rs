//! What the addresses of direct transports have in common.

use std::time::Duration;

use wirecall_core::{
    Result,
    transport::{Address, MAX_WAIT, Options},
};

pub const MOST_CONNECTIONS: usize = 10_000_000;

/// Zero is off.
pub fn duration(
    options: Options<'_>,
    name: &str,
    usual: Option<Duration>,
) -> Result<Option<Duration>> {
    Ok(options.duration(name)?.or(usual).filter(|it| !it.is_zero()).map(|it| it.min(MAX_WAIT)))
}

pub fn count(options: Options<'_>, name: &str, usual: usize) -> Result<usize> {
    let parse = |text: &str| text.parse().ok().filter(|&count| count > 0);
    Ok(options.read(name, "a whole number from 1", parse)?.unwrap_or(usual))
}

pub fn max_connections(options: Options<'_>) -> Result<usize> {
    Ok(count(options, "max-connections", 20_000)?.min(MOST_CONNECTIONS))
}

/// The address with its first host and no options, and with `port` if there is one.
pub fn shown(address: &Address, port: Option<u16>) -> String {
    let whole = address.to_string();
    let (rest, fragment) = whole.split_at(whole.find('#').unwrap_or(whole.len()));
    let rest = rest.split('?').next().unwrap_or_default();
    let Some((host, own_port)) = address.hosts().next() else {
        return [rest, fragment].concat();
    };
    let rest = rest.split_once("//").map_or(rest, |(_, rest)| rest);
    let path = &rest[rest.find('/').unwrap_or(rest.len())..];
    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    let port = port.or(own_port).map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{host}{port}{path}{fragment}", address.scheme())
}
