//! Deserializes a Rust type from a [`Value`] tree. An error names the XML element that the type
//! rejected.

use std::{borrow::Cow, cell::Cell};

use serde::{
    Deserializer,
    de::{
        IntoDeserializer, Visitor,
        value::{Error, MapAccessDeserializer, MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};

use super::{Data, Value, error_at};
use crate::xml::{self, Document};

pub(crate) fn from_value<T, E: ToString>(
    document: &Document,
    value: Value<'_>,
    deserialize: impl FnOnce(ValueDeserializer<'_>) -> Result<T, E>,
) -> xml::Result<T> {
    let current_element = Cell::new(value.element);
    let result = deserialize(ValueDeserializer { value, current_element: &current_element });
    result.map_err(|error| error_at(document.element(current_element.get()), error.to_string()))
}

pub(crate) struct ValueDeserializer<'a> {
    value: Value<'a>,
    /// The element that was last started or completed. A type may reject a value after it has read
    /// all of it.
    current_element: &'a Cell<u32>,
}

impl<'a> ValueDeserializer<'a> {
    fn track<T>(self, visit: impl FnOnce(Self) -> Result<T, Error>) -> Result<T, Error> {
        let (element, current_element) = (self.value.element, self.current_element);
        current_element.set(element);
        visit(self).inspect(|_| current_element.set(element))
    }

    fn entries<'de>(
        entries: Vec<(Value<'a>, Value<'a>)>,
        current_element: &'a Cell<u32>,
    ) -> MapDeserializer<'de, impl Iterator<Item = (Self, Self)>, Error> {
        let wrap = move |value| Self { value, current_element };
        MapDeserializer::new(entries.into_iter().map(move |(key, value)| (wrap(key), wrap(value))))
    }
}

impl<'de> IntoDeserializer<'de> for ValueDeserializer<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for ValueDeserializer<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.track(|Self { value, current_element }| match value.data {
            Data::Null => visitor.visit_unit(),
            Data::Bool(flag) => visitor.visit_bool(flag),
            Data::Signed(number) => visitor.visit_i64(number),
            Data::Unsigned(number) => visitor.visit_u64(number),
            Data::Float(number) => visitor.visit_f32(number),
            Data::Double(number) => visitor.visit_f64(number),
            Data::Char(c) => visitor.visit_char(c),
            Data::Text(Cow::Borrowed(text)) => visitor.visit_str(text),
            Data::Text(Cow::Owned(text)) => visitor.visit_string(text),
            // Every type for bytes accepts a sequence, and `Vec<u8>` accepts nothing else.
            Data::Bytes(bytes) => {
                SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
            }
            Data::List(items) => {
                let items = items.into_iter().map(|value| Self { value, current_element });
                SeqDeserializer::new(items).deserialize_any(visitor)
            }
            Data::Map(entries) => Self::entries(entries, current_element).deserialize_any(visitor),
        })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value.data {
            Data::Null => self.track(|_| visitor.visit_none()),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.track(|this| match this.value.data {
            Data::Bytes(bytes) => visitor.visit_byte_buf(bytes.into_owned()),
            _ => this.deserialize_any(visitor),
        })
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.track(|this| match this.value.data {
            Data::Text(variant) => visitor.visit_enum(variant.into_deserializer()),
            Data::Map(entries) => visitor.visit_enum(MapAccessDeserializer::new(Self::entries(
                entries,
                this.current_element,
            ))),
            _ => this.deserialize_any(visitor),
        })
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string unit seq tuple
        tuple_struct map struct identifier ignored_any
    }
}
