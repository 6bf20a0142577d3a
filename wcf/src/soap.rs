//! The SOAP codec.

use std::sync::Arc;

use wirecall_core::{
    __private::{Body, Detail, EnvelopeInfo, Visit},
    AnyCodec, BoxError, Message, RemoteFault,
};

use crate::{
    Envelope, MessageVersion,
    data::{Quotas, Writer, from_value, to_value},
    encoding,
    fault::{self, FaultLayout},
    operation::Operation,
    version::SOAP_11,
    xml::{binary, text},
};

const TEXT_12: &str = "application/soap+xml; charset=utf-8";
const TEXT_11: &str = "text/xml; charset=utf-8";
/// The message header that carries the action of an envelope that has no addressing.
pub(crate) const ACTION_HEADER: &str = "soapaction";
const BINARY: &str = "application/soap+msbin1";

/// The codec with which a client writes what a WCF client would.
///
/// A worker needs no codec: an endpoint that serves a `#[contract(wcf)]` reads SOAP in every form.
///
/// A WCF service cannot read a message that is over its reader's quotas, so such a call fails here,
/// before anything is sent. The quotas start at WCF's defaults.
///
/// ```no_run
/// # use wirecall_core::Producer;
/// # use wirecall_wcf::Soap;
/// # async fn connect() -> wirecall_core::Result<Producer> {
/// let address = "soap.amqp://localhost/amq.direct/orders";
/// Producer::builder(address).codec(Soap::binary().max_string_length(65_536)).connect().await
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Soap {
    is_binary: bool,
    version: MessageVersion,
    quotas: Quotas,
}

impl Soap {
    /// Text in UTF-8, which is every queue binding's default.
    pub fn text() -> Self {
        let quotas = Quotas { depth: 32, string: 8192, array: 16_384 };
        Self { is_binary: false, version: MessageVersion::default(), quotas }
    }

    /// .NET's binary XML. WCF reads it only with SOAP 1.2, and not from SQS.
    pub fn binary() -> Self {
        Self { is_binary: true, ..Self::text() }
    }

    /// SOAP 1.1 in text with no addressing, as `BasicHttpBinding` uses.
    pub fn basic_http() -> Self {
        Self::text().version(MessageVersion::Soap11)
    }

    /// Turns the quotas off, as in a WCF service that has not set its own.
    #[doc(hidden)]
    pub fn unlimited(self) -> Self {
        Self { quotas: Quotas::NONE, ..self }
    }

    /// Sets the versions to write. The default is SOAP 1.2 with WS-Addressing 1.0.
    pub fn version(self, version: MessageVersion) -> Self {
        Self { version, ..self }
    }

    /// The reader's `MaxDepth`, in elements. The default is 32. A depth over 128 is never written.
    pub fn max_depth(self, depth: usize) -> Self {
        Self { quotas: Quotas { depth, ..self.quotas }, ..self }
    }

    /// The reader's `MaxStringContentLength`, in units of UTF-16. The default is 8,192.
    pub fn max_string_length(self, string: usize) -> Self {
        Self { quotas: Quotas { string, ..self.quotas }, ..self }
    }

    /// The reader's `MaxArrayLength`, in items or bytes. The default is 16,384.
    pub fn max_array_length(self, array: usize) -> Self {
        Self { quotas: Quotas { array, ..self.quotas }, ..self }
    }
}

/// The codec that an endpoint gets when it serves a WCF contract.
pub fn reader() -> Arc<dyn AnyCodec> {
    Arc::new(Soap::text())
}

fn layout<T: 'static>(operation: Option<&EnvelopeInfo>) -> Result<&'static T, &'static str> {
    let layout = operation.and_then(|envelope| envelope.layout.downcast_ref());
    layout.ok_or("SOAP needs `wcf` in the contract's options, as in `#[contract(wcf)]`")
}

impl AnyCodec for Soap {
    fn media_type(&self) -> &'static str {
        match self.version.namespaces().0 {
            _ if self.is_binary => BINARY,
            SOAP_11 => TEXT_11,
            _ => TEXT_12,
        }
    }

    fn is_named_by(&self, body: Body<'_>) -> bool {
        [TEXT_12, TEXT_11, BINARY, "application/xml"].iter().any(|name| body.has_type(name))
    }

    fn is_like(&self, body: &[u8]) -> bool {
        encoding::is_xml(body)
    }

    fn action(&self, body: Body<'_>) -> Result<Option<String>, BoxError> {
        Ok(Envelope::head(body.bytes(), body.charset())?.action())
    }

    fn write(
        &self,
        operation: Option<&EnvelopeInfo>,
        arguments: &dyn erased_serde::Serialize,
    ) -> Result<Message, BoxError> {
        let (layout, arguments) = (layout::<Operation>(operation)?, to_value(arguments)?);
        let Self { is_binary, version, quotas } = *self;
        Ok(if is_binary {
            let sink = binary::Writer::default();
            let sink =
                Writer::run(sink, quotas, |writer| layout.write(&arguments, version, writer))?;
            Message::new(sink.bytes).with_content_type(BINARY)
        } else {
            let sink = text::Writer::default();
            let sink =
                Writer::run(sink, quotas, |writer| layout.write(&arguments, version, writer))?;
            let message = Message::new(sink.xml).with_content_type(self.media_type());
            match version.namespaces().1 {
                Some(_) => message,
                None => message.with_header(ACTION_HEADER, layout.action),
            }
        })
    }

    fn write_fault(
        &self,
        fault: &RemoteFault,
        detail: Option<Detail<'_>>,
    ) -> Result<Message, BoxError> {
        let detail = match detail {
            Some((declared, value)) => Some((layout::<FaultLayout>(declared)?, to_value(value)?)),
            None => None,
        };
        let detail = detail.as_ref().map(|(layout, data)| (*layout, data));
        let Self { is_binary, version, quotas } = *self;
        let body: Vec<u8> = if is_binary {
            let sink = binary::Writer::default();
            Writer::run(sink, quotas, |it| fault::write(fault, None, detail, version, it))?.bytes
        } else {
            let sink = text::Writer::default();
            Writer::run(sink, quotas, |it| fault::write(fault, None, detail, version, it))?
                .xml
                .into()
        };
        Ok(Message::new(body).with_content_type(self.media_type()))
    }

    fn read(
        &self,
        operation: Option<&EnvelopeInfo>,
        body: Body<'_>,
        visit: Visit<'_>,
    ) -> Result<(), BoxError> {
        let envelope = Envelope::whole(body.bytes(), body.charset())?;
        let arguments = match layout::<FaultLayout>(operation) {
            Ok(fault) => fault.read(&envelope)?,
            Err(_) => layout::<Operation>(operation)?.read(&envelope)?,
        };
        Ok(from_value(envelope.document(), arguments, |deserializer| {
            visit(&mut <dyn erased_serde::Deserializer>::erase(deserializer))
        })?)
    }
}
