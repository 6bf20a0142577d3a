//! The librdkafka configuration for each kind of client. librdkafka's defaults can lose records.

use std::time::Duration;

use rdkafka::{ClientConfig, config::RDKafkaLogLevel};

use crate::address::Settings;

/// The largest size of a record after decompression, which is the most that librdkafka can send. A
/// topic's size limit applies only to the compressed record.
const MAX_UNCOMPRESSED: usize = 1_000_000_000;
const SESSION_TIMEOUT_MS: u64 = 20_000;

/// Builds a configuration from `defaults`, then the user's settings, then `fixed`. A later value
/// overrides an earlier one.
fn layered(settings: &Settings, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
    // If librdkafka initialized OpenSSL, OpenSSL would free its state when the process exits. That
    // would crash the threads of any client that is still starting or closing.
    openssl_sys::init();
    let common = [
        ("bootstrap.servers", settings.brokers.as_str()),
        ("client.id", "wirecall"),
        ("allow.auto.create.topics", "false"),
        ("socket.nagle.disable", "true"),
        ("socket.keepalive.enable", "true"),
        ("reconnect.backoff.max.ms", "2000"),
        // This sets how soon a new partition, or a new topic that matches a pattern, is noticed.
        ("topic.metadata.refresh.interval.ms", "30000"),
    ];
    let mut config = ClientConfig::new();
    let debugging = settings.setting("debug").is_some();
    config.set_log_level(if debugging { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Warning });
    // Each pair names one setting. Given both names, librdkafka would use whichever came last.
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
    producer_with_limit(settings, settings.max_record_size())
}

/// The configuration of a producer that republishes records, as retries or dead letters.
pub(crate) fn republisher(settings: &Settings) -> ClientConfig {
    let mut config = producer_with_limit(settings, MAX_UNCOMPRESSED);
    // A record that fitted its topic only when compressed must be compressed to fit the next.
    config.remove("compression.codec").set("compression.type", "lz4");
    // The user's limit on the queue is meant for their own sends, and may be too small for one
    // large copy.
    config.set("queue.buffering.max.kbytes", (2 * MAX_UNCOMPRESSED / 1024).to_string());
    config
}

/// The configuration of the producer that writes to the keys topic. A commit waits for it, so it
/// gives up as soon as a commit would.
pub(crate) fn keys_writer(settings: &Settings) -> ClientConfig {
    let (mut config, timeout) = (republisher(settings), settings.connect_timeout.as_millis());
    config.remove("delivery.timeout.ms").set("message.timeout.ms", timeout.to_string());
    config.remove("queue.buffering.max.ms").set("linger.ms", "0");
    config
}

fn producer_with_limit(settings: &Settings, max_record: usize) -> ClientConfig {
    let queue_kbytes = (2 * max_record / 1024).max(32 << 10).to_string();
    let defaults = [
        // This is the Java client's partitioner, so both clients put a key in the same partition.
        ("partitioner", "murmur2_random"),
        // Each caller waits for its own delivery report, so a longer wait makes batches no larger.
        ("linger.ms", "1"),
        ("message.timeout.ms", "30000"),
        ("queue.buffering.max.kbytes", &queue_kbytes),
        // This sets how long a send waits for a missing topic to appear.
        ("topic.metadata.propagation.max.ms", "2000"),
    ];
    let max_record = max_record.to_string();
    let fixed = [("enable.idempotence", "true"), ("message.max.bytes", &max_record)];
    layered(settings, &defaults, &fixed)
}

pub(crate) fn consumer(settings: &Settings, group: &str) -> ClientConfig {
    let (session_timeout, max_uncompressed) =
        (SESSION_TIMEOUT_MS.to_string(), MAX_UNCOMPRESSED.to_string());
    let mut defaults = vec![
        ("group.protocol", "classic"),
        ("receive.message.max.bytes", &max_uncompressed),
        ("queued.max.messages.kbytes", "6144"),
        ("fetch.queue.backoff.ms", "5"),
        // A resumed partition is not fetched until the current fetch request has returned.
        ("fetch.wait.max.ms", "100"),
    ];
    // With `group.protocol=consumer`, the broker chooses these settings.
    if settings.setting("group.protocol").is_none_or(|name| name.eq_ignore_ascii_case("classic")) {
        defaults.push(("partition.assignment.strategy", "cooperative-sticky"));
        defaults.push(("session.timeout.ms", &session_timeout));
    }
    let fixed = [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        // This holds even for a group that started at the end. The group must still consume a new
        // partition, and what remains of a partition whose oldest records have expired.
        ("auto.offset.reset", "earliest"),
    ];
    layered(settings, &defaults, &fixed)
}

/// The configuration of a consumer that reads `group`'s offsets and any partition, and never joins
/// the group.
pub(crate) fn inspector(settings: &Settings, group: &str) -> ClientConfig {
    let mut config = consumer(settings, group);
    // Outside a group the protocols behave alike, but only the classic one lets a consumer assign
    // itself any partition.
    config.set("group.protocol", "classic");
    config.remove("group.remote.assignor").remove("group.instance.id");
    // The last offset may have no record, so only the broker can say where a partition ends.
    config.set("enable.partition.eof", "true");
    // Each request waits behind the last fetch of the partition that was read before.
    config.set("fetch.wait.max.ms", "10");
    config
}

/// The configuration of a consumer that often seeks, which discards all that it has fetched ahead.
pub(crate) fn fetcher(settings: &Settings) -> ClientConfig {
    let mut config = inspector(settings, &settings.group);
    config.remove("fetch.message.max.bytes").set("max.partition.fetch.bytes", "262144");
    config.set("queued.max.messages.kbytes", "2048").set("queued.min.messages", "4096");
    config
}

/// How long the group's coordinator may go without answering. Requests wait behind a rebalance,
/// which may wait for a dead member's session to expire and for a live member's handlers.
pub(crate) fn coordinator_timeout(settings: &Settings) -> Duration {
    let session = settings.setting("session.timeout.ms").and_then(|millis| millis.parse().ok());
    Duration::from_millis(session.unwrap_or(SESSION_TIMEOUT_MS))
        + settings.revoke_timeout
        + settings.connect_timeout
}
