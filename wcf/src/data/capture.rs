//! Takes a Rust value apart, so that its fields can be written in another order.

use serde::{
    Serialize, Serializer,
    de::value::Error,
    ser::{self, Impossible},
};

use super::{Data, Value};
use crate::xml::{self, MAX_DEPTH};

pub(crate) fn capture(value: &(impl Serialize + ?Sized)) -> xml::Result<Data<'static>> {
    value.serialize(Capture { depth: 0 }).map_err(|error| error.to_string())
}

type Captured = Result<Data<'static>, Error>;

#[derive(Clone, Copy)]
struct Capture {
    depth: usize,
}

impl Capture {
    /// An element takes a few levels if its type is a known type or has a base.
    fn inner(self, value: &(impl Serialize + ?Sized)) -> Result<Value<'static>, Error> {
        if self.depth > 4 * MAX_DEPTH {
            return Err(ser::Error::custom(format!("it is nested over {MAX_DEPTH} deep")));
        }
        value.serialize(Self { depth: self.depth + 1 }).map(Value::from)
    }
}

macro_rules! primitives {
    ($($method:ident($ty:ty) => $variant:ident,)*) => {$(
        fn $method(self, value: $ty) -> Captured {
            Ok(Data::$variant(value.to_owned().into()))
        }
    )*};
}

fn no_counterpart<T>(variant: &str) -> Result<T, Error> {
    Err(ser::Error::custom(format!("the variant `{variant}` has no counterpart in .NET")))
}

impl Serializer for Capture {
    type Ok = Data<'static>;
    type Error = Error;
    type SerializeSeq = Items;
    type SerializeTuple = Items;
    type SerializeTupleStruct = Items;
    type SerializeTupleVariant = Impossible<Self::Ok, Error>;
    type SerializeMap = Entries;
    type SerializeStruct = Entries;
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

    fn serialize_none(self) -> Captured {
        Ok(Data::Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Captured {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Captured {
        Ok(Data::Null)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Captured {
        Ok(Data::Map(Vec::new()))
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Captured {
        Ok(Data::text(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Captured {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Captured {
        Ok(Data::Map(vec![(Data::text(variant).into(), self.inner(value)?)]))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Items, Error> {
        Ok(Items { capture: self, bytes: Some(Vec::new()), items: Vec::new() })
    }

    fn serialize_tuple(self, _: usize) -> Result<Items, Error> {
        Ok(Items { capture: self, bytes: None, items: Vec::new() })
    }

    fn serialize_tuple_struct(self, _: &'static str, length: usize) -> Result<Items, Error> {
        self.serialize_tuple(length)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Entries, Error> {
        Ok(Entries { capture: self, entries: Vec::new() })
    }

    fn serialize_struct(self, _: &'static str, length: usize) -> Result<Entries, Error> {
        Ok(Entries { capture: self, entries: Vec::with_capacity(length) })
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

struct Items {
    capture: Capture,
    /// The items so far while each fits a byte, since a `Vec<u8>` comes one at a time.
    bytes: Option<Vec<u8>>,
    items: Vec<Value<'static>>,
}

impl Items {
    fn push(&mut self, item: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        match (self.capture.inner(item)?, &mut self.bytes) {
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
        impl ser::$trait for Items {
            type Ok = Data<'static>;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
                self.push(item)
            }

            fn end(self) -> Captured {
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

struct Entries {
    capture: Capture,
    entries: Vec<(Value<'static>, Value<'static>)>,
}

impl ser::SerializeMap for Entries {
    type Ok = Data<'static>;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.entries.push((self.capture.inner(key)?, Data::Null.into()));
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        if let Some((_, slot)) = self.entries.last_mut() {
            *slot = self.capture.inner(value)?;
        }
        Ok(())
    }

    fn end(self) -> Captured {
        Ok(Data::Map(self.entries))
    }
}

impl ser::SerializeStruct for Entries {
    type Ok = Data<'static>;
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.entries.push((Data::text(name).into(), self.capture.inner(value)?));
        Ok(())
    }

    fn end(self) -> Captured {
        Ok(Data::Map(self.entries))
    }
}
