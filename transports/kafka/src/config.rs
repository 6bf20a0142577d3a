//! librdkafka's settings for each kind of client. Its own defaults lose records.

use std::time::Duration;

use rdkafka::{ClientConfig, config::RDKafkaLogLevel};

use crate::address::Settings;

/// The largest record once it is unpacked, which its topic's limit says nothing of. It is the most
/// that librdkafka can send.
const MAX_UNPACKED: usize = 1_000_000_000;
const SESSION_TIMEOUT_MS: u64 = 20_000;

/// Our `defaults`, then the user's settings, then what is `fixed`.
fn layered(settings: &Settings, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
    // If librdkafka came first, OpenSSL would free itself as the process exits, and crash the threads
    // of any client that is still starting or closing.
    openssl_sys::init();
    let common = [
        ("bootstrap.servers", settings.brokers.as_str()),
        ("client.id", "wirecall"),
        ("allow.auto.create.topics", "false"),
        ("socket.nagle.disable", "true"),
        ("socket.keepalive.enable", "true"),
        ("reconnect.backoff.max.ms", "2000"),
        // How soon a new partition, or a new topic that matches a pattern, is noticed.
        ("topic.metadata.refresh.interval.ms", "30000"),
    ];
    let mut config = ClientConfig::new();
    let debugging = settings.setting("debug").is_some();
    config.set_log_level(if debugging { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Warning });
    // These are aliases, of which librdkafka would take whichever came last.
    let aliases =
        [("linger.ms", "queue.buffering.max.ms"), ("message.timeout.ms", "delivery.timeout.ms")];
    let is_overridden = |name: &str| {
        aliases.iter().any(|&(ours, alias)| ours == name && settings.setting(alias).is_some())
    };
    for &(name, value) in common.iter().chain(defaults).filter(|(name, _)| !is_overridden(name)) {
        config.set(name, value);
    }
    let login = settings.setting("sasl.username").is_some();
    if login && settings.setting("sasl.mechanisms").is_none() {
        config.set("sasl.mechanism", "PLAIN");
    }
    config.extend(settings.client.clone());
    config.extend(fixed.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())));
    config
}

pub(crate) fn admin(settings: &Settings) -> ClientConfig {
    layered(settings, &[], &[])
}

pub(crate) fn producer(settings: &Settings) -> ClientConfig {
    producer_of(settings, settings.max_record_size())
}

pub(crate) fn copier(settings: &Settings) -> ClientConfig {
    let mut config = producer_of(settings, MAX_UNPACKED);
    // What was packed to fit its topic must be packed to fit ours.
    config.remove("compression.codec").set("compression.type", "lz4");
    // The user's bound on the queue is for their own sends, and might not hold one large copy.
    config.set("queue.buffering.max.kbytes", (2 * MAX_UNPACKED / 1024).to_string());
    config
}

fn producer_of(settings: &Settings, max_record: usize) -> ClientConfig {
    let queue_kbytes = (2 * max_record / 1024).max(32 << 10).to_string();
    let defaults = [
        // The Java client's, so that a key lands in the same partition from either.
        ("partitioner", "murmur2_random"),
        // Each caller waits for its own report, so a longer wait makes batches no larger.
        ("linger.ms", "1"),
        ("message.timeout.ms", "30000"),
        ("queue.buffering.max.kbytes", &queue_kbytes),
        // How long a send waits for a missing topic to turn up.
        ("topic.metadata.propagation.max.ms", "2000"),
    ];
    let max_record = max_record.to_string();
    let fixed = [("enable.idempotence", "true"), ("message.max.bytes", &max_record)];
    layered(settings, &defaults, &fixed)
}

pub(crate) fn consumer(settings: &Settings, group: &str) -> ClientConfig {
    let (session_timeout, max_unpacked) =
        (SESSION_TIMEOUT_MS.to_string(), MAX_UNPACKED.to_string());
    let mut defaults = vec![
        ("group.protocol", "classic"),
        ("receive.message.max.bytes", &max_unpacked),
        ("queued.max.messages.kbytes", "6144"),
        ("fetch.queue.backoff.ms", "5"),
        // A partition that is resumed waits for the fetch that is under way.
        ("fetch.wait.max.ms", "100"),
    ];
    // Under the newer protocol these are the broker's to set.
    if settings.setting("group.protocol").is_none_or(|name| name.eq_ignore_ascii_case("classic")) {
        defaults.push(("partition.assignment.strategy", "cooperative-sticky"));
        defaults.push(("session.timeout.ms", &session_timeout));
    }
    let fixed = [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        // Even for a group that began at the end: a partition that is new, or whose oldest records
        // have expired, holds records that are owed to it.
        ("auto.offset.reset", "earliest"),
    ];
    layered(settings, &defaults, &fixed)
}

/// A consumer that reads `group`'s offsets and any partition, and never joins.
pub(crate) fn onlooker(settings: &Settings, group: &str) -> ClientConfig {
    let mut config = consumer(settings, group);
    // Outside a group the protocols are alike, but only this one lets a consumer assign at will.
    config.set("group.protocol", "classic");
    config.remove("group.remote.assignor").remove("group.instance.id");
    // The last offset may have no record, so only the broker can say where a partition ends.
    config.set("enable.partition.eof", "true");
    // A request waits behind the last fetch of the partition before.
    config.set("fetch.wait.max.ms", "10");
    config
}

/// How long the group's coordinator may be silent. Requests wait behind a rebalance, which in turn
/// may wait for a dead member's session and for a live one's handlers.
pub(crate) fn patience(settings: &Settings) -> Duration {
    let session = settings.setting("session.timeout.ms").and_then(|millis| millis.parse().ok());
    Duration::from_millis(session.unwrap_or(SESSION_TIMEOUT_MS))
        + settings.revoke_timeout
        + settings.connect_timeout
}
