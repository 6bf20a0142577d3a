//! SOAP envelopes over HTTP. Only the HTTP transport uses this module.

use wirecall_core::{Bytes, Message, RemoteFault};

pub use crate::wsdl::describe;
use crate::{
    Envelope, MessageVersion,
    data::{Quotas, Writer},
    fault,
    soap::ACTION_HEADER,
    version::SOAP_11,
    xml::{QName, Result, Sink, Text, text},
};

/// What the HTTP transport needs from an envelope's header.
#[derive(Debug)]
pub struct Head {
    /// The envelope's version, which its response must use too.
    pub version: MessageVersion,
    /// Whether the envelope is SOAP 1.1.
    pub is_soap11: bool,
    /// The WS-Addressing action, which names the operation.
    pub action: Option<String>,
    /// The `MessageID`, for the response's `RelatesTo`.
    pub id: Option<String>,
}

/// Parses an envelope up to its body.
pub fn head(envelope: &[u8], charset: Option<&str>) -> Result<Head> {
    let head = Envelope::head(envelope, charset)?;
    let version = head.version().ok_or("its versions of SOAP and of addressing are unknown")?;
    let is_soap11 = version.namespaces().0 == SOAP_11;
    Ok(Head { version, is_soap11, action: head.action(), id: head.addressing("MessageID") })
}

/// The action of a message that [`Soap`](crate::Soap) has written.
pub fn action(message: &Message) -> Option<String> {
    let from_header = message.header(ACTION_HEADER).map(String::from);
    from_header.or_else(|| Envelope::head(message.body(), None).ok()?.action())
}

/// Adds WS-Addressing headers to a text envelope that [`Soap`](crate::Soap) has written. An
/// envelope that uses no addressing is returned unchanged.
pub fn add_addressing(envelope: &Bytes, headers: &[(&str, &str)]) -> Bytes {
    const ACTION_END: &[u8] = b"</a:Action>";
    let head = &envelope[..envelope.len().min(4096)];
    let Some(at) = head.windows(ACTION_END.len()).position(|it| it == ACTION_END) else {
        return envelope.clone();
    };
    let mut writer = text::Writer::default();
    for (name, text) in headers {
        _ = writer.start(QName::new("a", name));
        _ = (writer.text(Text::chars(*text)), writer.end());
    }
    let (before, after) = envelope.split_at(at + ACTION_END.len());
    [before, writer.xml.as_bytes(), after].concat().into()
}

/// Writes the envelope of a fault that has no detail. `code` is a standard SOAP code to use in
/// place of the default.
pub fn write_fault(fault: &RemoteFault, code: Option<&str>, version: MessageVersion) -> String {
    let write = |writer: &mut _| fault::write(fault, code, None, version, writer);
    Writer::run(text::Writer::default(), Quotas::NONE, write).map(|it| it.xml).unwrap_or_default()
}

/// Reads a fault, except for its declared detail. Returns `None` if the envelope is not a fault.
pub fn read_fault(envelope: &[u8], charset: Option<&str>) -> Option<RemoteFault> {
    fault::read(&Envelope::whole(envelope, charset).ok()?)
}
