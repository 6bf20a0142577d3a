//! Faults of SOAP 1.2.

use wirecall_core::{ErrorKind, RemoteFault};

use crate::{
    Envelope, MessageVersion,
    data::{Data, Reader, Value, Writer, shape::Lazy},
    operation::begin_header,
    version::SOAP_12,
    xml::{Element, Prefixed, Result, Sink, Text},
};

/// Our subcodes are not WCF's own, since on those a WCF client gives up its session.
const OURS: &str = "urn:wirecall:faults";
const UNDECLARED: &str = "http://www.w3.org/2005/08/addressing/soap/fault";

/// What each subcode means. For writing, the first of a kind counts.
const SUBCODES: [(&str, ErrorKind); 11] = [
    ("Denied", ErrorKind::Denied),
    ("NotFound", ErrorKind::NotFound),
    ("InvalidMessage", ErrorKind::InvalidMessage),
    ("TooLarge", ErrorKind::TooLarge),
    ("Timeout", ErrorKind::Timeout),
    ("Refused", ErrorKind::Refused),
    ("FailedAuthentication", ErrorKind::Denied),
    ("ActionNotSupported", ErrorKind::NotFound),
    ("DestinationUnreachable", ErrorKind::NotFound),
    ("DeserializationFailed", ErrorKind::InvalidMessage),
    ("ServerTooBusy", ErrorKind::Refused),
];

/// A declared fault. The macro writes these.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct FaultLayout {
    pub action: &'static str,
    pub shape: Lazy,
}

impl FaultLayout {
    /// The detail, if it is of this type.
    pub(crate) fn read<'a>(&self, envelope: &'a Envelope<'_>) -> Result<Value<'a>> {
        let (shape, fault) = ((self.shape)(), fault_in(envelope).ok_or("it is not a fault")?);
        let name = shape.name();
        let mut details = child(fault, "Detail").into_iter().flat_map(Element::children);
        let detail = details.find(|it| it.is(&name.local, name.namespace));
        Reader::new(envelope.document()).value(detail.ok_or("it has no such detail")?, shape)
    }
}

pub(crate) fn write(
    fault: &RemoteFault,
    detail: Option<(&FaultLayout, &Data<'_>)>,
    writer: &mut Writer<impl Sink>,
) -> Result {
    let action = detail.map_or(UNDECLARED, |(layout, _)| layout.action);
    begin_header(action, MessageVersion::Soap12Addressing10, writer)?;
    if let Some(version) = fault.version() {
        writer.start("Version", OURS)?;
        end_with(version, writer)?;
    }
    writer.end()?;

    ["Body", "Fault", "Code", "Value"].into_iter().try_for_each(|it| writer.start(it, SOAP_12))?;
    end_with(if fault.is_unexpected() { "s:Receiver" } else { "s:Sender" }, writer)?;
    if let Some((subcode, _)) = SUBCODES.iter().find(|(_, kind)| *kind == fault.kind) {
        ["Subcode", "Value"].into_iter().try_for_each(|it| writer.start(it, SOAP_12))?;
        writer.declare("w".into(), OURS)?;
        end_with(&format!("w:{subcode}"), writer)?;
        writer.end()?;
    }
    writer.end()?;

    ["Reason", "Text"].into_iter().try_for_each(|it| writer.start(it, SOAP_12))?;
    writer.attribute(Prefixed::new("xml", "lang"), "en")?;
    end_with(fault.reason(), writer)?;
    writer.end()?;

    if let Some((layout, data)) = detail {
        let shape = (layout.shape)();
        writer.start("Detail", SOAP_12)?;
        writer.child(shape.name(), shape, data)?;
        writer.end()?;
    }
    (0..3).try_for_each(|_| writer.end())
}

fn end_with(text: &str, writer: &mut Writer<impl Sink>) -> Result {
    writer.text(Text::chars(text))?;
    writer.end()
}

/// All but the detail, if the envelope is a fault.
pub(crate) fn read(envelope: &Envelope<'_>) -> Option<RemoteFault> {
    let fault = fault_in(envelope)?;
    let text_at = |path: &[&str]| {
        let element = path.iter().try_fold(fault, |parent, name| child(parent, name))?;
        Some(element.text()?.into_chars().into_owned())
    };
    let local_at = |path| text_at(path).map(|it| Prefixed::split(it.trim()).local.to_owned());
    let subcode = local_at(&["Code", "Subcode", "Value"]).unwrap_or_default();
    let kind = SUBCODES.iter().find(|(name, _)| *name == subcode).map(|(_, kind)| *kind);
    let reason = text_at(&["Reason", "Text"]).unwrap_or_else(|| "it gave no reason".into());

    let mut found = RemoteFault::new(kind.unwrap_or(ErrorKind::Fault), reason);
    found.is_unexpected = local_at(&["Code", "Value"]).is_some_and(|code| code == "Receiver");
    found.version = envelope.header("Version", OURS).ok().flatten();
    Some(found)
}

fn fault_in<'a>(envelope: &'a Envelope<'_>) -> Option<Element<'a>> {
    child(envelope.parts().ok()?.1, "Fault")
}

fn child<'a>(parent: Element<'a>, name: &str) -> Option<Element<'a>> {
    parent.children().find(|it| it.is(name, SOAP_12))
}
