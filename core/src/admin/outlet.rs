//! Where a redrive or a move stores its copies.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::in_time;
use crate::{Error, ErrorKind, Message, Result, target::Target, transport::Sender};

pub(super) struct Outlet {
    pub(super) target: Target,
    pub(super) sender: Arc<dyn Sender>,
}

impl Outlet {
    pub(super) async fn connect(target: Target) -> Result<Self> {
        Ok(Self { sender: target.sender().await?, target })
    }

    /// Stores each message after its delay, in order. Returns the tags of those that are stored,
    /// and the first error.
    pub(super) async fn store<T>(
        &self,
        batch: Vec<(T, Message, Duration)>,
    ) -> (Vec<T>, Result<()>) {
        // Nothing may leave behind a message that is sure to be refused, or it would overtake it.
        let limit = self.target.capabilities.max_message_size.unwrap_or(usize::MAX);
        let fitting =
            batch.iter().take_while(|(_, message, _)| message.body().len() <= limit).count();
        let too_large = batch.get(fitting).map(|(_, message, _)| {
            let text =
                format!("its body has {} bytes, and the limit is {limit}", message.body().len());
            self.failure(message.id(), &Error::new(ErrorKind::TooLarge, text))
        });

        let sends = batch.into_iter().take(fitting).map(|(tag, mut message, delay)| async move {
            message.ensure_id();
            let id = message.id().map(str::to_owned);
            let sent = in_time(&self.target.address, self.sender.send(message, delay)).await;
            sent.map(|()| tag).map_err(|error| self.failure(id.as_deref(), &error))
        });
        let (mut stored, mut first_error) = (Vec::new(), None);
        for result in join_all(sends).await {
            match result {
                Ok(tag) => stored.push(tag),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        (stored, first_error.or(too_large).map_or(Ok(()), Err))
    }

    fn failure(&self, id: Option<&str>, error: &Error) -> Error {
        let (id, why) = (id.unwrap_or_default(), error.text());
        let text = format!("cannot store the message {id:?}, which stays where it is: {why}");
        Error::new(error.kind(), text).at(&self.target.address)
    }
}
