//! The MessagePack codec.

use std::io::Cursor;

use serde::{
    Deserialize, Serialize,
    de::{DeserializeSeed, IgnoredAny},
};

use super::{Codec, MAX_DEPTH};
use crate::error::BoxError;

/// MessagePack. Structs are written as maps, so that fields can be added and removed as in JSON.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

impl Codec for MessagePack {
    fn content_type(&self) -> &'static str {
        "application/msgpack"
    }

    /// No JSON text in any encoding begins with one of the markers of a map, array or string.
    fn recognizes(&self, body: &[u8]) -> bool {
        matches!(body, [0x80..=0xdf, ..])
    }

    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(rmp_serde::to_vec_named(value)?)
    }

    fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
    where
        S: for<'de> DeserializeSeed<'de, Value = T>,
    {
        // The library's depth limit misses nested enums, so the body is first read without types.
        let mut probe = rmp_serde::Deserializer::new(Cursor::new(body));
        probe.set_max_depth(MAX_DEPTH);
        IgnoredAny::deserialize(&mut probe)?;
        if probe.position() < body.len() as u64 {
            return Err("there are more bytes after the value".into());
        }
        Ok(seed.deserialize(&mut rmp_serde::Deserializer::from_read_ref(body))?)
    }
}
