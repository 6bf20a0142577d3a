//! Parses a `net.amqp` address into [`Settings`].

use std::{borrow::Cow, num::NonZeroU16, path::PathBuf, time::Duration};

use wirecall_core::{
    Result,
    transport::{Address, Options},
};

const FORM: &str = "the form is `net.amqp://HOST/[EXCHANGE/]QUEUE[?OPTIONS][#ROUTING-KEY]`";
/// AMQP's limit on the length of any name, in bytes.
const MAX_NAME: usize = 255;
/// The longest queue name that leaves room for the suffix `.delay.4096s`.
const MAX_QUEUE_NAME: usize = MAX_NAME - 12;
/// The longest name of a partitioned queue. It leaves room for a partition's suffix, and after that
/// for the suffixes of the partition's own helper queues.
pub(crate) const MAX_PARTITIONED_NAME: usize = 200;
/// The most partitions. A worker has a connection for each.
const MAX_PARTITIONS: usize = 64;
/// The delivery limit that CoreWCF declares a quorum queue with. The broker refuses to declare the
/// same queue with a different limit.
const COREWCF_DELIVERY_LIMIT: u16 = 3;
/// The queue name that CoreWCF uses when an address names no queue.
const COREWCF_DEFAULT_QUEUE: &str = "corewcf-temp-00000000-0000-0000-0000-000000000000";
const OPTIONS: &[&str] = &[
    "auth",
    "ca",
    "cert",
    "connect-timeout",
    "delivery-limit",
    "exchange-type",
    "heartbeat",
    "journal",
    "key",
    "max-message-size",
    "partitions",
    "prefetch",
    "provision",
    "queue-type",
    "single-active",
    "vhost",
];

/// A parsed `net.amqp` address. It does not implement `Debug`, because it holds the password.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) hosts: Vec<(String, u16)>,
    pub(crate) tls: Option<Tls>,
    pub(crate) login: Login,
    pub(crate) vhost: String,
    pub(crate) heartbeat: Duration,
    pub(crate) connect_timeout: Duration,
    /// The exchange's name, which is empty for the default exchange.
    pub(crate) exchange: String,
    pub(crate) exchange_type: &'static str,
    pub(crate) routing_key: String,
    /// The queue's name, which is empty if the address only publishes to an exchange.
    pub(crate) queue: String,
    pub(crate) quorum: bool,
    /// The `x-delivery-limit` of a quorum queue that another program declares too.
    pub(crate) delivery_limit: Option<u16>,
    pub(crate) single_active: bool,
    /// A fixed prefetch. Without it, the prefetch adapts to the handlers' throughput.
    pub(crate) prefetch: Option<NonZeroU16>,
    pub(crate) journal: bool,
    pub(crate) provision: bool,
    pub(crate) max_message_size: Option<usize>,
    /// The `partitions` option. With it, no queue has the name `queue`, and the messages are in the
    /// queues that [`split`](Self::split) returns.
    pub(crate) partitions: Option<usize>,
    /// Set if these are the settings of one partition.
    pub(crate) partition: Option<Partition>,
}

/// One partition's place in a partitioned queue.
#[derive(Clone)]
pub(crate) struct Partition {
    /// The queue's name in the address.
    pub(crate) parent: String,
    pub(crate) index: usize,
    pub(crate) count: usize,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) ca: Option<PathBuf>,
    /// The paths of the client certificate and of its private key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub(crate) enum Login {
    Plain {
        user: String,
        password: String,
    },
    /// SASL `EXTERNAL`: the broker takes the user's name from the client certificate.
    External,
}

impl Settings {
    pub(crate) fn parse(address: &Address) -> Result<Self> {
        let options = address.options(OPTIONS)?;
        if address.scheme().starts_with("amqp") && options.text("vhost").is_none() {
            refuse_standard_uri(address)?;
        }
        let is_corewcf = address.scheme().starts_with("soap.");
        let (exchange, queue, routing_key) = route(address, is_corewcf)?;
        let quorum = one_of(options, "queue-type", &["quorum", "classic"])? == "quorum";
        let delivery_limit = options.number("delivery-limit")?.map(NonZeroU16::get);
        if delivery_limit.is_some() && !quorum {
            return Err(address.error("only a quorum queue has a `delivery-limit`"));
        }
        let tls = tls(address, options)?;
        let default_port = if tls.is_some() { 5671 } else { 5672 };
        let hosts = address.hosts().map(|(host, port)| (host.into(), port.unwrap_or(default_port)));

        let vhost = options.text("vhost").unwrap_or("/");
        if vhost.is_empty() || vhost.len() > MAX_NAME {
            return Err(address.error("a vhost's name must have 1 to 255 bytes"));
        }
        let heartbeat = options.duration("heartbeat")?.unwrap_or(Duration::from_secs(20));
        if !(1..=u64::from(u16::MAX)).contains(&heartbeat.as_secs()) {
            return Err(address.error("the option `heartbeat` must be from 1s to 18h"));
        }
        let exchange_types = ["topic", "direct", "fanout"];
        let partitions = partitions(address, options, exchange, queue)?;
        Ok(Self {
            hosts: hosts.collect(),
            login: login(address, options, tls.as_ref())?,
            tls,
            vhost: vhost.into(),
            heartbeat,
            connect_timeout: options.duration("connect-timeout")?.unwrap_or(Duration::from_secs(5)),
            exchange: exchange.into(),
            exchange_type: one_of(options, "exchange-type", &exchange_types)?,
            routing_key: routing_key.into(),
            queue: queue.into(),
            quorum,
            delivery_limit: delivery_limit.or(is_corewcf.then_some(COREWCF_DELIVERY_LIMIT)),
            single_active: options.flag("single-active")?.unwrap_or(partitions.is_some()),
            prefetch: options.number("prefetch")?,
            journal: options.flag("journal")?.unwrap_or(true),
            provision: options.flag("provision")?.unwrap_or(true),
            max_message_size: options.size("max-message-size")?,
            partitions,
            partition: None,
        })
    }

    /// Returns the settings of each partition's queue, or nothing if the address has no partitions.
    ///
    /// A partition's name includes the count. So a producer with another count publishes to a queue
    /// that does not exist, and the broker returns the message.
    pub(crate) fn split(&self) -> Vec<Self> {
        let (parent, count) = (&self.queue, self.partitions.unwrap_or(0));
        let partition = |index| {
            let queue = format!("{parent}.wirecall.{index}of{count}");
            Self {
                routing_key: queue.clone(),
                queue,
                prefetch: self.prefetch.or(Some(crate::partitions::default_prefetch(count))),
                partitions: None,
                partition: Some(Partition { parent: parent.clone(), index, count }),
                ..self.clone()
            }
        };
        (0..count).map(partition).collect()
    }

    /// The queue's name in the address, which all of its partitions share.
    pub(crate) fn parent_queue(&self) -> &str {
        self.partition.as_ref().map_or(&self.queue, |partition| &partition.parent)
    }

    /// The address's `partitions` option, also in the settings of one partition.
    pub(crate) fn partition_count(&self) -> Option<usize> {
        self.partitions.or(self.partition.as_ref().map(|partition| partition.count))
    }

    /// Parses an address that must name a queue, as receivers and admin tools require.
    pub(crate) fn parse_with_queue(address: &Address) -> Result<Self> {
        let settings = Self::parse(address)?;
        if settings.queue.is_empty() {
            return Err(address
                .error(format!("a worker needs a queue, and so does looking into one; {FORM}")));
        }
        Ok(settings)
    }
}

/// Rejects an `amqp://` URI that could be misread. In a standard URI a single path segment is the
/// vhost, but wirecall would take it as the queue.
fn refuse_standard_uri(address: &Address) -> Result<()> {
    let scheme = address.scheme();
    match address.segments() {
        [exchange, _] if exchange != "/" => Ok(()),
        [name] if !name.is_empty() && name != "/" => Err(address.error(format!(
            "in an `{scheme}://` URI the path is the vhost; write `net.{scheme}://HOST/{name}` \
             for a queue of that name, or `net.{scheme}://HOST/QUEUE?vhost={name}` for a vhost"
        ))),
        _ => Err(address.error(format!("name the queue: write `net.{scheme}://HOST/QUEUE`"))),
    }
}

/// Returns the exchange, the queue and the routing key that the path and the fragment name.
fn route(address: &Address, is_corewcf: bool) -> Result<(&str, &str, Cow<'_, str>)> {
    let mut segments: Vec<_> = address.segments().iter().map(String::as_str).collect();
    let mut key = address.fragment().map(Cow::from);
    if is_corewcf {
        key = key.map(|key| key.replace('#', "")).filter(|key| !key.is_empty()).map(Cow::from);
        if let [first, .., last] = segments[..] {
            segments = vec![first, if last.is_empty() { COREWCF_DEFAULT_QUEUE } else { last }];
        }
    }
    let (exchange, queue, key) = match (&segments[..], key) {
        _ if address.hosts().len() == 0 => return Err(address.error(format!("no host; {FORM}"))),
        (&[queue], None) if !queue.is_empty() => ("", queue, queue.into()),
        (&[queue], Some(key)) if is_corewcf && key == queue => ("", queue, key),
        ([queue], Some(_)) if !queue.is_empty() => {
            return Err(address.error(format!("a routing key needs an exchange; {FORM}")));
        }
        (&[exchange, queue], key)
            if !exchange.is_empty() && (!queue.is_empty() || key.is_some()) =>
        {
            (exchange, queue, key.unwrap_or(queue.into()))
        }
        _ => return Err(address.error(FORM)),
    };
    if queue.len() > MAX_QUEUE_NAME {
        return Err(
            address.error(format!("a queue's name can have {MAX_QUEUE_NAME} bytes at most"))
        );
    }
    if exchange.len().max(key.len()) > MAX_NAME {
        return Err(address.error("an exchange's name or a routing key can have 255 bytes at most"));
    }
    Ok((exchange, queue, key))
}

/// Reads the `partitions` option, and refuses what cannot be combined with it.
fn partitions(
    address: &Address,
    options: Options<'_>,
    exchange: &str,
    queue: &str,
) -> Result<Option<usize>> {
    let in_range = |text: &str| text.parse().ok().filter(|it| (1..=MAX_PARTITIONS).contains(it));
    let count = options.read("partitions", &format!("from 1 to {MAX_PARTITIONS}"), in_range)?;
    let mistake = if count.is_none() {
        return Ok(None);
    } else if !exchange.is_empty() {
        "an exchange cannot route by a message's key, so `partitions` needs an address with no \
         exchange; send to `net.amqp://HOST/QUEUE?partitions=N`, or bind a `single-active` queue \
         to the exchange and feed the partitions from it with `wirecall move --follow`"
            .into()
    } else if address.scheme().starts_with("soap.") {
        "CoreWCF cannot use `partitions`; write `net.amqp://`, or use `single-active`".into()
    } else if options.flag("single-active")? == Some(false) {
        "each partition has a single active consumer; drop `single-active=false`".into()
    } else if options.text("delivery-limit").is_some() {
        "a partition would reach a `delivery-limit` as it passes between workers; drop it".into()
    } else if queue.len() > MAX_PARTITIONED_NAME {
        format!("with `partitions`, a queue's name can have {MAX_PARTITIONED_NAME} bytes at most")
    } else {
        return Ok(count);
    };
    Err(address.error(mistake))
}

fn tls(address: &Address, options: Options<'_>) -> Result<Option<Tls>> {
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| options.text(name).map(PathBuf::from));
    if !address.scheme().ends_with('s') {
        return match ca.or(cert).or(key) {
            Some(_) => Err(address.error("`ca`, `cert` and `key` need TLS: write `net.amqps://`")),
            None => Ok(None),
        };
    }
    if cert.is_some() != key.is_some() {
        return Err(address.error("a client certificate needs both `cert` and `key`"));
    }
    Ok(Some(Tls { ca, identity: cert.zip(key) }))
}

fn login(address: &Address, options: Options<'_>, tls: Option<&Tls>) -> Result<Login> {
    if one_of(options, "auth", &["plain", "external"])? == "external" {
        return match tls.and_then(|tls| tls.identity.as_ref()) {
            Some(_) => Ok(Login::External),
            None => {
                Err(address.error("`auth=external` needs `net.amqps://` with `cert` and `key`"))
            }
        };
    }
    let (user, password) = match (address.user(), address.password()) {
        (None, _) => ("guest", "guest"),
        (Some(user), password) => (user, password.unwrap_or_default()),
    };
    Ok(Login::Plain { user: user.into(), password: password.into() })
}

/// Reads an option that must be one of `values`. The first value is the default.
fn one_of(options: Options<'_>, name: &str, values: &[&'static str]) -> Result<&'static str> {
    let find = |text: &str| values.iter().copied().find(|value| value.eq_ignore_ascii_case(text));
    Ok(options.read(name, &format!("one of: {}", values.join(", ")), find)?.unwrap_or(values[0]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings, String> {
        Settings::parse(&text.parse().unwrap()).map_err(|error| error.to_string())
    }

    #[test]
    fn the_path_and_the_fragment_make_the_route() {
        for (text, route) in [
            ("net.amqp://h/orders", ("", "orders", "orders")),
            ("net.amqp://h/a%2Fb", ("", "a/b", "a/b")),
            ("net.amqp://h/shop/orders", ("shop", "orders", "orders")),
            ("net.amqp://h/shop/orders#order.#", ("shop", "orders", "order.#")),
            ("net.amqp://h/shop/#placed", ("shop", "", "placed")),
            ("amqp://h/shop/orders", ("shop", "orders", "orders")),
            ("amqp://h/orders?vhost=/", ("", "orders", "orders")),
            ("soap.amqp://h/orders", ("", "orders", "orders")),
            ("soap.amqp://h/orders#orders", ("", "orders", "orders")),
            ("soap.amqp://h:5672/amq.direct/orders#new", ("amq.direct", "orders", "new")),
            ("soap.amqp://h/shop/any/thing/orders#a#b", ("shop", "orders", "ab")),
            ("soap.amqp://h/shop/", ("shop", COREWCF_DEFAULT_QUEUE, COREWCF_DEFAULT_QUEUE)),
        ] {
            let settings = parse(text).unwrap();
            assert_eq!((&*settings.exchange, &*settings.queue, &*settings.routing_key), route);
        }
    }

    #[test]
    fn the_default_port_follows_the_scheme() {
        let hosts = |text| parse(text).unwrap().hosts;
        assert_eq!(hosts("net.amqp://a,b:1/q"), [("a".into(), 5672), ("b".into(), 1)]);
        assert_eq!(hosts("NET.AMQPS://a/q"), [("a".into(), 5671)]);
        assert_eq!(hosts("soap.amqps://a/x/q"), [("a".into(), 5671)]);
    }

    #[test]
    fn each_mistake_says_what_to_write() {
        for (text, hint) in [
            ("amqp://h/prod", "`net.amqp://HOST/QUEUE?vhost=prod`"),
            ("amqps://h", "`net.amqps://HOST/QUEUE`"),
            ("amqp://h/%2f/orders", "`net.amqp://HOST/QUEUE`"),
            ("net.amqp://h", "the form is"),
            ("net.amqp://h/orders/", "the form is"),
            ("net.amqp://h/a/b/c", "the form is"),
            ("net.amqp:orders", "no host"),
            ("net.amqp://h/q#key", "needs an exchange"),
            ("net.amqp://h/q?queue_type=classic", "did you mean `queue-type`?"),
            ("net.amqp://h/q?queue-type=stream", "one of: quorum, classic"),
            ("net.amqp://h/q?prefetch=0", "`prefetch` must be"),
            ("net.amqp://h/q?delivery-limit=0", "`delivery-limit` must be"),
            ("net.amqp://h/q?delivery-limit=3&queue-type=classic", "only a quorum queue"),
            ("net.amqp://h/q?ca=ca.pem", "net.amqps://"),
            ("net.amqps://h/q?cert=me.pem", "both `cert` and `key`"),
            ("net.amqps://h/q?auth=external", "with `cert` and `key`"),
            (&format!("net.amqp://h/{}", "q".repeat(244)), "243 bytes at most"),
            ("net.amqp://h/q?partitions=0", "from 1 to 64"),
            ("net.amqp://h/q?partitions=65", "from 1 to 64"),
            ("net.amqp://h/shop/q?partitions=2", "`wirecall move --follow`"),
            ("soap.amqp://h/q?partitions=2", "CoreWCF cannot"),
            ("net.amqp://h/q?partitions=2&single-active=false", "drop `single-active=false`"),
            ("net.amqp://h/q?partitions=2&delivery-limit=5", "`delivery-limit`"),
            (&format!("net.amqp://h/{}?partitions=2", "q".repeat(201)), "200 bytes at most"),
        ] {
            let error = parse(text).err().unwrap_or_else(|| panic!("{text} was accepted"));
            assert!(error.contains(hint), "{text}: {error}");
        }
    }
}
