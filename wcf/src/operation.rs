//! How an operation's arguments lie in an envelope. The macro writes these.

#![allow(missing_docs)]

use crate::{
    Envelope, MessageVersion,
    data::{Data, Reader, Value, Writer, at, shape::Member},
    envelope::is_addressing,
    xml::{Element, Result, Sink, Text, quoted},
};

#[derive(Debug)]
pub struct Operation {
    pub action: &'static str,
    /// The names of its contract and of itself, and its contract's namespace.
    pub contract: &'static str,
    pub name: &'static str,
    pub namespace: &'static str,
    /// The name and the namespace of the element round the parameters.
    pub wrapper: Option<(&'static str, &'static str)>,
    pub headers: &'static [Member],
    /// In the order in which they are written.
    pub body: &'static [Member],
    /// Whether serde sees the only parameter or the reply itself, and not a struct of the parameters.
    pub is_whole: bool,
}

impl Operation {
    pub(crate) fn read<'a>(&self, envelope: &'a Envelope<'_>) -> Result<Value<'a>> {
        let (header, body) = envelope.parts()?;
        let is_header = |element: Element<'_>| is_among(self.headers, element);
        envelope.check_understood(is_header)?;

        let (mut reader, mut fields) = (Reader::new(envelope.document()), Vec::new());
        if !self.headers.is_empty() {
            // Without a header, the envelope stands in, so that a missing one is said to be.
            let parent = header.unwrap_or(envelope.document().root());
            let is_taken =
                |element| header.is_none() || is_header(element) || is_addressing(element);
            reader.members(parent, self.headers, &is_taken, &mut fields)?;
        }
        let parent = self.unwrap(body, &mut reader)?;
        reader.members(parent, self.body, &|element| is_among(self.body, element), &mut fields)?;
        self.check_strays(parent)?;
        Ok(match self.is_whole {
            false => Data::Map(fields).at(parent.index),
            true => fields.pop().map_or(Data::Null.at(parent.index), |(_, value)| value),
        })
    }

    /// WCF writes every parameter. So one that is absent beside an unknown one is misnamed here, and
    /// to take it for `None` would drop what the call is about.
    fn check_strays(&self, parent: Element<'_>) -> Result {
        let is_absent =
            |it: &&Member| !parent.children().any(|child| child.is(it.name, it.namespace));
        let stray = parent.children().find(|&child| !is_among(self.body, child));
        stray.zip(self.body.iter().find(is_absent)).map_or(Ok(()), |(stray, absent)| {
            Err(at(stray, format!("no parameter has this name, and `{}` is missing", absent.name)))
        })
    }

    fn unwrap<'a>(&self, body: Element<'a>, reader: &mut Reader<'a>) -> Result<Element<'a>> {
        let mut children = reader.children(body)?;
        let Some((name, namespace)) = self.wrapper else { return Ok(body) };
        match (children.next(), children.next()) {
            (None, _) => Err(at(body, format!("it is empty, where the contract has `{name}`"))),
            (Some(wrong), _) if !wrong.is(name, namespace) => {
                let found = quoted(wrong.namespace());
                Err(at(
                    wrong,
                    format!("it is in {found}, where the contract has `{name}` in {namespace:?}"),
                ))
            }
            (_, Some(second)) => Err(at(second, "a body holds only one call")),
            (Some(wrapper), None) => reader.children(wrapper).map(|_| wrapper),
        }
    }

    /// It has no `To`. A WCF service takes that for its own address, and would refuse one that is
    /// spelt otherwise.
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

/// Writes an envelope as far as its action, and leaves the header open.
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
