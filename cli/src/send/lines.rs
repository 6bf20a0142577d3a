//! Splits text into lines as it arrives. This module does no I/O.

use std::mem;

use encoding_rs::{Decoder, DecoderResult};

use super::{encoding, input::too_large};
use crate::{failure::Failure, size::Size};

/// A line that is not blank, in UTF-8 and without its line end.
#[derive(Debug, PartialEq)]
pub(super) struct Line {
    /// The line's number as an editor shows it: from 1, and counting blank lines.
    pub(super) number: u64,
    pub(super) text: String,
}

/// Turns chunks of bytes into lines. It holds one unfinished line, of at most `max_line` bytes.
pub(super) struct Splitter {
    max_line: Size,
    /// The first bytes, until there are enough to tell their encoding.
    sample: Vec<u8>,
    decoder: Option<Decoder>,
    unfinished: String,
    finished: u64,
    /// A CR ends its line at once, since on a slow pipe the LF that may follow can take long to
    /// arrive.
    after_cr: bool,
}

impl Splitter {
    pub(super) fn new(max_line: Size) -> Self {
        let (sample, unfinished) = Default::default();
        Self { max_line, sample, decoder: None, unfinished, finished: 0, after_cr: false }
    }

    /// The number of the line that is being read.
    pub(super) fn line_number(&self) -> u64 {
        self.finished + 1
    }

    /// Appends to `lines` the lines that `chunk` completes, up to any error. An empty chunk is the
    /// end of the input.
    pub(super) fn feed(&mut self, chunk: &[u8], lines: &mut Vec<Line>) -> Result<(), Failure> {
        let is_last = chunk.is_empty();
        let sample;
        let (decoder, bytes) = match &mut self.decoder {
            Some(decoder) => (decoder, chunk),
            unknown => {
                self.sample.extend(chunk);
                if self.sample.len() < encoding::MIN_SAMPLE && !is_last {
                    return Ok(());
                }
                sample = mem::take(&mut self.sample);
                let decoder = encoding::detect(&sample).new_decoder_without_bom_handling();
                (unknown.insert(decoder), &sample[..])
            }
        };

        let capacity = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut text = String::with_capacity(capacity.expect("a chunk is far smaller than memory"));
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, is_last);
        let encoding = decoder.encoding().name();

        self.split(&text, lines)?;
        if result != DecoderResult::InputEmpty {
            // Legacy code pages cannot be told apart, and a wrong guess would change the text.
            let text = format!("it is not valid {encoding}; convert the file to UTF-8");
            return Err(Failure::new(text));
        }
        if is_last {
            self.finish_line(lines);
        }
        Ok(())
    }

    fn split(&mut self, mut text: &str, lines: &mut Vec<Line>) -> Result<(), Failure> {
        while !text.is_empty() {
            if mem::take(&mut self.after_cr) {
                text = text.strip_prefix('\n').unwrap_or(text);
            }
            let Some(end) = memchr::memchr3(b'\n', b'\r', 0, text.as_bytes()) else {
                return self.extend_line(text);
            };
            match text.as_bytes()[end] {
                0 => return Err(Failure::new("it has a NUL, so it is not UTF-8 or UTF-16 text")),
                byte => self.after_cr = byte == b'\r',
            }
            self.extend_line(&text[..end])?;
            self.finish_line(lines);
            text = &text[end + 1..];
        }
        Ok(())
    }

    fn extend_line(&mut self, mut text: &str) -> Result<(), Failure> {
        // Any line may start with a byte-order mark, because concatenated files keep theirs.
        if self.unfinished.is_empty() {
            text = text.trim_start_matches('\u{feff}');
        }
        if self.unfinished.len() + text.len() > self.max_line.0 {
            return Err(too_large("it", self.max_line));
        }
        self.unfinished.push_str(text);
        Ok(())
    }

    fn finish_line(&mut self, lines: &mut Vec<Line>) {
        self.finished += 1;
        let text = mem::take(&mut self.unfinished);
        if !text.trim_start().is_empty() {
            lines.push(Line { number: self.finished, text });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(bytes: &[u8], chunk_size: usize) -> Vec<Line> {
        let (mut splitter, mut lines) = (Splitter::new(Size(100)), Vec::new());
        for chunk in bytes.chunks(chunk_size).chain([&[][..]]) {
            splitter.feed(chunk, &mut lines).unwrap();
        }
        lines
    }

    #[test]
    fn lines_do_not_depend_on_where_the_chunks_end() {
        let expected = [(1, "a é"), (3, " 🦀 "), (4, "一"), (6, "z")];
        let expected = expected.map(|(number, text)| Line { number, text: text.into() });
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}a é\r\n\r\n 🦀 \r{mark}一\n \t\nz");
            let utf16 = |write: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(write).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
                for size in 1..=bytes.len() {
                    assert_eq!(split(&bytes, size), expected, "{bytes:x?} in chunks of {size}");
                }
            }
        }
    }

    #[test]
    fn a_line_is_given_as_soon_as_it_ends() {
        for chunk in [&b"a\n"[..], b"a\r", b"a\0\n\0"] {
            let mut lines = Vec::new();
            Splitter::new(Size(100)).feed(chunk, &mut lines).unwrap();
            assert_eq!(lines, [Line { number: 1, text: "a".into() }]);
        }
    }
}
