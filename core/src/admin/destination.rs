//! The queue in which a redrive or a move stores its copies.

use std::{collections::HashSet, mem, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::scan::with_timeout;
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
    transport::{Receipt, Sender, Target},
};

/// A message of this size may be over a limit that only the broker knows.
const LARGE: usize = 64 << 10;

pub(super) struct Destination {
    pub(super) target: Target,
    pub(super) sender: Arc<dyn Sender>,
}

/// A message to store, with the receipt that removes its original.
pub(super) struct PendingCopy {
    receipt: Receipt,
    message: Message,
    delay: Duration,
}

impl PendingCopy {
    pub(super) fn new(receipt: Receipt, mut message: Message, delay: Duration) -> Self {
        message.ensure_id();
        Self { receipt, message, delay }
    }
}

impl Destination {
    pub(super) async fn connect(target: Target) -> Result<Self> {
        Ok(Self { sender: target.sender().await?, target })
    }

    /// Stores `copies` in order, as far as it can, and leaves the rest in the vector. Returns the
    /// receipts of the originals that can be removed, and the first error.
    ///
    /// If a copy is stored but an earlier copy of its key is not, its original is kept, so that it
    /// is sent again after the earlier one.
    pub(super) async fn store(&self, copies: &mut Vec<PendingCopy>) -> (Vec<Receipt>, Result<()>) {
        let mut results = Vec::with_capacity(copies.len());
        // The broker may refuse a large message, so nothing after one is sent until it is stored.
        let limit = LARGE.min(self.limit() / 2);
        for batch in copies.split_inclusive(|copy| copy.message.size() > limit) {
            results.extend(join_all(batch.iter().map(|copy| self.send(copy))).await);
            if results[results.len() - batch.len()..].iter().any(Result::is_err) {
                break;
            }
        }

        let (mut done, mut blocked) = (Vec::new(), HashSet::new());
        for (index, copy) in mem::take(copies).into_iter().enumerate() {
            let key = copy.message.key_bytes();
            if matches!(results.get(index), Some(Ok(())))
                && key.is_none_or(|key| !blocked.contains(key))
            {
                done.push(copy.receipt);
            } else {
                blocked.extend(key.cloned());
                copies.push(copy);
            }
        }
        (done, results.into_iter().collect())
    }

    async fn send(&self, PendingCopy { message, delay, .. }: &PendingCopy) -> Result<()> {
        let (address, size, limit) = (&self.target.address, message.body().len(), self.limit());
        let sent = if size > limit {
            let text = format!("its body has {size} bytes, and the limit is {limit}");
            Err(Error::new(ErrorKind::TooLarge, text))
        } else {
            with_timeout(address, self.sender.send(message.clone(), *delay)).await
        };
        sent.map_err(|error| {
            let (id, why) = (message.id().unwrap_or_default(), error.text());
            let text = format!("cannot store the message {id:?}, which stays where it is: {why}");
            Error::new(error.kind(), text).at(address)
        })
    }

    fn limit(&self) -> usize {
        self.target.capabilities.max_message_size.unwrap_or(usize::MAX)
    }
}
