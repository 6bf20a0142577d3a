//! The [`Sender`]: it encodes each message and hands it to a [`Publisher`].

mod batcher;
pub(crate) mod dead_letter;
pub(crate) mod publisher;

use std::{sync::Arc, time::Duration};

use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Sender, async_trait, header},
};

use self::publisher::Publisher;
use crate::{address::Settings, client::Client, topology, wire::Outgoing};

pub(crate) struct SqsSender(Publisher);

impl SqsSender {
    pub(crate) async fn connect(client: Client, settings: Settings) -> Result<Self> {
        let queue = match topology::find(&client, &settings).await {
            Ok(queue) => Some(queue),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        Ok(Self(Publisher::new(client, settings, queue)))
    }
}

#[async_trait]
impl Sender for SqsSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let (fifo, delay) = (self.0.settings().is_fifo(), Some(delay).filter(|it| !it.is_zero()));
        // A producer checks this before it sends, but a move does not.
        if fifo && delay.is_some() {
            let text = "a FIFO queue cannot delay one message; use a standard queue for this one";
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        if delay.is_none() && message.header(header::FAULT).is_some() {
            return dead_letter::send(&self.0, &message).await;
        }
        let outgoing = Outgoing::new(&message, fifo, 0, delay);
        drop(message);
        self.0.publish(Arc::new(outgoing)).await
    }

    fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}
