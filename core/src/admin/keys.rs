//! Lists blocked keys, and frees them.

use std::{
    collections::{HashMap, HashSet},
    time::SystemTime,
};

use bytes::Bytes;

use super::{
    Queue,
    blocking_letters::Originals,
    details::RetryState,
    scan::{BATCH, OpenScan, with_timeout},
};
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::DeadLetter,
    transport::{Address, Admin, BlockedKey, Found, KeyCommand, KeyOutcome, Search},
};

impl Queue {
    /// Lists the keys whose first message waits for a retry, those with the most messages first.
    /// The whole list is read into memory.
    pub async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let mut keys = with_timeout(&self.target.address, self.admin.blocked_keys()).await?;
        let now = SystemTime::now();
        for key in &mut keys {
            let RetryState { attempts, due, dead_lettered } =
                RetryState::from_stored(key.attempts, key.due, now);
            (key.attempts, key.due, key.dead_lettered) = (attempts, due, dead_lettered);
        }
        keys.sort_by(|a, b| b.waiting.cmp(&a.waiting).then_with(|| a.key.cmp(&b.key)));
        Ok(keys)
    }

    /// Has the first message of each key run now, without waiting for the rest of its back-off.
    /// Returns an outcome for each key, in order.
    ///
    /// If the message is [dead-lettered](BlockedKey::dead_lettered), it gets all its attempts
    /// again, and its dead letter is removed from the queue's own dead-letter queue.
    pub async fn retry_keys(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<KeyOutcome>> {
        self.command_keys(KeyCommand::Retry, to_bytes(keys)).await
    }

    /// Dead-letters the first message of each key as [`Skipped`](crate::Reason::Skipped), so that
    /// the rest of the key can run. Returns an outcome for each key, in order.
    ///
    /// If the message is [dead-lettered](BlockedKey::dead_lettered) already, the new dead letter
    /// replaces the old one in the queue's own dead-letter queue.
    pub async fn skip_keys(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<KeyOutcome>> {
        self.command_keys(KeyCommand::Skip, to_bytes(keys)).await
    }

    async fn command_keys(&self, command: KeyCommand, keys: Vec<Bytes>) -> Result<Vec<KeyOutcome>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        // The scan starts before the command. So it cannot return the new dead letter of a message
        // that is retried and fails again.
        let old_letters = self.scan_old_letters(&keys).await;
        let outcomes = send_command(&*self.admin, &self.target.address, command, &keys).await;
        let removed = match old_letters {
            Ok(Some((originals, mut scan))) => {
                let removed = match &outcomes {
                    Ok(outcomes) => remove_old_letters(&mut scan, &originals, outcomes).await,
                    Err(_) => Ok(()),
                };
                removed.and(scan.close().await)
            }
            other => other.map(drop),
        };
        let outcomes = outcomes?;
        if let Err(error) = removed {
            tracing::warn!(
                %error,
                "an old dead letter of these keys may be left, and a redrive of it would run its \
                 message twice; see `wirecall dlq list --key`",
            );
        }
        Ok(keys.iter().map(|key| outcomes[key]).collect())
    }

    /// Starts a scan of the dead letters, if any of `keys` is blocked by one.
    async fn scan_old_letters(&self, keys: &[Bytes]) -> Result<Option<(Originals, OpenScan)>> {
        let originals = Originals::read(&*self.admin, &self.target.address).await?;
        if !keys.iter().any(|key| originals.has_key(key)) {
            return Ok(None);
        }
        let search = Search { dead_letters: true, whole: true, removes: true, force: false };
        Ok(Some((originals, self.scan(search).await?)))
    }
}

fn to_bytes(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Bytes> {
    keys.into_iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect()
}

/// Gives `command` once for each distinct key, because a repeat could reach the key's next message.
/// The result has an outcome for every key.
pub(super) async fn send_command(
    admin: &dyn Admin,
    address: &Address,
    command: KeyCommand,
    keys: &[Bytes],
) -> Result<HashMap<Bytes, KeyOutcome>> {
    let mut seen = HashSet::new();
    let keys: Vec<_> = keys.iter().filter(|&key| seen.insert(key)).cloned().collect();
    let outcomes = with_timeout(address, admin.command_keys(command, &keys)).await?;
    if outcomes.len() != keys.len() {
        let text = "the transport did not give an outcome for each key";
        return Err(Error::new(ErrorKind::Other, text).at(address));
    }
    Ok(keys.into_iter().zip(outcomes).collect())
}

/// Whether the command has taken effect, or is certain to.
pub(super) fn is_accepted(outcome: KeyOutcome) -> bool {
    matches!(outcome, KeyOutcome::Applied | KeyOutcome::Requested)
}

/// Removes the dead letters whose originals have been retried or skipped.
async fn remove_old_letters(
    scan: &mut OpenScan,
    originals: &Originals,
    outcomes: &HashMap<Bytes, KeyOutcome>,
) -> Result<()> {
    let freed = outcomes.iter().filter(|&(key, &it)| is_accepted(it) && originals.has_key(key));
    let freed: HashSet<_> = freed.map(|(key, _)| key).collect();
    let mut missing = freed.clone();
    while let found = scan.next(BATCH).await?
        && !found.is_empty()
    {
        let mut redundant = Vec::new();
        for Found { receipt, message, .. } in found {
            let key = DeadLetter::parse(message).and_then(|it| originals.key_blocked_by(&it));
            if let Some(key) = key.filter(|key| freed.contains(key)) {
                missing.remove(key);
                redundant.push(receipt);
            }
        }
        scan.remove(&redundant).await?;
    }
    if !missing.is_empty() {
        tracing::info!(
            keys = missing.len(),
            "found no old dead letter to remove; if `dead_letter_to` keeps it in another queue, \
             purge it there, or a redrive will run its message twice",
        );
    }
    Ok(())
}
