//! XML in its two encodings. Readers and writers meet in a [`Sink`], so any feeds any.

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

/// The error says what is wrong. Whoever knows where adds that.
pub(crate) type Result<T = ()> = std::result::Result<T, String>;

/// The namespace of `nil` and `type`.
pub(crate) const INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// A name as it is written. An empty prefix is none.
#[derive(Clone, Copy)]
pub(crate) struct Prefixed<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) local: &'a str,
}

impl<'a> Prefixed<'a> {
    pub(crate) fn new(prefix: &'a str, local: &'a str) -> Self {
        Self { prefix, local }
    }

    pub(crate) fn split(name: &'a str) -> Self {
        let (prefix, local) = name.split_once(':').unwrap_or(("", name));
        Self { prefix, local }
    }
}

/// A piece of an element's content. Binary XML has types, and these would lose by a detour through
/// characters: a `double` that fits a `float` is stored as one.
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

/// Takes a document in order. [`Bounded`] stands in front of each, so it may trust that order.
pub(crate) trait Sink {
    fn start(&mut self, name: Prefixed<'_>) -> Result;
    fn declare(&mut self, prefix: &str, namespace: &str) -> Result;
    fn attribute(&mut self, name: Prefixed<'_>, value: &str) -> Result;
    fn text(&mut self, text: Text<'_>) -> Result;
    fn end(&mut self) -> Result;

    /// Whether the rest need not be read.
    fn has_enough(&self) -> bool {
        false
    }
}

/// A piece of a message, made fit for an error.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
