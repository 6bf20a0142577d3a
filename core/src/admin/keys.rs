//! Lists blocked keys, and frees them.

use bytes::Bytes;

use super::{Queue, scan::with_timeout};
use crate::{
    error::Result,
    transport::{BlockedKey, DEAD_LETTERED, KeyCommand, KeyOutcome},
};

impl Queue {
    /// Lists the keys whose first message waits for a retry, those with the most messages first.
    pub async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let mut keys = with_timeout(&self.target.address, self.admin.blocked_keys()).await?;
        for key in keys.iter_mut().filter(|key| key.attempts & DEAD_LETTERED != 0) {
            (key.attempts, key.due, key.dead_lettered) = (key.attempts ^ DEAD_LETTERED, None, true);
        }
        keys.sort_by(|a, b| b.waiting.cmp(&a.waiting).then_with(|| a.key.cmp(&b.key)));
        Ok(keys)
    }

    /// Has the first message of each key run now, without waiting for the rest of its back-off.
    /// Returns an outcome for each key, in order.
    pub async fn retry_keys(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<KeyOutcome>> {
        self.command_keys(KeyCommand::Retry, keys).await
    }

    /// Dead-letters the first message of each key as [`Skipped`](crate::Reason::Skipped), so that
    /// the rest of the key can run. Returns an outcome for each key, in order.
    pub async fn skip_keys(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<KeyOutcome>> {
        self.command_keys(KeyCommand::Skip, keys).await
    }

    async fn command_keys(
        &self,
        command: KeyCommand,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<KeyOutcome>> {
        let keys: Vec<_> = keys.into_iter().map(|it| Bytes::copy_from_slice(it.as_ref())).collect();
        with_timeout(&self.target.address, self.admin.command_keys(command, &keys)).await
    }
}
