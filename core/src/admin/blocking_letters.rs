//! Matches dead letters that block their keys with their originals, which are still in the queue.
//!
//! With [`block_key_on_dead_letter`](crate::Endpoint::block_key_on_dead_letter), a dead letter is
//! only a copy. To redrive it is to retry its original, which runs ahead of the rest of its key. A
//! dead letter whose original cannot be found may be the last copy, so it is treated as any other.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::{
    Queue,
    keys::{is_accepted, send_command},
    scan::with_timeout,
};
use crate::{
    error::{ErrorKind, Result},
    outcome::DeadLetter,
    transport::{Address, Admin, BlockedKey, DEAD_LETTERED, KeyCommand, MAX_WAIT, Receipt, Target},
};

/// A worker stores the dead letter first, and then blocks the key. This is how long a redrive waits
/// for the second step.
const BLOCK_WAIT: Duration = Duration::from_secs(5);
const BLOCK_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// If the original's id is not known, its dead letter may be at most this much older than the block.
const MAX_LETTER_LEAD: Duration = Duration::from_secs(60);

/// The keys that a dead-lettered message blocks, as their transport reported them at one moment.
pub(super) struct Originals(HashMap<Bytes, BlockedKey>);

impl Originals {
    pub(super) async fn read(admin: &dyn Admin, address: &Address) -> Result<Self> {
        match with_timeout(address, admin.blocked_keys()).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(Self::new(Vec::new())),
            keys => keys.map(Self::new),
        }
    }

    fn new(keys: Vec<BlockedKey>) -> Self {
        let keys = keys.into_iter().filter(|key| key.attempts & DEAD_LETTERED != 0);
        Self(keys.map(|key| (key.key.clone(), BlockedKey { error: None, ..key })).collect())
    }

    pub(super) fn has_key(&self, key: &Bytes) -> bool {
        self.0.contains_key(key)
    }

    /// Returns the key of `letter`, if the first message of that key is the letter's original.
    pub(super) fn key_blocked_by(&self, letter: &DeadLetter) -> Option<&Bytes> {
        let original = self.0.get(letter.message().key_bytes()?)?;
        let is_same = match &original.id {
            Some(id) => letter.message().id() == Some(id),
            // A message that was sent with no id gets a new one at each delivery. The due time
            // tells when its key was blocked.
            None => {
                let latest_due = letter.at().map(|at| at + MAX_LETTER_LEAD + MAX_WAIT);
                letter.attempts() == original.attempts & !DEAD_LETTERED
                    && original.due.zip(latest_due).is_none_or(|(due, latest)| due <= latest)
            }
        };
        (letter.blocks_key() && is_same).then_some(&original.key)
    }
}

/// What one redrive or purge knows of the keys that its dead letters block.
pub(super) struct BlockingLetters {
    admin: Arc<dyn Admin>,
    address: Address,
    /// Whether the dead letters go back to their own queue, so that their originals are retried.
    retries: bool,
    /// Whether the dead letters are sent anywhere, and not purged.
    sends: bool,
    /// These are read at the first dead letter that blocks a key, so other queues never ask.
    originals: Option<Originals>,
    /// A dead letter from after this time was within its [`BLOCK_WAIT`] when the scan started.
    new_since: SystemTime,
    /// The end of that wait, or `None` once the originals have been read after it.
    wait_until: Option<Instant>,
    retried: HashSet<Bytes>,
    /// The keys that are still blocked, although a dead letter of theirs was selected.
    pub(super) still_blocked: BTreeSet<Bytes>,
}

impl BlockingLetters {
    pub(super) fn new(queue: &Queue, destination: Option<&Target>) -> Self {
        Self {
            admin: Arc::clone(&queue.admin),
            address: queue.target.address.clone(),
            retries: destination.is_some_and(|to| to.is_same_queue(&queue.target)),
            sends: destination.is_some(),
            originals: None,
            new_since: SystemTime::now() - BLOCK_WAIT,
            wait_until: Some(Instant::now() + BLOCK_WAIT),
            retried: HashSet::new(),
            still_blocked: BTreeSet::new(),
        }
    }

    /// Retries the originals of `letters`, if this is a redrive to their own queue. Takes those
    /// letters out of the vector, and returns their receipts.
    pub(super) async fn retry_originals(
        &mut self,
        letters: &mut Vec<(Receipt, DeadLetter)>,
    ) -> Result<Vec<Receipt>> {
        let blocking: Vec<_> =
            letters.iter().map(|(_, letter)| letter).filter(|it| it.blocks_key()).collect();
        if blocking.is_empty() {
            return Ok(Vec::new());
        }
        let originals = self.find_originals(&blocking).await?;
        let strays = blocking.iter().filter(|it| originals.key_blocked_by(it).is_none()).count();
        if strays > 0 && self.sends {
            tracing::warn!(
                count = strays,
                "these dead letters once blocked their keys, and their messages have since been \
                 moved, retried or skipped; sending them can run those messages twice",
            );
        }
        let keys = blocking.iter().filter_map(|letter| letter.message().key_bytes());
        let keys = keys.filter(|&key| originals.has_key(key) && !self.retried.contains(key));
        self.still_blocked.extend(keys.cloned());

        let keys = blocking.iter().filter_map(|letter| originals.key_blocked_by(letter));
        let keys: Vec<_> = keys.filter(|&key| !self.retried.contains(key)).cloned().collect();
        if self.retries && !keys.is_empty() {
            let outcomes = send_command(&*self.admin, &self.address, KeyCommand::Retry, &keys);
            for (key, outcome) in outcomes.await? {
                // Any other outcome says that the key is no longer blocked.
                self.still_blocked.remove(&key);
                self.retried.extend(is_accepted(outcome).then_some(key));
            }
        }
        let retried = letters.extract_if(.., |(_, letter)| {
            originals.key_blocked_by(letter).is_some_and(|key| self.retried.contains(key))
        });
        let receipts = retried.map(|(receipt, _)| receipt).collect();
        self.originals = Some(originals);
        Ok(receipts)
    }

    /// Returns the originals. If one of `letters` is so new that its worker may not have blocked
    /// the key yet, this waits for that.
    async fn find_originals(&mut self, letters: &[&DeadLetter]) -> Result<Originals> {
        let mut originals = match self.originals.take() {
            Some(originals) => originals,
            None => Originals::read(&*self.admin, &self.address).await?,
        };
        let is_new = |letter: &DeadLetter| letter.at().is_some_and(|at| at > self.new_since);
        while self.wait_until.is_some()
            && letters.iter().any(|it| is_new(it) && originals.key_blocked_by(it).is_none())
        {
            sleep(BLOCK_POLL_INTERVAL).await;
            self.wait_until.take_if(|until| *until <= Instant::now());
            let Originals(latest) = Originals::read(&*self.admin, &self.address).await?;
            // Keys that this redrive has retried may have run by now, so they keep their entries.
            originals.0.retain(|key, _| self.retried.contains(key));
            originals.0.extend(latest.into_iter().filter(|(key, _)| !self.retried.contains(key)));
        }
        Ok(originals)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{message::Message, outcome::Reason};

    fn letter(id: &'static str, attempts: u32, blocks_key: bool) -> DeadLetter {
        let (message, none) = (Message::default().with_id(id).with_key("k"), String::new);
        let copy =
            DeadLetter::copy(&message, Reason::Rejected, none(), attempts, none(), blocks_key);
        DeadLetter::parse(copy).unwrap()
    }

    fn is_original(original: &BlockedKey, letter: &DeadLetter) -> bool {
        Originals::new(vec![original.clone()]).key_blocked_by(letter).is_some()
    }

    #[test]
    fn only_a_dead_lettered_message_with_the_same_id_is_the_original() {
        let original =
            BlockedKey { id: Some("a".into()), ..BlockedKey::new("k".into(), 3 | DEAD_LETTERED) };
        assert!(is_original(&original, &letter("a", 3, true)));
        assert!(!is_original(&original, &letter("b", 3, true)));
        assert!(!is_original(&original, &letter("a", 3, false)));
        assert!(!is_original(&BlockedKey { attempts: 3, ..original }, &letter("a", 3, true)));
    }

    #[test]
    fn with_no_id_the_attempts_and_the_time_must_agree() {
        let blocked_in = |seconds| BlockedKey {
            due: Some(SystemTime::now() + Duration::from_secs(seconds) + MAX_WAIT),
            ..BlockedKey::new("k".into(), 3 | DEAD_LETTERED)
        };
        assert!(is_original(&blocked_in(1), &letter("a", 3, true)));
        assert!(!is_original(&blocked_in(1), &letter("a", 2, true)));
        assert!(!is_original(&blocked_in(3600), &letter("a", 3, true)));
    }
}
