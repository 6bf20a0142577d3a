//! `GET ?wsdl`, which needs no token.

use axum::{
    extract::OriginalUri,
    http::{
        HeaderValue, Method, StatusCode, header::CACHE_CONTROL, request::Parts, uri::Authority,
    },
};
use wirecall_core::{__private::direct::Service, Bytes};
use wirecall_wcf::http::describe;

use super::form::{Response, response};

/// `None` if the request is for something else.
pub(super) fn serve(service: &Service, frozen: Option<&Bytes>, parts: &Parts) -> Option<Response> {
    let query = parts.uri.query().filter(|_| matches!(parts.method, Method::GET | Method::HEAD))?;
    let query = query.trim_end_matches('=');
    ["wsdl", "singleWsdl"].into_iter().find(|it| it.eq_ignore_ascii_case(query))?;
    let generated = || describe(service.contracts(), &reached_at(service, parts)).map(Into::into);
    let mut response = match frozen.cloned().map_or_else(generated, Ok) {
        // The document itself says how it is encoded.
        Ok(wsdl) => response(StatusCode::OK, "text/xml", wsdl),
        Err(why) => response(StatusCode::NOT_FOUND, "text/plain; charset=utf-8", why.into()),
    };
    // It has what this caller has said of the address.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Some(response)
}

fn reached_at(service: &Service, parts: &Parts) -> String {
    let header =
        |name: &str| Some(parts.headers.get(name)?.to_str().ok()?.split(',').next()?.trim());
    let scheme = header("x-forwarded-proto").filter(|it| ["http", "https"].contains(it));
    let is_host = |it: &&str| it.parse::<Authority>().is_ok() && !it.contains('@');
    let host = ["x-forwarded-host", "host"].into_iter().filter_map(header).find(is_host);
    let uri = parts.extensions.get::<OriginalUri>().map_or(&parts.uri, |it| &it.0);
    let host = host.or(uri.authority().map(Authority::as_str)).unwrap_or("localhost");
    format!("{}://{host}{}", scheme.unwrap_or(service.address().scheme()), uri.path())
}
