//! A parsed document, stored in a few flat buffers, with its namespaces resolved.

use std::{fmt::Write, iter, ops::Range};

use super::{INSTANCE, Text};

/// A range in one of the document's buffers. The limits keep every buffer far below 4 GiB.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Span {
    pub(super) fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }

    pub(super) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

#[derive(Default)]
pub(crate) struct Document {
    /// The elements, in the order of their start tags.
    pub(super) nodes: Vec<Node>,
    pub(super) attributes: Vec<Attribute>,
    pub(super) chars: String,
    pub(super) bytes: Vec<u8>,
}

pub(super) struct Node {
    pub(super) name: Span,
    pub(super) namespace: Span,
    pub(super) attributes: Span,
    /// The parent's index. The root is its own parent.
    pub(super) parent: u32,
    /// The index of the first node after this node's descendants.
    pub(super) next: u32,
    pub(super) content: Content,
}

pub(super) struct Attribute {
    pub(super) name: Span,
    pub(super) namespace: Span,
    pub(super) value: Span,
    /// The namespace of the value, for `i:type`, whose value is a qualified name.
    pub(super) value_namespace: Span,
}

#[derive(Clone, Copy)]
pub(super) enum Content {
    Empty,
    Chars(Span),
    Bytes(Span),
    Int(i64),
    Float(f32),
    Double(f64),
    Elements,
    /// Elements, and text that is not blank.
    Mixed,
}

impl Document {
    pub(crate) fn root(&self) -> Element<'_> {
        self.element(0)
    }

    pub(crate) fn element(&self, index: u32) -> Element<'_> {
        Element { document: self, index }
    }

    pub(super) fn str(&self, span: Span) -> &str {
        &self.chars[span.range()]
    }

    pub(super) fn text(&self, content: Content) -> Option<Text<'_>> {
        Some(match content {
            Content::Empty => Text::chars(""),
            Content::Chars(span) => Text::chars(self.str(span)),
            Content::Bytes(span) => Text::Bytes(&self.bytes[span.range()]),
            Content::Int(number) => Text::Int(number),
            Content::Float(number) => Text::Float(number),
            Content::Double(number) => Text::Double(number),
            Content::Elements | Content::Mixed => return None,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    document: &'a Document,
    pub(crate) index: u32,
}

impl<'a> Element<'a> {
    fn node(self) -> &'a Node {
        &self.document.nodes[self.index as usize]
    }

    pub(crate) fn name(self) -> &'a str {
        self.document.str(self.node().name)
    }

    pub(crate) fn namespace(self) -> &'a str {
        self.document.str(self.node().namespace)
    }

    pub(crate) fn is(self, name: &str, namespace: &str) -> bool {
        self.name() == name && self.namespace() == namespace
    }

    pub(crate) fn children(self) -> impl Iterator<Item = Self> + Clone {
        let inside = move |index| (index < self.node().next).then(|| self.document.element(index));
        iter::successors(inside(self.index + 1), move |child| inside(child.node().next))
    }

    pub(crate) fn and_descendants(self) -> impl Iterator<Item = Self> {
        (self.index..self.node().next).map(|index| self.document.element(index))
    }

    /// The element's text, or `None` if it has child elements.
    pub(crate) fn text(self) -> Option<Text<'a>> {
        self.document.text(self.node().content)
    }

    pub(crate) fn has_text(self) -> bool {
        matches!(self.node().content, Content::Mixed)
            || self.text().is_some_and(|text| !text.is_blank())
    }

    fn find(self, name: &str, namespace: &str) -> Option<&'a Attribute> {
        let Self { document, .. } = self;
        let mut attributes = document.attributes[self.node().attributes.range()].iter();
        attributes
            .find(|it| document.str(it.name) == name && document.str(it.namespace) == namespace)
    }

    pub(crate) fn attribute(self, name: &str, namespace: &str) -> Option<&'a str> {
        Some(self.document.str(self.find(name, namespace)?.value))
    }

    pub(crate) fn flag(self, name: &str, namespace: &str) -> bool {
        matches!(self.attribute(name, namespace), Some("true" | "1"))
    }

    /// The name and the namespace in the element's `i:type`.
    pub(crate) fn type_name(self) -> Option<(&'a str, &'a str)> {
        let found = self.find("type", INSTANCE)?;
        Some((self.document.str(found.value), self.document.str(found.value_namespace)))
    }

    fn parent(self) -> Option<Self> {
        (self.index > 0).then(|| self.document.element(self.node().parent))
    }

    /// The element's path, such as `/Envelope/Body/Place/order/Lines/Line[2]/Qty`.
    pub(crate) fn path(self) -> String {
        let steps: Vec<_> = iter::successors(Some(self), |step| step.parent()).collect();
        let mut path = String::new();
        for step in steps.into_iter().rev() {
            path.push('/');
            path.extend(step.name().chars().take(100).flat_map(char::escape_debug));
            let siblings = step.parent().into_iter().flat_map(Self::children);
            let same_name = siblings.filter(|other| other.name() == step.name());
            if same_name.clone().nth(1).is_some() {
                _ = write!(path, "[{}]", same_name.take_while(|it| it.index <= step.index).count());
            }
        }
        path
    }
}
