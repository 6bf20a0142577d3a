//! A sink that builds a [`Document`].

use std::mem;

use super::{
    Document, INSTANCE, QName, Result, Sink, Text,
    document::{Attribute, Content, Node, Span},
    quoted,
};

/// The most namespace declarations in scope at once. Each name is looked up among them.
const MAX_BINDINGS: usize = 256;

#[derive(Default)]
pub(crate) struct Builder {
    document: Document,
    /// Each open element, with the number of bindings that were in scope before it.
    open: Vec<(usize, usize)>,
    /// Prefixes and their namespaces.
    bindings: Vec<(Span, Span)>,
    /// Whether the last start tag's namespace fields still hold prefixes. They are resolved when
    /// the tag ends, since the tag may declare the prefixes that it uses.
    is_unresolved: bool,
    stop_at: Option<&'static str>,
    is_done: bool,
}

impl Builder {
    /// Creates a builder that stops when the root's child of this name starts.
    pub(crate) fn until(name: &'static str) -> Self {
        Self { stop_at: Some(name), ..Self::default() }
    }

    /// Returns the document, or the reader's error with the path of the element where it stopped.
    pub(crate) fn finish(mut self, read: Result) -> Result<Document> {
        let read = read.and_then(|()| self.resolve());
        let count = self.document.nodes.len() as u32;
        self.open.iter().for_each(|&(index, _)| self.document.nodes[index].next = count);
        match (read, self.open.last()) {
            (Ok(()), _) => Ok(self.document),
            (Err(why), None) => Err(why),
            (Err(why), Some(&(index, _))) => {
                Err(format!("{}: {why}", self.document.element(index as u32).path()))
            }
        }
    }

    fn store(&mut self, chars: &str) -> Span {
        let start = self.document.chars.len();
        self.document.chars.push_str(chars);
        Span::new(start, self.document.chars.len())
    }

    fn namespace(&self, prefix: Span) -> Result<Span> {
        let prefix = self.document.str(prefix);
        match self.bindings.iter().rfind(|(bound, _)| self.document.str(*bound) == prefix) {
            Some(&(_, namespace)) => Ok(namespace),
            // Nothing that we read is in the `xml` namespace, so that prefix resolves to no
            // namespace.
            None if matches!(prefix, "" | "xml") => Ok(Span::default()),
            None => Err(format!("the prefix {} is not declared", quoted(prefix))),
        }
    }

    fn resolve(&mut self) -> Result {
        if !mem::take(&mut self.is_unresolved) {
            return Ok(());
        }
        let last = self.document.nodes.len() - 1;
        let Node { namespace: prefix, attributes, .. } = self.document.nodes[last];
        self.document.nodes[last].namespace = self.namespace(prefix)?;
        for index in attributes.range() {
            let Attribute { name, namespace: prefix, mut value, mut value_namespace } =
                self.document.attributes[index];
            // The default namespace applies only to elements.
            let namespace =
                if prefix.range().is_empty() { prefix } else { self.namespace(prefix)? };
            if (self.document.str(name), self.document.str(namespace)) == ("type", INSTANCE) {
                let QName { prefix, local } = QName::split(self.document.str(value));
                let Span { start, end } = value;
                value_namespace =
                    self.namespace(Span { start, end: start + prefix.len() as u32 })?;
                value = Span { start: end - local.len() as u32, end };
            }
            self.document.attributes[index] = Attribute { name, namespace, value, value_namespace };
        }
        Ok(())
    }

    /// Appends text to an element's content. An element's pieces are adjacent in their buffer, so
    /// none is copied twice.
    fn append(&mut self, content: Content, text: Text<'_>) -> Content {
        match (content, text) {
            (content, Text::Chars(chars)) if chars.is_empty() => content,
            (Content::Elements, text) if text.is_blank() => content,
            (Content::Elements | Content::Mixed, _) => Content::Mixed,
            (Content::Empty, Text::Int(number)) => Content::Int(number),
            (Content::Empty, Text::Float(number)) => Content::Float(number),
            (Content::Empty, Text::Double(number)) => Content::Double(number),
            (Content::Empty, Text::Bytes(bytes)) => {
                let start = self.document.bytes.len();
                self.document.bytes.extend_from_slice(bytes);
                Content::Bytes(Span::new(start, self.document.bytes.len()))
            }
            (Content::Empty, text) => Content::Chars(self.store(&text.into_chars())),
            (Content::Chars(Span { start, .. }), text) => {
                Content::Chars(Span { start, ..self.store(&text.into_chars()) })
            }
            (typed, text) => {
                let before = self.document.text(typed).map(Text::into_chars).unwrap_or_default();
                Content::Chars(self.store(&(before.into_owned() + &text.into_chars())))
            }
        }
    }
}

impl Sink for Builder {
    fn start(&mut self, name: QName<'_>) -> Result {
        self.resolve()?;
        self.is_done |= self.open.len() == 1 && self.stop_at == Some(name.local);
        let parent = self.open.last().map_or(0, |&(index, _)| index);
        if !self.open.is_empty() {
            let has_text = self.document.element(parent as u32).has_text();
            self.document.nodes[parent].content =
                if has_text { Content::Mixed } else { Content::Elements };
        }
        let first_attribute = self.document.attributes.len();
        let node = Node {
            name: self.store(name.local),
            namespace: self.store(name.prefix),
            attributes: Span::new(first_attribute, first_attribute),
            parent: parent as u32,
            next: 0,
            content: Content::Empty,
        };
        self.open.push((self.document.nodes.len(), self.bindings.len()));
        self.document.nodes.push(node);
        // The reader may stop before this tag's declarations.
        self.is_unresolved = !self.is_done;
        Ok(())
    }

    fn declare(&mut self, prefix: &str, namespace: &str) -> Result {
        if self.bindings.len() == MAX_BINDINGS {
            return Err(format!("over {MAX_BINDINGS} namespaces are declared at once"));
        }
        let binding = (self.store(prefix), self.store(namespace));
        self.bindings.push(binding);
        Ok(())
    }

    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        let attribute = Attribute {
            name: self.store(name.local),
            namespace: self.store(name.prefix),
            value: self.store(value.trim_ascii()),
            value_namespace: Span::default(),
        };
        self.document.attributes.push(attribute);
        self.document.nodes.last_mut().into_iter().for_each(|node| node.attributes.end += 1);
        Ok(())
    }

    fn text(&mut self, text: Text<'_>) -> Result {
        self.resolve()?;
        if let Some(&(index, _)) = self.open.last() {
            self.document.nodes[index].content =
                self.append(self.document.nodes[index].content, text);
        }
        Ok(())
    }

    fn end(&mut self) -> Result {
        self.resolve()?;
        if let Some((index, bindings)) = self.open.pop() {
            self.document.nodes[index].next = self.document.nodes.len() as u32;
            self.bindings.truncate(bindings);
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.is_done
    }
}
