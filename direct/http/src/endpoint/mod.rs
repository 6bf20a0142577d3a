//! One endpoint, as `axum` routes.
//!
//! For each request, the endpoint checks the token, reads the [`body`], and finds the operation by
//! the rules of the request's [`mod@format`]. Then the core runs the call.

mod body;
mod format;
mod wsdl;

use std::{any::Any, net::SocketAddr, sync::Arc};

use axum::{
    Router,
    extract::{ConnectInfo, Path, Request, rejection::PathRejection},
    http::{
        HeaderValue, Method, StatusCode,
        header::{self, ALLOW, WWW_AUTHENTICATE},
        request::Parts,
    },
    routing::any,
};
use body::BodyReader;
use format::{Format, HttpError, Response};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use wirecall_core::{
    __private::direct::{Incoming, Origin, Service},
    Bytes, Error, ErrorKind, Message, Peer, Result,
};

use crate::{
    address::Settings,
    bearer::{Claims, Rejection, Verifier},
    problem,
};

pub(crate) struct HttpEndpoint {
    pub(crate) service: Service,
    pub(crate) settings: Settings,
    pub(crate) path: String,
    verifier: Option<Verifier>,
    static_wsdl: Option<Bytes>,
    body_reader: BodyReader,
    pub(crate) one_way: OneWayTasks,
}

/// The running one-way calls. Each has its own task, so that it finishes even if its caller
/// disconnects.
#[derive(Clone, Default)]
pub(crate) struct OneWayTasks {
    pub(crate) tasks: TaskTracker,
    pub(crate) cancel: CancellationToken,
}

impl HttpEndpoint {
    pub(crate) fn new(service: Service) -> Result<Self> {
        let address = service.address().clone();
        let config_error = |text: String| Error::new(ErrorKind::Config, text).at(&address);
        if service.needs_sessions() {
            return Err(config_error(
                "HTTP has no sessions, so no `per_session` or `starts_session`".into(),
            ));
        }
        let settings = Settings::read(&address)?;
        let read = |path| {
            std::fs::read(path).map_err(|it| config_error(format!("cannot read the WSDL: {it}")))
        };
        let verifier = settings.bearer.as_ref().map(Verifier::new).transpose();
        Ok(Self {
            path: settings.path()?,
            verifier: verifier.map_err(|error| error.at(&address))?,
            static_wsdl: settings.wsdl.as_ref().map(read).transpose()?.map(Bytes::from),
            body_reader: BodyReader::new(service.limits(), settings.socket.read_timeout),
            one_way: OneWayTasks::default(),
            service,
            settings,
        })
    }

    pub(crate) fn into_router(self) -> Router {
        let (path, endpoint) = (self.path.clone(), Arc::new(self));
        let soap_endpoint = Arc::clone(&endpoint);
        let soap = any(async move |request: Request| soap_endpoint.serve(None, request).await);
        let json = any(
            async move |name: Result<Path<OperationParam>, PathRejection>, request: Request| {
                endpoint
                    .serve(Some(name.map(|it| it.0.operation).unwrap_or_default()), request)
                    .await
            },
        );
        let router = Router::new().route(&format!("{path}/{{operation}}"), json);
        let router = if path.is_empty() { router } else { router.route(&path, soap.clone()) };
        router.route(&format!("{path}/"), soap)
    }

    /// Answers a request. `name` is the last path segment of a plain call, and `None` for SOAP.
    async fn serve(&self, name: Option<String>, request: Request) -> axum::response::Response {
        let (parts, body) = request.into_parts();
        if name.is_none()
            && let Some(response) = wsdl::serve(&self.service, self.static_wsdl.as_ref(), &parts)
        {
            return response.map(Into::into);
        }
        let mut format = Format::new(name, &parts.headers);
        let called = self.call(&mut format, parts, body).await;
        let mut response = called.unwrap_or_else(|error| format.error_response(error));
        if response.status() == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .entry(WWW_AUTHENTICATE)
                .or_insert(HeaderValue::from_static("Bearer"));
        }
        response.map(Into::into)
    }

    async fn call(
        &self,
        format: &mut Format,
        parts: Parts,
        body: axum::body::Body,
    ) -> Result<Response, HttpError> {
        if parts.method != Method::POST {
            let error = HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "a call is a POST");
            return Err(error.with_header(ALLOW, HeaderValue::from_static("POST")));
        }
        let claims = self.authenticate(&parts).await?;
        format.check(&parts.headers)?;
        let (body, permits) = self.body_reader.read(body).await?;
        let (operation, body) = format.route(&self.service, &parts.headers, body)?;

        let is_anonymous = claims.is_none() && self.verifier.is_some();
        let mut values: Vec<Arc<dyn Any + Send + Sync>> = vec![peer(&parts)];
        values.extend(claims.map(|claims| Arc::new(claims) as _));
        let call = Incoming {
            message: message(&parts, body).with_op(operation.name),
            operation: Some(operation),
            wants_answer: true,
            deadline: None,
            cancel: match operation.is_one_way {
                true => self.one_way.cancel.child_token(),
                false => CancellationToken::new(),
            },
        };
        let (service, origin) = (self.service.clone(), Origin::Alone(format.codec(), values));
        let answering = async move { Some((service.answer(origin, call).await?, permits)) };
        let answered = match operation.is_one_way {
            true => self.one_way.tasks.spawn(answering).await.ok().flatten(),
            false => answering.await,
        };
        let cancelled =
            || HttpError::new(StatusCode::SERVICE_UNAVAILABLE, "the service has stopped");
        let (answer, permits) = answered.ok_or_else(cancelled)?;
        let response = match answer {
            Ok(_) if operation.is_one_way => format::empty(StatusCode::ACCEPTED),
            Ok(reply) => format.reply(&reply),
            Err(fault) if fault.kind == ErrorKind::Denied && is_anonymous => {
                return Err(unauthorized(Rejection::Missing));
            }
            Err(fault) => format.fault(&fault, problem::status_of(&fault)),
        };
        Ok(response.map(|body| body::with_permits(body, permits)))
    }

    async fn authenticate(&self, parts: &Parts) -> Result<Option<Claims>, HttpError> {
        match &self.verifier {
            Some(verifier) => verifier.verify(&parts.headers).await.map_err(unauthorized),
            None => Ok(None),
        }
    }
}

/// The path parameter. It is extracted by name, since the application may have nested the endpoint
/// under path parameters of its own.
#[derive(serde::Deserialize)]
struct OperationParam {
    operation: String,
}

fn unauthorized(rejection: Rejection) -> HttpError {
    let (why, challenge) = match rejection {
        Rejection::Missing => ("this needs a bearer token", "Bearer"),
        Rejection::Invalid(why) => (why, r#"Bearer error="invalid_token""#),
        Rejection::NoKeys => {
            return HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the service cannot check tokens now",
            );
        }
    };
    HttpError::new(StatusCode::UNAUTHORIZED, why)
        .with_header(WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}

fn peer(parts: &Parts) -> Arc<Peer> {
    parts.extensions.get::<Arc<Peer>>().cloned().unwrap_or_else(|| {
        let mut peer = Peer::default();
        let from_axum = || parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|it| it.0);
        peer.address = parts.extensions.get().copied().or_else(from_axum);
        Arc::new(peer)
    })
}

/// Builds the call's message. It gets the request's headers, in lower case, except for credentials
/// and the headers that describe the connection.
fn message(parts: &Parts, body: Bytes) -> Message {
    let excluded = [
        header::AUTHORIZATION,
        header::PROXY_AUTHORIZATION,
        header::COOKIE,
        header::CONNECTION,
        header::CONTENT_LENGTH,
        header::TRANSFER_ENCODING,
        header::HOST,
    ];
    let headers = parts.headers.iter().filter(|(name, _)| !excluded.contains(name));
    headers.fold(Message::new(body), |it, (name, value)| {
        it.with_header(name.as_str().to_owned(), value)
    })
}
