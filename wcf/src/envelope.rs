//! Reads the headers and the body of an incoming SOAP envelope.

use serde::de::DeserializeOwned;
use wirecall_core::BoxError;

use crate::{
    DataContract,
    data::{Reader, error_at, from_value},
    encoding,
    version::{ADDRESSING_10, ADDRESSING_2004, ADDRESSING_NONE, SOAP_11, SOAP_12},
    xml::{Bounded, Builder, Document, Element, Result, quoted, text},
};

/// The headers of WS-Addressing. Routing and the session handle them, so they count as understood.
const ADDRESSING: [&str; 7] =
    ["Action", "To", "MessageID", "RelatesTo", "From", "ReplyTo", "FaultTo"];
/// The SOAP roles that include the final receiver.
const OUR_ROLES: [&str; 4] = [
    "",
    "http://schemas.xmlsoap.org/soap/actor/next",
    "http://www.w3.org/2003/05/soap-envelope/role/next",
    "http://www.w3.org/2003/05/soap-envelope/role/ultimateReceiver",
];

/// A read-only view of a SOAP message, text or binary, for a layer, a raw handler or a tool.
///
/// ```
/// # use wirecall_wcf::Envelope;
/// let body = br#"<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope">
///     <s:Header><Tenant xmlns="urn:shop">north</Tenant></s:Header><s:Body/></s:Envelope>"#;
/// let envelope = Envelope::read(body)?;
/// assert_eq!(envelope.header::<String>("Tenant", "urn:shop")?.as_deref(), Some("north"));
/// # Ok::<(), wirecall_core::BoxError>(())
/// ```
pub struct Envelope<'a> {
    body: &'a [u8],
    charset: Option<&'a str>,
    document: Document,
}

impl<'a> Envelope<'a> {
    /// Parses the message up to the SOAP body. Fails at once if the message is not XML.
    pub fn read(body: &'a [u8]) -> std::result::Result<Self, BoxError> {
        Ok(Self::head(body, None)?)
    }

    /// The action, which names the operation.
    pub fn action(&self) -> Option<String> {
        self.addressing("Action")
    }

    /// The envelope's version of SOAP, with the version of WS-Addressing that its action uses.
    pub(crate) fn version(&self) -> Option<crate::MessageVersion> {
        let action = self.headers().find(|&it| it.name() == "Action" && is_addressing(it));
        let addressing = action.map(Element::namespace).filter(|&it| it != ADDRESSING_NONE);
        crate::MessageVersion::from_namespaces((self.document.root().namespace(), addressing))
    }

    pub(crate) fn addressing(&self, name: &str) -> Option<String> {
        let header = self.headers().find(|&it| it.name() == name && is_addressing(it))?;
        Some(header.text()?.into_chars().trim_ascii().to_owned()).filter(|it| !it.is_empty())
    }

    /// The value of a header, if the envelope has it.
    pub fn header<T: DataContract + DeserializeOwned>(
        &self,
        name: &str,
        namespace: &str,
    ) -> std::result::Result<Option<T>, BoxError> {
        let Some(header) = self.headers().find(|it| it.is(name, namespace)) else {
            return Ok(None);
        };
        let value = Reader::new(&self.document).value(header, T::SHAPE)?;
        Ok(Some(from_value(&self.document, value, |deserializer| T::deserialize(deserializer))?))
    }

    /// The whole message as text XML, with no declaration and no comments.
    pub fn to_xml(&self) -> std::result::Result<String, BoxError> {
        let mut writer = Bounded::new(text::Writer::default());
        encoding::read(self.body, self.charset, &mut writer)?;
        Ok(writer.sink.xml)
    }

    pub(crate) fn head(body: &'a [u8], charset: Option<&'a str>) -> Result<Self> {
        Self::build(body, charset, Builder::until("Body"))
    }

    pub(crate) fn whole(body: &'a [u8], charset: Option<&'a str>) -> Result<Self> {
        Self::build(body, charset, Builder::default())
    }

    fn build(body: &'a [u8], charset: Option<&'a str>, builder: Builder) -> Result<Self> {
        let mut builder = Bounded::new(builder);
        let read = encoding::read(body, charset, &mut builder);
        let document = builder.sink.finish(read)?;
        let root = document.root();
        if !root.is("Envelope", SOAP_12) && !root.is("Envelope", SOAP_11) {
            let why =
                format!("it is not a SOAP envelope; its namespace is {}", quoted(root.namespace()));
            return Err(error_at(root, why));
        }
        Ok(Self { body, charset, document })
    }

    pub(crate) fn document(&self) -> &Document {
        &self.document
    }

    /// Returns the header and the body. Any other child is an error, since it could hold a call
    /// that would be silently dropped.
    pub(crate) fn parts(&self) -> Result<(Option<Element<'_>>, Element<'_>)> {
        let root = self.document.root();
        let mut children = root.children().peekable();
        let header = children.next_if(|it| it.is("Header", root.namespace()));
        match (children.next_if(|it| it.is("Body", root.namespace())), children.next()) {
            (_, Some(other)) => {
                Err(error_at(other, "an envelope has only a header and then a body"))
            }
            (Some(body), None) => Ok((header, body)),
            (None, None) => Err(error_at(root, "the envelope has no body")),
        }
    }

    fn headers(&self) -> impl Iterator<Item = Element<'_>> {
        let root = self.document.root();
        let header = root.children().next().filter(|it| it.is("Header", root.namespace()));
        header.into_iter().flat_map(Element::children)
    }

    /// Fails if a header for our role has `mustUnderstand`, and is neither addressing nor accepted
    /// by `is_known`.
    pub(crate) fn check_understood(&self, is_known: impl Fn(Element<'_>) -> bool) -> Result {
        let soap = self.document.root().namespace();
        let role = if soap == SOAP_11 { "actor" } else { "role" };
        let mut mandatory = self.headers().filter(|header| {
            header.flag("mustUnderstand", soap)
                && OUR_ROLES.contains(&header.attribute(role, soap).unwrap_or_default())
        });
        mandatory.find(|&header| !is_addressing(header) && !is_known(header)).map_or(
            Ok(()),
            |header| {
                let namespace = quoted(header.namespace());
                let why = format!(
                    "it must be understood, and no `#[wcf(header)]` takes it from {namespace}"
                );
                Err(error_at(header, why))
            },
        )
    }
}

pub(crate) fn is_addressing(header: Element<'_>) -> bool {
    [ADDRESSING_10, ADDRESSING_2004, ADDRESSING_NONE].contains(&header.namespace())
        && ADDRESSING.contains(&header.name())
}

/// Leaves out the content, which may be private.
impl std::fmt::Debug for Envelope<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Envelope").field("action", &self.action()).finish_non_exhaustive()
    }
}
