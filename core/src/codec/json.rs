use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::MediaType;
use crate::BoxError;

pub(super) const CONTENT_TYPE: &str = "application/json";

/// The JSON text of a body as UTF-8, with no byte-order mark. A clean body is not copied.
pub(super) fn utf8<'a>(
    body: &'a [u8],
    media_type: MediaType<'_>,
) -> Result<Cow<'a, [u8]>, BoxError> {
    // What the bytes show outranks the label. JSON begins with ASCII, which betrays UTF-16.
    let (encoding, mark) = match (Encoding::for_bom(body), body, media_type.charset()) {
        (Some(marked), ..) => marked,
        (_, [0, 1..=0x7f, ..], _) => (UTF_16BE, 0),
        (_, [1..=0x7f, 0, ..], _) if body.len().is_multiple_of(2) => (UTF_16LE, 0),
        (_, _, Some(label)) => {
            let encoding = Encoding::for_label(label.as_bytes());
            (encoding.ok_or_else(|| format!("unknown charset {label:?}"))?, 0)
        }
        _ => (UTF_8, 0),
    };
    let mut body = &body[mark..];
    if encoding == UTF_8 {
        // C programs often send a string's terminator.
        while let [rest @ .., 0] = body {
            body = rest;
        }
        return Ok(Cow::Borrowed(body));
    }
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(body)
        .ok_or_else(|| format!("the body is not valid {}", encoding.name()))?;
    Ok(Cow::Owned(text.trim_end_matches('\0').as_bytes().to_vec()))
}
