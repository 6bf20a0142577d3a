//! Unsigned LEB128 numbers, of which the commit metadata and the keys topic's records are made.

use integer_encoding::VarInt;

pub(crate) fn put(out: &mut Vec<u8>, number: u64) {
    let mut buffer = [0; 10];
    let length = number.encode_var(&mut buffer);
    out.extend(&buffer[..length]);
}

/// Writes `bytes` after their length.
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend(bytes);
}

/// Reads a number from the front of `rest`.
pub(crate) fn take(rest: &mut &[u8]) -> Option<u64> {
    let (number, length) = u64::decode_var(rest)?;
    *rest = &rest[length..];
    Some(number)
}

/// Reads what [`put_bytes`] wrote.
pub(crate) fn take_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take(rest)?.try_into().ok()?;
    rest.split_off(..length)
}
