//! The end of a command's standard error.

/// The most bytes that are kept. Together with the exit status, they stay under the 2 KiB at which
/// the library truncates a fault's text.
const MAX_TAIL: usize = 1900;

#[derive(Default)]
pub(super) struct Tail(Vec<u8>);

impl Tail {
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.0.extend(&bytes[bytes.len().saturating_sub(MAX_TAIL)..]);
        self.0.drain(..self.0.len().saturating_sub(MAX_TAIL));
    }

    pub(super) fn into_text(self) -> String {
        let text = String::from_utf8_lossy(&self.0);
        // Each invalid byte has become a replacement character of three bytes, so truncate again.
        let start = text.ceil_char_boundary(text.len().saturating_sub(MAX_TAIL));
        text[start..].trim().to_owned()
    }
}
