//! Enforces size limits and well-formedness on every document, whether it is read or written.

use super::{QName, Result, Sink, Text, quoted};

pub(crate) const MAX_DEPTH: usize = 128;
/// The most elements, attributes and namespace declarations together.
pub(crate) const MAX_NODES: usize = 1_000_000;
/// The most bytes of names and content. Binary XML can expand to far more than its own size.
pub(crate) const MAX_TEXT: usize = 64 << 20;
/// The most attributes on one element, including its namespace declarations.
const MAX_ATTRIBUTES: usize = 64;
/// The most bytes that a number takes as text.
const NUMBER_BYTES: usize = 24;

/// A sink that passes on only what is well formed and within the limits.
pub(crate) struct Bounded<S> {
    pub(crate) sink: S,
    depth: usize,
    nodes: usize,
    text: usize,
    /// The number of attributes in the open start tag, or `None` outside a start tag.
    attributes: Option<usize>,
}

impl<S: Sink> Bounded<S> {
    pub(crate) fn new(sink: S) -> Self {
        Self { sink, depth: 0, nodes: 0, text: 0, attributes: None }
    }

    /// Fails unless this many more nodes are within the limit.
    pub(crate) fn check_capacity(&self, nodes: usize) -> Result {
        if nodes > MAX_NODES - self.nodes {
            return Err(format!("there are over {MAX_NODES} elements and attributes"));
        }
        Ok(())
    }

    pub(crate) fn finish(&self) -> Result {
        match (self.nodes, self.depth) {
            (0, _) => Err("there is no element".into()),
            (_, 1..) if !self.is_done() => Err("the message is cut off".into()),
            _ => Ok(()),
        }
    }

    fn count_text(&mut self, bytes: usize) -> Result {
        self.text += bytes;
        if self.text > MAX_TEXT {
            return Err(format!("there are over {} MiB of text", MAX_TEXT >> 20));
        }
        Ok(())
    }

    fn count_node(&mut self, name: QName<'_>, value: &str) -> Result {
        self.check_capacity(1)?;
        self.nodes += 1;
        self.count_text(name.prefix.len() + name.local.len() + value.len())?;
        let is_markup = |byte| byte <= b' ' || b"<>&\"'=/:?!".contains(&byte);
        match [name.prefix, name.local].iter().find(|part| part.bytes().any(is_markup)) {
            Some(part) => Err(format!("{} is not a name", quoted(part))),
            None if name.local.is_empty() => Err("a name is empty".into()),
            None => Ok(()),
        }
    }

    fn count_attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        let count = self.attributes.as_mut().ok_or("an attribute is outside a start tag")?;
        *count += 1;
        if *count > MAX_ATTRIBUTES {
            return Err(format!("an element has over {MAX_ATTRIBUTES} attributes"));
        }
        self.count_node(name, value)
    }
}

impl<S: Sink> Sink for Bounded<S> {
    fn start(&mut self, name: QName<'_>) -> Result {
        if self.depth == 0 && self.nodes > 0 {
            return Err("there is an element after the last end tag".into());
        }
        if self.depth == MAX_DEPTH {
            return Err(format!("elements are nested over {MAX_DEPTH} deep"));
        }
        self.count_node(name, "")?;
        (self.depth, self.attributes) = (self.depth + 1, Some(0));
        self.sink.start(name)
    }

    fn declare(&mut self, prefix: &str, namespace: &str) -> Result {
        self.count_attribute(QName::new(prefix, "xmlns"), namespace)?;
        self.sink.declare(prefix, namespace)
    }

    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        self.count_attribute(name, value)?;
        if name.prefix == "xmlns" || (name.prefix, name.local) == ("", "xmlns") {
            return Err("a declaration is written as an attribute".into());
        }
        self.sink.attribute(name, value)
    }

    fn text(&mut self, text: Text<'_>) -> Result {
        if self.depth == 0 {
            return if text.is_blank() {
                Ok(())
            } else {
                Err("text is outside any element".into())
            };
        }
        self.count_text(match &text {
            Text::Chars(chars) => chars.len(),
            Text::Bytes(bytes) => bytes.len(),
            Text::Int(_) | Text::Float(_) | Text::Double(_) => NUMBER_BYTES,
        })?;
        self.attributes = None;
        self.sink.text(text)
    }

    fn end(&mut self) -> Result {
        self.depth = self.depth.checked_sub(1).ok_or("an end tag has no start")?;
        self.attributes = None;
        self.sink.end()
    }

    fn is_done(&self) -> bool {
        self.sink.is_done()
    }
}
