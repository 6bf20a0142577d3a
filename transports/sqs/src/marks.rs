//! The crash guard's counts. A message cannot be changed in place, so they are tags of its queue:
//! `wirecall-crashes:` and SQS's id, with the count and the Unix time as `COUNT@SECONDS`.
//!
//! Only a run alone is written, so there is at most one tag for each worker and each deadly message.
//! The two deaths before that are read from the receive count.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;
use wirecall_core::{ErrorKind, Result, transport::Mark};

use crate::{limits::MAX_RETENTION, properties::Properties, session::Session, wire::Incoming};

const PREFIX: &str = "wirecall-crashes:";
/// The count of a message that was received twice and never settled.
const SUSPECT: u32 = 2;
/// A worker is new for this long beyond two leases.
const NEW: Duration = Duration::from_secs(30);

/// Gives each of `messages` that may have killed a process its count.
///
/// A retry raises the receive count as a death does. So a message that this process has not given
/// back is a suspect only if the worker is new, as after a death, or its attempts should be over.
pub(crate) async fn read(session: &Session, messages: &mut [Incoming]) {
    let is_new = session.began.elapsed() < 2 * session.terms.visibility + NEW;
    let mut suspects: Vec<_> = messages
        .iter_mut()
        .filter(|Incoming { message, progress, .. }| {
            let properties = Properties::of(message);
            let receives = properties.receive_count();
            receives > SUSPECT
                && (is_new || progress.attempts.saturating_add(receives) > session.terms.attempts)
                && !session.memory.explains(properties.message_id(), receives)
        })
        .collect();
    if suspects.is_empty()
        || !session.terms.guards
        || session.state.lock().no_tags_until > Instant::now()
    {
        return;
    }
    let tags = match session.client.tags(&session.queue.url).await {
        Ok(tags) => tags,
        Err(error) => {
            tracing::warn!(%error, "a message that kills the process cannot be dead-lettered");
            if error.kind() == ErrorKind::Denied {
                session.state.lock().no_tags_until = Instant::now() + Duration::from_secs(600);
            }
            return;
        }
    };
    for suspect in &mut suspects {
        let value = tags.get(&key(Properties::of(&suspect.message)));
        suspect.crashes =
            value.and_then(|value| parse(value)).map_or(SUSPECT, |(count, _)| count.max(SUSPECT));
    }
    // Their messages are gone, and a queue can have only 50 tags.
    let is_stale = |value: &str| {
        parse(value).is_some_and(|(_, at)| at.saturating_add(MAX_RETENTION.as_secs()) < unix_time())
    };
    let stale = tags.into_iter().filter(|(key, value)| key.starts_with(PREFIX) && is_stale(value));
    _ = session.client.untag(&session.queue.url, stale.map(|(key, _)| key).collect()).await;
}

pub(crate) async fn write(session: &Session, marks: &[Mark]) -> Result<()> {
    let (mut raised, mut lowered) = (Vec::new(), Vec::new());
    {
        let book = &mut session.state.lock().book;
        for Mark { receipt, message, crashes, .. } in marks {
            let key = key(Properties::of(message));
            match book.lease(*receipt) {
                _ if *crashes > SUSPECT => raised.push((key, format!("{crashes}@{}", unix_time()))),
                // It has never run alone, and has no tag.
                Some(lease) if lease.crashes < SUSPECT => {}
                lease => {
                    lease.into_iter().for_each(|lease| lease.crashes = *crashes);
                    lowered.push(key);
                }
            }
        }
    }
    let (client, url) = (&session.client, &session.queue.url);
    client.untag(url, lowered).await.and(client.tag(url, raised.into_iter().collect()).await)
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
