//! Parses a `net.sqlite` address.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use wirecall_core::{Result, transport::Address};

const ADDRESS_HINT: &str =
    "write `net.sqlite:queues.db#orders` or `net.sqlite:/var/lib/app/q.db#orders`";

const DEFAULT_LEASE: Duration = Duration::from_secs(10);
/// The allowed values of the option `lease`. With less than a second, one slow commit would cost a
/// healthy worker its messages.
pub(crate) const LEASE_RANGE: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(24 * 60 * 60);
/// The lowest allowed `max-size`. A file with no messages already takes over a third of it.
const MIN_MAX_SIZE: u64 = 256 * 1024;

/// The file, the queue and the options that an address names.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) path: PathBuf,
    pub(crate) queue: String,
    pub(crate) provision: bool,
    pub(crate) lease: Duration,
    pub(crate) max_size: Option<u64>,
}

impl Settings {
    pub(crate) fn parse(address: &Address) -> Result<Self> {
        Self::parse_for_queue(address, address.fragment())
    }

    /// Parses the file and the options of `address`, with `queue` in place of its own.
    pub(crate) fn parse_for_queue(address: &Address, queue: Option<&str>) -> Result<Self> {
        let invalid = |reason: &str| Err(address.error(format!("{reason}; {ADDRESS_HINT}")));
        let path = address.path();
        if address.hosts().len() > 0 {
            return invalid("a SQLite queue is a local file, so it has no host");
        }
        if path.is_empty() || path.ends_with(std::path::is_separator) || path.contains('\0') {
            return invalid("the address names no file");
        }
        let queue = match queue {
            None | Some("") => return invalid("the address names no queue"),
            // Accepting this as a queue name would silently create a second queue and ignore the
            // options.
            Some(queue) if queue.contains('?') => {
                return Err(address.error(
                    "options go before the queue, as in `net.sqlite:queues.db?lease=30s#orders`",
                ));
            }
            Some(queue) => queue,
        };

        let options = address.options(&["provision", "lease", "max-size"])?;
        let lease = options.duration("lease")?.unwrap_or(DEFAULT_LEASE);
        if !LEASE_RANGE.contains(&lease) {
            return Err(address.error("the option `lease` must be from `1s` to `24h`"));
        }
        let max_size = options.size("max-size")?;
        if max_size.is_some_and(|bytes| bytes < MIN_MAX_SIZE) {
            let text = format!("the option `max-size` must be at least {MIN_MAX_SIZE} bytes");
            return Err(address.error(text));
        }
        let provision = options.flag("provision")?.unwrap_or(true);
        Ok(Self { path: path.into(), queue: queue.into(), provision, lease, max_size })
    }
}

/// The address of the queue `name` in the same file as `address`, with the same options.
pub(crate) fn with_queue(address: &Address, name: &str) -> String {
    let escape = |byte: u8| match byte {
        b'-' | b'.' | b'_' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let address = address.to_string();
    let file = address.split_once('#').map_or(&*address, |(file, _)| file);
    format!("{file}#{}", name.bytes().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use wirecall_core::ErrorKind;

    use super::*;

    fn parse(text: &str) -> Result<Settings> {
        Settings::parse(&text.parse()?)
    }

    #[test]
    fn every_part_is_read() {
        let settings =
            parse("net.sqlite:///a%20b/q.db?lease=2m&max-size=1000000&provision=false#x%23");
        let settings = settings.unwrap();
        assert_eq!((settings.path.to_str(), &*settings.queue), (Some("/a b/q.db"), "x#"));
        assert_eq!(
            (settings.lease.as_secs(), settings.max_size, settings.provision),
            (120, Some(1_000_000), false)
        );
    }

    #[test]
    fn a_wrong_address_says_what_to_write() {
        for (text, hint) in [
            ("net.sqlite://q.db#orders", "no host; write `net.sqlite:queues.db#orders`"),
            ("net.sqlite:#orders", "no file"),
            ("net.sqlite:data/#orders", "no file"),
            ("net.sqlite:q%00.db#orders", "no file"),
            ("net.sqlite:q.db", "no queue"),
            ("net.sqlite:q.db#", "no queue"),
            ("net.sqlite:q.db#orders?lease=5s", "options go before the queue"),
            ("net.sqlite:q.db?lease=10ms#orders", "from `1s`"),
            ("net.sqlite:q.db?max-size=1#orders", "at least 262144"),
            ("net.sqlite:q.db?leese=5s#orders", "did you mean `lease`"),
        ] {
            let error = parse(text).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Address);
            assert!(error.to_string().contains(hint), "{error}");
        }
    }
}
