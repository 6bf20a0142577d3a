//! How arguments become bodies, and back.

mod erased;
mod json;
mod media_type;
mod message_pack;
mod wrapper;

use std::{fmt, sync::Arc};

pub use erased::{AnyCodec, Detail, EnvelopeInfo, Visit};
use media_type::MediaType;
pub use message_pack::MessagePack;
use serde::{
    Serialize,
    de::{DeserializeOwned, DeserializeSeed},
};
pub(crate) use wrapper::Unwrapped;

use crate::{
    error::{BoxError, RemoteFault},
    message::Message,
};

/// The deepest nesting that the built-in codecs read. It keeps a body from overflowing the stack.
const MAX_DEPTH: usize = 128;

/// The codec of one session's bodies. `None` means JSON.
pub type SessionCodec = Option<Arc<dyn AnyCodec>>;

/// A `serde` format for bodies. JSON is the default, and every endpoint also reads MessagePack.
///
/// A client chooses its codec with [`ProducerBuilder::codec`](crate::ProducerBuilder::codec), and
/// [`Endpoint::codec`](crate::Endpoint::codec) adds one to an endpoint.
///
/// ```
/// use serde::{Serialize, de::DeserializeSeed};
/// # use wirecall_core::{BoxError, Codec};
///
/// /// JSON behind a marker byte.
/// struct Marked;
///
/// impl Codec for Marked {
///     fn content_type(&self) -> &'static str {
///         "application/x-marked"
///     }
///
///     fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError> {
///         let mut body = vec![b'!'];
///         serde_json::to_writer(&mut body, value)?;
///         Ok(body)
///     }
///
///     fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
///     where
///         S: for<'de> DeserializeSeed<'de, Value = T>,
///     {
///         let json = body.strip_prefix(b"!").ok_or("no marker")?;
///         Ok(seed.deserialize(&mut serde_json::Deserializer::from_slice(json))?)
///     }
/// }
/// ```
pub trait Codec: Send + Sync + 'static {
    /// The content type that the codec writes and reads. Letter case and parameters are ignored.
    fn content_type(&self) -> &'static str;

    /// Whether a body that has no content type looks like this format.
    fn recognizes(&self, body: &[u8]) -> bool {
        let _ = body;
        false
    }

    /// Writes a value.
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Vec<u8>, BoxError>;

    /// Reads a value, by passing a deserializer over `body` to `seed`. The codec must limit the
    /// depth of nesting.
    fn decode<S, T>(&self, body: &[u8], seed: S) -> Result<T, BoxError>
    where
        S: for<'de> DeserializeSeed<'de, Value = T>;
}

/// Encodes `value` with `codec`, or as JSON.
pub(crate) fn encode<T: Serialize>(
    codec: Option<&dyn AnyCodec>,
    operation: Option<&EnvelopeInfo>,
    value: &T,
) -> Result<Message, BoxError> {
    match codec {
        None => Ok(Message::new(json::encode(value)?).with_content_type(media_type::JSON)),
        Some(codec) => codec.write(operation, value),
    }
}

pub(crate) fn encode_fault(
    codec: Option<&dyn AnyCodec>,
    fault: &RemoteFault,
    detail: Option<Detail<'_>>,
) -> Result<Message, BoxError> {
    match (codec, detail) {
        (Some(codec), _) => codec.write_fault(fault, detail),
        (None, Some((_, value))) => encode(None, None, &value),
        (None, None) => Ok(Message::default()),
    }
}

/// The codec for a content type, among the built-in ones and `codecs`. JSON is `Some(None)`.
pub(crate) fn for_content_type(
    content_type: &str,
    codecs: &[Arc<dyn AnyCodec>],
) -> Option<Option<Arc<dyn AnyCodec>>> {
    let body = Body::new(b"", Some(content_type), codecs);
    match codecs.iter().find(|codec| codec.is_named_by(body)) {
        Some(codec) => Some(Some(Arc::clone(codec))),
        None if body.media_type.is_message_pack() => Some(Some(Arc::new(MessagePack))),
        None => body.media_type.is_json().then_some(None),
    }
}

pub(crate) fn protobuf(encoded: Vec<u8>) -> Message {
    Message::new(encoded).with_content_type(media_type::PROTOBUF)
}

/// A received body, with the content type and the codecs that are needed to decode it.
#[derive(Clone, Copy)]
pub struct Body<'a> {
    bytes: &'a [u8],
    media_type: MediaType<'a>,
    codecs: &'a [Arc<dyn AnyCodec>],
}

enum Format<'a> {
    /// JSON has its own variant, so that the default format is decoded without dynamic dispatch.
    Json,
    Other(&'a dyn AnyCodec),
}

impl<'a> Body<'a> {
    pub(crate) fn new(
        bytes: &'a [u8],
        content_type: Option<&'a str>,
        codecs: &'a [Arc<dyn AnyCodec>],
    ) -> Self {
        Self { bytes, media_type: MediaType::new(content_type), codecs }
    }

    /// The bytes, as they were received.
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// Whether the body has this content type, ignoring letter case and parameters.
    pub fn has_type(self, content_type: &str) -> bool {
        self.media_type.is(content_type)
    }

    /// The charset in the body's content type.
    pub fn charset(self) -> Option<&'a str> {
        self.media_type.charset()
    }

    /// The operation's name in the body's envelope, if it has one.
    pub(crate) fn action(self) -> Result<Option<String>, BoxError> {
        match self.format() {
            Ok(Format::Other(codec)) if !self.bytes.is_empty() => codec.action(self),
            _ => Ok(None),
        }
    }

    /// Decodes the body with the codec that its content type or its first bytes indicate.
    pub(crate) fn decode<T: DeserializeOwned>(
        self,
        operation: Option<&EnvelopeInfo>,
    ) -> Result<T, BoxError> {
        if self.bytes.is_empty() {
            return Err("the body is empty".into());
        }
        match self.format()? {
            Format::Json => json::decode(&json::utf8(self.bytes, self.media_type)?),
            Format::Other(codec) => erased::decode(codec, operation, self),
        }
    }

    /// Returns the bytes, unless the content type rules out Protobuf. They may be empty, which in
    /// Protobuf is a message of default values.
    pub(crate) fn as_protobuf(self) -> Result<&'a [u8], BoxError> {
        if !self.media_type.is_protobuf() && !self.media_type.is_generic() {
            return Err(format!("expected Protobuf, found {}", self.media_type).into());
        }
        Ok(self.bytes)
    }

    /// The payload inside the body, if the body is an SNS notification or a CloudEvent.
    pub(crate) fn unwrapped(self) -> Option<Unwrapped> {
        let Ok(Format::Json) = self.format() else { return None };
        wrapper::unwrap(&json::utf8(self.bytes, self.media_type).ok()?)
    }

    fn format(self) -> Result<Format<'a>, BoxError> {
        if self.codecs.is_empty() && self.media_type.is_plain_json(self.bytes) {
            return Ok(Format::Json);
        }
        let mut codecs = self.codecs.iter().map(|codec| &**codec);
        if let Some(codec) = codecs.clone().find(|codec| codec.is_named_by(self)) {
            Ok(Format::Other(codec))
        } else if self.media_type.is_json() {
            Ok(Format::Json)
        } else if self.media_type.is_message_pack() {
            Ok(Format::Other(&MessagePack))
        } else if !self.media_type.is_generic() {
            Err(format!("the endpoint has no codec for {}", self.media_type).into())
        } else if let Some(codec) = codecs.find(|codec| codec.is_like(self.bytes)) {
            Ok(Format::Other(codec))
        } else if MessagePack.recognizes(self.bytes) {
            Ok(Format::Other(&MessagePack))
        } else {
            Ok(Format::Json)
        }
    }
}

impl fmt::Debug for Body<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").field("bytes", &self.bytes.len()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Note {
        text: String,
        tag: Option<u8>,
    }

    #[derive(Debug, Deserialize)]
    enum Chain {
        End,
        #[expect(dead_code, reason = "only its depth matters")]
        Link(Box<Chain>),
    }

    const JSON: &str = r#"{"text":"café","extra":[1]}"#;

    fn note() -> Note {
        Note { text: "café".into(), tag: None }
    }

    fn decode<T: DeserializeOwned>(bytes: &[u8], content_type: Option<&str>) -> Result<T, String> {
        Body::new(bytes, content_type, &[]).decode(None).map_err(|error| error.to_string())
    }

    fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    }

    #[test]
    fn ordinary_variants_decode_as_a_clean_body_does() {
        let marked = format!("\u{feff}{JSON}");
        let latin1 = JSON.chars().map(|c| c as u8).collect();
        for (bytes, content_type) in [
            (JSON.into(), None),
            (JSON.into(), Some(" Application/JSON ; Charset=UTF-8")),
            (JSON.into(), Some("application/vnd.shop+json")),
            (JSON.into(), Some("text/plain")),
            (JSON.into(), Some("application/octet-stream")),
            (format!(" {JSON} \r\n\0").into_bytes(), None),
            (marked.clone().into_bytes(), Some("application/json")),
            (utf16(&marked, u16::to_le_bytes), None),
            (utf16(&marked, u16::to_be_bytes), Some("application/json; charset=utf-8")),
            (utf16(JSON, u16::to_le_bytes), None),
            (utf16(JSON, u16::to_be_bytes), Some("application/json; charset=utf-16")),
            (latin1, Some("application/json; charset=\"ISO-8859-1\"")),
        ] {
            assert_eq!(decode(&bytes, content_type), Ok(note()), "{content_type:?} {bytes:?}");
        }
    }

    #[test]
    fn message_pack_is_known_by_its_type_or_its_first_byte() {
        let message = encode(Some(&MessagePack), None, &note()).unwrap();
        for content_type in [message.content_type(), Some("application/x-msgpack"), None] {
            assert_eq!(decode(message.body(), content_type), Ok(note()));
        }
    }

    #[test]
    fn what_cannot_be_read_says_why() {
        let why = |bytes, content_type| decode::<Note>(bytes, content_type).unwrap_err();
        assert_eq!(why(b"", None), "the body is empty");
        assert!(why(b"{}", None).contains("missing field `text`"));
        assert!(why(br#"{"text":7}"#, None).starts_with("in `text`: invalid type: integer `7`"));
        assert!(why(b"{}", Some("image/png")).contains("no codec for \"image/png\""));
        assert!(why(b"{}", Some("text/json; charset=klingon")).contains("unknown charset"));
        assert!(why(b"\xff\xfe{\0\0\xd8", None).contains("not valid UTF-16LE"));
        assert!(why(b"\x81\xa4text\xa1a!", None).contains("after the value"));
    }

    #[test]
    fn deep_nesting_is_an_error_and_not_a_stack_overflow() {
        let json = r#"{"Link":"#.repeat(200_000);
        assert!(decode::<Chain>(json.as_bytes(), None).unwrap_err().contains("recursion limit"));
        let deepest = format!(r#"{}"Loop""#, r#"{"Link":"#.repeat(MAX_DEPTH - 2));
        assert!(decode::<Chain>(deepest.as_bytes(), None).unwrap_err().contains("unknown variant"));
        let packed = b"\x81\xa4Link".repeat(200_000);
        assert!(decode::<Chain>(&packed, None).unwrap_err().contains("depth limit"));
    }
}
