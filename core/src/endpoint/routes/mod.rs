//! Finds the operation that each message or call is for, and starts its handler.

mod build;

use std::{collections::HashMap, sync::Arc};

use super::Policy;
use crate::{
    codec::{AnyCodec, Body, Unwrapped},
    contract::{Contract, Operation},
    error::{BoxError, ErrorKind},
    handler::{Context, Dispatch, Handling, RawHandler, Reply},
    message::Message,
    outcome::{Fault, Reason},
};

/// A checked [`Router`](crate::Router), which finds each message's operation and decodes its
/// arguments.
pub(crate) struct Routes {
    services: Vec<Box<dyn Dispatch>>,
    /// Sorted by name.
    routes: Vec<Route>,
    /// The policy of each route, by the route's index.
    policies: Vec<Option<Policy>>,
    actions: HashMap<&'static str, Route>,
    default: Option<Route>,
    raw: Option<RawHandler>,
    codecs: Vec<Arc<dyn AnyCodec>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    /// The index of the route's service.
    service: usize,
    /// The index of the operation in its contract.
    operation_index: usize,
    /// The index of this route in the table.
    pub(crate) index: usize,
    pub(crate) contract: &'static Contract,
    pub(crate) operation: &'static Operation,
    /// The operation may run only after another operation of its contract has started the session.
    pub(crate) needs_start: bool,
}

impl Route {
    fn name(&self) -> &'static str {
        self.operation.name
    }
}

/// Why a message has no route.
enum NoRoute<'a> {
    Unnamed,
    Name(&'a str),
    Action(String),
    Unreadable(BoxError),
}

impl Routes {
    /// Runs a direct call, which names its operation and has no wrapper.
    pub(crate) async fn answer(
        &self,
        cx: &Context,
        codec: Option<&dyn AnyCodec>,
    ) -> Result<Reply, Fault> {
        let message = cx.message();
        let name = message.op().unwrap_or_default();
        let route = match (self.find(name), &self.raw) {
            (Some(route), _) => route,
            (None, Some(raw)) => return raw(cx.clone()).await.map(|()| Reply::default()),
            (None, None) => {
                let text = format!("the service has no operation {name:?}");
                return Err(Fault::visible_as(ErrorKind::NotFound, text));
            }
        };
        self.authorize(route, cx)?;
        let body = Body::new(message.body(), message.content_type(), &self.codecs);
        let undecodable = |error| {
            let text = format!("cannot decode the arguments: {error}");
            Fault::visible_as(ErrorKind::InvalidMessage, text)
        };
        let service = &self.services[route.service];
        if route.operation.one_way {
            let handling =
                service.dispatch(route.operation_index, cx, body).map_err(undecodable)?;
            return handling.await.map(|()| Reply::default());
        }
        let answering =
            service.answer(route.operation_index, cx, body, codec).map_err(undecodable)?;
        answering.await.map(|reply| Reply { message: Some(Box::new(reply)) })
    }

    fn authorize(&self, route: Route, cx: &Context) -> Result<(), Fault> {
        match (route.operation.policy, &self.policies[route.index]) {
            (Some(name), Some(allows)) if !allows(cx) => {
                let text = format!("the policy {name:?} does not allow this call");
                Err(Fault::visible_as(ErrorKind::Denied, text))
            }
            _ => Ok(()),
        }
    }

    /// Decodes a message from a queue, and starts its handler.
    pub(crate) fn dispatch<'a>(&'a self, cx: &'a Context) -> Result<Handling<'a>, Fault> {
        if let (Some(raw), []) = (&self.raw, &self.routes[..]) {
            return Ok(raw(cx.clone()));
        }
        let message = cx.message();
        let body = Body::new(message.body(), message.content_type(), &self.codecs);
        // A fast path. For such an operation the body itself is tried first, so there is no need to
        // look for a wrapper unless that fails.
        if let Some(route) = message.op().and_then(|name| self.find(name))
            && route.operation.one_way
            && route.operation.takes_whole_body()
            && route.operation.policy.is_none()
            && let Ok(handling) =
                self.services[route.service].dispatch(route.operation_index, cx, body)
        {
            return Ok(handling);
        }
        let wrapped = body.unwrapped();
        let route = match (self.choose(message, body, wrapped.as_ref()), &self.raw) {
            (Ok(route), _) if route.operation.one_way => route,
            (Ok(route), _) => {
                let text = format!("`{}` is two-way, and a queue carries no reply", route.name());
                return Err(Fault::with_reason(Reason::UnknownOperation, text));
            }
            (Err(_), Some(raw)) => return Ok(raw(cx.clone())),
            (Err(no_route), None) => return Err(self.no_route_fault(no_route)),
        };

        self.authorize(route, cx)?;
        let start = |body| self.services[route.service].dispatch(route.operation_index, cx, body);
        let started = match &wrapped {
            None => start(body),
            Some(inner) => {
                let content_type = inner.content_type.as_deref();
                let payload = || match &inner.body {
                    Ok(bytes) => start(Body::new(bytes, content_type, &self.codecs)),
                    Err(why) => Err(BoxError::from(*why)),
                };
                // The operation may want the wrapper itself as its argument. That is most likely if
                // the sender named the operation and it takes a whole body, and is ruled out if
                // neither is so.
                match (message.op().is_some(), route.operation.takes_whole_body()) {
                    (true, true) => start(body).or_else(|error| payload().or(Err(error))),
                    (false, false) => payload(),
                    _ => payload().or_else(|error| start(body).or(Err(error))),
                }
            }
        };
        started.map_err(|error: BoxError| {
            let text = format!("cannot decode the arguments of `{}`: {error}", route.name());
            Fault::with_reason(Reason::Undecodable, text)
        })
    }

    /// The name of each operation.
    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.routes.iter().map(Route::name)
    }

    /// The index in [`names`](Self::names) of the operation that `message` is for.
    pub(crate) fn index_of(&self, message: &Message) -> Option<usize> {
        let named = message.op().and_then(|name| self.position(name));
        if named.is_some() || self.routes.is_empty() {
            return named;
        }
        let body = Body::new(message.body(), message.content_type(), &self.codecs);
        self.position(self.choose(message, body, body.unwrapped().as_ref()).ok()?.name())
    }

    /// The route that `message` takes.
    fn choose<'a>(
        &self,
        message: &'a Message,
        body: Body<'_>,
        wrapped: Option<&'a Unwrapped>,
    ) -> Result<Route, NoRoute<'a>> {
        let name = message.op().or_else(|| wrapped?.op.as_deref());
        if let Some(route) =
            name.or_else(|| wrapped?.event_type.as_deref()).and_then(|it| self.find(it))
        {
            return Ok(route);
        }
        let payload =
            wrapped.and_then(|it| Some((it.body.as_ref().ok()?, it.content_type.as_deref())));
        let body = payload.map_or(body, |(bytes, kind)| Body::new(bytes, kind, &self.codecs));
        // The action counts even if the name is unknown, because another program may have other
        // Rust names for the same actions.
        match (body.action(), name) {
            (Ok(Some(action)), _) => {
                self.actions.get(&*action).copied().ok_or(NoRoute::Action(action))
            }
            (_, Some(name)) => Err(NoRoute::Name(name)),
            (Ok(None), None) => self.default.ok_or(NoRoute::Unnamed),
            (Err(error), None) => Err(NoRoute::Unreadable(error)),
        }
    }

    pub(crate) fn contracts(&self) -> impl Iterator<Item = &'static Contract> {
        self.services.iter().map(|service| service.contract())
    }

    pub(crate) fn needs_sessions(&self) -> bool {
        self.services.iter().any(|it| it.needs_sessions())
            || self.routes.iter().any(|it| it.needs_start)
    }

    pub(crate) fn codecs(&self) -> &[Arc<dyn AnyCodec>] {
        &self.codecs
    }

    pub(crate) fn with_action(&self, action: &str) -> Option<Route> {
        self.actions.get(action).copied()
    }

    pub(crate) fn find(&self, name: &str) -> Option<Route> {
        Some(self.routes[self.position(name)?])
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.routes.binary_search_by(|route| route.name().cmp(name)).ok()
    }

    fn no_route_fault(&self, no_route: NoRoute<'_>) -> Fault {
        let served = |name: fn(&Route) -> Option<&str>| {
            let one_way = self.routes.iter().filter(|route| route.operation.one_way);
            one_way.filter_map(name).collect::<Vec<_>>().join(", ")
        };
        let names = served(|route| Some(route.name()));
        let text = match no_route {
            NoRoute::Unnamed => {
                format!("the message names no operation, and none of {names} is the default")
            }
            NoRoute::Name(name) => {
                format!("there is no operation {name:?}; the endpoint serves {names}")
            }
            NoRoute::Action(action) => {
                let actions = served(|route| Some(route.operation.envelope.as_ref()?.action));
                format!("no operation has the action {action:?}; the endpoint serves {actions}")
            }
            NoRoute::Unreadable(error) => {
                return Fault::with_reason(
                    Reason::Undecodable,
                    format!("cannot read the envelope: {error}"),
                );
            }
        };
        Fault::with_reason(Reason::UnknownOperation, text)
    }
}
