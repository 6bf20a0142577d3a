//! Records as they were fetched, before they are decoded to messages.
//!
//! The poll thread only copies records out of librdkafka, one after another into shared buffers.
//! Each message is decoded on the thread that will handle and drop it, which is faster for both the
//! allocator and the CPU cache.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use rdkafka::{Message as _, message::BorrowedMessage};

use crate::client::native;

/// The size of a shared buffer, and so the most that one small record can keep alive.
const BUFFER_BYTES: usize = 16 << 10;
/// This length marks a null key or header value.
const NULL: u32 = u32::MAX;

/// A header's name and its value, which may be null.
pub(crate) type Header<'a> = (&'a [u8], Option<&'a [u8]>);

/// A fetched record, with its headers, key and value packed into one slice of a buffer.
#[derive(Clone)]
pub(crate) struct RawRecord {
    pub(crate) offset: i64,
    /// The time in Unix milliseconds.
    pub(crate) timestamp: Option<i64>,
    /// The headers, then the key, then the value.
    bytes: Bytes,
    headers_length: u32,
    key_length: u32,
    is_tombstone: bool,
}

impl RawRecord {
    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = Header<'_>> {
        headers(&self.bytes[..self.headers_length as usize])
    }

    pub(crate) fn key(&self) -> Option<&[u8]> {
        let rest = &self.bytes[self.headers_length as usize..];
        (self.key_length != NULL).then(|| &rest[..self.key_length as usize])
    }

    /// The key that orders the record's message. An empty key orders nothing.
    pub(crate) fn message_key(&self) -> Option<&[u8]> {
        self.key().filter(|key| !key.is_empty())
    }

    /// Returns the packed headers, which [`headers`] reads, and the value.
    pub(crate) fn split(mut self) -> (Bytes, Option<Bytes>) {
        let key_length = self.key().map_or(0, <[u8]>::len);
        let headers = self.bytes.split_to(self.headers_length as usize);
        self.bytes.advance(key_length);
        (headers, (!self.is_tombstone).then_some(self.bytes))
    }
}

/// Reads packed headers, in which each name and each value follows its length.
pub(crate) fn headers(mut packed: &[u8]) -> impl Iterator<Item = Header<'_>> {
    let mut part = move || match u32::from_ne_bytes(packed.split_off(..4)?.try_into().ok()?) {
        NULL => Some(None),
        length => packed.split_off(..length as usize).map(Some),
    };
    std::iter::from_fn(move || Some((part()??, part()?)))
}

/// Copies records into shared buffers. It holds the unused rest of the current buffer.
#[derive(Default)]
pub(crate) struct Packer(BytesMut);

impl Packer {
    pub(crate) fn copy(&mut self, record: &BorrowedMessage<'_>) -> RawRecord {
        let raw = self.pack(native::headers(record), record.key(), record.payload());
        RawRecord { offset: record.offset(), timestamp: record.timestamp().to_millis(), ..raw }
    }

    pub(crate) fn pack<'a>(
        &mut self,
        headers: impl Iterator<Item = Header<'a>> + Clone,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> RawRecord {
        let size = |part: Option<&[u8]>| part.map_or(0, <[u8]>::len);
        let length = |part: Option<&[u8]>| part.map_or(NULL, |part| part.len() as u32);
        let parts = headers.flat_map(|(name, value)| [Some(name), value]);
        let headers_size: usize = parts.clone().map(|part| 4 + size(part)).sum();
        let total = headers_size + size(key) + size(value);

        let mut own;
        let buffer = if total > BUFFER_BYTES / 4 {
            own = BytesMut::with_capacity(total);
            &mut own
        } else {
            if self.0.capacity() < total {
                self.0 = BytesMut::with_capacity(BUFFER_BYTES);
            }
            &mut self.0
        };
        for part in parts {
            buffer.put_u32_ne(length(part));
            buffer.extend_from_slice(part.unwrap_or_default());
        }
        buffer.extend_from_slice(key.unwrap_or_default());
        buffer.extend_from_slice(value.unwrap_or_default());
        RawRecord {
            offset: 0,
            timestamp: None,
            bytes: buffer.split().freeze(),
            // This fits: a record has at most 1 GB, and a header whose lengths take 8 bytes here
            // takes at least 2 bytes there.
            headers_length: headers_size as u32,
            key_length: length(key),
            is_tombstone: value.is_none(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn records_that_share_a_buffer_read_back_with_their_repeats_and_nulls(
            written in vec(
                (
                    vec((vec(0..3u8, 0..3), any::<Option<Vec<u8>>>()), 0..4),
                    option::of(vec(any::<u8>(), 0..3)),
                    option::of((any::<u8>(), prop_oneof![0..3usize, 0..BUFFER_BYTES / 3])),
                ),
                0..20,
            ),
        ) {
            let mut packer = Packer::default();
            let packed = Vec::from_iter(written.iter().map(|(list, key, value)| {
                let list = Vec::from_iter(list.iter().map(|(name, value)| (&name[..], value.as_deref())));
                let value = value.map(|(byte, count)| vec![byte; count]);
                (packer.pack(list.iter().copied(), key.as_deref(), value.as_deref()), list, key, value)
            }));
            for (raw, list, key, value) in packed {
                prop_assert_eq!(raw.key(), key.as_deref());
                let (packed_headers, read) = raw.split();
                prop_assert_eq!(Vec::from_iter(headers(&packed_headers)), list);
                prop_assert_eq!(read.as_deref(), value.as_deref());
            }
        }
    }
}
