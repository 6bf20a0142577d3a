//! The `reqwest` client that makes calls and fetches key sets, and a size limit on its responses.

use std::{error::Error as _, iter, time::Duration};

use reqwest::{Client, Response, redirect, retry};
use wirecall_core::{Bytes, Error, ErrorKind, Result};
use wirecall_sockets::tls::TlsOptions;

/// Servers usually keep an idle connection for longer, so a call seldom races with the server's
/// close.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Builds a client that never retries, follows no redirect, and uses no proxy.
pub(crate) fn build(tls: Option<&TlsOptions>, connect_timeout: Duration) -> Result<Client> {
    let tls = tls.cloned().unwrap_or_default().client_config()?;
    let builder = Client::builder().tls_backend_preconfigured(tls).http1_only().no_proxy();
    let builder = builder.redirect(redirect::Policy::none()).retry(retry::never());
    builder
        .connect_timeout(connect_timeout)
        .pool_idle_timeout(POOL_IDLE_TIMEOUT)
        .build()
        .map_err(request_error)
}

/// Reads the whole body, and fails if it has more than `limit` bytes.
pub(crate) async fn read_body(mut response: Response, limit: usize) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(request_error)? {
        if chunk.len() > limit - body.len() {
            return Err(Error::new(
                ErrorKind::TooLarge,
                format!("the response has over {limit} bytes"),
            ));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}

pub(crate) fn request_error(error: reqwest::Error) -> Error {
    let cause = iter::successors(error.source(), |&it| it.source()).last();
    let cause = cause.map_or_else(|| "the request has failed".into(), ToString::to_string);
    let (kind, what) = if error.is_builder() {
        (ErrorKind::InvalidMessage, "cannot send")
    } else if error.is_connect() {
        (ErrorKind::Connection, "cannot connect")
    } else {
        (ErrorKind::Connection, "the call may or may not have run")
    };
    Error::new(kind, format!("{what}: {cause}"))
}
