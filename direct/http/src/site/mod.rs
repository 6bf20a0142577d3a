//! One endpoint as `axum` routes.
//!
//! A request has its token checked, its [`body`] read, and its operation found by the rules of its
//! [`form`]. Then the core answers it.

mod body;
mod form;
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
use body::Budget;
use form::{Form, Refusal, Response};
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

pub(crate) struct Site {
    pub(crate) service: Service,
    pub(crate) settings: Settings,
    pub(crate) path: String,
    verifier: Option<Verifier>,
    frozen_wsdl: Option<Bytes>,
    budget: Budget,
    pub(crate) one_way: OneWay,
}

/// The one-way calls that run. Each has a task, so that it ends even if its caller has left.
#[derive(Clone, Default)]
pub(crate) struct OneWay {
    pub(crate) tasks: TaskTracker,
    pub(crate) cancel: CancellationToken,
}

impl Site {
    pub(crate) fn new(service: Service) -> Result<Self> {
        let address = service.address().clone();
        let wrong = |text: String| Error::new(ErrorKind::Config, text).at(&address);
        if service.needs_sessions() {
            return Err(wrong(
                "HTTP has no sessions, so no `per_session` or `starts_session`".into(),
            ));
        }
        let settings = Settings::read(&address)?;
        let read =
            |path| std::fs::read(path).map_err(|it| wrong(format!("cannot read the WSDL: {it}")));
        let verifier = settings.bearer.as_ref().map(Verifier::new).transpose();
        Ok(Self {
            path: settings.path()?,
            verifier: verifier.map_err(|error| error.at(&address))?,
            frozen_wsdl: settings.wsdl.as_ref().map(read).transpose()?.map(Bytes::from),
            budget: Budget::new(service.limits(), settings.socket.read_timeout),
            one_way: OneWay::default(),
            service,
            settings,
        })
    }

    pub(crate) fn into_router(self) -> Router {
        let (path, site) = (self.path.clone(), Arc::new(self));
        let own = Arc::clone(&site);
        let soap = any(async move |request: Request| own.serve(None, request).await);
        let json =
            any(async move |name: Result<Path<Operation>, PathRejection>, request: Request| {
                site.serve(Some(name.map(|it| it.0.operation).unwrap_or_default()), request).await
            });
        let router = Router::new().route(&format!("{path}/{{operation}}"), json);
        let router = if path.is_empty() { router } else { router.route(&path, soap.clone()) };
        router.route(&format!("{path}/"), soap)
    }

    /// `name` is the last part of the path of a plain call.
    async fn serve(&self, name: Option<String>, request: Request) -> axum::response::Response {
        let (parts, body) = request.into_parts();
        if name.is_none()
            && let Some(response) = wsdl::serve(&self.service, self.frozen_wsdl.as_ref(), &parts)
        {
            return response.map(Into::into);
        }
        let mut form = Form::new(name, &parts.headers);
        let called = self.call(&mut form, parts, body).await;
        let mut response = called.unwrap_or_else(|refusal| form.refuse(refusal));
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
        form: &mut Form,
        parts: Parts,
        body: axum::body::Body,
    ) -> Result<Response, Refusal> {
        if parts.method != Method::POST {
            let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "a call is a POST");
            return Err(refusal.with(ALLOW, HeaderValue::from_static("POST")));
        }
        let claims = self.authenticate(&parts).await?;
        form.check(&parts.headers)?;
        let (body, held) = self.budget.read(body).await?;
        let (operation, body) = form.route(&self.service, &parts.headers, body)?;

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
        let (service, origin) = (self.service.clone(), Origin::Alone(form.codec(), values));
        let answering = async move { Some((service.answer(origin, call).await?, held)) };
        let answered = match operation.is_one_way {
            true => self.one_way.tasks.spawn(answering).await.ok().flatten(),
            false => answering.await,
        };
        let cancelled = || Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the service has stopped");
        let (answer, held) = answered.ok_or_else(cancelled)?;
        let response = match answer {
            Ok(_) if operation.is_one_way => form::empty(StatusCode::ACCEPTED),
            Ok(reply) => form.reply(&reply),
            Err(fault) if fault.kind == ErrorKind::Denied && is_anonymous => {
                return Err(unauthorized(Rejection::Missing));
            }
            Err(fault) => form.fault(&fault, problem::status_of(&fault)),
        };
        Ok(response.map(|body| body::holding(body, held)))
    }

    async fn authenticate(&self, parts: &Parts) -> Result<Option<Claims>, Refusal> {
        match &self.verifier {
            Some(verifier) => verifier.verify(&parts.headers).await.map_err(unauthorized),
            None => Ok(None),
        }
    }
}

/// By name, since the application may have nested us under parameters of its own.
#[derive(serde::Deserialize)]
struct Operation {
    operation: String,
}

fn unauthorized(rejection: Rejection) -> Refusal {
    let (why, challenge) = match rejection {
        Rejection::Missing => ("this needs a bearer token", "Bearer"),
        Rejection::Invalid(why) => (why, r#"Bearer error="invalid_token""#),
        Rejection::NoKeys => {
            return Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the service cannot check tokens now",
            );
        }
    };
    Refusal::new(StatusCode::UNAUTHORIZED, why)
        .with(WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}

fn peer(parts: &Parts) -> Arc<Peer> {
    parts.extensions.get::<Arc<Peer>>().cloned().unwrap_or_else(|| {
        let mut peer = Peer::default();
        let axums = || parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|it| it.0);
        peer.address = parts.extensions.get().copied().or_else(axums);
        Arc::new(peer)
    })
}

/// It has the request's headers, in lower case, but for credentials and those of the connection.
fn message(parts: &Parts, body: Bytes) -> Message {
    let left_out = [
        header::AUTHORIZATION,
        header::PROXY_AUTHORIZATION,
        header::COOKIE,
        header::CONNECTION,
        header::CONTENT_LENGTH,
        header::TRANSFER_ENCODING,
        header::HOST,
    ];
    let headers = parts.headers.iter().filter(|(name, _)| !left_out.contains(name));
    headers.fold(Message::new(body), |it, (name, value)| {
        it.with_header(name.as_str().to_owned(), value)
    })
}
