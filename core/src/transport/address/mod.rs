//! Parses addresses, and keeps their passwords out of anything that is displayed.

mod options;

use std::{fmt, str::FromStr, sync::Arc};

pub use options::Options;
pub(crate) use options::nearest;
pub use options::size;
use percent_encoding::percent_decode_str;

use crate::error::{Error, ErrorKind, Result};

/// The longest address, in bytes. It leaves room for a certificate given as an option.
const MAX_LENGTH: usize = 16 * 1024;
const HIDDEN: &str = "***";

/// A parsed address: `SCHEME:[//[USER[:PASSWORD]@]HOST[:PORT],..]PATH[?OPTIONS][#FRAGMENT]`.
///
/// Every part is percent-decoded. `Display` and `Debug` hide the password, and the value of any
/// option whose name suggests a password, a secret, a token or a private key.
///
/// ```
/// # use wirecall_core::transport::Address;
/// let address: Address = " NET.AMQP://app:s3cret@a,b:5673/orders?vhost=%2F ".parse()?;
/// assert_eq!(address.hosts().collect::<Vec<_>>(), [("a", None), ("b", Some(5673))]);
/// assert_eq!(address.to_string(), "net.amqp://app:***@a,b:5673/orders?vhost=%2F");
/// # Ok::<_, wirecall_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Address(Arc<Parts>);

#[derive(Default)]
struct Parts {
    /// The address as it is displayed, with its secrets hidden.
    redacted: String,
    scheme: String,
    user: Option<String>,
    password: Option<String>,
    hosts: Vec<(String, Option<u16>)>,
    path: String,
    segments: Vec<String>,
    options: Vec<(String, String)>,
    fragment: Option<String>,
}

impl Address {
    /// The scheme, in lower case.
    pub fn scheme(&self) -> &str {
        &self.0.scheme
    }

    /// The user's name.
    pub fn user(&self) -> Option<&str> {
        self.0.user.as_deref()
    }

    /// The user's password.
    pub fn password(&self) -> Option<&str> {
        self.0.password.as_deref()
    }

    /// Each host with its port. An IPv6 address comes without its brackets.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = (&str, Option<u16>)> {
        self.0.hosts.iter().map(|(host, port)| (host.as_str(), *port))
    }

    /// The whole path.
    pub fn path(&self) -> &str {
        &self.0.path
    }

    /// The parts of the path between its slashes, so that a name may hold an escaped slash.
    pub fn segments(&self) -> &[String] {
        &self.0.segments
    }

    /// What follows the first `#`.
    pub fn fragment(&self) -> Option<&str> {
        self.0.fragment.as_deref()
    }

    /// The names of the options, in lower case, for a transport that passes some to its client
    /// library.
    pub fn option_names(&self) -> impl Iterator<Item = &str> {
        self.0.options.iter().map(|(name, _)| name.as_str())
    }

    /// Whether the two addresses certainly name the same queue. If this is false, they still may:
    /// only their transport can tell.
    pub(crate) fn is_same_queue(&self, other: &Self) -> bool {
        let (a, b) = (&*self.0, &*other.0);
        let same_options = a.options.len() == b.options.len()
            && a.options.iter().all(|one| b.options.contains(one));
        (&a.scheme, &a.hosts, &a.path, &a.fragment) == (&b.scheme, &b.hosts, &b.path, &b.fragment)
            && same_options
    }

    /// An error which says that this address is wrong.
    pub fn error(&self, text: impl Into<String>) -> Error {
        Error::new(ErrorKind::Address, text).at(self)
    }
}

impl FromStr for Address {
    type Err = Error;

    // The error never repeats a malformed address, because any part of it could be the password.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        match parse(text) {
            Ok(parts) => Ok(Self(Arc::new(parts))),
            Err(why) => Err(Error::new(ErrorKind::Address, format!("bad address: {why}"))),
        }
    }
}

fn parse(text: &str) -> Result<Parts, &'static str> {
    const FORM: &str = "it must begin with a scheme, as in \
        `net.amqp://localhost/orders` or `net.sqlite:queues.db#orders`";
    const ESCAPE: &str = "it has an `@` after the host; in a user or password write `/` as %2F, \
        `?` as %3F and `#` as %23, and in a name or an option write `@` as %40";

    if text.len() > MAX_LENGTH {
        return Err("it is longer than 16 KiB");
    }
    if text.contains(char::is_control) {
        return Err("it has a control character in it");
    }
    let (scheme, rest) = text.split_once(':').ok_or(FORM)?;
    let in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    if !scheme.starts_with(|c: char| c.is_ascii_alphabetic()) || !scheme.chars().all(in_scheme) {
        return Err(FORM);
    }
    let mut parts = Parts { scheme: scheme.to_ascii_lowercase(), ..Parts::default() };
    parts.redacted = format!("{}:", parts.scheme);

    let (rest, fragment) = split(rest, '#');
    let (rest, query) = split(rest, '?');
    let (authority, path) = match rest.strip_prefix("//") {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (Some(authority), path)
        }
        None => (None, rest),
    };

    // Refuse whatever could be a login in the wrong place, since it would be shown in full.
    let has_at = |part: Option<&str>| part.is_some_and(|part| part.contains('@'));
    let stray_at = path.contains('@') || has_at(fragment) || (path.is_empty() && has_at(query));
    let at_in_option = query.unwrap_or_default().split('&').any(|option| {
        let (name, value) = split(option, '=');
        name.contains('@') || (has_at(value) && !is_secret(&name.to_ascii_lowercase()))
    });
    let stray_at = stray_at || (at_in_option && !has_at(authority));
    match authority {
        Some(authority) if stray_at && !authority.is_empty() => return Err(ESCAPE),
        Some(authority) if !authority.is_empty() => parse_authority(authority, &mut parts)?,
        _ if has_at(Some(text)) && (path.contains(':') || !parts.scheme.starts_with("net.")) => {
            return Err("a login goes after `SCHEME://`; in a path, write `@` as %40");
        }
        Some(_) => parts.redacted.push_str("//"),
        None => {}
    }

    parts.path = decode(path)?;
    if !path.is_empty() {
        let segments = path.strip_prefix('/').unwrap_or(path).split('/');
        parts.segments = segments.map(decode).collect::<Result<_, _>>()?;
    }
    parts.redacted.push_str(path);

    let has_secret = parse_query(query.unwrap_or_default(), &mut parts)?;
    if let Some(fragment) = fragment {
        parts.fragment = Some(decode(fragment)?);
        parts.redacted.extend(["#", if has_secret { HIDDEN } else { fragment }]);
    }
    Ok(parts)
}

fn parse_authority(authority: &str, parts: &mut Parts) -> Result<(), &'static str> {
    const HOST: &str = "each host must be `NAME`, `NAME:PORT` or `[IPV6]:PORT`";

    parts.redacted.push_str("//");
    let hosts = match authority.rsplit_once('@') {
        Some((login, hosts)) => {
            let (user, password) = split(login, ':');
            parts.user = Some(decode(user)?);
            parts.password = password.map(decode).transpose()?;
            parts.redacted.extend([user, if password.is_some() { ":***@" } else { "@" }]);
            hosts
        }
        None => authority,
    };
    for host in hosts.split(',').map(str::trim) {
        let (name, port) = match host.strip_prefix('[') {
            Some(rest) => match rest.split_once(']').ok_or(HOST)? {
                (name, "") => (name, None),
                (name, rest) => (name, Some(rest.strip_prefix(':').ok_or(HOST)?)),
            },
            None => split(host, ':'),
        };
        if name.is_empty() {
            return Err(HOST);
        }
        // In an address that an endpoint listens on, port 0 asks the system for a free port.
        let listens = matches!(&*parts.scheme, "net.tcp" | "ws" | "wss" | "http" | "https");
        let port = port.map(|port| port.parse().ok().filter(|&port| port != 0 || listens));
        let port = port.map(|port| port.ok_or("a port must be a number from 1 to 65535"));
        parts.hosts.push((decode(name)?, port.transpose()?));
    }
    parts.redacted.push_str(hosts);
    Ok(())
}

/// Returns whether one of the options is a secret.
fn parse_query(query: &str, parts: &mut Parts) -> Result<bool, &'static str> {
    let mut has_secret = false;
    for option in query.split('&').filter(|option| !option.trim().is_empty()) {
        let (name, value) = split(option, '=');
        let value =
            value.ok_or("each option must be `NAME=VALUE`; in a value, write `&` as %26")?;
        let name = decode(name.trim())?.to_ascii_lowercase();
        if parts.options.iter().any(|(other, _)| *other == name) {
            return Err("an option is given twice");
        }
        // Nothing after a secret is displayed, in case an unescaped `&` or `#` has split the
        // secret.
        if !has_secret {
            has_secret = is_secret(&name);
            let lead = if parts.options.is_empty() { "?" } else { "&" };
            let name = option.split('=').next().unwrap_or_default().trim();
            parts.redacted.extend([lead, name, "=", if has_secret { HIDDEN } else { value }]);
        }
        parts.options.push((name, decode(value)?));
    }
    Ok(has_secret)
}

fn split(text: &str, at: char) -> (&str, Option<&str>) {
    text.split_once(at).map_or((text, None), |(before, after)| (before, Some(after)))
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "a percent-escape is not UTF-8; write `%` as %25")
}

fn is_secret(option: &str) -> bool {
    ["pass", "pwd", "secret", "token", "key.pem", "jaas", "bearer.config"]
        .iter()
        .any(|word| option.contains(word))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.redacted)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.redacted.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn address(text: &str) -> Address {
        text.parse().unwrap()
    }

    #[test]
    fn every_part_is_decoded() {
        let a = address("\u{feff} Net.AMQP://a%20b:p%40s:s@[::1]:7,h/x/q%2F1?VHost=%2F#k.%23\n");
        assert_eq!((a.scheme(), a.user(), a.password()), ("net.amqp", Some("a b"), Some("p@s:s")));
        assert_eq!(a.hosts().collect::<Vec<_>>(), [("::1", Some(7)), ("h", None)]);
        assert_eq!(a.segments(), ["x", "q/1"]);
        assert_eq!(a.options(&["vhost"]).unwrap().text("vhost"), Some("/"));
        assert_eq!(a.fragment(), Some("k.#"));
    }

    #[test]
    fn a_file_path_needs_no_host() {
        for (text, path) in [
            ("net.sqlite:q.db#orders", "q.db"),
            ("net.sqlite:/var/a@b/q.db#orders", "/var/a@b/q.db"),
            ("net.sqlite:///var/q.db#orders", "/var/q.db"),
            (r"net.sqlite:C:\q.db#orders", r"C:\q.db"),
        ] {
            let a = address(text);
            assert_eq!((a.path(), a.fragment(), a.hosts().len()), (path, Some("orders"), 0));
            assert_eq!(a.to_string(), text);
        }
    }

    #[test]
    fn an_unknown_option_names_the_nearest() {
        let error = address("x://h/q?vhots=a").options(&["queue-type", "vhost"]).unwrap_err();
        assert!(error.to_string().ends_with("unknown option `vhots`; did you mean `vhost`?"));
    }

    #[test]
    fn a_wrong_value_names_its_option() {
        let address = address("x://h/q?provision=nope");
        let error = address.options(&["provision"]).unwrap().flag("provision").unwrap_err();
        assert!(error.to_string().contains("`provision` must be `true` or `false`"));
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in
            ["", "orders", "://h", "x://h:0/q", "x://h:99999", "x://a,,b/q", "x://h?a=1&a=2"]
        {
            assert_eq!(text.parse::<Address>().unwrap_err().kind(), ErrorKind::Address, "{text}");
        }
    }

    fn all_output(text: &str) -> String {
        match text.parse::<Address>() {
            Ok(a) => format!("{a} {a:?} {:?}", a.options(&["sasl.password"])),
            Err(error) => format!("{error} {error:?}"),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(16_384))]

        #[test]
        fn an_unescaped_password_is_never_shown(start in "Zq|12", middle in "[@:/?#%&=,1a ]{0,5}") {
            let password = format!("{start}{middle}Zq");
            for text in [
                format!("net.amqp://app:{password}@host/q"),
                format!("net.amqp:app:{password}@host/q"),
                format!("net.amqp:/app:{password}@host/q"),
                format!("net.amqp:///app:{password}@host/q"),
                format!("app:{password}@host/q"),
                format!("net.kafka://host/t?sasl.password={password}"),
            ] {
                let redacted = all_output(&text);
                prop_assert!(!redacted.to_lowercase().contains("zq"), "{text} showed as {redacted}");
            }
        }

        #[test]
        fn any_parts_read_back_once_they_are_escaped(
            [user, password, host, first, second, value, fragment] in any::<[String; 7]>(),
            port in 1..=u16::MAX,
        ) {
            let host = format!("h{host}");
            let [u, p, h, a, b, v, f] = [&user, &password, &host, &first, &second, &value, &fragment]
                .map(|part| percent_encoding::utf8_percent_encode(part, percent_encoding::NON_ALPHANUMERIC));
            let address: Address = format!("net.x://{u}:{p}@{h}:{port}/{a}/{b}?o={v}#{f}").parse()?;
            // The displayed form is the same address, except for the password.
            for (address, password) in [(address.to_string().parse()?, HIDDEN), (address, &*password)] {
                let address: Address = address;
                prop_assert_eq!((address.user(), address.password()), (Some(&*user), Some(password)));
                prop_assert!(address.hosts().eq([(&*host, Some(port))]));
                prop_assert_eq!(address.segments(), [&*first, &*second]);
                prop_assert_eq!(address.options(&["o"])?.text("o"), Some(&*value));
                prop_assert_eq!(address.fragment(), Some(&*fragment));
            }
        }

        #[test]
        fn no_text_panics_the_parser(text in "(net.x:)?[a@:/?#%&=,\\[\\]1é ]{0,24}") {
            prop_assert!(!all_output(&text).is_empty());
        }
    }
}
