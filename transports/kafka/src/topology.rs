//! The topics behind an address, and how each is created.

use std::{sync::Arc, time::Duration};

use rdkafka::{
    TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};
use tokio::{
    runtime::Handle,
    task::spawn_blocking,
    time::{Instant, sleep},
};
use wirecall_core::{Error, ErrorKind, Result, transport::Extent};

use crate::{
    address::{MAX_TOPIC_LENGTH, Settings},
    client::{ClientCallbacks, config, impl_client_context, native},
    error::{failed, stopped},
    sender::Publisher,
};

/// The shortest wait that a delay topic can time.
pub(crate) const SHORTEST_WAIT: Duration = Duration::from_secs(1);
/// How many seconds a record waits in each partition (or tier) of a delay topic. All records of a
/// partition wait equally long, so no record is stuck behind one that is due later.
const TIERS: [u64; 8] = [0, 1, 4, 16, 64, 256, 1024, 4096];
/// The largest size of a retry or dead-letter record, after compression.
const MAX_COPY_BYTES: usize = 64 << 20;
/// The size of a keys topic's segments, and of its largest record.
const KEYS_SEGMENT_BYTES: usize = 16 << 20;
/// How long a keys topic keeps a tombstone after compaction, and writes to one segment. A reader
/// that is slower can see a record and miss its tombstone, which does no harm: a piece counts only
/// if a commit points to it, and an error or a command only if its record still waits.
const KEYS_HISTORY: Duration = Duration::from_secs(10 * 60);
/// How long a delay topic keeps a record that no worker has consumed.
const DELAY_RETENTION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The partition of a delay topic with the longest wait that is not longer than `wait`.
pub(crate) fn tier_for(wait: Duration) -> i32 {
    TIERS.partition_point(|&seconds| seconds <= wait.as_secs()) as i32 - 1
}

/// How long a record waits in `partition` of a delay topic.
pub(crate) fn tier_wait(partition: i32) -> Duration {
    Duration::from_secs(TIERS.get(partition as usize).copied().unwrap_or(0))
}

/// The upper bound on the remaining delay of a record when it was put in `partition` of a delay
/// topic. The last tier has no bound.
pub(crate) fn tier_wait_limit(partition: i32) -> Option<Duration> {
    TIERS.get(partition as usize + 1).copied().map(Duration::from_secs)
}

/// A topic's name and the index of one of its partitions.
pub(crate) type TopicPartition = (Arc<str>, i32);

/// Which of an address's two consumer groups is meant. A receiver has a consumer in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The group that reads the address's topic, or the topics that match its pattern.
    Main,
    /// The group that reads the delay topic.
    Delay,
}

/// What a topic is used for, which decides the settings that it is created with.
#[derive(Clone, Copy)]
pub(crate) enum TopicKind {
    Main,
    DeadLetters,
    Delay,
    Keys,
}

/// The error for a topic that does not exist.
pub(crate) fn missing(topic: &str) -> Error {
    let text = format!(
        "there is no topic `{topic}`; `wirecall provision ADDRESS` creates it, and so does a \
         worker unless its address says `provision=false`"
    );
    Error::new(ErrorKind::NotFound, text)
}

/// Creates the missing topics that `extent` covers.
pub(crate) async fn provision(
    publisher: &Publisher,
    settings: &Settings,
    extent: Extent,
) -> Result<()> {
    let named = !settings.is_pattern();
    if named {
        ensure(publisher, settings, &settings.topic, TopicKind::Main).await?;
    }
    if extent == Extent::Worker && settings.provision {
        ensure(publisher, settings, &settings.delay_topic(), TopicKind::Delay).await?;
        // A worker runs without a keys topic, which its name or the permissions may rule out.
        let topic = settings.keys_topic();
        match ensure(publisher, settings, &topic, TopicKind::Keys).await {
            Err(error)
                if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Refused)
                    || topic.len() > MAX_TOPIC_LENGTH =>
            {
                tracing::warn!(%error, "blocked keys cannot be parked, and will wait in memory");
            }
            result => result?,
        }
    }
    if extent == Extent::Worker && settings.provision && named {
        let topic = settings.dead_letter_topic(&settings.topic);
        ensure(publisher, settings, &topic, TopicKind::DeadLetters).await?;
    }
    Ok(())
}

/// Creates a topic if it is missing, or fails if the address says `provision=false`.
pub(crate) async fn ensure(
    publisher: &Publisher,
    settings: &Settings,
    topic: &str,
    kind: TopicKind,
) -> Result<()> {
    let check = |partitions| {
        if matches!(kind, TopicKind::Delay) && partitions < TIERS.len() {
            let text =
                format!("the topic `{topic}` needs {} partitions, one for each tier", TIERS.len());
            return Err(Error::new(ErrorKind::Config, text));
        }
        Ok(())
    };
    if let Some(partitions) = publisher.partition_count(topic).await? {
        return check(partitions);
    }
    if !settings.provision {
        return Err(missing(topic));
    }
    create(settings, topic, kind).await?;
    // The brokers learn of the new topic a moment after the controller has answered.
    let deadline = Instant::now() + settings.connect_timeout;
    while Instant::now() < deadline {
        match publisher.partition_count(topic).await? {
            Some(partitions) => return check(partitions),
            None => sleep(Duration::from_millis(20)).await,
        }
    }
    Err(Error::new(ErrorKind::Timeout, format!("the new topic `{topic}` has not appeared")))
}

struct AdminContext {
    callbacks: ClientCallbacks,
}

impl_client_context!(AdminContext);

/// Creates an admin client. Creating it blocks, and so does dropping it.
fn admin_client(settings: &Settings) -> KafkaResult<(AdminClient<AdminContext>, AdminOptions)> {
    let context = AdminContext { callbacks: ClientCallbacks::new(settings.tokens.clone()) };
    let token = settings.tokens.as_ref().and_then(|_| context.callbacks.token().ok());
    let admin: AdminClient<_> = config::admin(settings).create_with_context(context)?;
    token.and_then(|token| native::set_token(admin.inner(), token));
    let timeout = Some(settings.connect_timeout);
    Ok((admin, AdminOptions::new().request_timeout(timeout).operation_timeout(timeout)))
}

/// Deletes the records of each listed partition that are before the listed offset. This blocks.
pub(crate) fn delete_records(settings: &Settings, before: &TopicPartitionList) -> KafkaResult<()> {
    let (admin, timeouts) = admin_client(settings)?;
    let deleted = Handle::current().block_on(admin.delete_records(before, &timeouts))?;
    deleted.elements().iter().try_for_each(|entry| entry.error())
}

async fn create(settings: &Settings, topic: &str, kind: TopicKind) -> Result<()> {
    const BROKERS_DEFAULT: i32 = -1;
    const SIZE: &str = "max.message.bytes";
    const SEGMENT: &str = "segment.bytes";
    const SEGMENT_AGE: &str = "segment.ms";
    const TOMBSTONE_AGE: &str = "delete.retention.ms";
    const OPTIONAL: [&str; 4] = [SIZE, SEGMENT, SEGMENT_AGE, TOMBSTONE_AGE];

    let or_default =
        |count: Option<std::num::NonZeroU16>| count.map_or(BROKERS_DEFAULT, |n| n.get().into());
    let with_retention = |millis: String| {
        let policy = ("cleanup.policy", "delete".into());
        vec![policy, ("retention.ms", millis), (SIZE, MAX_COPY_BYTES.to_string())]
    };
    let (partitions, mut options) = match kind {
        TopicKind::Main => {
            // The broker's limit also counts the header of the record batch.
            let size =
                settings.setting("message.max.bytes").map(|_| settings.max_record_size() + 1024);
            (
                or_default(settings.partitions),
                Vec::from_iter(size.map(|size| (SIZE, size.to_string()))),
            )
        }
        // A single partition keeps the dead letters in order. They never expire.
        TopicKind::DeadLetters => (1, with_retention("-1".into())),
        TopicKind::Delay => {
            (TIERS.len() as i32, with_retention(DELAY_RETENTION.as_millis().to_string()))
        }
        // The topic is read from its start, and its newest segment is never compacted.
        TopicKind::Keys => {
            let (bytes, age) =
                (KEYS_SEGMENT_BYTES.to_string(), KEYS_HISTORY.as_millis().to_string());
            let options = vec![
                ("cleanup.policy", "compact".into()),
                (TOMBSTONE_AGE, age.clone()),
                (SIZE, bytes.clone()),
                (SEGMENT, bytes),
                (SEGMENT_AGE, age),
            ];
            (1, options)
        }
    };
    let (name, replicas) = (topic.to_owned(), or_default(settings.replicas));
    let settings = settings.clone();

    let creating = spawn_blocking(move || {
        let (admin, timeouts) = admin_client(&settings)?;
        loop {
            let new = NewTopic::new(&name, partitions, TopicReplication::Fixed(replicas));
            let new = options.iter().fold(new, |new, (name, value)| new.set(name, value));
            match Handle::current().block_on(admin.create_topics([&new], &timeouts))?.pop() {
                None | Some(Ok(_) | Err((_, Code::TopicAlreadyExists))) => return Ok(()),
                // A hosted cluster may limit these settings. Try again with its defaults.
                Some(Err((_, Code::InvalidConfig | Code::PolicyViolation)))
                    if options.pop_if(|(name, _)| OPTIONAL.contains(name)).is_some() => {}
                Some(Err((_, code))) => return Err(KafkaError::AdminOp(code)),
            }
        }
    });
    let what = format!("create the topic `{topic}`");
    creating.await.map_err(|_| stopped(&what))?.map_err(failed(&what))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tier_is_never_longer_than_the_wait() {
        let tier = |millis| tier_wait(tier_for(Duration::from_millis(millis))).as_secs();
        assert_eq!([0, 999, 1000, 3999, 4000, u64::MAX].map(tier), [0, 0, 1, 1, 4, 4096]);
    }
}
