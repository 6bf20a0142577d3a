//! Parses a `net.sqs` address or a queue URL into [`Settings`].

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use wirecall_core::{
    Result,
    transport::{Address, Options},
};

use crate::limits::{self, MAX_POLL, MAX_RETENTION, MAX_TAGS, MAX_VISIBILITY, MIN_RETENTION};

const OPTIONS: &[&str] = &[
    "account",
    "encryption",
    "endpoint",
    "kms-key",
    "polls",
    "provision",
    "request-timeout",
    "retention",
    "tags",
    "visibility",
    "wait",
];
const FORM: &str = "write `net.sqs://REGION/QUEUE`, or the queue's URL, as in \
    `https://sqs.eu-west-1.amazonaws.com/123456789012/orders`";
/// The domains of AWS's partitions. To use any other host, the user must name it explicitly with
/// the `endpoint` option.
const DOMAINS: [&str; 4] = [".amazonaws.com", ".amazonaws.com.cn", ".amazonaws.eu", ".api.aws"];

/// A shorter visibility timeout could not be extended in time, because SQS counts whole seconds.
pub(crate) const MIN_VISIBILITY: Duration = Duration::from_secs(2);

/// A parsed address.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) name: String,
    /// The queue's URL, if it is known without calling `GetQueueUrl`.
    pub(crate) url: Option<String>,
    pub(crate) account: Option<String>,
    pub(crate) region: Option<String>,
    pub(crate) endpoint: Option<String>,
    pub(crate) provision: bool,
    pub(crate) visibility: Option<Duration>,
    pub(crate) wait: Duration,
    pub(crate) polls: usize,
    pub(crate) request_timeout: Duration,
    pub(crate) retention: Duration,
    pub(crate) encryption: Encryption,
    pub(crate) tags: HashMap<String, String>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Encryption {
    None,
    Managed,
    Kms(String),
}

/// The queue's location, as given by the part of the address before its options.
#[derive(Default)]
struct QueueLocation {
    name: String,
    url: Option<String>,
    account: Option<String>,
    region: Option<String>,
    endpoint: Option<String>,
}

impl Settings {
    pub(crate) fn parse(address: &Address) -> Result<Self> {
        if address.user().is_some() {
            return Err(address.error("credentials come from the AWS chain, not from the address"));
        }
        let location = if address.scheme() == "https" {
            location_from_url(address)
        } else {
            location_from_name(address)
        };
        let location = location.filter(|_| address.fragment().is_none());
        let location = location.ok_or_else(|| address.error(FORM))?;
        if !limits::is_queue_name(&location.name) {
            return Err(address.error(
                "a queue's name has up to 80 letters, digits, `-` and `_`, with any `.fifo`",
            ));
        }

        let options = address.options(OPTIONS)?;
        let within = |name, range: RangeInclusive<Duration>| {
            let [least, most] = [*range.start(), *range.end()].map(humantime::format_duration);
            options.read(name, &format!("a duration from {least} to {most}"), |text| {
                humantime::parse_duration(text).ok().filter(|value| range.contains(value))
            })
        };
        let whole_seconds = |time: Duration| Duration::from_secs(limits::seconds(time) as u64);
        let account = options.read("account", "12 digits", |text| owned_if(text, is_account))?;
        let endpoint = options.read("endpoint", "an `http://` or `https://` URL", |text| {
            owned_if(text, |url| url.starts_with("http://") || url.starts_with("https://"))
        })?;
        let polls = options.read("polls", "a number from 1 to 1024", |text| {
            text.parse().ok().filter(|polls| (1..=1024).contains(polls))
        })?;
        let timeouts = Duration::from_millis(100)..=Duration::from_secs(60);
        Ok(Self {
            name: location.name,
            url: location.url,
            account: location.account.or(account),
            region: location.region,
            endpoint: endpoint.or(location.endpoint),
            provision: options.flag("provision")?.unwrap_or(true),
            visibility: within("visibility", MIN_VISIBILITY..=MAX_VISIBILITY)?.map(whole_seconds),
            wait: within("wait", Duration::from_secs(1)..=MAX_POLL)?
                .map_or(MAX_POLL, whole_seconds),
            polls: polls.unwrap_or(64),
            request_timeout: within("request-timeout", timeouts)?.unwrap_or(Duration::from_secs(5)),
            retention: within("retention", MIN_RETENTION..=MAX_RETENTION)?.unwrap_or(MAX_RETENTION),
            encryption: encryption(address, options)?,
            tags: tags(options)?,
        })
    }

    pub(crate) fn is_fifo(&self) -> bool {
        self.name.ends_with(".fifo")
    }

    /// The settings of the queue's own dead-letter queue, or `None` if its name would be too long.
    pub(crate) fn dead_letters(&self) -> Option<Self> {
        let name = match self.name.strip_suffix(".fifo") {
            Some(stem) => format!("{stem}-dlq.fifo"),
            None => format!("{}-dlq", self.name),
        };
        self.sibling(name).map(|settings| Self { retention: MAX_RETENTION, ..settings })
    }

    /// The settings of the queue that a redrive policy names by `arn`. That queue is in the same
    /// account and region.
    pub(crate) fn of_arn(&self, arn: &str) -> Option<Self> {
        self.sibling(arn.rsplit(':').next()?.to_owned())
    }

    fn sibling(&self, name: String) -> Option<Self> {
        let folder = self.url.as_ref().and_then(|url| url.strip_suffix(&self.name));
        let url = folder.map(|folder| format!("{folder}{name}"));
        limits::is_queue_name(&name).then(|| Self { name, url, ..self.clone() })
    }
}

fn location_from_name(address: &Address) -> Option<QueueLocation> {
    let region = match address.hosts().collect::<Vec<_>>()[..] {
        [] => None,
        [(region, None)] => Some(owned_if(&region.to_ascii_lowercase(), is_region)?),
        _ => return None,
    };
    let [name] = address.segments() else { return None };
    Some(QueueLocation { name: name.clone(), region, ..QueueLocation::default() })
}

fn location_from_url(address: &Address) -> Option<QueueLocation> {
    let [(host, None | Some(443))] = address.hosts().collect::<Vec<_>>()[..] else { return None };
    let host = host.to_ascii_lowercase();
    let service = DOMAINS.iter().find_map(|domain| host.strip_suffix(domain))?;
    // The SDK resolves the usual endpoint by itself, and then respects the user's own settings. So
    // only an unusual host is passed on as the endpoint.
    let (region, is_usual) = match service.split('.').collect::<Vec<_>>()[..] {
        ["sqs", region] => (region, !host.ends_with(".api.aws")),
        [region, "queue"] => (region, true),
        ["queue"] => ("us-east-1", true),
        ["sqs-fips", region] | [_, "sqs", region, "vpce"] => (region, false),
        _ => return None,
    };
    let ([account, name] | [account, name, _]) = address.segments() else { return None };
    if address.segments().get(2).is_some_and(|rest| !rest.is_empty()) {
        return None;
    }
    Some(QueueLocation {
        name: name.clone(),
        url: Some(format!("https://{host}/{account}/{name}")),
        account: Some(owned_if(account, is_account)?),
        region: Some(owned_if(region, is_region)?),
        endpoint: (!is_usual).then(|| format!("https://{host}")),
    })
}

fn encryption(address: &Address, options: Options<'_>) -> Result<Encryption> {
    let kind =
        options.read("encryption", "`managed` or `none`; for KMS, give `kms-key`", |text| {
            match &*text.to_ascii_lowercase() {
                "managed" => Some(Encryption::Managed),
                "none" => Some(Encryption::None),
                _ => None,
            }
        })?;
    let key = options.read("kms-key", "a key's id, alias or ARN", |text| {
        owned_if(text, |key| !key.is_empty())
    })?;
    match (kind, key) {
        (Some(_), Some(_)) => Err(address.error("give `encryption` or `kms-key`, and not both")),
        (kind, key) => Ok(kind.or(key.map(Encryption::Kms)).unwrap_or(Encryption::Managed)),
    }
}

fn tags(options: Options<'_>) -> Result<HashMap<String, String>> {
    let expected = "up to 50 of `NAME=VALUE`, with commas between; a name has up to 128 \
        characters and does not begin with `aws:`, and a value has up to 256";
    let tags = options.read("tags", expected, |text| {
        let tags = text.split(',').map(|tag| {
            let (name, value) = tag.split_once('=')?;
            let (name, value) = (name.trim(), value.trim());
            limits::is_tag(name, value).then(|| (name.to_owned(), value.to_owned()))
        });
        tags.collect::<Option<HashMap<_, _>>>().filter(|tags| tags.len() <= MAX_TAGS)
    });
    tags.map(Option::unwrap_or_default)
}

fn owned_if(text: &str, is_valid: impl FnOnce(&str) -> bool) -> Option<String> {
    is_valid(text).then(|| text.to_owned())
}

fn is_account(text: &str) -> bool {
    text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_region(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(address: &str) -> Result<Settings> {
        Settings::parse(&address.parse()?)
    }

    #[test]
    fn the_region_comes_from_the_address_or_is_left_to_the_chain() {
        assert_eq!(parse("net.sqs://EU-west-1/q").unwrap().region.as_deref(), Some("eu-west-1"));
        assert_eq!(parse("net.sqs:///q").unwrap().region, None);
    }

    #[test]
    fn a_queues_url_names_its_region_and_only_an_unusual_endpoint() {
        for (host, region, is_usual) in [
            ("sqs.eu-west-1.amazonaws.com", "eu-west-1", true),
            ("sqs.cn-north-1.amazonaws.com.cn", "cn-north-1", true),
            ("eu-west-1.queue.amazonaws.com", "eu-west-1", true),
            ("queue.amazonaws.com", "us-east-1", true),
            ("sqs-fips.us-east-2.amazonaws.com", "us-east-2", false),
            ("sqs.us-east-2.api.aws", "us-east-2", false),
            ("vpce-1-a.sqs.us-east-2.vpce.amazonaws.com", "us-east-2", false),
        ] {
            let url = format!("https://{host}/123456789012/q.fifo");
            let settings = parse(&format!("{url}/")).unwrap();
            assert_eq!((settings.region.as_deref(), settings.url), (Some(region), Some(url)));
            assert_eq!(settings.endpoint, (!is_usual).then(|| format!("https://{host}")));
        }
    }

    #[test]
    fn the_dead_letter_queue_has_the_location_and_type_of_its_queue() {
        let settings = parse("https://queue.amazonaws.com/123456789012/q.fifo?retention=1h");
        let dead = settings.unwrap().dead_letters().unwrap();
        assert_eq!(
            dead.url.as_deref(),
            Some("https://queue.amazonaws.com/123456789012/q-dlq.fifo")
        );
        assert_eq!(dead.retention, MAX_RETENTION);
        assert!(parse(&format!("net.sqs:///{}", "q".repeat(77))).unwrap().dead_letters().is_none());
    }

    #[test]
    fn a_tags_name_can_have_a_colon() {
        let tags = parse("net.sqs:///q?tags=app:team=shop, env=").unwrap().tags;
        assert_eq!((&*tags["app:team"], &*tags["env"], tags.len()), ("shop", "", 2));
    }

    #[test]
    fn a_wrong_address_says_what_is_right() {
        let many_tags = (0..51).map(|n| format!("t{n}=")).collect::<Vec<_>>().join(",");
        for (address, hint) in [
            ("net.sqs://orders", "net.sqs://REGION/QUEUE"),
            ("net.sqs://localhost:4566/orders", "net.sqs://REGION/QUEUE"),
            ("net.sqs://eu-west-1/a/b", "net.sqs://REGION/QUEUE"),
            ("https://example.com/123456789012/q", "net.sqs://REGION/QUEUE"),
            ("https://sqs.eu-west-1.amazonaws.com.example.com/123456789012/q", "the queue's URL"),
            ("net.sqs://key:secret@eu-west-1/q", "the AWS chain"),
            ("net.sqs:///orders.dlq", "up to 80"),
            ("net.sqs:///q?wait=21s", "from 1s to 20s"),
            ("net.sqs:///q?visibility=13h", "from 2s to 12h"),
            ("net.sqs:///q?retention=15d", "from 1m to 14days"),
            ("net.sqs:///q?visiblity=1m", "did you mean `visibility`"),
            ("net.sqs:///q?endpoint=localhost", "`http://`"),
            ("net.sqs:///q?encryption=none&kms-key=k", "not both"),
            ("net.sqs:///q?tags=AWS:x=1", "`aws:`"),
            (&format!("net.sqs:///q?tags={many_tags}"), "up to 50"),
        ] {
            let error = parse(address).unwrap_err().to_string();
            assert!(error.contains(hint) && !error.contains("secret"), "{address}: {error}");
        }
    }
}
