//! Writes binary XML.

use super::{code::*, dictionary};
use crate::xml::{QName, Result, Sink, Text};

/// Writes decimals, times and ids as characters, which every reader accepts in place of the typed
/// records.
#[derive(Default)]
pub(crate) struct Writer {
    pub(crate) bytes: Vec<u8>,
    /// The position of the last record, if that record is an element's text.
    last_text: Option<usize>,
}

impl Writer {
    fn number(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    fn string(&mut self, string: &str) {
        self.number(string.len());
        self.bytes.extend_from_slice(string.as_bytes());
    }

    /// Writes a record's name. `base_code` and `letter_base` are the first codes for this kind of
    /// record.
    fn name(&mut self, QName { prefix, local }: QName<'_>, base_code: u8, letter_base: Option<u8>) {
        let number = dictionary::number(local);
        let form = if number.is_some() { IN_DICTIONARY } else { 0 };
        match (prefix.as_bytes(), letter_base) {
            ([], _) => self.bytes.push(base_code + form),
            (&[letter @ b'a'..=b'z'], Some(first)) => {
                self.bytes
                    .push(first + (letter - b'a') + if number.is_some() { 0 } else { LETTERS });
            }
            _ => {
                self.bytes.push(base_code + form + PREFIXED);
                self.string(prefix);
            }
        }
        match number {
            Some(number) => self.number(number),
            None => self.string(local),
        }
    }

    fn record(&mut self, code: u8, bytes: &[u8]) {
        self.bytes.push(code);
        self.bytes.extend_from_slice(bytes);
    }

    fn sized(&mut self, first_code: u8, bytes: &[u8]) {
        let length = (bytes.len() as u32).to_le_bytes();
        match length {
            [_, 0, 0, 0] => self.record(first_code, &length[..1]),
            [_, _, 0, 0] => self.record(first_code + 2, &length[..2]),
            _ => self.record(first_code + 4, &length),
        }
        self.bytes.extend_from_slice(bytes);
    }

    fn chars(&mut self, chars: &str) {
        match chars {
            "0" => self.bytes.push(ZERO),
            "1" => self.bytes.push(ONE),
            "false" => self.bytes.push(FALSE),
            "true" => self.bytes.push(TRUE),
            _ => self.sized(CHARS_8, chars.as_bytes()),
        }
    }

    fn int(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0 => self.bytes.push(ZERO),
            1 => self.bytes.push(ONE),
            _ if i8::try_from(number).is_ok() => self.record(INT_8, &bytes[..1]),
            _ if i16::try_from(number).is_ok() => self.record(INT_16, &bytes[..2]),
            _ if i32::try_from(number).is_ok() => self.record(INT_32, &bytes[..4]),
            _ => self.record(INT_64, &bytes),
        }
    }
}

impl Sink for Writer {
    fn start(&mut self, name: QName<'_>) -> Result {
        self.last_text = None;
        self.name(name, ELEMENT, Some(LETTER_ELEMENT));
        Ok(())
    }

    fn declare(&mut self, prefix: &str, namespace: &str) -> Result {
        self.name(QName::new(prefix, namespace), DECLARATION, None);
        Ok(())
    }

    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        self.name(name, ATTRIBUTE, Some(LETTER_ATTRIBUTE));
        self.chars(value);
        Ok(())
    }

    fn text(&mut self, text: Text<'_>) -> Result {
        let start = self.bytes.len();
        match text {
            Text::Bytes([]) => return Ok(()),
            Text::Chars(chars) if chars.is_empty() => return Ok(()),
            Text::Chars(chars) => self.chars(&chars),
            Text::Bytes(bytes) => self.sized(BYTES_8, bytes),
            Text::Int(number) => self.int(number),
            Text::Float(number) => self.record(FLOAT, &number.to_le_bytes()),
            Text::Double(number) => self.record(DOUBLE, &number.to_le_bytes()),
        }
        self.last_text = Some(start);
        Ok(())
    }

    fn end(&mut self) -> Result {
        match self.last_text.take() {
            Some(start) => self.bytes[start] += AND_END,
            None => self.bytes.push(END),
        }
        Ok(())
    }
}
