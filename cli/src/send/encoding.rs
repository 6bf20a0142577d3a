//! Telling UTF-16 from UTF-8.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The fewest bytes to judge by. No message has ended before then, so none waits for them.
pub(super) const MIN_SAMPLE: usize = 2;

/// The encoding of the text that begins with `sample`.
pub(super) fn detect(sample: &[u8]) -> &'static Encoding {
    if let Some((encoding, _)) = Encoding::for_bom(sample) {
        return encoding;
    }
    // Text in UTF-8 has no NUL. In UTF-16 each line end has one, as has each Latin letter.
    let (pairs, _) = sample.as_chunks::<2>();
    let units = |read: fn([u8; 2]) -> u16| pairs.iter().copied().map(read);
    let has_line_end = |read| units(read).any(|unit| unit == 0x0a || unit == 0x0d);
    let is_mostly_latin = |read| units(read).filter(|&unit| unit < 0x100).count() > pairs.len() / 2;

    let (little, big) = (u16::from_le_bytes as fn(_) -> _, u16::from_be_bytes as fn(_) -> _);
    match (has_line_end(little), has_line_end(big)) {
        (true, false) => UTF_16LE,
        (false, true) => UTF_16BE,
        _ if is_mostly_latin(little) => UTF_16LE,
        _ if is_mostly_latin(big) => UTF_16BE,
        _ => UTF_8,
    }
}
