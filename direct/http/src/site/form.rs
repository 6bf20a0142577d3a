//! How a request names its operation, and how it is answered: in SOAP, or plainly.

use std::sync::Arc;

use axum::http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
};
use mime::Mime;
use wirecall_core::{
    __private::direct::{Operation, Service, SessionCodec},
    AnyCodec, Bytes, ErrorKind, Message, RemoteFault,
};
use wirecall_wcf::{MessageVersion, Soap, http as soap};

use crate::problem;

const SOAP_11: &str = "text/xml";
const SOAP_12: &str = "application/soap+xml";
const MAX_ID: usize = 255;

pub(super) type Response = axum::http::Response<Bytes>;

pub(super) struct Form {
    media_type: Option<Mime>,
    kind: Kind,
}

enum Kind {
    /// With the operation's name.
    Plain(String),
    /// With the id that the answer relates to.
    Soap(MessageVersion, Option<String>),
}

/// Why a request gets no further than HTTP.
pub(super) struct Refusal {
    status: StatusCode,
    why: String,
    /// One of SOAP's own.
    code: Option<&'static str>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, why: impl Into<String>) -> Self {
        Self { status, why: why.into(), code: None, header: None }
    }

    pub(super) fn with(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some(Box::new((name, value))), ..self }
    }
}

impl Form {
    pub(super) fn new(name: Option<String>, headers: &HeaderMap) -> Self {
        let media_type =
            headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.parse::<Mime>().ok());
        let is_new = media_type.as_ref().is_some_and(|it| it.essence_str() == SOAP_12);
        let version = if is_new { MessageVersion::Soap12 } else { MessageVersion::Soap11 };
        Self { media_type, kind: name.map_or(Kind::Soap(version, None), Kind::Plain) }
    }

    fn essence(&self) -> &str {
        self.media_type.as_ref().map_or("", Mime::essence_str)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        Some(self.media_type.as_ref()?.get_param(name)?.as_str())
    }

    /// Refuses a body that we could not read. A web page can send any site a form or plain text, so
    /// a call must say what it is.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let essence = self.essence();
        let is_plain = ["application/json", "application/x-protobuf"].contains(&essence)
            || essence.ends_with("+json");
        let why = match self.kind {
            _ if headers.get(CONTENT_ENCODING).is_some_and(|it| it != "identity") => {
                "the body must not be compressed"
            }
            Kind::Plain(_) if !is_plain => "the content type must be application/json",
            Kind::Soap(..) if essence != SOAP_11 && essence != SOAP_12 => {
                "the content type must be text/xml for SOAP 1.1, or application/soap+xml for SOAP 1.2; \
                 JSON goes to PATH/OPERATION"
            }
            _ => return Ok(()),
        };
        Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, why))
    }

    /// The operation, and its arguments.
    pub(super) fn route(
        &mut self,
        service: &Service,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<(Operation, Bytes), Refusal> {
        let missing = |what, name: &str| {
            let name = &name[..name.floor_char_boundary(MAX_ID)];
            Refusal::new(StatusCode::NOT_FOUND, format!("no operation has the {what} {name:?}"))
        };
        if let Kind::Plain(name) = &self.kind {
            let is_bare = body.is_empty() && self.essence().ends_with("json");
            let operation = service.operation(name).or_else(|| by_own_name(service, name));
            return Ok((
                operation.ok_or_else(|| missing("name", name))?,
                if is_bare { "{}".into() } else { body },
            ));
        }
        let action = self.action(headers, &body)?;
        Ok((
            service.operation_with_action(&action).ok_or_else(|| missing("action", &action))?,
            body,
        ))
    }

    /// From here on, answers have the envelope's own addressing.
    fn action(&mut self, headers: &HeaderMap, body: &[u8]) -> Result<String, Refusal> {
        let bad = |why: String| Refusal::new(StatusCode::BAD_REQUEST, why);
        let head = soap::head(body, self.parameter("charset"));
        let head = head.map_err(|why| bad(format!("cannot read the envelope: {why}")))?;
        if head.is_old != (self.essence() == SOAP_11) {
            let why = "SOAP 1.1 goes with the content type text/xml, and SOAP 1.2 with application/soap+xml";
            let refusal = Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, why);
            return Err(Refusal { code: Some("VersionMismatch"), ..refusal });
        }
        self.kind = Kind::Soap(head.version, head.id.filter(|id| id.len() <= MAX_ID));

        let header = headers.get("soapaction").and_then(|it| it.to_str().ok());
        let outer = if head.is_old { header } else { self.parameter("action").or(header) };
        match (head.action, outer.map(|it| it.trim().trim_matches('"')).filter(|it| !it.is_empty()))
        {
            // A gateway may have let it through for the outer one.
            (Some(inner), Some(outer)) if inner != outer => {
                Err(bad("the envelope's action is not that of the HTTP header".into()))
            }
            (Some(inner), _) => Ok(inner),
            (None, Some(outer)) => Ok(outer.to_owned()),
            (None, None) => {
                Err(bad("it names no action; send `SOAPAction`, or WS-Addressing's".into()))
            }
        }
    }

    pub(super) fn codec(&self) -> SessionCodec {
        let Kind::Soap(version, _) = self.kind else { return None };
        Some(Arc::new(Soap::text().version(version).unlimited()))
    }

    pub(super) fn reply(&self, reply: &Message) -> Response {
        match self.kind {
            Kind::Soap(..) => self.envelope(StatusCode::OK, reply.body()),
            Kind::Plain(_) => response(
                StatusCode::OK,
                reply.content_type().unwrap_or_default(),
                reply.body().clone(),
            ),
        }
    }

    pub(super) fn fault(&self, fault: &RemoteFault, status: StatusCode) -> Response {
        match self.kind {
            Kind::Soap(..) => self.envelope(soap_status(fault, status), fault.message.body()),
            Kind::Plain(_) => {
                response(status, problem::CONTENT_TYPE, problem::write(fault, status).into())
            }
        }
    }

    pub(super) fn refuse(&self, Refusal { status, why, code, header }: Refusal) -> Response {
        let mut fault = RemoteFault::new(problem::kind_of(status), why);
        if let Kind::Soap(version, _) = self.kind {
            fault.message = Message::new(soap::write_fault(&fault, code, version));
        }
        let mut response = self.fault(&fault, status);
        response.headers_mut().extend(header.map(|header| *header));
        response
    }

    fn envelope(&self, status: StatusCode, envelope: &Bytes) -> Response {
        let (version, id) = match &self.kind {
            Kind::Soap(version, id) => (*version, id.as_deref()),
            Kind::Plain(_) => Default::default(),
        };
        let envelope =
            id.map_or_else(|| envelope.clone(), |id| soap::address(envelope, &[("RelatesTo", id)]));
        response(status, Soap::text().version(version).media_type(), envelope)
    }
}

/// WCF reads a fault only under 500, and takes a 404 for a wrong address. A problem has its own
/// status inside.
fn soap_status(fault: &RemoteFault, status: StatusCode) -> StatusCode {
    let is_soaps = matches!(fault.kind, ErrorKind::Fault | ErrorKind::NotFound)
        || status == StatusCode::GATEWAY_TIMEOUT;
    if is_soaps { StatusCode::INTERNAL_SERVER_ERROR } else { status }
}

/// The operation that has this name within its contract, if only one has.
fn by_own_name(service: &Service, name: &str) -> Option<Operation> {
    let mut all = service.contracts().filter_map(|contract| {
        let own = |it: &&str| it.get(contract.name.len() + 1..) == Some(name);
        contract.operations.iter().map(|operation| operation.name).find(own)
    });
    service.operation(all.next().filter(|_| all.next().is_none())?)
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = status;
    response
}

pub(super) fn response(status: StatusCode, content_type: &str, body: Bytes) -> Response {
    let mut response = empty(status).map(|_| body);
    response.headers_mut().extend(content_type.parse().ok().map(|value| (CONTENT_TYPE, value)));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
