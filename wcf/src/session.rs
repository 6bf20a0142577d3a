//! SOAP envelopes in a `net.tcp` session. Each is binary, has WS-Addressing headers, and is
//! preceded by the strings that it adds to the session's dictionary (MC-NBFSE). Only the stream
//! transport uses this module.

use wirecall_core::RemoteFault;

use crate::{
    Envelope, encoding, fault,
    version::ADDRESSING_10,
    xml::{
        Bounded, QName, Result, Sink, Text,
        binary::{self, Input},
    },
};

/// The most bytes of dictionary strings that one session may send. WCF's own limit is 2,048.
const MAX_DICTIONARY: usize = 16 << 10;
/// The address that means the other end of the connection.
pub const ANONYMOUS: &str = "http://www.w3.org/2005/08/addressing/anonymous";

/// Reads the envelopes of one direction of a session, in order.
#[derive(Debug, Default)]
pub struct Reader {
    strings: Vec<String>,
    size: usize,
}

/// An incoming envelope, with its addressing headers.
#[derive(Debug)]
pub struct Received {
    /// The envelope, in binary XML that does not need the session's dictionary.
    pub envelope: Vec<u8>,
    /// The action, which names the operation.
    pub action: Option<String>,
    /// The envelope's `MessageID`.
    pub id: Option<String>,
    /// The id of the call that this envelope answers.
    pub relates_to: Option<String>,
    /// The fault, without its detail, if the envelope is one.
    pub fault: Option<RemoteFault>,
}

/// The headers of WS-Addressing that a session adds.
#[derive(Clone, Copy, Debug)]
pub struct Addressing<'a> {
    /// The id of a call that wants an answer.
    pub id: Option<&'a str>,
    /// The id of the call that this envelope answers.
    pub relates_to: Option<&'a str>,
    /// The service's address, or [`ANONYMOUS`].
    pub to: &'a str,
}

impl Reader {
    /// Reads one payload. Fails if the envelope has over `limit` bytes once its dictionary strings
    /// are expanded.
    pub fn read(&mut self, payload: &[u8], limit: usize) -> Result<Received> {
        let mut input = Input::new(payload);
        let size = input.number()?;
        self.size += size;
        if self.size > MAX_DICTIONARY {
            return Err(format!("the session's dictionary has over {MAX_DICTIONARY} bytes"));
        }
        let mut table = Input::new(input.take(size)?);
        while !table.rest.is_empty() {
            self.strings.push(table.string()?.to_owned());
        }

        let mut copy = Bounded::new(Transcoder::new(None, limit));
        binary::read_in_session(input.rest, &self.strings, &mut copy)?;
        if copy.is_done() {
            return Err(format!("the envelope has over {limit} bytes"));
        }
        let envelope = copy.sink.writer.bytes;
        let head = Envelope::head(&envelope, None)?;
        let [action, id, relates_to] =
            ["Action", "MessageID", "RelatesTo"].map(|name| head.addressing(name));
        let may_be_fault = relates_to.is_some()
            || action.as_ref().is_some_and(|it| it.ends_with("/fault") || it.ends_with("Fault"));
        let fault =
            if may_be_fault { fault::read(&Envelope::whole(&envelope, None)?) } else { None };
        Ok(Received { envelope, action, id, relates_to, fault })
    }
}

/// Converts a text or binary envelope, which must have a header, to a session's payload. It adds no
/// string to the dictionary.
pub fn write(envelope: &[u8], addressing: Addressing<'_>) -> Result<Vec<u8>> {
    let mut copy = Bounded::new(Transcoder::new(Some(addressing), usize::MAX));
    copy.sink.writer.bytes.push(0);
    encoding::read(envelope, None, &mut copy)?;
    match copy.sink.addressing {
        None => Ok(copy.sink.writer.bytes),
        Some(_) => Err("it is no SOAP envelope with a header".into()),
    }
}

/// A sink that writes binary XML, and can add addressing headers.
struct Transcoder<'a> {
    writer: binary::Writer,
    limit: usize,
    /// The headers that have yet to be added, at the end of the SOAP header.
    addressing: Option<Addressing<'a>>,
    depth: usize,
    is_in_header: bool,
}

impl<'a> Transcoder<'a> {
    fn new(addressing: Option<Addressing<'a>>, limit: usize) -> Self {
        Self { writer: binary::Writer::default(), limit, addressing, depth: 0, is_in_header: false }
    }

    fn add_addressing(&mut self, Addressing { id, relates_to, to }: Addressing<'_>) -> Result {
        if let Some(id) = id {
            self.leaf("MessageID", id)?;
            self.open("ReplyTo")?;
            self.leaf("Address", ANONYMOUS)?;
            self.writer.end()?;
        }
        relates_to.map_or(Ok(()), |id| self.leaf("RelatesTo", id))?;
        self.leaf("To", to)
    }

    fn open(&mut self, name: &str) -> Result {
        self.writer.start(QName::new("a", name))?;
        self.writer.declare("a", ADDRESSING_10)
    }

    fn leaf(&mut self, name: &str, text: &str) -> Result {
        self.open(name)?;
        self.writer.text(Text::chars(text))?;
        self.writer.end()
    }
}

impl Sink for Transcoder<'_> {
    fn start(&mut self, name: QName<'_>) -> Result {
        self.depth += 1;
        if self.depth == 2 {
            self.is_in_header = name.local == "Header";
        }
        self.writer.start(name)
    }

    fn declare(&mut self, prefix: &str, namespace: &str) -> Result {
        self.writer.declare(prefix, namespace)
    }

    fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        self.writer.attribute(name, value)
    }

    fn text(&mut self, text: Text<'_>) -> Result {
        self.writer.text(text)
    }

    fn end(&mut self) -> Result {
        if self.depth == 2
            && self.is_in_header
            && let Some(addressing) = self.addressing.take()
        {
            self.add_addressing(addressing)?;
        }
        self.depth -= 1;
        self.writer.end()
    }

    fn is_done(&self) -> bool {
        self.writer.bytes.len() > self.limit
    }
}
