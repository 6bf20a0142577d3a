//! Serializes a Rust value to a [`Value`] tree, so that its fields can be written in .NET's order.

use serde::{
    Serialize, Serializer,
    de::value::Error,
    ser::{self, Impossible},
};

use super::{Data, Value};
use crate::xml::{self, MAX_DEPTH};

pub(crate) fn to_value(value: &(impl Serialize + ?Sized)) -> xml::Result<Data<'static>> {
    value.serialize(ValueSerializer { depth: 0 }).map_err(|error| error.to_string())
}

type Serialized = Result<Data<'static>, Error>;

#[derive(Clone, Copy)]
struct ValueSerializer {
    depth: usize,
}

impl ValueSerializer {
    /// Serializes a nested value. The limit is above `MAX_DEPTH` because one XML element can be
    /// several levels here, if its type is a known type or has a base class.
    fn nested(self, value: &(impl Serialize + ?Sized)) -> Result<Value<'static>, Error> {
        if self.depth > 4 * MAX_DEPTH {
            return Err(ser::Error::custom(format!("it is nested over {MAX_DEPTH} deep")));
        }
        value.serialize(Self { depth: self.depth + 1 }).map(Value::from)
    }
}

macro_rules! primitives {
    ($($method:ident($ty:ty) => $variant:ident,)*) => {$(
        fn $method(self, value: $ty) -> Serialized {
            Ok(Data::$variant(value.to_owned().into()))
        }
    )*};
}

fn no_counterpart<T>(variant: &str) -> Result<T, Error> {
    Err(ser::Error::custom(format!("the variant `{variant}` has no counterpart in .NET")))
}

impl Serializer for ValueSerializer {
    type Ok = Data<'static>;
    type Error = Error;
    type SerializeSeq = SeqSerializer;
    type SerializeTuple = SeqSerializer;
    type SerializeTupleStruct = SeqSerializer;
    type SerializeTupleVariant = Impossible<Self::Ok, Error>;
    type SerializeMap = MapSerializer;
    type SerializeStruct = MapSerializer;
    type SerializeStructVariant = Impossible<Self::Ok, Error>;

    primitives! {
        serialize_bool(bool) => Bool,
        serialize_i8(i8) => Signed,
        serialize_i16(i16) => Signed,
        serialize_i32(i32) => Signed,
        serialize_i64(i64) => Signed,
        serialize_u8(u8) => Unsigned,
        serialize_u16(u16) => Unsigned,
        serialize_u32(u32) => Unsigned,
        serialize_u64(u64) => Unsigned,
        serialize_f32(f32) => Float,
        serialize_f64(f64) => Double,
        serialize_char(char) => Char,
        serialize_str(&str) => Text,
        serialize_bytes(&[u8]) => Bytes,
    }

    fn serialize_none(self) -> Serialized {
        Ok(Data::Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Serialized {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Serialized {
        Ok(Data::Null)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Serialized {
        Ok(Data::Map(Vec::new()))
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Serialized {
        Ok(Data::text(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Serialized {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Serialized {
        Ok(Data::Map(vec![(Data::text(variant).into(), self.nested(value)?)]))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<SeqSerializer, Error> {
        Ok(SeqSerializer { serializer: self, bytes: Some(Vec::new()), items: Vec::new() })
    }

    fn serialize_tuple(self, _: usize) -> Result<SeqSerializer, Error> {
        Ok(SeqSerializer { serializer: self, bytes: None, items: Vec::new() })
    }

    fn serialize_tuple_struct(
        self,
        _: &'static str,
        length: usize,
    ) -> Result<SeqSerializer, Error> {
        self.serialize_tuple(length)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<MapSerializer, Error> {
        Ok(MapSerializer { serializer: self, entries: Vec::new() })
    }

    fn serialize_struct(self, _: &'static str, length: usize) -> Result<MapSerializer, Error> {
        Ok(MapSerializer { serializer: self, entries: Vec::with_capacity(length) })
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Self::SerializeTupleVariant, Error> {
        no_counterpart(variant)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Self::SerializeStructVariant, Error> {
        no_counterpart(variant)
    }
}

struct SeqSerializer {
    serializer: ValueSerializer,
    /// The items so far, as long as each fits in a byte. Serde passes a `Vec<u8>` one item at a
    /// time.
    bytes: Option<Vec<u8>>,
    items: Vec<Value<'static>>,
}

impl SeqSerializer {
    fn push(&mut self, item: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        match (self.serializer.nested(item)?, &mut self.bytes) {
            (Value { data: Data::Unsigned(byte @ ..=0xff), .. }, Some(bytes)) => {
                bytes.push(byte as u8)
            }
            (item, bytes) => {
                let earlier = bytes.take().into_iter().flatten();
                self.items.extend(earlier.map(|byte| Value::from(Data::Unsigned(byte.into()))));
                self.items.push(item);
            }
        }
        Ok(())
    }
}

macro_rules! items {
    ($($trait:ident::$method:ident),*) => {$(
        impl ser::$trait for SeqSerializer {
            type Ok = Data<'static>;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
                self.push(item)
            }

            fn end(self) -> Serialized {
                Ok(self.bytes.map_or(Data::List(self.items), |bytes| Data::Bytes(bytes.into())))
            }
        }
    )*};
}

items!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field
);

struct MapSerializer {
    serializer: ValueSerializer,
    entries: Vec<(Value<'static>, Value<'static>)>,
}

impl ser::SerializeMap for MapSerializer {
    type Ok = Data<'static>;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.entries.push((self.serializer.nested(key)?, Data::Null.into()));
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        if let Some((_, slot)) = self.entries.last_mut() {
            *slot = self.serializer.nested(value)?;
        }
        Ok(())
    }

    fn end(self) -> Serialized {
        Ok(Data::Map(self.entries))
    }
}

impl ser::SerializeStruct for MapSerializer {
    type Ok = Data<'static>;
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.entries.push((Data::text(name).into(), self.serializer.nested(value)?));
        Ok(())
    }

    fn end(self) -> Serialized {
        Ok(Data::Map(self.entries))
    }
}
