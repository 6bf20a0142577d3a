//! Reads the records that give a binary document its structure: elements, attributes and arrays.

use std::borrow::Cow;

use super::{Input, code::*, letter, value};
use crate::xml::{Bounded, QName, Result, Sink, Text};

pub(crate) fn read(bytes: &[u8], sink: &mut Bounded<impl Sink>) -> Result {
    read_in_session(bytes, &[], sink)
}

/// Reads a document that may use `session`, the dictionary strings that its session has sent so
/// far.
pub(crate) fn read_in_session(
    bytes: &[u8],
    session: &[String],
    sink: &mut Bounded<impl Sink>,
) -> Result {
    let mut input = Input { rest: bytes, session };
    while !input.rest.is_empty() && !sink.is_done() {
        match input.byte()? {
            END => sink.end()?,
            COMMENT => _ = input.string()?,
            ARRAY => array(&mut input, sink)?,
            code @ ELEMENT..=LAST_ELEMENT => start_tag(code, &mut input, sink)?,
            mut code => {
                match value::read(code, &mut input)? {
                    Text::Bytes(first) => code = read_byte_records(code, first, &mut input, sink)?,
                    text => sink.text(text)?,
                }
                if code & AND_END != 0 {
                    sink.end()?;
                }
            }
        }
    }
    sink.finish()
}

/// Joins the records of one `byte[]`, since their Base64 texts could not be concatenated. Returns
/// the last record's code.
fn read_byte_records(
    mut code: u8,
    first: &[u8],
    input: &mut Input<'_>,
    sink: &mut impl Sink,
) -> Result<u8> {
    let mut bytes = Cow::from(first);
    while code & AND_END == 0 && matches!(input.peek(), Some(BYTES_8..LIST_START)) {
        code = input.byte()?;
        if let Text::Bytes(more) = value::read(code, input)? {
            bytes.to_mut().extend_from_slice(more);
        }
    }
    sink.text(if bytes.is_empty() { Text::chars("") } else { Text::Bytes(&bytes) }).map(|()| code)
}

/// The name of the first element, if `bytes` begin as binary XML does.
pub(crate) fn root_name(bytes: &[u8]) -> Option<&str> {
    let mut input = Input::new(bytes);
    loop {
        match input.byte().ok()? {
            COMMENT => _ = input.string().ok()?,
            code @ ELEMENT..=LAST_ELEMENT => {
                return Some(name(code, ELEMENT, LETTER_ELEMENT, &mut input).ok()?.local);
            }
            _ => return None,
        }
    }
}

fn start_tag(code: u8, input: &mut Input<'_>, sink: &mut impl Sink) -> Result {
    sink.start(name(code, ELEMENT, LETTER_ELEMENT, input)?)?;
    while let Some(code @ ATTRIBUTE..ELEMENT) = input.peek() {
        input.byte()?;
        if (DECLARATION..LETTER_ATTRIBUTE).contains(&code) {
            let QName { prefix, local } = name(code, DECLARATION, LETTER_ATTRIBUTE, input)?;
            sink.declare(prefix, local)?;
            continue;
        }
        let name = name(code, ATTRIBUTE, LETTER_ATTRIBUTE, input)?;
        match input.byte()? {
            code if code & AND_END != 0 => {
                return Err("an attribute's value ends its element".into());
            }
            code => sink.attribute(name, &value::read(code, input)?.into_chars())?,
        }
    }
    Ok(())
}

/// Reads a record's name. `base_code` and `letter_base` are the first codes for this kind of
/// record.
fn name<'a>(code: u8, base_code: u8, letter_base: u8, input: &mut Input<'a>) -> Result<QName<'a>> {
    let (prefix, in_dictionary) = match code.checked_sub(letter_base) {
        Some(index) => (letter(index % LETTERS).unwrap_or_default(), index < LETTERS),
        None => {
            let form = code - base_code;
            (if form & PREFIXED != 0 { input.string()? } else { "" }, form & IN_DICTIONARY != 0)
        }
    };
    let local = if in_dictionary { input.dictionary_string()? } else { input.string()? };
    Ok(QName { prefix, local })
}

/// Reads an array record: one empty element, which is repeated for each of the packed values that
/// follow.
fn array(input: &mut Input<'_>, sink: &mut Bounded<impl Sink>) -> Result {
    let element = input.byte()?;
    if !(ELEMENT..=LAST_ELEMENT).contains(&element) {
        return Err("an array does not begin with an element".into());
    }
    let tag = *input;
    start_tag(element, input, sink)?;
    let [END, kind] = input.array()? else { return Err("an array's element is not empty".into()) };
    let width =
        value::packed_width(kind).ok_or_else(|| format!("no array is of type {kind:#x}"))?;
    let count = input.number()?;
    sink.check_capacity(count.checked_sub(1).ok_or("an array has no items")?)?;
    let mut values = Input::new(input.take(count * width)?);
    for index in 0..count {
        if index > 0 {
            start_tag(element, &mut { tag }, sink)?;
        }
        sink.text(value::read(kind, &mut values)?)?;
        sink.end()?;
    }
    Ok(())
}
