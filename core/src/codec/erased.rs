use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, Error as _};

use super::Codec;
use crate::BoxError;

type Visit<'a> =
    &'a mut dyn FnMut(&mut dyn erased_serde::Deserializer<'_>) -> Result<(), erased_serde::Error>;

/// A [`Codec`] with its type parameters erased, so that one can be chosen for each message.
pub(crate) trait AnyCodec: Send + Sync {
    fn content_type(&self) -> &'static str;
    fn recognizes(&self, body: &[u8]) -> bool;
    fn encode(&self, value: &dyn erased_serde::Serialize) -> Result<Vec<u8>, BoxError>;
    fn decode(&self, body: &[u8], visit: Visit<'_>) -> Result<(), BoxError>;
}

impl<C: Codec> AnyCodec for C {
    fn content_type(&self) -> &'static str {
        Codec::content_type(self)
    }

    fn recognizes(&self, body: &[u8]) -> bool {
        Codec::recognizes(self, body)
    }

    fn encode(&self, value: &dyn erased_serde::Serialize) -> Result<Vec<u8>, BoxError> {
        Codec::encode(self, value)
    }

    fn decode(&self, body: &[u8], visit: Visit<'_>) -> Result<(), BoxError> {
        Codec::decode(self, body, Seed(visit))
    }
}

pub(super) fn decode<T: DeserializeOwned>(
    codec: &dyn AnyCodec,
    body: &[u8],
) -> Result<T, BoxError> {
    let mut value = None;
    codec.decode(body, &mut |deserializer| {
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
