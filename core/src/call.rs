use std::{borrow::Cow, time::Duration};

use futures_util::future::BoxFuture;

use crate::{Error, Message, Producer, Result};

/// A call that is made when it is awaited. `Ok` means that the broker has stored it.
///
/// After a [`Connection`](crate::ErrorKind::Connection) or [`Timeout`](crate::ErrorKind::Timeout)
/// error, or if the future is dropped, the message may or may not be stored. To make a second try
/// recognisable, give both the same [`id`](Self::id).
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<T = ()> {
    producer: Producer,
    delay: Duration,
    /// The message, and the value to return once it is stored.
    request: Result<(Message, T)>,
}

impl Call {
    pub(crate) fn one_way(producer: &Producer, message: Message) -> Self {
        Self { producer: producer.clone(), delay: Duration::ZERO, request: Ok((message, ())) }
    }
}

impl<T> Call<T> {
    pub(crate) fn failed(producer: &Producer, error: Error) -> Self {
        let request = Err(error.at(producer.address()));
        Self { producer: producer.clone(), delay: Duration::ZERO, request }
    }

    /// Sets the key. Messages with one key run one at a time, in order.
    pub fn key(self, key: impl AsRef<[u8]>) -> Self {
        self.map(|message| message.with_key(key))
    }

    /// Sets a header.
    pub fn header(self, name: impl Into<Cow<'static, str>>, value: impl AsRef<[u8]>) -> Self {
        self.map(|message| message.with_header(name, value))
    }

    /// Sets the id, in place of a new UUIDv7.
    pub fn id(self, id: impl Into<Cow<'static, str>>) -> Self {
        self.map(|message| message.with_id(id))
    }

    /// Keeps the message from running for `delay`, at most a year. It joins its key's order when
    /// it is due.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    fn map(self, change: impl FnOnce(Message) -> Message) -> Self {
        Self { request: self.request.map(|(message, value)| (change(message), value)), ..self }
    }
}

impl<T: Send + 'static> IntoFuture for Call<T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'static, Result<T>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (message, value) = self.request?;
            self.producer.check_and_store(message, self.delay).await?;
            Ok(value)
        })
    }
}
