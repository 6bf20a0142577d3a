//! Envelopes as HTTP carries them. This is for that transport alone.

use wirecall_core::{Bytes, Message, RemoteFault};

pub use crate::wsdl::describe;
use crate::{
    Envelope, MessageVersion,
    data::{Quotas, Writer},
    fault,
    soap::ACTION_HEADER,
    version::SOAP_11,
    xml::{Prefixed, Result, Sink, Text, text},
};

/// What an envelope says of itself.
#[derive(Debug)]
pub struct Head {
    /// It is answered in the same.
    pub version: MessageVersion,
    /// Whether that is SOAP 1.1.
    pub is_old: bool,
    /// What its addressing calls its operation.
    pub action: Option<String>,
    /// The id that its answer relates to.
    pub id: Option<String>,
}

/// Reads as far as the body.
pub fn head(envelope: &[u8], charset: Option<&str>) -> Result<Head> {
    let head = Envelope::head(envelope, charset)?;
    let version = head.version().ok_or("its versions of SOAP and of addressing are unknown")?;
    let is_old = version.namespaces().0 == SOAP_11;
    Ok(Head { version, is_old, action: head.action(), id: head.addressing("MessageID") })
}

/// The action of a message that [`Soap`](crate::Soap) has written.
pub fn action(message: &Message) -> Option<String> {
    let own = message.header(ACTION_HEADER).map(String::from);
    own.or_else(|| Envelope::head(message.body(), None).ok()?.action())
}

/// Adds headers of WS-Addressing to text that [`Soap`](crate::Soap) has written, if that has any.
pub fn address(envelope: &Bytes, headers: &[(&str, &str)]) -> Bytes {
    const ACTION_END: &[u8] = b"</a:Action>";
    let head = &envelope[..envelope.len().min(4096)];
    let Some(at) = head.windows(ACTION_END.len()).position(|it| it == ACTION_END) else {
        return envelope.clone();
    };
    let mut writer = text::Writer::default();
    for (name, text) in headers {
        _ = writer.start(Prefixed::new("a", name));
        _ = (writer.text(Text::chars(*text)), writer.end());
    }
    let (before, after) = envelope.split_at(at + ACTION_END.len());
    [before, writer.xml.as_bytes(), after].concat().into()
}

/// The envelope of a fault that has no detail, with one of SOAP's own codes if there is one.
pub fn write_fault(fault: &RemoteFault, code: Option<&str>, version: MessageVersion) -> String {
    let write = |writer: &mut _| fault::write(fault, code, None, version, writer);
    Writer::run(text::Writer::default(), Quotas::NONE, write).map(|it| it.xml).unwrap_or_default()
}

/// All but a declared detail, if the envelope is a fault.
pub fn read_fault(envelope: &[u8], charset: Option<&str>) -> Option<RemoteFault> {
    fault::read(&Envelope::whole(envelope, charset).ok()?)
}
