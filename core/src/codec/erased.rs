//! Codecs with their types erased, so that an endpoint can hold several.

use std::{any::Any, sync::Arc};

use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, Error as _};

use super::{Body, Codec};
use crate::{
    error::{BoxError, RemoteFault},
    message::Message,
};

/// A function that reads the arguments from a deserializer.
pub type Visit<'a> =
    &'a mut dyn FnMut(&mut dyn erased_serde::Deserializer<'_>) -> Result<(), erased_serde::Error>;

/// A declared fault's envelope information, if it has any, and its value.
pub type Detail<'a> = (Option<&'a EnvelopeInfo>, &'a dyn erased_serde::Serialize);

/// How an operation, a reply or a fault is written in a format that has an envelope, such as SOAP.
#[derive(Debug)]
pub struct EnvelopeInfo {
    /// Its name in the envelope, such as the SOAP action.
    pub action: &'static str,
    /// Makes the codec that reads this format. An endpoint that serves the operation adds that
    /// codec.
    pub reader: fn() -> Arc<dyn AnyCodec>,
    /// The layout of the body, which only that codec understands.
    pub layout: &'static (dyn Any + Send + Sync),
}

/// A format that a producer can write and an endpoint can read: any [`Codec`], or SOAP.
///
/// To add a format, implement [`Codec`]. Do not implement this trait: its methods may change.
pub trait AnyCodec: Send + Sync + 'static {
    /// The content type that the codec writes.
    #[doc(hidden)]
    fn media_type(&self) -> &'static str;

    /// Whether the body has one of this codec's content types.
    #[doc(hidden)]
    fn is_named_by(&self, body: Body<'_>) -> bool;

    /// Whether a body that has no content type looks like this format.
    #[doc(hidden)]
    fn is_like(&self, body: &[u8]) -> bool;

    /// The operation's name in the body's envelope, if the format has one.
    #[doc(hidden)]
    fn action(&self, _: Body<'_>) -> Result<Option<String>, BoxError> {
        Ok(None)
    }

    #[doc(hidden)]
    fn write(
        &self,
        operation: Option<&EnvelopeInfo>,
        arguments: &dyn erased_serde::Serialize,
    ) -> Result<Message, BoxError>;

    /// Encodes a fault. A format with an envelope writes the whole fault, and any other only its
    /// detail.
    #[doc(hidden)]
    fn write_fault(
        &self,
        _: &RemoteFault,
        detail: Option<Detail<'_>>,
    ) -> Result<Message, BoxError> {
        detail.map_or(Ok(Message::default()), |(fault, value)| self.write(fault, value))
    }

    #[doc(hidden)]
    fn read(
        &self,
        operation: Option<&EnvelopeInfo>,
        body: Body<'_>,
        visit: Visit<'_>,
    ) -> Result<(), BoxError>;
}

impl<C: Codec> AnyCodec for C {
    fn media_type(&self) -> &'static str {
        self.content_type()
    }

    fn is_named_by(&self, body: Body<'_>) -> bool {
        body.has_type(self.content_type())
    }

    fn is_like(&self, body: &[u8]) -> bool {
        self.recognizes(body)
    }

    fn write(
        &self,
        _: Option<&EnvelopeInfo>,
        arguments: &dyn erased_serde::Serialize,
    ) -> Result<Message, BoxError> {
        Ok(Message::new(self.encode(arguments)?).with_content_type(self.content_type()))
    }

    fn read(
        &self,
        _: Option<&EnvelopeInfo>,
        body: Body<'_>,
        visit: Visit<'_>,
    ) -> Result<(), BoxError> {
        self.decode(body.bytes, Seed(visit))
    }
}

pub(super) fn decode<T: DeserializeOwned>(
    codec: &dyn AnyCodec,
    operation: Option<&EnvelopeInfo>,
    body: Body<'_>,
) -> Result<T, BoxError> {
    let mut value = None;
    codec.read(operation, body, &mut |deserializer| {
        value = Some(erased_serde::deserialize(deserializer)?);
        Ok(())
    })?;
    value.ok_or_else(|| "the codec read no value".into())
}

struct Seed<'a>(Visit<'a>);

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        (self.0)(&mut <dyn erased_serde::Deserializer>::erase(deserializer))
            .map_err(D::Error::custom)
    }
}
