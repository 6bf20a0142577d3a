//! The tree of values that stands between serde and XML.

use std::borrow::Cow;

/// A value as serde sees it.
#[derive(Debug)]
pub(crate) struct Value<'a> {
    /// The index of the XML element that the value was read from.
    pub(crate) element: u32,
    pub(crate) data: Data<'a>,
}

/// As in JSON, a struct is a map, and a variant is its name or a map of one entry.
#[derive(Debug)]
pub(crate) enum Data<'a> {
    Null,
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f32),
    Double(f64),
    Char(char),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    List(Vec<Value<'a>>),
    Map(Vec<(Value<'a>, Value<'a>)>),
}

impl<'a> Data<'a> {
    pub(super) fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(text.into())
    }

    pub(crate) fn at(self, element: u32) -> Value<'a> {
        Value { element, data: self }
    }

    /// A struct's field.
    pub(crate) fn field(&self, name: &str) -> Option<&Self> {
        let Self::Map(entries) = self else { return None };
        let is_named = |key: &Value<'_>| matches!(&key.data, Data::Text(key) if key == name);
        entries.iter().find(|(key, _)| is_named(key)).map(|(_, value)| &value.data)
    }
}

impl<'a> From<Data<'a>> for Value<'a> {
    fn from(data: Data<'a>) -> Self {
        data.at(0)
    }
}
