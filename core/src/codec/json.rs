//! JSON, the default format, in any text encoding.

use std::{borrow::Cow, cell::Cell};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Serialize, de::DeserializeOwned};

use super::MediaType;
use crate::error::BoxError;

/// The largest buffer that a thread keeps for writing bodies.
const SCRATCH_BYTES: usize = 64 << 10;

/// Writes to a reused buffer, so that a body costs one allocation of exactly its size.
pub(super) fn encode(value: &impl Serialize) -> serde_json::Result<Bytes> {
    thread_local!(static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

    // The buffer is gone if the thread is exiting.
    let mut scratch = SCRATCH.try_with(Cell::take).unwrap_or_default();
    serde_json::to_writer(&mut scratch, value)?;
    if scratch.capacity() > SCRATCH_BYTES {
        return Ok(scratch.into());
    }
    let body = Bytes::copy_from_slice(&scratch);
    scratch.clear();
    _ = SCRATCH.try_with(|kept| kept.set(scratch));
    Ok(body)
}

/// Validating the whole text as UTF-8 once is faster than validating each string. Invalid text is
/// still parsed, because the bad bytes may be in a field that is ignored.
pub(super) fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T, BoxError> {
    let decoded =
        str::from_utf8(json).map_or_else(|_| serde_json::from_slice(json), serde_json::from_str);
    decoded.map_err(|error| {
        add_field_path(error, json, |it| erased_serde::deserialize::<T>(it).map(drop))
    })
}

/// Adds the path of the field that does not fit. This parses the body again, so that a valid body
/// pays nothing for the tracking.
#[cold]
fn add_field_path(
    error: serde_json::Error,
    json: &[u8],
    read: fn(&mut dyn erased_serde::Deserializer<'_>) -> Result<(), erased_serde::Error>,
) -> BoxError {
    let mut track = serde_path_to_error::Track::new();
    if error.is_data() {
        let mut json = serde_json::Deserializer::from_slice(json);
        let tracked = serde_path_to_error::Deserializer::new(&mut json, &mut track);
        _ = read(&mut <dyn erased_serde::Deserializer>::erase(tracked));
    }
    match track.path() {
        path if path.iter().len() == 0 => error.into(),
        path => format!("in `{}`: {error}", path.to_string().escape_debug()).into(),
    }
}

/// The JSON text of a body as UTF-8, with no byte-order mark. A clean body is not copied.
pub(super) fn utf8<'a>(
    body: &'a [u8],
    media_type: MediaType<'_>,
) -> Result<Cow<'a, [u8]>, BoxError> {
    if let ([b'{', 1..=0xff, .., b'}'], None) = (body, media_type.charset()) {
        return Ok(Cow::Borrowed(body));
    }
    // The bytes take precedence over the declared charset. JSON begins with an ASCII character, so
    // a zero byte beside it means UTF-16.
    let (encoding, bom_length) = match (Encoding::for_bom(body), body, media_type.charset()) {
        (Some(marked), ..) => marked,
        (_, [0, 1..=0x7f, ..], _) => (UTF_16BE, 0),
        (_, [1..=0x7f, 0, ..], _) if body.len().is_multiple_of(2) => (UTF_16LE, 0),
        (_, _, Some(label)) => {
            let encoding = Encoding::for_label(label.as_bytes());
            (encoding.ok_or_else(|| format!("unknown charset {label:?}"))?, 0)
        }
        _ => (UTF_8, 0),
    };
    let mut body = &body[bom_length..];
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
