//! Variable-length integers: seven bits a byte, lowest first.

pub(super) fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Returns the number and its encoded length, or `None` if `bytes` ends too soon. Fails if the
/// number is longer than `max_len` bytes.
pub(super) fn read(bytes: &[u8], max_len: usize) -> Result<Option<(u64, usize)>, &'static str> {
    let mut number = 0;
    for (index, &byte) in bytes.iter().take(max_len).enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return Ok(Some((number, index + 1)));
        }
    }
    if bytes.len() < max_len { Ok(None) } else { Err("a number is too long") }
}

/// Writes `bytes` with a length prefix.
pub(super) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}
