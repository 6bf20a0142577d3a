//! Decodes and parses the file, and turns byte offsets into line numbers.

use std::{fs::File, io::Read, path::Path};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml::de::{DeTable, DeValue};

use crate::error::{Error, ErrorKind, Result};

/// The largest file, in bytes.
const MAX_SIZE: usize = 1 << 20;
/// Characters that text pasted from a web page has in place of spaces and quotes.
const LOOKALIKES: [char; 5] = ['\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

/// The file's text. It does not implement `Debug`, because the text may hold passwords.
pub(super) struct Source {
    path: String,
    text: String,
}

/// An error at a byte offset in the text.
pub(super) struct ParseError {
    at: usize,
    text: String,
}

impl ParseError {
    pub(super) fn new(at: usize, text: impl Into<String>) -> Self {
        Self { at, text: text.into() }
    }
}

impl Source {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let (mut bytes, shown) = (Vec::new(), path.display().to_string());
        let read = |file: File| file.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes);
        match File::open(path).and_then(read) {
            Ok(_) => Self::decode(shown, &bytes),
            Err(error) => {
                Err(Error::new(ErrorKind::Config, format!("cannot read it: {error}")).at(&shown))
            }
        }
    }

    pub(super) fn decode(path: String, bytes: &[u8]) -> Result<Self> {
        let mut source = Self { path, text: String::new() };
        if bytes.len() > MAX_SIZE {
            return Err(source.file_error("it is larger than 1 MiB"));
        }
        // TOML begins with an ASCII character and has no NUL, so a zero byte means UTF-16 without a
        // byte-order mark.
        let encoding = match (Encoding::for_bom(bytes), bytes) {
            (Some((marked, _)), _) => marked,
            (None, [0, _, ..]) => UTF_16BE,
            (None, [_, 0, ..]) => UTF_16LE,
            (None, _) => UTF_8,
        };
        let mut decoder = encoding.new_decoder_without_bom_handling();
        let capacity = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut text = String::with_capacity(capacity.unwrap_or_default());
        let (end, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
        source.text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");

        let malformed = (end != DecoderResult::InputEmpty).then_some(source.text.len());
        match source.text.find('\0').or(malformed) {
            None => Ok(source),
            Some(at) => {
                let text =
                    format!("this is not text in {}; save the file as UTF-8", encoding.name());
                Err(source.error(ParseError::new(at, text)))
            }
        }
    }

    pub(super) fn parse(&self) -> Result<DeTable<'_>, ParseError> {
        // The error's `Display` would quote the line. Its message alone quotes nothing.
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let mut lines = self.text.split('\n');
            let pasted =
                lines.nth(self.lines_before(at)).is_some_and(|line| line.contains(LOOKALIKES));
            let why = if pasted {
                "retype its non-breaking spaces or curly quotes"
            } else {
                error.message()
            };
            ParseError::new(at, format!("this is not TOML: {why}"))
        })
    }

    pub(super) fn error(&self, ParseError { at, text }: ParseError) -> Error {
        let line = 1 + self.lines_before(at);
        Error::new(ErrorKind::Config, text).at(&format_args!("{}:{line}", self.path))
    }

    pub(super) fn file_error(&self, text: &str) -> Error {
        Error::new(ErrorKind::Config, text).at(&self.path)
    }

    fn lines_before(&self, at: usize) -> usize {
        self.text.bytes().take(at).filter(|&byte| byte == b'\n').count()
    }
}

/// Each key with its byte offset and its value, in the file's order, so that the first error in the
/// file is the one reported.
pub(super) fn in_file_order<'a>(table: &'a DeTable<'a>) -> Vec<(&'a str, usize, &'a DeValue<'a>)> {
    let pairs =
        table.iter().map(|(key, value)| (&**key.get_ref(), key.span().start, value.get_ref()));
    let mut pairs: Vec<_> = pairs.collect();
    pairs.sort_by_key(|&(_, at, _)| at);
    pairs
}
