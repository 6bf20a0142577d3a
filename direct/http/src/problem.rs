//! Converts a fault to and from `application/problem+json`, and maps error kinds to HTTP statuses.

use axum::http::StatusCode;
use serde_json::value::RawValue;
use wirecall_core::{ErrorKind, Message, Problem, RemoteFault};

pub(crate) const CONTENT_TYPE: &str = "application/problem+json";

/// A fault is sent with the first status that is listed for its kind.
const STATUSES: [(StatusCode, ErrorKind); 11] = [
    (StatusCode::UNPROCESSABLE_ENTITY, ErrorKind::Fault),
    (StatusCode::BAD_REQUEST, ErrorKind::InvalidMessage),
    (StatusCode::FORBIDDEN, ErrorKind::Denied),
    (StatusCode::NOT_FOUND, ErrorKind::NotFound),
    (StatusCode::PAYLOAD_TOO_LARGE, ErrorKind::TooLarge),
    (StatusCode::SERVICE_UNAVAILABLE, ErrorKind::Refused),
    (StatusCode::GATEWAY_TIMEOUT, ErrorKind::Timeout),
    (StatusCode::UNAUTHORIZED, ErrorKind::Denied),
    (StatusCode::REQUEST_TIMEOUT, ErrorKind::Timeout),
    (StatusCode::UNSUPPORTED_MEDIA_TYPE, ErrorKind::Unsupported),
    (StatusCode::METHOD_NOT_ALLOWED, ErrorKind::Unsupported),
];

pub(crate) fn status_of(fault: &RemoteFault) -> StatusCode {
    let declared = fault.problem().and_then(|problem| StatusCode::from_u16(problem.status()).ok());
    let by_kind = STATUSES.iter().find(|(_, kind)| *kind == fault.kind && !fault.is_unexpected());
    declared.or(by_kind.map(|(status, _)| *status)).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

pub(crate) fn kind_of(status: StatusCode) -> ErrorKind {
    STATUSES.iter().find(|(other, _)| *other == status).map_or(ErrorKind::Fault, |(_, kind)| *kind)
}

/// Writes a fault as a problem document. A declared fault adds two members to the standard ones:
/// its name in `fault`, and its value in `data`.
pub(crate) fn write(fault: &RemoteFault, status: StatusCode) -> String {
    #[derive(serde::Serialize)]
    struct ProblemBody<'a> {
        #[serde(flatten)]
        problem: Problem,
        #[serde(skip_serializing_if = "Option::is_none")]
        fault: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        version: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        data: Option<&'a RawValue>,
    }

    let problem = fault.problem().cloned().unwrap_or_else(|| {
        let problem = Problem::new(status.as_u16(), status.canonical_reason().unwrap_or_default());
        fault.trace_id.iter().fold(problem.with_detail(fault.text()), Problem::with_trace_id)
    });
    let data = serde_json::from_slice(fault.body()).ok();
    let body = ProblemBody { problem, fault: fault.name(), version: fault.version(), data };
    serde_json::to_string(&body).unwrap_or_default()
}

pub(crate) fn read(body: &[u8], status: StatusCode) -> Option<RemoteFault> {
    #[derive(serde::Deserialize)]
    struct Extensions<'a> {
        fault: Option<String>,
        version: Option<String>,
        #[serde(borrow)]
        data: Option<&'a RawValue>,
    }

    let problem: Problem = serde_json::from_slice(body).ok()?;
    let mut fault = RemoteFault::new(kind_of(status), problem.detail().unwrap_or(problem.title()));
    fault.is_unexpected = status == StatusCode::INTERNAL_SERVER_ERROR;
    fault.problem = Some(problem);
    if let Ok(Extensions { fault: name, version, data }) = serde_json::from_slice(body) {
        (fault.name, fault.version) = (name, version);
        fault.message = Message::new(data.map_or("", RawValue::get).to_owned());
    }
    Some(fault)
}
