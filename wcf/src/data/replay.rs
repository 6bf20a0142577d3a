//! Hands what was read to a Rust type, and finds the element that the type refuses.

use std::{borrow::Cow, cell::Cell};

use serde::{
    Deserializer,
    de::{
        IntoDeserializer, Visitor,
        value::{Error, MapAccessDeserializer, MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};

use super::{Data, Value, at};
use crate::xml::{self, Document};

pub(crate) fn replay<T, E: ToString>(
    document: &Document,
    value: Value<'_>,
    take: impl FnOnce(Replay<'_>) -> Result<T, E>,
) -> xml::Result<T> {
    let last = Cell::new(value.element);
    let taken = take(Replay { value, last: &last });
    taken.map_err(|error| at(document.element(last.get()), error.to_string()))
}

pub(crate) struct Replay<'a> {
    value: Value<'a>,
    /// The element that was last begun or completed. A type may refuse a value after it has it all.
    last: &'a Cell<u32>,
}

impl<'a> Replay<'a> {
    fn track<T>(self, visit: impl FnOnce(Self) -> Result<T, Error>) -> Result<T, Error> {
        let (element, last) = (self.value.element, self.last);
        last.set(element);
        visit(self).inspect(|_| last.set(element))
    }

    fn entries<'de>(
        entries: Vec<(Value<'a>, Value<'a>)>,
        last: &'a Cell<u32>,
    ) -> MapDeserializer<'de, impl Iterator<Item = (Self, Self)>, Error> {
        let wrap = move |value| Self { value, last };
        MapDeserializer::new(entries.into_iter().map(move |(key, value)| (wrap(key), wrap(value))))
    }
}

impl<'de> IntoDeserializer<'de> for Replay<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Replay<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.track(|Self { value, last }| match value.data {
            Data::Null => visitor.visit_unit(),
            Data::Bool(flag) => visitor.visit_bool(flag),
            Data::Signed(number) => visitor.visit_i64(number),
            Data::Unsigned(number) => visitor.visit_u64(number),
            Data::Float(number) => visitor.visit_f32(number),
            Data::Double(number) => visitor.visit_f64(number),
            Data::Char(c) => visitor.visit_char(c),
            Data::Text(Cow::Borrowed(text)) => visitor.visit_str(text),
            Data::Text(Cow::Owned(text)) => visitor.visit_string(text),
            // Every type for bytes takes a sequence, and `Vec<u8>` takes nothing else.
            Data::Bytes(bytes) => {
                SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
            }
            Data::List(items) => {
                let items = items.into_iter().map(|value| Self { value, last });
                SeqDeserializer::new(items).deserialize_any(visitor)
            }
            Data::Map(entries) => Self::entries(entries, last).deserialize_any(visitor),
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
            Data::Map(entries) => {
                visitor.visit_enum(MapAccessDeserializer::new(Self::entries(entries, this.last)))
            }
            _ => this.deserialize_any(visitor),
        })
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string unit seq tuple
        tuple_struct map struct identifier ignored_any
    }
}
