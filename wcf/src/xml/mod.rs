//! XML in its text and binary encodings. Readers emit to a [`Sink`] and writers implement it, so
//! any reader can feed any writer.

pub(crate) mod binary;
mod bounded;
mod builder;
mod document;
pub(crate) mod lexical;
pub(crate) mod text;

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
pub(crate) use bounded::{Bounded, MAX_DEPTH, MAX_NODES, MAX_TEXT};
pub(crate) use builder::Builder;
pub(crate) use document::{Document, Element};

/// The error says what is wrong. A caller that knows the element adds its path.
pub(crate) type Result<T = ()> = std::result::Result<T, String>;

/// The namespace of `nil` and `type`.
pub(crate) const INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// A qualified name as it is written. An empty prefix means no prefix.
#[derive(Clone, Copy)]
pub(crate) struct QName<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) local: &'a str,
}

impl<'a> QName<'a> {
    pub(crate) fn new(prefix: &'a str, local: &'a str) -> Self {
        Self { prefix, local }
    }

    pub(crate) fn split(name: &'a str) -> Self {
        let (prefix, local) = name.split_once(':').unwrap_or(("", name));
        Self { prefix, local }
    }
}

/// A piece of an element's content. Binary XML has typed values, which are kept because converting
/// them to characters can change them: a `double` that fits a `float` is stored as a `float`.
#[derive(Clone, Debug)]
pub(crate) enum Text<'a> {
    Chars(Cow<'a, str>),
    Bytes(&'a [u8]),
    Int(i64),
    Float(f32),
    Double(f64),
}

impl<'a> Text<'a> {
    pub(crate) fn chars(chars: impl Into<Cow<'a, str>>) -> Self {
        Self::Chars(chars.into())
    }

    pub(crate) fn into_chars(self) -> Cow<'a, str> {
        match self {
            Self::Chars(chars) => chars,
            Self::Bytes(bytes) => BASE64_STANDARD.encode(bytes).into(),
            Self::Int(number) => number.to_string().into(),
            Self::Float(number) => lexical::float(number).into(),
            Self::Double(number) => lexical::float(number).into(),
        }
    }

    pub(crate) fn is_blank(&self) -> bool {
        matches!(self, Self::Chars(chars) if chars.trim_ascii().is_empty())
    }
}

/// Receives a document's events in order. [`Bounded`] wraps each sink, so a sink may trust that
/// order.
pub(crate) trait Sink {
    fn start(&mut self, name: QName<'_>) -> Result;
    fn declare(&mut self, prefix: &str, namespace: &str) -> Result;
    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result;
    fn text(&mut self, text: Text<'_>) -> Result;
    fn end(&mut self) -> Result;

    /// Whether the sink needs no more of the document.
    fn is_done(&self) -> bool {
        false
    }
}

/// Quotes a piece of a message for an error, truncated to 100 characters.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
