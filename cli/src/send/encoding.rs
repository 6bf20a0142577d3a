//! Detects whether text is UTF-8 or UTF-16.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The fewest bytes needed to detect the encoding. A non-blank line with its line end is at least
/// this long, so no message waits for the sample.
pub(super) const MIN_SAMPLE: usize = 2;

/// The encoding of the text that begins with `sample`.
pub(super) fn detect(sample: &[u8]) -> &'static Encoding {
    if let Some((encoding, _)) = Encoding::for_bom(sample) {
        return encoding;
    }
    // Text in UTF-8 has no NUL. In UTF-16, each line end and each Latin letter contains one.
    let (pairs, _) = sample.as_chunks::<2>();
    let units = |read: fn([u8; 2]) -> u16| pairs.iter().copied().map(read);
    let has_line_end = |read| units(read).any(|unit| unit == 0x0a || unit == 0x0d);
    let is_mostly_latin = |read| units(read).filter(|&unit| unit < 0x100).count() > pairs.len() / 2;

    let (little, big) = (u16::from_le_bytes as fn(_) -> _, u16::from_be_bytes as fn(_) -> _);
    // A stray NUL beside a line end would look like UTF-16, and decoding as that would garble the
    // text.
    if reads_as_utf8(sample) && !is_mostly_latin(little) && !is_mostly_latin(big) {
        return UTF_8;
    }
    match (has_line_end(little), has_line_end(big)) {
        (true, false) => UTF_16LE,
        (false, true) => UTF_16BE,
        _ if is_mostly_latin(little) => UTF_16LE,
        _ if is_mostly_latin(big) => UTF_16BE,
        _ => UTF_8,
    }
}

/// Whether the sample is plausible UTF-8 text, ignoring NULs. UTF-16 in Greek, Cyrillic or Arabic
/// is often valid UTF-8 too, but is then full of control codes.
fn reads_as_utf8(sample: &[u8]) -> bool {
    // The sample may end in the middle of a character.
    let is_valid = !str::from_utf8(sample).is_err_and(|error| error.error_len().is_some());
    is_valid && sample.iter().all(|byte| *byte >= b' ' || b"\0\t\n\r\x1b".contains(byte))
}
