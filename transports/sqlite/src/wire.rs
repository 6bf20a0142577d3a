//! Maps a message to and from a row of the `contents` table.
//!
//! All headers are stored in one blob: each name and each value in turn, preceded by its length as
//! four little-endian bytes.

use rusqlite::{Connection, Row, params};
use wirecall_core::{Bytes, Message};

/// The largest message body. SQLite's own limit is a billion bytes for the whole row.
pub(crate) const MAX_BODY: usize = 512 * 1024 * 1024;
/// The dead letter of a damaged row has this header. It holds the bytes of the header blob that
/// could not be parsed.
const DAMAGED_HEADERS_HEADER: &str = "wirecall-damaged-headers";

/// A message that was read from the file. A damaged message has the fields that could be read.
pub(crate) enum StoredMessage {
    Intact(Message),
    Damaged(Message),
}

/// A message's size in bytes, as it counts towards batch, buffer and disk limits.
pub(crate) fn size(message: &Message) -> usize {
    let fields = [message.id(), message.op(), message.content_type()];
    fields.into_iter().flatten().map(str::len).sum::<usize>()
        + message.key_bytes().map_or(0, Bytes::len)
        + message.headers().map(|(name, value)| name.len() + value.len()).sum::<usize>()
        + message.body().len()
}

pub(crate) fn write(db: &Connection, id: i64, message: &Message) -> rusqlite::Result<()> {
    db.prepare_cached(
        "INSERT OR REPLACE INTO contents (id, message_id, op, content_type, headers, body)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
    )?
    .execute(params![
        id,
        message.id(),
        message.op(),
        message.content_type(),
        encode_headers(message),
        &message.body()[..],
    ])?;
    Ok(())
}

pub(crate) fn read(
    db: &Connection,
    id: i64,
    key: Option<&[u8]>,
) -> rusqlite::Result<StoredMessage> {
    let mut select = db.prepare_cached(
        "SELECT message_id, op, content_type, headers, body FROM contents WHERE id = ?1",
    )?;
    let message = Message::default().with_key(key.unwrap_or_default());
    match select.query([id])?.next()? {
        Some(row) => decode(row, message),
        None => Ok(StoredMessage::Damaged(message)),
    }
}

fn decode(row: &Row<'_>, message: Message) -> rusqlite::Result<StoredMessage> {
    let bytes = |column: usize| -> rusqlite::Result<&[u8]> {
        Ok(row.get_ref(column)?.as_bytes().unwrap_or_default())
    };
    let mut intact = true;
    let mut text = |bytes: &[u8]| {
        String::from_utf8(bytes.into()).unwrap_or_else(|_| {
            intact = false;
            String::from_utf8_lossy(bytes).into()
        })
    };
    let mut message = message
        .with_id(text(bytes(0)?))
        .with_op(text(bytes(1)?))
        .with_content_type(text(bytes(2)?))
        .with_body(Bytes::copy_from_slice(bytes(4)?));

    let mut headers = bytes(3)?;
    while let Some((name, value, rest)) = split_header(headers) {
        message = message.with_header(name.to_owned(), value);
        headers = rest;
    }
    Ok(match headers {
        [] if intact => StoredMessage::Intact(message),
        [] => StoredMessage::Damaged(message),
        unread => StoredMessage::Damaged(message.with_header(DAMAGED_HEADERS_HEADER, unread)),
    })
}

fn encode_headers(message: &Message) -> Vec<u8> {
    let mut blob = Vec::new();
    for part in message.headers().flat_map(|(name, value)| [name.as_bytes(), value]) {
        // SQLite refuses a blob long before a length could overflow.
        blob.extend(u32::try_from(part.len()).unwrap_or(u32::MAX).to_le_bytes());
        blob.extend(part);
    }
    blob
}

fn split_header(blob: &[u8]) -> Option<(&str, &[u8], &[u8])> {
    let (name, rest) = split_part(blob)?;
    let (value, rest) = split_part(rest)?;
    Some((str::from_utf8(name).ok()?, value, rest))
}

fn split_part(blob: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = blob.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length).try_into().ok()?)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn split_all(mut blob: &[u8]) -> (Vec<(&str, &[u8])>, &[u8]) {
        let mut headers = Vec::new();
        while let Some((name, value, rest)) = split_header(blob) {
            headers.push((name, value));
            blob = rest;
        }
        (headers, blob)
    }

    proptest! {
        #![proptest_config(crate::tests::seeded())]

        #[test]
        fn any_headers_read_back(headers in vec(any::<(String, Vec<u8>)>(), 0..6)) {
            let message = headers.into_iter().fold(Message::default(), |message, (name, value)| {
                message.with_header(name, value)
            });
            let blob = encode_headers(&message);
            let written = message.headers().map(|(name, value)| (name, &value[..])).collect();
            prop_assert_eq!(split_all(&blob), (written, &[][..]));
        }

        #[test]
        fn no_blob_panics_or_loses_a_byte(blob in vec(prop_oneof![4 => 0..2u8, 1 => any::<u8>()], 0..40)) {
            let (headers, unread) = split_all(&blob);
            let read: usize = headers.iter().map(|(name, value)| 8 + name.len() + value.len()).sum();
            prop_assert_eq!(read + unread.len(), blob.len());
        }
    }
}
