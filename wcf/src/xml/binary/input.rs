//! Reads the numbers and strings that binary XML is made of.

use super::dictionary;
use crate::xml::Result;

/// The bytes that are left to read. Strings are borrowed from them, so a length never causes an
/// allocation.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub(crate) rest: &'a [u8],
    /// The session's dictionary, whose strings have the odd numbers.
    pub(super) session: &'a [String],
}

const TRUNCATED: &str = "the message is cut off";

impl<'a> Input<'a> {
    pub(crate) fn new(rest: &'a [u8]) -> Self {
        Self { rest, session: &[] }
    }

    pub(crate) fn peek(&self) -> Option<u8> {
        self.rest.first().copied()
    }

    pub(crate) fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        Ok(self.rest.split_off(..length).ok_or(TRUNCATED)?)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (first, rest) = self.rest.split_first_chunk().ok_or(TRUNCATED)?;
        self.rest = rest;
        Ok(*first)
    }

    pub(crate) fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// Reads a variable-length integer: seven bits a byte, lowest first.
    pub(crate) fn number(&mut self) -> Result<usize> {
        let mut number = 0;
        for shift in [0, 7, 14, 21, 28] {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 && number < 1 << 31 {
                return Ok(number as usize);
            }
        }
        Err("a length has over 31 bits".into())
    }

    pub(crate) fn string(&mut self) -> Result<&'a str> {
        let length = self.number()?;
        utf8(self.take(length)?)
    }

    pub(super) fn dictionary_string(&mut self) -> Result<&'a str> {
        let number = self.number()?;
        match self.session.get(number / 2) {
            Some(string) if number % 2 == 1 => Ok(string),
            _ => dictionary::string(number),
        }
    }
}

pub(super) fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| "a text is not valid UTF-8".into())
}
