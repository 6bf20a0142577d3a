//! .NET's binary XML, which Microsoft specifies in MC-NBFX, with the dictionary of MC-NBFS.

mod dictionary;
mod input;
mod read;
mod value;
mod write;

pub(crate) use input::Input;
pub(crate) use read::{read, read_in_session, root_name};
pub(crate) use write::Writer;

/// The first byte of each kind of record.
mod code {
    pub(super) const END: u8 = 0x01;
    pub(super) const COMMENT: u8 = 0x02;
    pub(super) const ARRAY: u8 = 0x03;

    // Each of these three is the first of four codes. Adding `PREFIXED` and `IN_DICTIONARY` gives
    // the others.
    pub(super) const ATTRIBUTE: u8 = 0x04;
    pub(super) const DECLARATION: u8 = 0x08;
    pub(super) const ELEMENT: u8 = 0x40;
    pub(super) const PREFIXED: u8 = 1;
    pub(super) const IN_DICTIONARY: u8 = 2;

    // Each of these starts two ranges of codes for the prefixes `a` to `z`: first for a name in the
    // dictionary, and then for a name that is spelt out.
    pub(super) const LETTER_ATTRIBUTE: u8 = 0x0C;
    pub(super) const LETTER_ELEMENT: u8 = 0x44;
    pub(super) const LETTERS: u8 = 26;
    pub(super) const LAST_ELEMENT: u8 = LETTER_ELEMENT + 2 * LETTERS - 1;

    /// Adding this to a text record's code makes the record end its element too.
    pub(super) const AND_END: u8 = 1;
    pub(super) const ZERO: u8 = 0x80;
    pub(super) const ONE: u8 = 0x82;
    pub(super) const FALSE: u8 = 0x84;
    pub(super) const TRUE: u8 = 0x86;
    pub(super) const INT_8: u8 = 0x88;
    pub(super) const INT_16: u8 = 0x8A;
    pub(super) const INT_32: u8 = 0x8C;
    pub(super) const INT_64: u8 = 0x8E;
    pub(super) const FLOAT: u8 = 0x90;
    pub(super) const DOUBLE: u8 = 0x92;
    pub(super) const DECIMAL: u8 = 0x94;
    pub(super) const DATE_TIME: u8 = 0x96;
    // Each `_8` is followed by the codes for lengths of 16 and 32 bits.
    pub(super) const CHARS_8: u8 = 0x98;
    pub(super) const CHARS_32: u8 = 0x9C;
    pub(super) const BYTES_8: u8 = 0x9E;
    pub(super) const BYTES_32: u8 = 0xA2;
    pub(super) const LIST_START: u8 = 0xA4;
    pub(super) const LIST_END: u8 = 0xA6;
    pub(super) const EMPTY: u8 = 0xA8;
    pub(super) const DICTIONARY_TEXT: u8 = 0xAA;
    pub(super) const UNIQUE_ID: u8 = 0xAC;
    pub(super) const TIME_SPAN: u8 = 0xAE;
    pub(super) const GUID: u8 = 0xB0;
    pub(super) const UINT_64: u8 = 0xB2;
    pub(super) const BOOL: u8 = 0xB4;
    pub(super) const UTF16_8: u8 = 0xB6;
    pub(super) const UTF16_32: u8 = 0xBA;
    pub(super) const QUALIFIED_NAME: u8 = 0xBC;
}

/// The one-letter prefix with this index in the alphabet.
fn letter(index: u8) -> Option<&'static str> {
    "abcdefghijklmnopqrstuvwxyz".get(usize::from(index)..=usize::from(index))
}
