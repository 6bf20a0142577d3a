//! A message: its body, its fields and its headers.

pub(crate) mod header;
mod id;

use std::{
    any::Any,
    borrow::Cow,
    fmt,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use id::Id;

type Text = Cow<'static, str>;

/// A body, with its id, operation, key, content type and headers.
///
/// There is no envelope: each transport maps these fields to the broker's own.
///
/// ```
/// # use wirecall_core::Message;
/// let message = Message::new(r#"{"id":7}"#).with_op("Orders.cancel").with_key("customer-7");
/// assert_eq!(message.key(), Some("customer-7"));
/// ```
#[derive(Clone, Default)]
pub struct Message {
    id: Id,
    op: Option<Text>,
    content_type: Option<Text>,
    key: Option<Bytes>,
    headers: Vec<(Text, Bytes)>,
    body: Bytes,
    properties: Option<Arc<dyn Any + Send + Sync>>,
}

impl Message {
    /// A message with nothing but a body.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// The id. A message that has none gets a UUIDv7 when it is sent or received.
    pub fn id(&self) -> Option<&str> {
        self.id.get()
    }

    /// The operation, such as `Orders.place`.
    pub fn op(&self) -> Option<&str> {
        self.op.as_deref()
    }

    /// The content type, which names the body's codec.
    pub fn content_type(&self) -> Option<&str> {
        self.content_type.as_deref()
    }

    /// The key, if there is one and it is UTF-8.
    pub fn key(&self) -> Option<&str> {
        str::from_utf8(self.key.as_ref()?).ok()
    }

    /// The key, as it was sent.
    pub fn key_bytes(&self) -> Option<&Bytes> {
        self.key.as_ref()
    }

    /// The value of a header, if it is there and is UTF-8. Names are case-sensitive.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers().find(|(other, _)| *other == name)?;
        str::from_utf8(value).ok()
    }

    /// Every header, as it was sent.
    pub fn headers(&self) -> impl ExactSizeIterator<Item = (&str, &Bytes)> {
        self.headers.iter().map(|(name, value)| (&**name, value))
    }

    /// The body.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The properties that the delivering transport attached to this message, if they have type
    /// `T`.
    pub fn properties<T: Any>(&self) -> Option<&T> {
        self.properties.as_ref()?.downcast_ref()
    }

    /// Sets the id. An empty string removes it.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<Cow<'static, str>>) -> Self {
        self.id = non_empty(id.into()).map_or(Id::None, Id::Given);
        self
    }

    /// Sets the operation. An empty string removes it.
    #[must_use]
    pub fn with_op(mut self, op: impl Into<Cow<'static, str>>) -> Self {
        self.op = non_empty(op.into());
        self
    }

    /// Sets the content type. An empty string removes it.
    #[must_use]
    pub fn with_content_type(mut self, content_type: impl Into<Cow<'static, str>>) -> Self {
        self.content_type = non_empty(content_type.into());
        self
    }

    /// Sets the key. Messages with the same key run one at a time, in order. An empty key removes
    /// it.
    #[must_use]
    pub fn with_key(mut self, key: impl AsRef<[u8]>) -> Self {
        let key = key.as_ref();
        self.key = (!key.is_empty()).then(|| Bytes::copy_from_slice(key));
        self
    }

    /// Sets a header, replacing any header with that name.
    ///
    /// `wirecall-id`, `wirecall-op`, `wirecall-key` and `content-type` are the wire names of the
    /// message's fields, and set those fields. Every other name that begins with `wirecall-` is
    /// reserved.
    #[must_use]
    pub fn with_header(
        mut self,
        name: impl Into<Cow<'static, str>>,
        value: impl AsRef<[u8]>,
    ) -> Self {
        let (name, value) = (name.into(), value.as_ref());
        let text = || String::from_utf8_lossy(value).into_owned();
        match &*name {
            header::ID => return self.with_id(text()),
            header::OP => return self.with_op(text()),
            header::KEY => return self.with_key(value),
            other if other.eq_ignore_ascii_case(header::CONTENT_TYPE) => {
                return self.with_content_type(text());
            }
            _ => {}
        }
        let value = Bytes::copy_from_slice(value);
        match self.headers.iter_mut().find(|(other, _)| *other == name) {
            Some((_, old)) => *old = value,
            None => self.headers.push((name, value)),
        }
        self
    }

    /// Removes a header.
    #[must_use]
    pub fn without_header(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| other != name);
        self
    }

    /// Replaces the body.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Attaches a transport's own properties to the message.
    ///
    /// Handlers find them through [`Context::get`](crate::Context::get). Copies of the message keep
    /// them, so a transport can write back what the fields of a `Message` cannot express.
    #[must_use]
    pub fn with_properties(mut self, properties: impl Any + Send + Sync) -> Self {
        self.properties = Some(Arc::new(properties));
        self
    }

    /// Gives the message a UUIDv7 if it has no id.
    pub(crate) fn ensure_id(&mut self) {
        if matches!(self.id, Id::None) {
            self.id = Id::New(OnceLock::new());
        }
    }

    /// Fails if the `wirecall-format` header names a format that this version cannot read.
    pub(crate) fn check_format(&self) -> Result<(), String> {
        match self.headers().find(|(name, _)| *name == header::FORMAT) {
            Some((_, format)) if format.trim_ascii() != b"1" => {
                let format = format[..format.len().min(32)].escape_ascii();
                Err(format!("the message has format {format}, and this wirecall reads only 1"))
            }
            _ => Ok(()),
        }
    }

    /// The start of the key, as text.
    pub(crate) fn key_for_log(&self) -> Option<Cow<'_, str>> {
        self.key_bytes().map(|key| String::from_utf8_lossy(&key[..key.len().min(256)]))
    }

    /// Whether the two messages have the same id, operation, key, headers and body. A message with
    /// no id matches none.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.id().is_some()
            && (self.id(), &self.op, &self.key) == (other.id(), &other.op, &other.key)
            && (&self.headers, &self.body) == (&other.headers, &other.body)
    }

    pub(crate) fn size(&self) -> usize {
        self.metadata_size() + self.body.len()
    }

    /// The bytes of everything but the body.
    pub(crate) fn metadata_size(&self) -> usize {
        let fields = [self.op(), self.content_type()];
        self.id.len()
            + fields.into_iter().flatten().map(str::len).sum::<usize>()
            + self.key.as_ref().map_or(0, Bytes::len)
            + self.headers().map(|(name, value)| name.len() + value.len()).sum::<usize>()
    }
}

fn non_empty(text: Text) -> Option<Text> {
    (!text.is_empty()).then_some(text)
}

/// Leaves out the body and the header values, which may be private.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("id", &self.id())
            .field("op", &self.op)
            .field("key", &self.key)
            .field("content_type", &self.content_type)
            .field("headers", &self.headers().map(|(name, _)| name).collect::<Vec<_>>())
            .field("body_bytes", &self.body.len())
            .finish_non_exhaustive()
    }
}
