//! .NET Message Framing 1.0, which Microsoft specifies in MC-NMF.

use bytes::{Buf, Bytes, BytesMut};

use super::varint;

/// The mode in which both ends send sized envelopes.
pub(crate) const DUPLEX: u8 = 2;
// These three limits are WCF's.
pub(crate) const MAX_VIA: usize = 2048;
pub(crate) const MAX_FAULT: usize = 256;
const MAX_NAME: usize = 256;
const ENVELOPE: u8 = 0x06;
/// A record up to this size is copied out of the read buffer. A larger record takes the buffer
/// over.
const MAX_COPIED_SIZE: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Record {
    Version(u8, u8),
    Mode(u8),
    Via(String),
    KnownEncoding(u8),
    ContentType(String),
    Envelope(Bytes),
    End,
    Fault(String),
    Upgrade(String),
    UpgradeResponse,
    PreambleAck,
    PreambleEnd,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Malformed {
    /// An envelope declares this size, which is over the limit.
    TooLarge(u64),
    Other(&'static str),
}

impl Record {
    /// Removes the first record from `input`, if all of it has arrived. A length is checked as soon
    /// as it is read.
    pub(crate) fn take(
        input: &mut BytesMut,
        max_envelope: usize,
    ) -> Result<Option<Self>, Malformed> {
        let (record, length) = match input[..] {
            [] | [0x00] | [0x00, _] | [0x01 | 0x03] => return Ok(None),
            [0x00, major, minor, ..] => (Self::Version(major, minor), 3),
            [0x01, mode, ..] => (Self::Mode(mode), 2),
            [0x02, ..] => return text(input, MAX_VIA, Self::Via),
            [0x03, encoding, ..] => (Self::KnownEncoding(encoding), 2),
            [0x04, ..] => return text(input, MAX_NAME, Self::ContentType),
            [ENVELOPE, ..] => return Ok(sized(input, max_envelope)?.map(Self::Envelope)),
            [0x07, ..] => (Self::End, 1),
            [0x08, ..] => return text(input, MAX_VIA, Self::Fault),
            [0x09, ..] => return text(input, MAX_NAME, Self::Upgrade),
            [0x0A, ..] => (Self::UpgradeResponse, 1),
            [0x0B, ..] => (Self::PreambleAck, 1),
            [0x0C, ..] => (Self::PreambleEnd, 1),
            _ => return Err(Malformed::Other("it is not .NET Message Framing")),
        };
        input.advance(length);
        Ok(Some(record))
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        let mut sized = |kind, bytes: &[u8]| {
            out.push(kind);
            varint::put_sized(out, bytes);
        };
        match self {
            Self::Via(via) => sized(0x02, via.as_bytes()),
            Self::ContentType(name) => sized(0x04, name.as_bytes()),
            Self::Envelope(payload) => sized(ENVELOPE, payload),
            Self::Fault(text) => sized(0x08, text.as_bytes()),
            Self::Upgrade(name) => sized(0x09, name.as_bytes()),
            Self::Version(major, minor) => out.extend([0x00, *major, *minor]),
            Self::Mode(mode) => out.extend([0x01, *mode]),
            Self::KnownEncoding(encoding) => out.extend([0x03, *encoding]),
            Self::End => out.push(0x07),
            Self::UpgradeResponse => out.push(0x0A),
            Self::PreambleAck => out.push(0x0B),
            Self::PreambleEnd => out.push(0x0C),
        }
    }
}

pub(crate) fn put_envelope(out: &mut Vec<u8>, payload: &[u8]) {
    out.push(ENVELOPE);
    varint::put_sized(out, payload);
}

fn sized(input: &mut BytesMut, max_len: usize) -> Result<Option<Bytes>, Malformed> {
    let Some((size, length)) = varint::read(&input[1..], 5).map_err(Malformed::Other)? else {
        return Ok(None);
    };
    let size =
        usize::try_from(size).ok().filter(|&it| it <= max_len).ok_or(Malformed::TooLarge(size))?;
    if input.len() - 1 - length < size {
        return Ok(None);
    }
    input.advance(1 + length);
    // A record gets its own allocation, so that keeping it does not keep a larger buffer alive.
    if size <= MAX_COPIED_SIZE {
        let bytes = Bytes::copy_from_slice(&input[..size]);
        input.advance(size);
        return Ok(Some(bytes));
    }
    let rest = BytesMut::from(&input[size..]);
    input.truncate(size);
    Ok(Some(std::mem::replace(input, rest).freeze()))
}

fn text(
    input: &mut BytesMut,
    max_len: usize,
    make: fn(String) -> Record,
) -> Result<Option<Record>, Malformed> {
    let bytes =
        sized(input, max_len).map_err(|_| Malformed::Other("a record's text is too long"))?;
    let text = bytes.map(|bytes| String::from_utf8(bytes.into())).transpose();
    Ok(text.map_err(|_| Malformed::Other("a record's text is not UTF-8"))?.map(make))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn record() -> impl Strategy<Value = Record> {
        prop_oneof![
            any::<(u8, u8)>().prop_map(|(major, minor)| Record::Version(major, minor)),
            any::<u8>().prop_map(Record::Mode),
            any::<u8>().prop_map(Record::KnownEncoding),
            "\\PC{0,60}".prop_map(Record::Via),
            "\\PC{0,60}".prop_map(Record::ContentType),
            "\\PC{0,60}".prop_map(Record::Fault),
            "\\PC{0,60}".prop_map(Record::Upgrade),
            vec(any::<u8>(), 0..300).prop_map(|payload| Record::Envelope(payload.into())),
            Just(Record::End),
            Just(Record::UpgradeResponse),
            Just(Record::PreambleAck),
            Just(Record::PreambleEnd),
        ]
    }

    /// Returns the records up to the first error, that error, and the most bytes that were ever
    /// buffered.
    fn read(bytes: &[u8], piece: usize) -> (Vec<Record>, Option<Malformed>, usize) {
        let (mut input, mut records, mut max_buffered) = (BytesMut::new(), Vec::new(), 0);
        for piece in bytes.chunks(piece) {
            input.extend_from_slice(piece);
            loop {
                match Record::take(&mut input, 300) {
                    Ok(Some(record)) => records.push(record),
                    Ok(None) => break max_buffered = input.len().max(max_buffered),
                    Err(why) => return (records, Some(why), max_buffered),
                }
            }
        }
        (records, None, max_buffered)
    }

    #[test]
    fn a_huge_length_is_refused_before_its_bytes_come() {
        let (_, why, _) = read(b"\x06\xff\xff\xff\xff\x07", 1);
        assert_eq!(why, Some(Malformed::TooLarge(i32::MAX as u64)));
    }

    #[test]
    fn a_record_shares_its_buffer_with_no_other() {
        let mut bytes = Vec::new();
        [1 << 20, 9, 1 << 17, 9].iter().for_each(|&size| put_envelope(&mut bytes, &vec![7; size]));
        let mut input = BytesMut::from(&bytes[..]);
        let all = Vec::from_iter(std::iter::from_fn(|| Record::take(&mut input, 1 << 20).unwrap()));
        assert_eq!(all.len(), 4);
        assert!(all.iter().all(|it| matches!(it, Record::Envelope(bytes) if bytes.is_unique())));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn records_read_back_however_they_are_cut(records in vec(record(), 0..6), piece in 1..40usize) {
            let mut bytes = Vec::new();
            records.iter().for_each(|record| record.put(&mut bytes));
            let (found, why, _) = read(&bytes, piece);
            prop_assert_eq!((found, why), (records, None));
        }

        #[test]
        fn any_bytes_read_alike_in_any_pieces_and_within_the_bound(
            bytes in vec(prop_oneof![0..14u8, any::<u8>()], 0..400),
            piece in 1..40usize,
        ) {
            let ((whole, why, _), (pieces, other, max_buffered)) = (read(&bytes, 400), read(&bytes, piece));
            prop_assert_eq!((whole, why), (pieces, other));
            prop_assert!(max_buffered <= MAX_VIA + 6);
        }
    }
}
