//! Where a redrive or a move stores its copies.

use std::{collections::HashSet, mem, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::scan::in_time;
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
    transport::{Receipt, Sender, Target},
};

/// A message of this size may be over a limit that only the broker knows.
const LARGE: usize = 64 << 10;

pub(super) struct Outlet {
    pub(super) target: Target,
    pub(super) sender: Arc<dyn Sender>,
}

/// A message to store, and what removes its original.
pub(super) struct Parcel {
    receipt: Receipt,
    message: Message,
    delay: Duration,
}

impl Parcel {
    pub(super) fn new(receipt: Receipt, mut message: Message, delay: Duration) -> Self {
        message.ensure_id();
        Self { receipt, message, delay }
    }
}

impl Outlet {
    pub(super) async fn connect(target: Target) -> Result<Self> {
        Ok(Self { sender: target.sender().await?, target })
    }

    /// Stores `parcels` in order, as far as it can, and leaves the rest in it. Returns the receipts
    /// of those that are done, and the first error.
    ///
    /// One that is stored ahead of an earlier one of its key is not done, so it comes again after it.
    pub(super) async fn store(&self, parcels: &mut Vec<Parcel>) -> (Vec<Receipt>, Result<()>) {
        let mut results = Vec::with_capacity(parcels.len());
        // Nothing leaves behind a message that is likely to be refused, until that is stored.
        let limit = LARGE.min(self.limit() / 2);
        for run in parcels.split_inclusive(|parcel| parcel.message.size() > limit) {
            results.extend(join_all(run.iter().map(|parcel| self.send(parcel))).await);
            if results[results.len() - run.len()..].iter().any(Result::is_err) {
                break;
            }
        }

        let (mut done, mut blocked) = (Vec::new(), HashSet::new());
        for (place, parcel) in mem::take(parcels).into_iter().enumerate() {
            let key = parcel.message.key_bytes();
            if matches!(results.get(place), Some(Ok(())))
                && key.is_none_or(|key| !blocked.contains(key))
            {
                done.push(parcel.receipt);
            } else {
                blocked.extend(key.cloned());
                parcels.push(parcel);
            }
        }
        (done, results.into_iter().collect())
    }

    async fn send(&self, Parcel { message, delay, .. }: &Parcel) -> Result<()> {
        let (address, size, limit) = (&self.target.address, message.body().len(), self.limit());
        let sent = if size > limit {
            let text = format!("its body has {size} bytes, and the limit is {limit}");
            Err(Error::new(ErrorKind::TooLarge, text))
        } else {
            in_time(address, self.sender.send(message.clone(), *delay)).await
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
