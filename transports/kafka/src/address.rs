//! Parses a `net.kafka` address into [`Settings`], and derives the names of its topics and groups.

use std::{collections::BTreeMap, env, num::NonZeroU16, time::Duration};

use rdkafka::{ClientConfig, error::KafkaError, types::RDKafkaConfRes};
use regex_lite::Regex;
use wirecall_core::{
    Result,
    transport::{Address, Options},
};

use crate::client::TokenSource;

const SYNTAX_HINT: &str = "the form is `net.kafka://HOST[:PORT][,HOST..]/TOPIC[?OPTIONS]`";
pub(crate) const MAX_TOPIC_LENGTH: usize = 249;
/// This suffix on a setting's name means that its value names an environment variable.
const ENV_SUFFIX: &str = ".env";
/// The options that wirecall reads itself. All other options are librdkafka settings.
const WIRECALL_OPTIONS: &[&str] = &[
    "commit-interval",
    "connect-timeout",
    "group",
    "partitions",
    "provision",
    "replicas",
    "revoke-timeout",
];
/// The settings that are suggested for a misspelt name. librdkafka cannot list its settings.
const COMMON_SETTINGS: &[&str] = &[
    "auto.offset.reset",
    "client.id",
    "compression.type",
    "group.protocol",
    "linger.ms",
    "message.max.bytes",
    "partitioner",
    "sasl.mechanism",
    "sasl.password",
    "sasl.username",
    "security.protocol",
    "session.timeout.ms",
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.key.location",
];

/// The settings that the program has given the transport, which apply to every address.
#[derive(Clone, Default)]
pub(crate) struct Defaults {
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) tokens: Option<TokenSource>,
}

/// A parsed `net.kafka` address. It does not implement `Debug`, because it holds secrets.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) brokers: String,
    /// The topic's name, or a pattern that begins with `^`.
    pub(crate) topic: String,
    pub(crate) group: String,
    pub(crate) partitions: Option<NonZeroU16>,
    pub(crate) replicas: Option<NonZeroU16>,
    pub(crate) provision: bool,
    pub(crate) connect_timeout: Duration,
    pub(crate) commit_interval: Duration,
    pub(crate) revoke_timeout: Duration,
    /// The user's settings for librdkafka.
    pub(crate) client: BTreeMap<String, String>,
    pub(crate) tokens: Option<TokenSource>,
}

/// Whether `topic` is named like a dead-letter, delay or keys topic. A pattern never matches those.
pub(crate) fn is_reserved(topic: &str) -> bool {
    topic.ends_with(".dlq") || topic.ends_with(".delay")
}

impl Settings {
    pub(crate) fn parse(address: &Address, defaults: &Defaults) -> Result<Self> {
        let passed: Vec<_> = address.option_names().filter(|name| is_setting(name)).collect();
        let options = address.options(&[WIRECALL_OPTIONS, COMMON_SETTINGS, &passed].concat())?;
        let (topic, group) = topic_and_group(address, options)?;
        let duration = |name, default| {
            let given = options.duration(name)?.unwrap_or(Duration::from_millis(default));
            let in_range = (Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&given);
            let wrong = || address.error(format!("the option `{name}` must be from 1ms to 1h"));
            in_range.then_some(given).ok_or_else(wrong)
        };
        let brokers = address.hosts().map(|(host, port)| {
            let (open, close) = if host.contains(':') { ("[", "]") } else { ("", "") };
            format!("{open}{host}{close}:{}", port.unwrap_or(9092))
        });
        Ok(Self {
            address: address.clone(),
            brokers: brokers.collect::<Vec<_>>().join(","),
            topic,
            group,
            partitions: options.number("partitions")?,
            replicas: options.number("replicas")?,
            provision: options.flag("provision")?.unwrap_or(true),
            connect_timeout: duration("connect-timeout", 10_000)?,
            commit_interval: duration("commit-interval", 100)?,
            revoke_timeout: duration("revoke-timeout", 10_000)?,
            client: client_settings(address, options, &passed, defaults)?,
            tokens: defaults.tokens.clone(),
        })
    }

    pub(crate) fn is_pattern(&self) -> bool {
        self.topic.starts_with('^')
    }

    /// Returns a function that tells whether a topic is the address's topic or matches its pattern.
    pub(crate) fn topic_matcher(&self) -> Result<impl Fn(&str) -> bool + Send + Sync + use<>> {
        let pattern = self.is_pattern().then(|| Regex::new(&self.topic)).transpose();
        let pattern = pattern.map_err(|e| self.address.error(format!("bad pattern: {e}")))?;
        let own = self.topic.clone();
        Ok(move |topic: &str| match &pattern {
            Some(pattern) => pattern.is_match(topic) && !is_reserved(topic),
            None => topic == own,
        })
    }

    /// The settings for `topic` on the same cluster, with its default group, which starts at the
    /// earliest record.
    pub(crate) fn for_topic(&self, topic: &str) -> Self {
        let mut client = self.client.clone();
        client.remove("auto.offset.reset");
        Self { topic: topic.into(), group: format!("{topic}.workers"), client, ..self.clone() }
    }

    pub(crate) fn setting(&self, name: &str) -> Option<&str> {
        self.client.get(name).map(String::as_str)
    }

    pub(crate) fn max_record_size(&self) -> usize {
        self.setting("message.max.bytes").and_then(|size| size.parse().ok()).unwrap_or(1_000_000)
    }

    /// The topic that gets this group's dead letters from `topic`.
    pub(crate) fn dead_letter_topic(&self, topic: &str) -> String {
        if self.is_default_group_of(topic) {
            format!("{topic}.dlq")
        } else {
            format!("{topic}.{}.dlq", self.group)
        }
    }

    /// The inverse of [`Self::dead_letter_topic`]: the topic whose dead letters go to `topic`.
    pub(crate) fn source_topic_of<'a>(&self, topic: &'a str) -> Option<&'a str> {
        let stem = topic.strip_suffix(".dlq")?;
        let ungrouped = stem.strip_suffix(&self.group).and_then(|rest| rest.strip_suffix('.'));
        ungrouped.into_iter().chain([stem]).find(|source| self.dead_letter_topic(source) == topic)
    }

    /// The group that reads the delay topic.
    pub(crate) fn delay_group(&self) -> String {
        format!("{}.delay", self.group)
    }

    /// The topic in which this group's retries and delayed messages wait.
    pub(crate) fn delay_topic(&self) -> String {
        let Self { topic, group, .. } = self;
        // If a dot were the separator, topic `a` in group `b` would share the delay topic of topic
        // `a.b`.
        if self.is_pattern() {
            format!("{group}--pattern.delay")
        } else if self.is_default_group_of(topic) {
            format!("{topic}.delay")
        } else {
            format!("{topic}--{group}.delay")
        }
    }

    /// The topic in which this group keeps what it knows of its blocked keys. The name ends like a
    /// delay topic's, so that the patterns of workers that know no keys topic do not match it.
    pub(crate) fn keys_topic(&self) -> String {
        let delay_topic = self.delay_topic();
        format!("{}.wirecall.keys.delay", delay_topic.strip_suffix(".delay").unwrap_or_default())
    }

    fn is_default_group_of(&self, topic: &str) -> bool {
        self.group.strip_prefix(topic) == Some(".workers")
    }

    /// Whether a new group skips the records that are already in its topics.
    pub(crate) fn starts_at_end(&self) -> bool {
        let reset = self.setting("auto.offset.reset").map(str::to_ascii_lowercase);
        matches!(reset.as_deref(), Some("latest" | "largest" | "end"))
    }
}

/// Reads and validates the names of the topic and the group.
fn topic_and_group(address: &Address, options: Options<'_>) -> Result<(String, String)> {
    let topic = address.path().strip_prefix('/').unwrap_or_default();
    if address.hosts().len() == 0 || topic.is_empty() || address.fragment().is_some() {
        return Err(address.error(SYNTAX_HINT));
    }
    let (is_pattern, given) = (topic.starts_with('^'), options.text("group"));
    if is_pattern && given.is_none() {
        return Err(address.error("a pattern needs a `group`"));
    }
    // The group's name is part of its delay and dead-letter topics' names, so it must follow the
    // rules for a topic's name.
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let named = [(!is_pattern).then_some(topic), given].into_iter().flatten();
    if !named.clone().all(|name| !name.is_empty() && name.chars().all(plain)) {
        return Err(
            address.error("a topic or a group is named with letters, digits, `.`, `_`, `-`")
        );
    }
    if named.map(|name| name.len() + 1).sum::<usize>()
        + "-delay".len()
        + if is_pattern { "-pattern".len() } else { 0 }
        > MAX_TOPIC_LENGTH
    {
        return Err(address.error("with `.delay`, the topic and the group are over 249 characters"));
    }
    Ok((topic.into(), given.map_or_else(|| format!("{topic}.workers"), Into::into)))
}

/// Merges the program's defaults, the address's login and the options named in `passed`, and
/// validates the result.
fn client_settings(
    address: &Address,
    options: Options<'_>,
    passed: &[&str],
    defaults: &Defaults,
) -> Result<BTreeMap<String, String>> {
    let mut settings = defaults.settings.clone();
    let login = [("sasl.username", address.user()), ("sasl.password", address.password())];
    settings
        .extend(login.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))));
    for &name in passed {
        let value = options.text(name).unwrap_or_default();
        let unset = |_| address.error(format!("the variable that `{name}` names is not set"));
        match name.strip_suffix(ENV_SUFFIX) {
            Some(name) => settings.insert(name.into(), env::var(value).map_err(unset)?),
            None => settings.insert(name.into(), value.into()),
        };
    }
    // librdkafka also accepts a topic-level setting with this prefix, which would hide the setting
    // from the checks below.
    let plain = |name: String| match name.strip_prefix("topic.") {
        Some(rest) if is_setting(rest) => rest.to_owned(),
        _ => name,
    };
    let mut settings: BTreeMap<_, _> =
        settings.into_iter().map(|(name, value)| (plain(name), value)).collect();
    if let Some(partitioner) = settings.get_mut("partitioner").filter(|name| *name == "crc32") {
        *partitioner = "consistent_random".into();
    }

    for (name, value) in &settings {
        if let Some(why) = refusal_reason(name, &value.trim().to_ascii_lowercase()) {
            return Err(address.error(format!("the setting `{name}` is refused: {why}")));
        }
        // librdkafka's error quotes a refused value only if the setting takes a number or a
        // keyword, so it never quotes a secret.
        match ClientConfig::new().set(name, value).create_native_config() {
            Ok(_) => {}
            Err(KafkaError::ClientConfig(_, why, ..)) => return Err(address.error(why)),
            Err(_) => return Err(address.error(format!("the setting `{name}` has a NUL in it"))),
        }
    }
    let protocol = settings.get("security.protocol").map(|protocol| protocol.to_ascii_lowercase());
    if address.user().is_some() && !protocol.is_some_and(|protocol| protocol.starts_with("sasl")) {
        return Err(address.error("a login needs `security.protocol=sasl_ssl` or `sasl_plaintext`"));
    }
    Ok(settings)
}

/// Whether librdkafka has a setting of this name.
fn is_setting(option: &str) -> bool {
    let name = option.strip_suffix(ENV_SUFFIX).unwrap_or(option);
    let probe = ClientConfig::new().set(name, "").create_native_config();
    !matches!(
        probe,
        Err(KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, ..)
            | KafkaError::Nul(_))
    )
}

/// Returns the reason to refuse a setting, if the setting would break a guarantee.
fn refusal_reason(name: &str, value: &str) -> Option<&'static str> {
    let (on, off) = (matches!(value, "true" | "t" | "1"), matches!(value, "false" | "f" | "0"));
    Some(match name {
        "bootstrap.servers" | "metadata.broker.list" => "the brokers go before the topic",
        "group.id" => "use `group`",
        "enable.auto.commit" | "auto.commit.enable" | "enable.auto.offset.store" if !off => {
            "a record would count as done before it is handled"
        }
        "acks" | "request.required.acks" if !matches!(value, "all" | "-1") => {
            "a send would succeed before its record is safe"
        }
        "enable.idempotence" if !on => "resends would repeat and reorder records",
        "delivery.report.only.error" if !off => "a send waits for its delivery report",
        "queuing.strategy" if value != "fifo" => "records would be stored out of order",
        "partitioner" if value == "random" => "a key's records would be spread over partitions",
        "auto.offset.reset" if value == "error" => "a new group could never start",
        "allow.auto.create.topics" if !off => "only workers and `wirecall provision` create topics",
        "transactional.id" => "wirecall sends outside transactions",
        "enable.partition.eof" if !off => "wirecall has no use for it",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings, String> {
        Settings::parse(&text.parse().unwrap(), &Defaults::default()).map_err(|e| e.to_string())
    }

    #[test]
    fn each_group_has_topics_of_its_own() {
        for (text, group, dead_letters, delay) in [
            ("net.kafka://h/t", "t.workers", "t.dlq", "t.delay"),
            ("kafka://h/t?group=t.workers", "t.workers", "t.dlq", "t.delay"),
            ("net.kafka://h/t?group=audit", "audit", "t.audit.dlq", "t--audit.delay"),
            ("net.kafka://h/^t.*?group=audit", "audit", "t.audit.dlq", "audit--pattern.delay"),
        ] {
            let settings = parse(text).unwrap();
            assert_eq!(settings.group, group);
            assert_eq!(settings.dead_letter_topic("t"), dead_letters);
            assert_eq!(settings.source_topic_of(dead_letters), Some("t"));
            assert_eq!(settings.source_topic_of("t.other.dlq"), None);
            assert_eq!(settings.delay_topic(), delay);
            assert_eq!(settings.keys_topic(), delay.replace(".delay", ".wirecall.keys.delay"));
            assert!(!settings.topic_matcher().unwrap()(&settings.keys_topic()));
        }
    }

    #[test]
    fn settings_come_from_the_login_the_options_and_the_environment() {
        let options = "security.protocol=SASL_SSL&client.id.env=CARGO_PKG_NAME&partitioner=crc32";
        let settings = parse(&format!("net.kafka://app:p%40ss@a,[::1]:1/t?{options}&acks=all"));
        let settings = settings.unwrap();
        assert_eq!(settings.brokers, "a:9092,[::1]:1");
        assert_eq!(settings.setting("sasl.password"), Some("p@ss"));
        assert_eq!(settings.setting("client.id"), Some("wirecall-kafka"));
        assert_eq!(settings.setting("partitioner"), Some("consistent_random"));
    }

    #[test]
    fn each_mistake_is_refused_by_name() {
        for (rest, hint) in [
            ("", "the form is"),
            ("/t#k", "the form is"),
            ("/a b", "letters, digits"),
            ("/^t.*", "needs a `group`"),
            ("/t?grup=a", "did you mean `group`?"),
            ("/t?linger.mss=1", "did you mean `linger.ms`?"),
            ("/t?linger.ms=soon", "linger.ms"),
            ("/t?partitions=0", "`partitions` must be"),
            ("/t?sasl.password.env=NO_SUCH_VARIABLE", "is not set"),
            ("/t?enable.auto.commit=TRUE", "`enable.auto.commit` is refused"),
            ("/t?enable.auto.offset.store=1", "`enable.auto.offset.store` is refused"),
            ("/t?acks=1", "`acks` is refused"),
            ("/t?topic.request.required.acks=0", "is refused"),
            ("/t?enable.idempotence=false", "`enable.idempotence` is refused"),
            ("/t?partitioner=random", "`partitioner` is refused"),
            ("/t?group.id=g", "use `group`"),
            (&format!("/{}", "t".repeat(244)), "over 249"),
        ] {
            let error = parse(&format!("net.kafka://h{rest}")).err().expect(rest);
            assert!(error.contains(hint), "{rest}: {error}");
        }
        assert!(parse("net.kafka://app:p@h/t").err().unwrap().contains("security.protocol"));
    }
}
