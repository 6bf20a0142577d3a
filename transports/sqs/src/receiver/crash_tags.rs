//! Stores the crash guard's counts as tags of the queue, because a message cannot be changed in
//! place.
//!
//! A tag's key is `wirecall-crashes:` followed by the SQS message id. Its value is `COUNT@SECONDS`,
//! the count and the Unix time.
//!
//! A count is written only for a message that runs in isolation, so there is at most one tag for
//! each worker and for each message that kills the process. The two crashes before that are
//! inferred from the receive count.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;
use wirecall_core::{ErrorKind, Result, transport::Mark};

use super::shared::ReceiverShared;
use crate::{
    limits::MAX_RETENTION,
    wire::{Incoming, properties::Properties},
};

const PREFIX: &str = "wirecall-crashes:";
/// The crash count of a message that was received twice and never settled.
const SUSPECT_COUNT: u32 = 2;
/// A worker counts as newly started for two visibility timeouts plus this long.
const STARTUP_MARGIN: Duration = Duration::from_secs(30);

/// Sets the crash count of each message that may have killed a process.
///
/// A retry raises the receive count just as a crash does. So a message that this process did not
/// return to the queue is a suspect only if the worker is newly started, as it is after a crash, or
/// if the message should have no attempts left.
pub(crate) async fn read(shared: &ReceiverShared, messages: &mut [Incoming]) {
    let is_new = shared.started_at.elapsed() < 2 * shared.config.visibility + STARTUP_MARGIN;
    let mut suspects: Vec<_> = messages
        .iter_mut()
        .filter(|Incoming { message, progress, .. }| {
            let properties = Properties::of(message);
            let receives = properties.receive_count();
            receives > SUSPECT_COUNT
                && (is_new || progress.attempts.saturating_add(receives) > shared.config.attempts)
                && !shared.attempt_cache.was_returned_cleanly(properties.message_id(), receives)
        })
        .collect();
    if suspects.is_empty()
        || !shared.config.has_crash_guard
        || shared.state.lock().no_tags_until > Instant::now()
    {
        return;
    }
    let tags = match shared.client.tags(&shared.queue.url).await {
        Ok(tags) => tags,
        Err(error) => {
            tracing::warn!(%error, "a message that kills the process cannot be dead-lettered");
            if error.kind() == ErrorKind::Denied {
                shared.state.lock().no_tags_until = Instant::now() + Duration::from_secs(600);
            }
            return;
        }
    };
    for suspect in &mut suspects {
        let value = tags.get(&key(Properties::of(&suspect.message)));
        suspect.crashes = value
            .and_then(|value| parse(value))
            .map_or(SUSPECT_COUNT, |(count, _)| count.max(SUSPECT_COUNT));
    }
    // Remove tags that are older than the longest retention. Their messages are gone, and a queue
    // can have only 50 tags.
    let is_stale = |value: &str| {
        parse(value).is_some_and(|(_, at)| at.saturating_add(MAX_RETENTION.as_secs()) < unix_time())
    };
    let stale = tags.into_iter().filter(|(key, value)| key.starts_with(PREFIX) && is_stale(value));
    _ = shared.client.untag(&shared.queue.url, stale.map(|(key, _)| key).collect()).await;
}

/// Writes a tag for each count above [`SUSPECT_COUNT`], and removes the tags of the other messages.
pub(crate) async fn write(shared: &ReceiverShared, marks: &[Mark]) -> Result<()> {
    let (mut to_tag, mut to_untag) = (Vec::new(), Vec::new());
    {
        let leases = &mut shared.state.lock().leases;
        for Mark { receipt, message, crashes, .. } in marks {
            let key = key(Properties::of(message));
            match leases.get_mut(*receipt) {
                _ if *crashes > SUSPECT_COUNT => {
                    to_tag.push((key, format!("{crashes}@{}", unix_time())))
                }
                // The message has never run in isolation, so it has no tag.
                Some(lease) if lease.crashes < SUSPECT_COUNT => {}
                lease => {
                    lease.into_iter().for_each(|lease| lease.crashes = *crashes);
                    to_untag.push(key);
                }
            }
        }
    }
    let (client, url) = (&shared.client, &shared.queue.url);
    client.untag(url, to_untag).await.and(client.tag(url, to_tag.into_iter().collect()).await)
}

fn key(properties: &Properties) -> String {
    format!("{PREFIX}{}", properties.message_id())
}

fn parse(value: &str) -> Option<(u32, u64)> {
    let (count, at) = value.split_once('@')?;
    Some((count.parse().ok()?, at.parse().ok()?))
}

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
