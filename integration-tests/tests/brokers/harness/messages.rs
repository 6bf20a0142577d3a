//! Makes and sends test messages.

use wirecall::{Message, Producer};

/// A message whose id is `number`.
pub(crate) fn numbered(number: usize) -> Message {
    Message::new("{}").with_id(number.to_string())
}

/// Sends the messages in order, without waiting for one confirmation before the next send.
pub(crate) async fn send(address: &str, messages: impl IntoIterator<Item = Message>) {
    let producer = Producer::connect(address).await.unwrap();
    let sends = messages.into_iter().map(|message| producer.send(message).into_future());
    futures_util::future::try_join_all(sends).await.unwrap();
}
