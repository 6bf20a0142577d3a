//! Parses a `net.memory` address.

use wirecall_core::{Result, transport::Address};

const DEFAULT_CAPACITY: usize = 1 << 20;

/// The queue and the options that an address names.
pub(crate) struct Settings {
    pub(crate) name: String,
    /// A send through this address is refused if the queue already holds this many messages.
    pub(crate) capacity: usize,
    pub(crate) provision: bool,
}

impl Settings {
    pub(crate) fn parse(address: &Address) -> Result<Self> {
        let hosts: Vec<_> = address.hosts().collect();
        let rest = (address.path(), address.fragment(), address.user());
        let ([(name, None)], ("" | "/", None, None)) = (&hosts[..], rest) else {
            return Err(address.error("the form is `net.memory://NAME`"));
        };
        let options = address.options(&["capacity", "provision"])?;
        Ok(Self {
            name: (*name).to_owned(),
            capacity: options.number("capacity")?.unwrap_or(DEFAULT_CAPACITY),
            provision: options.flag("provision")?.unwrap_or(true),
        })
    }
}

/// The address of the queue `name`.
pub(crate) fn of_queue(name: &str) -> String {
    let escape = |byte: u8| match byte {
        b'-' | b'.' | b'_' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("net.memory://{}", name.bytes().map(escape).collect::<String>())
}
