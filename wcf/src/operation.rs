//! The layout of an operation's arguments in an envelope. The `operation!` macro generates these.

#![allow(missing_docs)]

use crate::{
    Envelope, MessageVersion,
    data::{Data, Reader, Value, Writer, error_at, shape::Member},
    envelope::is_addressing,
    xml::{Element, Result, Sink, Text, quoted},
};

#[derive(Debug)]
pub struct Operation {
    pub action: &'static str,
    /// The contract's name, then the operation's name, then the contract's namespace.
    pub contract: &'static str,
    pub name: &'static str,
    pub namespace: &'static str,
    /// The name and the namespace of the element that wraps the parameters.
    pub wrapper: Option<(&'static str, &'static str)>,
    pub headers: &'static [Member],
    /// The body's members, in the order in which they are written.
    pub body: &'static [Member],
    /// Whether serde sees the single parameter or the reply directly, and not a struct of the
    /// parameters.
    pub is_whole: bool,
}

impl Operation {
    pub(crate) fn read<'a>(&self, envelope: &'a Envelope<'_>) -> Result<Value<'a>> {
        let (header, body) = envelope.parts()?;
        let is_header = |element: Element<'_>| is_among(self.headers, element);
        envelope.check_understood(is_header)?;

        let (mut reader, mut fields) = (Reader::new(envelope.document()), Vec::new());
        if !self.headers.is_empty() {
            // With no header element, the root is searched instead, so that a required header is
            // reported as missing.
            let parent = header.unwrap_or(envelope.document().root());
            let is_known =
                |element| header.is_none() || is_header(element) || is_addressing(element);
            reader.members(parent, self.headers, &is_known, &mut fields)?;
        }
        let parent = self.unwrap(body, &mut reader)?;
        reader.members(parent, self.body, &|element| is_among(self.body, element), &mut fields)?;
        self.check_unknown_parameters(parent)?;
        Ok(match self.is_whole {
            false => Data::Map(fields).at(parent.index),
            true => fields.pop().map_or(Data::Null.at(parent.index), |(_, value)| value),
        })
    }

    /// Fails if a parameter is absent and an unknown element is present. WCF writes every
    /// parameter, so our contract has misnamed that parameter, and reading it as `None` would drop
    /// its value.
    fn check_unknown_parameters(&self, parent: Element<'_>) -> Result {
        let is_absent =
            |it: &&Member| !parent.children().any(|child| child.is(it.name, it.namespace));
        let unknown = parent.children().find(|&child| !is_among(self.body, child));
        unknown.zip(self.body.iter().find(is_absent)).map_or(Ok(()), |(unknown, absent)| {
            Err(error_at(
                unknown,
                format!("no parameter has this name, and `{}` is missing", absent.name),
            ))
        })
    }

    fn unwrap<'a>(&self, body: Element<'a>, reader: &mut Reader<'a>) -> Result<Element<'a>> {
        let mut children = reader.children(body)?;
        let Some((name, namespace)) = self.wrapper else { return Ok(body) };
        match (children.next(), children.next()) {
            (None, _) => {
                Err(error_at(body, format!("it is empty, where the contract has `{name}`")))
            }
            (Some(other), _) if !other.is(name, namespace) => {
                let found = quoted(other.namespace());
                Err(error_at(
                    other,
                    format!("it is in {found}, where the contract has `{name}` in {namespace:?}"),
                ))
            }
            (_, Some(second)) => Err(error_at(second, "a body holds only one call")),
            (Some(wrapper), None) => reader.children(wrapper).map(|_| wrapper),
        }
    }

    /// Writes the envelope with no `To` header. A WCF service then assumes its own address, whereas
    /// it would refuse an address that is spelt differently.
    pub(crate) fn write(
        &self,
        arguments: &Data<'_>,
        version: MessageVersion,
        writer: &mut Writer<impl Sink>,
    ) -> Result {
        let argument = |member: &'static Member| {
            Some((member, if self.is_whole { arguments } else { arguments.field(member.field)? }))
        };
        let (soap, _) = version.namespaces();
        begin_header(self.action, version, writer)?;
        for (member, data) in self.headers.iter().filter_map(argument) {
            if !matches!(data, Data::Null) {
                writer.member(member, data)?;
            }
        }
        writer.end()?;

        writer.start("Body", soap)?;
        self.wrapper.map_or(Ok(()), |(name, namespace)| writer.start(name, namespace))?;
        self.body.iter().filter_map(argument).try_for_each(|(it, data)| writer.member(it, data))?;
        self.wrapper.map_or(Ok(()), |_| writer.end())?;
        writer.end()?;
        writer.end()
    }
}

/// Writes an envelope up to its action, and leaves the header open.
pub(crate) fn begin_header(
    action: &str,
    version: MessageVersion,
    writer: &mut Writer<impl Sink>,
) -> Result {
    let (soap, addressing) = version.namespaces();
    writer.start_as("s", "Envelope")?;
    writer.declare("s".into(), soap)?;
    let Some(addressing) = addressing else { return writer.start("Header", soap) };
    writer.declare("a".into(), addressing)?;
    writer.start("Header", soap)?;
    writer.start("Action", addressing)?;
    writer.must_understand()?;
    writer.text(Text::chars(action))?;
    writer.end()
}

fn is_among(members: &[Member], element: Element<'_>) -> bool {
    members.iter().any(|member| element.is(member.name, member.namespace))
}
