//! Serves `GET ?wsdl`, which needs no token.

use axum::{
    extract::OriginalUri,
    http::{
        HeaderValue, Method, StatusCode, header::CACHE_CONTROL, request::Parts, uri::Authority,
    },
};
use wirecall_core::{__private::direct::Service, Bytes};
use wirecall_wcf::http::describe;

use super::format::{Response, response};

/// Returns the WSDL response, or `None` if the request is for something else.
pub(super) fn serve(
    service: &Service,
    static_wsdl: Option<&Bytes>,
    parts: &Parts,
) -> Option<Response> {
    let query = parts.uri.query().filter(|_| matches!(parts.method, Method::GET | Method::HEAD))?;
    let query = query.trim_end_matches('=');
    ["wsdl", "singleWsdl"].into_iter().find(|it| it.eq_ignore_ascii_case(query))?;
    let generated = || describe(service.contracts(), &request_url(service, parts)).map(Into::into);
    let mut response = match static_wsdl.cloned().map_or_else(generated, Ok) {
        // The content type has no charset, since the document declares its own encoding.
        Ok(wsdl) => response(StatusCode::OK, "text/xml", wsdl),
        Err(why) => response(StatusCode::NOT_FOUND, "text/plain; charset=utf-8", why.into()),
    };
    // The document's address comes from this request's headers, so it must not be cached.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Some(response)
}

/// The URL that the client used, allowing for a reverse proxy.
fn request_url(service: &Service, parts: &Parts) -> String {
    let header =
        |name: &str| Some(parts.headers.get(name)?.to_str().ok()?.split(',').next()?.trim());
    let scheme = header("x-forwarded-proto").filter(|it| ["http", "https"].contains(it));
    let is_host = |it: &&str| it.parse::<Authority>().is_ok() && !it.contains('@');
    let host = ["x-forwarded-host", "host"].into_iter().filter_map(header).find(is_host);
    let uri = parts.extensions.get::<OriginalUri>().map_or(&parts.uri, |it| &it.0);
    let host = host.or(uri.authority().map(Authority::as_str)).unwrap_or("localhost");
    format!("{}://{host}{}", scheme.unwrap_or(service.address().scheme()), uri.path())
}
