//! Writes and reads the faults of SOAP 1.1 and 1.2.

use wirecall_core::{ErrorKind, Problem, RemoteFault};

use crate::{
    Envelope, MessageVersion,
    data::{Data, Reader, Value, Writer, shape::LazyShape},
    operation::begin_header,
    version::{SOAP_11, SOAP_12},
    xml::{Element, QName, Result, Sink, Text},
};

/// The namespace of our subcodes. WCF's own subcodes would make a WCF client close its session.
const WIRECALL_FAULTS: &str = "urn:wirecall:faults";
/// The namespace of a problem document. RFC 9457 keeps the namespace of RFC 7807.
const PROBLEM_NAMESPACE: &str = "urn:ietf:rfc:7807";
const UNDECLARED_ACTION: &str = "http://www.w3.org/2005/08/addressing/soap/fault";

/// The error kind of each subcode. A fault is written with the first subcode that is listed for its
/// kind.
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

/// Describes a declared fault. The `operation!` macro generates these.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct FaultLayout {
    pub action: &'static str,
    pub shape: LazyShape,
}

impl FaultLayout {
    /// Reads the fault's detail, and fails if it has none of this type.
    pub(crate) fn read<'a>(&self, envelope: &'a Envelope<'_>) -> Result<Value<'a>> {
        let (shape, fault) = ((self.shape)(), find_fault(envelope).ok_or("it is not a fault")?);
        let name = shape.name();
        let detail = details(fault).find(|it| it.is(&name.local, name.namespace));
        Reader::new(envelope.document()).value(detail.ok_or("it has no such detail")?, shape)
    }
}

/// Writes a fault's envelope. `code` is a standard SOAP code to use in place of `Sender` or
/// `Receiver`.
pub(crate) fn write(
    fault: &RemoteFault,
    code: Option<&str>,
    detail: Option<(&FaultLayout, &Data<'_>)>,
    version: MessageVersion,
    writer: &mut Writer<impl Sink>,
) -> Result {
    let (soap, _) = version.namespaces();
    begin_header(detail.map_or(UNDECLARED_ACTION, |(layout, _)| layout.action), version, writer)?;
    fault.version().map_or(Ok(()), |version| leaf("Version", WIRECALL_FAULTS, version, writer))?;
    writer.end()?;

    ["Body", "Fault"].into_iter().try_for_each(|it| writer.start(it, soap))?;
    let is_server_fault = fault.is_unexpected()
        || matches!(fault.kind, ErrorKind::Refused | ErrorKind::Timeout)
        || fault.problem().is_some_and(|it| it.status() >= 500);
    let subcode = SUBCODES.iter().find(|(_, kind)| *kind == fault.kind).map(|(name, _)| *name);
    if soap == SOAP_11 {
        let default = if is_server_fault { "Server" } else { "Client" };
        let subcode =
            subcode.filter(|_| code.is_none()).map(|it| format!(".{it}")).unwrap_or_default();
        leaf("faultcode", "", &format!("s:{}{subcode}", code.unwrap_or(default)), writer)?;
        leaf("faultstring", "", fault.text(), writer)?;
    } else {
        let code = code.unwrap_or(if is_server_fault { "Receiver" } else { "Sender" });
        write_code_and_reason(code, subcode, fault.text(), writer)?;
    }

    if detail.is_some() || fault.problem().is_some() {
        if soap == SOAP_11 { writer.start("detail", "") } else { writer.start("Detail", soap) }?;
        if let Some((layout, data)) = detail {
            let shape = (layout.shape)();
            writer.child(shape.name(), shape, data)?;
        }
        fault.problem().map_or(Ok(()), |problem| write_problem(problem, writer))?;
        writer.end()?;
    }
    (0..3).try_for_each(|_| writer.end())
}

fn write_code_and_reason(
    code: &str,
    subcode: Option<&str>,
    reason: &str,
    writer: &mut Writer<impl Sink>,
) -> Result {
    writer.start("Code", SOAP_12)?;
    leaf("Value", SOAP_12, &format!("s:{code}"), writer)?;
    if let Some(subcode) = subcode {
        ["Subcode", "Value"].into_iter().try_for_each(|it| writer.start(it, SOAP_12))?;
        writer.declare("w".into(), WIRECALL_FAULTS)?;
        write_text_and_end(&format!("w:{subcode}"), writer)?;
        writer.end()?;
    }
    writer.end()?;
    ["Reason", "Text"].into_iter().try_for_each(|it| writer.start(it, SOAP_12))?;
    writer.attribute(QName::new("xml", "lang"), "en")?;
    write_text_and_end(reason, writer)?;
    writer.end()
}

fn write_problem(problem: &Problem, writer: &mut Writer<impl Sink>) -> Result {
    let status = problem.status().to_string();
    let members = [
        ("type", problem.type_uri()),
        ("title", Some(problem.title())),
        ("status", Some(&*status)),
        ("detail", problem.detail()),
        ("traceId", problem.trace_id()),
    ];
    writer.start("problem", PROBLEM_NAMESPACE)?;
    for (name, text) in members {
        text.map_or(Ok(()), |text| leaf(name, PROBLEM_NAMESPACE, text, writer))?;
    }
    writer.end()
}

fn leaf(
    name: &'static str,
    namespace: &'static str,
    text: &str,
    writer: &mut Writer<impl Sink>,
) -> Result {
    writer.start(name, namespace)?;
    write_text_and_end(text, writer)
}

/// Replaces control codes in the text, since a fault may quote its caller's input, and a strict XML
/// reader would reject the whole fault.
fn write_text_and_end(text: &str, writer: &mut Writer<impl Sink>) -> Result {
    let is_illegal = |c| matches!(c, '\0'..' ' | '\u{fffe}' | '\u{ffff}') && !"\t\n\r".contains(c);
    writer.text(Text::chars(text.replace(is_illegal, "\u{fffd}")))?;
    writer.end()
}

/// Reads a fault, except for its declared detail. Returns `None` if the envelope is not a fault.
pub(crate) fn read(envelope: &Envelope<'_>) -> Option<RemoteFault> {
    let fault = find_fault(envelope)?;
    let code = text_at(fault, &["Code", "Value"]).or_else(|| text_at(fault, &["faultcode"]));
    let code = QName::split(code.as_deref().unwrap_or_default().trim()).local;
    let subcode = text_at(fault, &["Code", "Subcode", "Value"]);
    // In SOAP 1.1 a subcode follows a dot in the code, or, as WCF writes it, replaces the code.
    let subcode = subcode.as_deref().map_or(code, |it| QName::split(it.trim()).local);
    let subcode = subcode.rsplit('.').next().unwrap_or_default();
    let kind = SUBCODES.iter().find(|(name, _)| *name == subcode).map(|(_, kind)| *kind);
    let reason = text_at(fault, &["Reason", "Text"]).or_else(|| text_at(fault, &["faultstring"]));

    let reason = reason.unwrap_or_else(|| "it gave no reason".into());
    let mut remote = RemoteFault::new(kind.unwrap_or(ErrorKind::Fault), reason);
    remote.problem =
        details(fault).find(|it| it.is("problem", PROBLEM_NAMESPACE)).and_then(read_problem);
    remote.is_unexpected = ["Receiver", "Server", "InternalServiceFault"].contains(&code)
        && remote.problem.is_none()
        && kind.is_none();
    remote.version = envelope.header("Version", WIRECALL_FAULTS).ok().flatten();
    Some(remote)
}

fn read_problem(element: Element<'_>) -> Option<Problem> {
    let text = |name| text_at(element, &[name]);
    let problem = Problem::new(text("status")?.trim().parse().ok()?, text("title")?);
    let problem = text("type").into_iter().fold(problem, Problem::with_type);
    let problem = text("detail").into_iter().fold(problem, Problem::with_detail);
    Some(text("traceId").into_iter().fold(problem, Problem::with_trace_id))
}

fn find_fault<'a>(envelope: &'a Envelope<'_>) -> Option<Element<'a>> {
    let (_, body) = envelope.parts().ok()?;
    body.children().find(|it| it.is("Fault", body.namespace()))
}

fn details(fault: Element<'_>) -> impl Iterator<Item = Element<'_>> {
    let detail = fault.children().find(|it| it.name().eq_ignore_ascii_case("detail"));
    detail.into_iter().flat_map(Element::children)
}

fn text_at(element: Element<'_>, path: &[&str]) -> Option<String> {
    let found =
        path.iter().try_fold(element, |it, name| it.children().find(|it| it.name() == *name))?;
    Some(found.text()?.into_chars().into_owned())
}
