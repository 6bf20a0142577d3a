//! The topics behind an address, and how each is created.

use std::time::Duration;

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
    address::Settings,
    client::{Witness, witnessed},
    config,
    error::{failed, stopped},
    native,
    publisher::Publisher,
};

pub(crate) const SHORTEST_WAIT: Duration = Duration::from_secs(1);
/// How many seconds a record waits in each partition of a delay topic. All of a partition's records
/// wait equally long, so none is stuck behind one that is due later.
const TIERS: [u64; 8] = [0, 1, 4, 16, 64, 256, 1024, 4096];
/// The largest retry or dead letter, packed.
const MAX_COPY: usize = 64 << 20;
/// How long a delay topic keeps what no worker has come for.
const DELAY_RETENTION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The partition of a delay topic with the longest wait that is not longer than `wait`.
pub(crate) fn tier_within(wait: Duration) -> i32 {
    TIERS.partition_point(|&seconds| seconds <= wait.as_secs()) as i32 - 1
}

pub(crate) fn wait_in(partition: i32) -> Duration {
    Duration::from_secs(TIERS.get(partition as usize).copied().unwrap_or(0))
}

/// The longest that a record was to wait when it was put in a partition, if that has a bound.
pub(crate) fn longest_wait_in(partition: i32) -> Option<Duration> {
    TIERS.get(partition as usize + 1).copied().map(Duration::from_secs)
}

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Main,
    DeadLetters,
    Delay,
}

pub(crate) fn missing(topic: &str) -> Error {
    let text = format!(
        "there is no topic `{topic}`; `wirecall provision ADDRESS` creates it, and so does a \
         worker unless its address says `provision=false`"
    );
    Error::new(ErrorKind::NotFound, text)
}

pub(crate) async fn provision(
    publisher: &Publisher,
    settings: &Settings,
    extent: Extent,
) -> Result<()> {
    let named = !settings.is_pattern();
    if named {
        ensure(publisher, settings, &settings.topic, Purpose::Main).await?;
    }
    if extent == Extent::Worker && settings.provision {
        ensure(publisher, settings, &settings.delay_topic(), Purpose::Delay).await?;
    }
    if extent == Extent::Worker && settings.provision && named {
        let topic = settings.dead_letter_topic(&settings.topic);
        ensure(publisher, settings, &topic, Purpose::DeadLetters).await?;
    }
    Ok(())
}

/// Creates a topic if it is missing and the address allows.
pub(crate) async fn ensure(
    publisher: &Publisher,
    settings: &Settings,
    topic: &str,
    purpose: Purpose,
) -> Result<()> {
    let check = |partitions| {
        if matches!(purpose, Purpose::Delay) && partitions < TIERS.len() {
            let text =
                format!("the topic `{topic}` needs {} partitions, one for each tier", TIERS.len());
            return Err(Error::new(ErrorKind::Config, text));
        }
        Ok(())
    };
    if let Some(partitions) = publisher.partitions(topic).await? {
        return check(partitions);
    }
    if !settings.provision {
        return Err(missing(topic));
    }
    create(settings, topic, purpose).await?;
    // The brokers hear of it a moment after the controller has answered.
    let deadline = Instant::now() + settings.connect_timeout;
    while Instant::now() < deadline {
        match publisher.partitions(topic).await? {
            Some(partitions) => return check(partitions),
            None => sleep(Duration::from_millis(20)).await,
        }
    }
    Err(Error::new(ErrorKind::Timeout, format!("the new topic `{topic}` has not appeared")))
}

struct Admin {
    witness: Witness,
}

witnessed!(Admin);

/// Making and dropping the client both block.
fn admin(settings: &Settings) -> KafkaResult<(AdminClient<Admin>, AdminOptions)> {
    let context = Admin { witness: Witness::new(settings.tokens.clone()) };
    let token = settings.tokens.as_ref().and_then(|_| context.witness.token().ok());
    let admin: AdminClient<_> = config::admin(settings).create_with_context(context)?;
    token.and_then(|token| native::set_token(admin.inner(), token));
    let timeout = Some(settings.connect_timeout);
    Ok((admin, AdminOptions::new().request_timeout(timeout).operation_timeout(timeout)))
}

/// Deletes each partition's records before its offset. It blocks.
pub(crate) fn delete_records(settings: &Settings, before: &TopicPartitionList) -> KafkaResult<()> {
    let (admin, limits) = admin(settings)?;
    let deleted = Handle::current().block_on(admin.delete_records(before, &limits))?;
    deleted.elements().iter().try_for_each(|one| one.error())
}

async fn create(settings: &Settings, topic: &str, purpose: Purpose) -> Result<()> {
    const BROKERS_DEFAULT: i32 = -1;
    const SIZE: &str = "max.message.bytes";

    let given =
        |count: Option<std::num::NonZeroU16>| count.map_or(BROKERS_DEFAULT, |n| n.get().into());
    let kept_for = |millis: String| {
        let policy = ("cleanup.policy", "delete".into());
        vec![policy, ("retention.ms", millis), (SIZE, MAX_COPY.to_string())]
    };
    let (partitions, mut options) = match purpose {
        Purpose::Main => {
            // The broker counts a batch's own header too.
            let size =
                settings.setting("message.max.bytes").map(|_| settings.max_record_size() + 1024);
            (given(settings.partitions), Vec::from_iter(size.map(|size| (SIZE, size.to_string()))))
        }
        // One partition keeps the dead letters in order, and none is ever deleted for its age.
        Purpose::DeadLetters => (1, kept_for("-1".into())),
        Purpose::Delay => (TIERS.len() as i32, kept_for(DELAY_RETENTION.as_millis().to_string())),
    };
    let (name, replicas) = (topic.to_owned(), given(settings.replicas));
    let settings = settings.clone();

    let creating = spawn_blocking(move || {
        let (admin, limits) = admin(&settings)?;
        loop {
            let new = NewTopic::new(&name, partitions, TopicReplication::Fixed(replicas));
            let new = options.iter().fold(new, |new, (name, value)| new.set(name, value));
            match Handle::current().block_on(admin.create_topics([&new], &limits))?.pop() {
                None | Some(Ok(_) | Err((_, Code::TopicAlreadyExists))) => return Ok(()),
                // A hosted cluster may cap the size. Its own limit must then do.
                Some(Err((_, Code::InvalidConfig | Code::PolicyViolation)))
                    if options.pop_if(|(name, _)| *name == SIZE).is_some() => {}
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
        let tier = |millis| wait_in(tier_within(Duration::from_millis(millis))).as_secs();
        assert_eq!([0, 999, 1000, 3999, 4000, u64::MAX].map(tier), [0, 0, 1, 1, 4, 4096]);
    }
}
