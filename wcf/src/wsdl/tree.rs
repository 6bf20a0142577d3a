//! An XML tree, for a document that is built out of order.

use crate::xml::{QName, Sink, Text, text};

pub(super) struct Node {
    name: &'static str,
    attributes: Vec<(String, String)>,
    children: Vec<Self>,
    text: &'static str,
}

pub(super) fn node(name: &'static str) -> Node {
    Node { name, attributes: Vec::new(), children: Vec::new(), text: "" }
}

impl Node {
    pub(super) fn set(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.push((name.into(), value.into()));
        self
    }

    pub(super) fn set_if(self, condition: bool, name: &str, value: &str) -> Self {
        if condition { self.set(name, value) } else { self }
    }

    pub(super) fn named(self, name: impl Into<String>) -> Self {
        self.set("name", name)
    }

    pub(super) fn with_text(self, text: &'static str) -> Self {
        Self { text, ..self }
    }

    pub(super) fn with(self, child: Self) -> Self {
        self.with_all([child])
    }

    pub(super) fn with_all(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    pub(super) fn to_xml(&self) -> String {
        let mut writer = text::Writer::default();
        // This writer never fails.
        _ = self.write(&mut writer);
        writer.xml
    }

    fn write(&self, writer: &mut text::Writer) -> crate::xml::Result {
        writer.start(QName::split(self.name))?;
        for (name, value) in &self.attributes {
            writer.attribute(QName::split(name), value)?;
        }
        writer.text(Text::chars(self.text))?;
        self.children.iter().try_for_each(|child| child.write(writer))?;
        writer.end()
    }
}
