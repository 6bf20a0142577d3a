//! Numbers of seven bits a byte, lowest first.

pub(super) fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// The number and its length, or `None` if `bytes` end first. It fails past `most` bytes.
pub(super) fn read(bytes: &[u8], most: usize) -> Result<Option<(u64, usize)>, &'static str> {
    let mut number = 0;
    for (place, &byte) in bytes.iter().take(most).enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            return Ok(Some((number, place + 1)));
        }
    }
    if bytes.len() < most { Ok(None) } else { Err("a number is too long") }
}

/// Writes bytes after their length.
pub(super) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}
