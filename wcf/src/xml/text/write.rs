//! Writes text XML.

use std::{fmt::Write, mem, ops::Range};

use crate::xml::{QName, Result, Sink, Text};

/// Writes no XML declaration and no white space, as WCF does.
#[derive(Default)]
pub(crate) struct Writer {
    pub(crate) xml: String,
    /// The position in `xml` of each open element's name.
    open: Vec<Range<usize>>,
    is_in_tag: bool,
}

impl Writer {
    fn close_tag(&mut self) {
        if mem::take(&mut self.is_in_tag) {
            self.xml.push('>');
        }
    }

    fn name(&mut self, QName { prefix, local }: QName<'_>) {
        self.xml.extend([prefix, if prefix.is_empty() { "" } else { ":" }, local]);
    }

    /// Escapes text. The output is also valid for SQS, which accepts only the characters of XML
    /// 1.0.
    fn escape(&mut self, mut chars: &str, in_attribute: bool) {
        let is_special = |&(_, c): &(usize, char)| match c {
            '"' | '\t' | '\n' => in_attribute,
            '<' | '>' | '&' | '\0'..' ' | '\u{fffe}' | '\u{ffff}' => true,
            _ => false,
        };
        while let Some((at, c)) = chars.char_indices().find(is_special) {
            self.xml.push_str(&chars[..at]);
            match c {
                '<' => self.xml.push_str("&lt;"),
                '>' => self.xml.push_str("&gt;"),
                '&' => self.xml.push_str("&amp;"),
                _ => _ = write!(self.xml, "&#x{:X};", u32::from(c)),
            }
            chars = &chars[at + c.len_utf8()..];
        }
        self.xml.push_str(chars);
    }
}

impl Sink for Writer {
    fn start(&mut self, name: QName<'_>) -> Result {
        self.close_tag();
        self.xml.push('<');
        let start = self.xml.len();
        self.name(name);
        self.open.push(start..self.xml.len());
        self.is_in_tag = true;
        Ok(())
    }

    fn declare(&mut self, prefix: &str, namespace: &str) -> Result {
        let (prefix, local) = if prefix.is_empty() { ("", "xmlns") } else { ("xmlns", prefix) };
        self.attribute(QName { prefix, local }, namespace)
    }

    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        self.xml.push(' ');
        self.name(name);
        self.xml.push_str("=\"");
        self.escape(value, true);
        self.xml.push('"');
        Ok(())
    }

    fn text(&mut self, text: Text<'_>) -> Result {
        let chars = text.into_chars();
        if !chars.is_empty() {
            self.close_tag();
            self.escape(&chars, false);
        }
        Ok(())
    }

    fn end(&mut self) -> Result {
        let name = self.open.pop().unwrap_or_default();
        if mem::take(&mut self.is_in_tag) {
            self.xml.push_str("/>");
        } else {
            self.xml.push_str("</");
            self.xml.extend_from_within(name);
            self.xml.push('>');
        }
        Ok(())
    }
}
