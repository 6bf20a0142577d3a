//! Tests of the XML encodings and of the DataContract mapping, and the functions that they share.

mod bad_input;
mod equivalent_xml;
mod mismatches;
mod properties;
mod records;
mod vectors;

use std::fmt::Write;

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    DataContract,
    data::{
        Quotas, Reader, Writer, from_value,
        shape::{Member, shape_of},
        to_value,
    },
    xml::{Bounded, Builder, Document, Element, INSTANCE, Result, Sink, binary, text},
};

const TEMPURI: &str = "http://tempuri.org/";
const SHOP: &str = "http://schemas.datacontract.org/2004/07/Shop.Orders";

#[derive(Clone, Copy, Debug)]
enum Encoding {
    Text,
    Binary,
}

impl Encoding {
    const BOTH: [Self; 2] = [Self::Text, Self::Binary];

    fn feed(self, bytes: &[u8], sink: &mut Bounded<impl Sink>) -> Result {
        match self {
            Self::Text => text::read(bytes, None, sink),
            Self::Binary => binary::read(bytes, sink),
        }
    }

    fn parse(self, bytes: &[u8]) -> Result<Document> {
        let mut builder = Bounded::new(Builder::default());
        let read = self.feed(bytes, &mut builder);
        builder.sink.finish(read)
    }

    /// Reads the root's first child as a `T`.
    fn read<T: DataContract + DeserializeOwned>(self, bytes: &[u8]) -> Result<T> {
        let document = self.parse(bytes)?;
        let child = document.root().children().next().ok_or("the root is empty")?;
        from_value(&document, Reader::new(&document).value(child, T::SHAPE)?, |it| {
            T::deserialize(it)
        })
    }

    /// Writes `value` as the parameter `p` of the operation `Op`.
    fn write<T: DataContract + Serialize>(self, value: &T) -> Result<Vec<u8>> {
        fn to<T: DataContract + Serialize, S: Sink>(sink: S, value: &T) -> Result<S> {
            let member = Member {
                field: "p",
                name: "p",
                namespace: TEMPURI,
                shape: shape_of::<T>,
                has_default: false,
                is_weak: false,
                must_understand: false,
            };
            let quotas = Quotas { depth: usize::MAX, string: usize::MAX, array: usize::MAX };
            Writer::run(sink, quotas, |writer| {
                writer.start("Op", TEMPURI)?;
                writer.member(&member, &to_value(value)?)?;
                writer.end()
            })
        }
        Ok(match self {
            Self::Text => to(text::Writer::default(), value)?.xml.into(),
            Self::Binary => to(binary::Writer::default(), value)?.bytes,
        })
    }
}

fn to_xml(binary: &[u8]) -> Result<String> {
    let mut writer = Bounded::new(text::Writer::default());
    Encoding::Binary.feed(binary, &mut writer).map(|()| writer.sink.xml)
}

/// Reads a parameter with this content. Its members are in `Shop.Orders`, and `i` and `z` are bound.
fn read<T: DataContract + DeserializeOwned>(attributes: &str, content: &str) -> Result<T> {
    let z = "http://schemas.microsoft.com/2003/10/Serialization/";
    let tag = format!("p xmlns='{SHOP}' xmlns:i='{INSTANCE}' xmlns:z='{z}' {attributes}");
    Encoding::Text.read(format!("<Op><{tag}>{content}</p></Op>").as_bytes())
}

/// A summary of everything in an element that matters to .NET's reader.
fn outline(element: Element<'_>) -> String {
    let (nil, kind) = (element.flag("nil", INSTANCE), element.type_name());
    let mut text = format!("{{{}}}{} {nil} {kind:?}", element.namespace(), element.name());
    let children: Vec<_> = element.children().map(outline).collect();
    _ = write!(text, " {:?} [{}]", element.text().map(|it| it.into_chars()), children.join(", "));
    text
}

fn hex(digits: &str) -> Vec<u8> {
    let digits = digits.replace(' ', "");
    let pairs = (0..digits.len()).step_by(2).map(|at| &digits[at..at + 2]);
    pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
}

#[track_caller]
fn assert_error<T>(result: Result<T>, expected: &str) {
    let error = result.err().unwrap_or_else(|| panic!("no error says {expected:?}"));
    assert!(error.contains(expected), "{error}");
}
