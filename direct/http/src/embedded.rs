//! Serves an endpoint inside an application's own HTTP server. The API exposes no `axum` type, so
//! the application can use any version of `axum`.

use std::{
    convert::Infallible,
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use axum::http::{Request, Response};
use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use hyper::body::{Body, Frame, SizeHint};
use wirecall_core::{__private::direct::Service, BoxError, Bytes, Endpoint, Result, Router};

use crate::endpoint::HttpEndpoint;

/// One endpoint as a `tower` service, for an application of your own on `axum`, `hyper` or the like.
///
/// The service answers at the path of the endpoint's address. The application does the listening
/// and the shutdown, so the address's host, port and TLS files are not used. If handlers need the
/// caller's address, give each request a `SocketAddr` as an extension, or the
/// `ConnectInfo<SocketAddr>` of `axum` 0.8.
#[derive(Clone)]
pub struct HttpService(axum::Router);

impl HttpService {
    /// Checks the endpoint's address and settings, and reads the files that it names.
    pub fn new(endpoint: Endpoint, service: impl Into<Router>) -> Result<Self> {
        Ok(Self(HttpEndpoint::new(Service::alone(endpoint, service.into())?)?.into_router()))
    }
}

impl<B> tower::Service<Request<B>> for HttpService
where
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.0.call(request).map_ok(|response| response.map(ResponseBody)).boxed()
    }
}

impl fmt::Debug for HttpService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpService").finish_non_exhaustive()
    }
}

/// The body of an [`HttpService`]'s response.
#[derive(Debug)]
pub struct ResponseBody(axum::body::Body);

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.0).poll_frame(cx).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}
