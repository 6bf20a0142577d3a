//! Reads text XML, in whatever character encoding it has.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

use crate::xml::{Bounded, QName, Result, Sink, Text, quoted};

/// Whether the first character other than white space is `<`, in UTF-8 or UTF-16.
pub(crate) fn is_text(bytes: &[u8]) -> bool {
    let bom_len = Encoding::for_bom(bytes).map_or(0, |(_, length)| length);
    bytes[bom_len..].iter().find(|&&byte| byte != 0 && !byte.is_ascii_whitespace()) == Some(&b'<')
}

pub(crate) fn read(bytes: &[u8], charset: Option<&str>, sink: &mut Bounded<impl Sink>) -> Result {
    let source = decode(bytes, charset)?;
    // C programs often send a string's terminator.
    let mut reader = Reader::from_str(source.trim_end_matches('\0'));
    while !sink.is_done() {
        match reader.read_event().map_err(malformed)? {
            Event::Start(tag) => start(&tag, sink)?,
            Event::Empty(tag) => start(&tag, sink).and_then(|()| sink.end())?,
            Event::End(_) => sink.end()?,
            Event::Text(text) => sink.text(Text::Chars(text.xml10_content()))?,
            Event::CData(text) => sink.text(Text::Chars(text.xml10_content()))?,
            Event::GeneralRef(name) => {
                sink.text(Text::chars(&*resolve_entity(&name)?.encode_utf8(&mut [0; 4])))?;
            }
            Event::DocType(_) => return Err("a DTD is not allowed".into()),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => break,
        }
    }
    sink.finish()
}

fn start(tag: &BytesStart<'_>, sink: &mut impl Sink) -> Result {
    sink.start(QName::split(tag.name().0))?;
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(malformed)?;
        let value = unescape(&attribute.value)?;
        match QName::split(attribute.key.0) {
            QName { prefix: "", local: "xmlns" } => sink.declare("", &value)?,
            QName { prefix: "xmlns", local } => sink.declare(local, &value)?,
            name => sink.attribute(name, &value)?,
        }
    }
    Ok(())
}

fn malformed(error: impl ToString) -> String {
    format!("the XML is malformed: {}", quoted(&error.to_string()))
}

fn unescape(value: &str) -> Result<Cow<'_, str>> {
    let Some((first, rest)) = value.split_once('&') else { return Ok(value.into()) };
    let mut chars = first.to_owned();
    for piece in rest.split('&') {
        let (name, after) = piece.split_once(';').ok_or("an `&` has no `;`")?;
        chars.push(resolve_entity(name)?);
        chars.push_str(after);
    }
    Ok(chars.into())
}

/// Resolves an entity or character reference. .NET writes control characters as references, even
/// NUL, although XML 1.0 forbids that.
fn resolve_entity(name: &str) -> Result<char> {
    let code = match name {
        "lt" => return Ok('<'),
        "gt" => return Ok('>'),
        "amp" => return Ok('&'),
        "quot" => return Ok('"'),
        "apos" => return Ok('\''),
        _ => match name.strip_prefix("#x") {
            Some(hex) => u32::from_str_radix(hex, 16).ok(),
            None => name.strip_prefix('#').and_then(|decimal| decimal.parse().ok()),
        },
    };
    code.and_then(char::from_u32).ok_or_else(|| format!("{} names no character", quoted(name)))
}

/// Decodes the text. The bytes override a declared encoding, because .NET declares UTF-16 in a
/// string that is then sent as UTF-8.
fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>> {
    let (encoding, bom_len) = match (Encoding::for_bom(bytes), bytes) {
        (Some(from_bom), _) => from_bom,
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        _ => match str::from_utf8(bytes) {
            Ok(text) => return Ok(text.into()),
            Err(_) => {
                let label = charset.map(str::as_bytes).or_else(|| declared_encoding(bytes));
                let labelled = label.and_then(Encoding::for_label);
                (labelled.filter(|it| it.is_ascii_compatible()).unwrap_or(UTF_8), 0)
            }
        },
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..]);
    text.ok_or_else(|| format!("the message is not valid {}", encoding.name()))
}

fn declared_encoding(bytes: &[u8]) -> Option<&[u8]> {
    let head = bytes.utf8_chunks().next()?.valid().trim_ascii_start().strip_prefix("<?xml")?;
    let (_, after) = head.split_once("?>")?.0.split_once("encoding")?;
    after.split(['"', '\'']).nth(1).map(str::as_bytes)
}
