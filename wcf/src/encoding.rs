//! Detects from a message's first bytes how its XML is encoded, and reads it.

use crate::xml::{
    Bounded, Result, Sink,
    binary::{self, Input},
    text,
};

/// The start of a .NET Message Framing 1.0 preamble, in the mode in which MSMQ stores one message.
const MSMQ_PREAMBLE: &[u8] = &[0x00, 0x01, 0x00, 0x01, 0x04];
const VIA: u8 = 0x02;
const KNOWN_ENCODING: u8 = 0x03;
const CONTENT_TYPE: u8 = 0x04;

pub(crate) fn is_xml(body: &[u8]) -> bool {
    is_binary(body) || text::is_text(body) || body.starts_with(MSMQ_PREAMBLE)
}

/// The record codes of binary elements are ASCII letters, so the root's name is checked too.
fn is_binary(body: &[u8]) -> bool {
    binary::root_name(body) == Some("Envelope")
}

pub(crate) fn read(body: &[u8], charset: Option<&str>, sink: &mut Bounded<impl Sink>) -> Result {
    match body.strip_prefix(MSMQ_PREAMBLE).map_or(Ok(body), skip_preamble)? {
        body if is_binary(body) => binary::read(body, sink),
        body if text::is_text(body) => text::read(body, charset, sink),
        [0x1f, 0x8b, ..] => {
            Err("it is compressed; set `CompressionFormat.None` at the sender".into())
        }
        _ => Err("it is neither XML nor a binary SOAP envelope".into()),
    }
}

/// Skips the rest of the preamble: the queue's address, and an encoding that is detected anyway.
fn skip_preamble(rest: &[u8]) -> Result<&[u8]> {
    let mut input = Input::new(rest);
    let (first, _address, second) = (input.byte()?, input.string()?, input.byte()?);
    match (first, second) {
        (VIA, KNOWN_ENCODING) => _ = input.byte()?,
        (VIA, CONTENT_TYPE) => _ = input.string()?,
        _ => return Err("the MSMQ preamble is malformed".into()),
    }
    Ok(input.rest)
}
