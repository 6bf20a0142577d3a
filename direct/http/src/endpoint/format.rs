//! The two request formats, SOAP and plain (JSON or Protobuf): how each names its operation, and
//! how each is answered.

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
const MAX_ID_LEN: usize = 255;

pub(super) type Response = axum::http::Response<Bytes>;

/// The format of one request, which its response must match.
pub(super) struct Format {
    media_type: Option<Mime>,
    kind: Kind,
}

enum Kind {
    /// A plain call, with the operation's name from the path.
    Plain(String),
    /// A SOAP call, with its `MessageID` for the response's `RelatesTo`.
    Soap(MessageVersion, Option<String>),
}

/// An error of the HTTP layer, such as a bad token or content type, as opposed to a handler's
/// fault.
pub(super) struct HttpError {
    status: StatusCode,
    why: String,
    /// A standard SOAP fault code, such as `VersionMismatch`.
    code: Option<&'static str>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

impl HttpError {
    pub(super) fn new(status: StatusCode, why: impl Into<String>) -> Self {
        Self { status, why: why.into(), code: None, header: None }
    }

    pub(super) fn with_header(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some(Box::new((name, value))), ..self }
    }
}

impl Format {
    pub(super) fn new(name: Option<String>, headers: &HeaderMap) -> Self {
        let media_type =
            headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.parse::<Mime>().ok());
        let is_soap12 = media_type.as_ref().is_some_and(|it| it.essence_str() == SOAP_12);
        let version = if is_soap12 { MessageVersion::Soap12 } else { MessageVersion::Soap11 };
        Self { media_type, kind: name.map_or(Kind::Soap(version, None), Kind::Plain) }
    }

    fn essence(&self) -> &str {
        self.media_type.as_ref().map_or("", Mime::essence_str)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        Some(self.media_type.as_ref()?.get_param(name)?.as_str())
    }

    /// Rejects a content type or encoding that is not supported. Any web page can make a browser
    /// post a form or plain text to any site, so requiring a specific type also blocks cross-site
    /// calls.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), HttpError> {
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
        Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, why))
    }

    /// Finds the request's operation, and returns it with the body that holds its arguments.
    pub(super) fn route(
        &mut self,
        service: &Service,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<(Operation, Bytes), HttpError> {
        let not_found = |what, name: &str| {
            let name = &name[..name.floor_char_boundary(MAX_ID_LEN)];
            HttpError::new(StatusCode::NOT_FOUND, format!("no operation has the {what} {name:?}"))
        };
        if let Kind::Plain(name) = &self.kind {
            let is_empty_json = body.is_empty() && self.essence().ends_with("json");
            let operation = service.operation(name).or_else(|| by_unqualified_name(service, name));
            return Ok((
                operation.ok_or_else(|| not_found("name", name))?,
                if is_empty_json { "{}".into() } else { body },
            ));
        }
        let action = self.action(headers, &body)?;
        Ok((
            service.operation_with_action(&action).ok_or_else(|| not_found("action", &action))?,
            body,
        ))
    }

    /// Reads the SOAP action. It also records the envelope's version and message id for the
    /// response.
    fn action(&mut self, headers: &HeaderMap, body: &[u8]) -> Result<String, HttpError> {
        let bad_request = |why: String| HttpError::new(StatusCode::BAD_REQUEST, why);
        let head = soap::head(body, self.parameter("charset"));
        let head = head.map_err(|why| bad_request(format!("cannot read the envelope: {why}")))?;
        if head.is_soap11 != (self.essence() == SOAP_11) {
            let why = "SOAP 1.1 goes with the content type text/xml, and SOAP 1.2 with application/soap+xml";
            let error = HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, why);
            return Err(HttpError { code: Some("VersionMismatch"), ..error });
        }
        self.kind = Kind::Soap(head.version, head.id.filter(|id| id.len() <= MAX_ID_LEN));

        let header = headers.get("soapaction").and_then(|it| it.to_str().ok());
        let http_action = if head.is_soap11 { header } else { self.parameter("action").or(header) };
        match (
            head.action,
            http_action.map(|it| it.trim().trim_matches('"')).filter(|it| !it.is_empty()),
        ) {
            // A gateway may have authorized the request by the action in the HTTP header.
            (Some(envelope_action), Some(http_action)) if envelope_action != http_action => {
                Err(bad_request("the envelope's action is not that of the HTTP header".into()))
            }
            (Some(envelope_action), _) => Ok(envelope_action),
            (None, Some(http_action)) => Ok(http_action.to_owned()),
            (None, None) => {
                Err(bad_request("it names no action; send `SOAPAction`, or WS-Addressing's".into()))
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

    pub(super) fn error_response(
        &self,
        HttpError { status, why, code, header }: HttpError,
    ) -> Response {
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
        let envelope = id.map_or_else(
            || envelope.clone(),
            |id| soap::add_addressing(envelope, &[("RelatesTo", id)]),
        );
        response(status, Soap::text().version(version).media_type(), envelope)
    }
}

/// Chooses the status of a SOAP fault. WCF reads a fault only if the status is 500, and takes a 404
/// to mean a wrong address. A problem document inside the fault keeps its own status.
fn soap_status(fault: &RemoteFault, status: StatusCode) -> StatusCode {
    let is_soap_fault = matches!(fault.kind, ErrorKind::Fault | ErrorKind::NotFound)
        || status == StatusCode::GATEWAY_TIMEOUT;
    if is_soap_fault { StatusCode::INTERNAL_SERVER_ERROR } else { status }
}

/// Finds an operation by its name without the contract's prefix, if exactly one operation matches.
fn by_unqualified_name(service: &Service, name: &str) -> Option<Operation> {
    let mut all = service.contracts().filter_map(|contract| {
        let is_match = |it: &&str| it.get(contract.name.len() + 1..) == Some(name);
        contract.operations.iter().map(|operation| operation.name).find(is_match)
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
