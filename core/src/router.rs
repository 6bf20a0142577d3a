use std::{collections::HashMap, fmt, sync::Arc};

use crate::{
    BoxError, Context, Error, ErrorKind, Fault, Message, Reason, Result,
    codec::{AnyCodec, Body, Foreign, Unwrapped},
    contract::{Dispatch, Handling, Operation},
};

type Raw = Box<dyn Fn(Context) -> Handling<'static> + Send + Sync>;

/// What an endpoint serves: any number of contracts, and at most one [`raw`] handler.
///
/// A generated service converts into a router, so this is named only to serve several things:
/// `Router::new().with(OrdersService::new(shop)).with(BillingService::new(till))`.
#[derive(Default)]
#[must_use]
pub struct Router {
    services: Vec<Box<dyn Dispatch>>,
    raw: Vec<Raw>,
}

/// A handler over undecoded messages. It takes every message that no contract beside it takes.
///
/// ```
/// # use wirecall_core as wirecall;
/// let handler = wirecall::raw(|cx| async move {
///     println!("{} has {} bytes", cx.id(), cx.message().body().len());
///     Ok(())
/// });
/// ```
pub fn raw<F, Fut>(handler: F) -> Router
where
    F: Fn(Context) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<(), Fault>> + Send + 'static,
{
    Router { services: Vec::new(), raw: vec![Box::new(move |cx| Box::pin(handler(cx)))] }
}

impl Router {
    /// A router that serves nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a service, a raw handler or another router. A clash fails the host's start.
    pub fn with(mut self, other: impl Into<Self>) -> Self {
        let other = other.into();
        self.services.extend(other.services);
        self.raw.extend(other.raw);
        self
    }

    pub(crate) fn of(service: Box<dyn Dispatch>) -> Self {
        Self { services: vec![service], raw: Vec::new() }
    }

    #[cfg(feature = "asyncapi")]
    pub(crate) fn contracts(&self) -> impl Iterator<Item = &'static crate::contract::Contract> {
        self.services.iter().map(|service| service.contract())
    }

    #[cfg(feature = "asyncapi")]
    pub(crate) fn has_raw(&self) -> bool {
        !self.raw.is_empty()
    }

    pub(crate) fn into_routes(mut self, mut codecs: Vec<Arc<dyn AnyCodec>>) -> Result<Routes> {
        let wrong = |text: String| Err(Error::new(ErrorKind::Config, text));
        let mut routes = Vec::new();
        for (service, dispatch) in self.services.iter().enumerate() {
            let operations = dispatch.contract().operations.iter().enumerate();
            routes.extend(operations.map(|(index, operation)| Route { service, index, operation }));
        }
        routes.sort_by_key(Route::name);
        if let Some(pair) = routes.windows(2).find(|pair| pair[0].name() == pair[1].name()) {
            return wrong(format!("`{}` is served twice on one endpoint", pair[0].name()));
        }

        let mut actions = HashMap::new();
        let foreign = || routes.iter().filter_map(|it| Some((*it, it.operation.foreign.as_ref()?)));
        for (route, Foreign { action, .. }) in foreign() {
            if let Some(other) = actions.insert(*action, route) {
                let (a, b) = (other.name(), route.name());
                return wrong(format!("both `{a}` and `{b}` have the action {action:?}"));
            }
        }
        codecs.extend(foreign().next().map(|(_, foreign)| (foreign.reader)()));

        let one_way: Vec<_> = routes.iter().filter(|route| route.operation.one_way).collect();
        let marked: Vec<_> = routes.iter().filter(|route| route.operation.default).collect();
        let default = match (&marked[..], &one_way[..]) {
            ([a, b, ..], _) => {
                return wrong(format!("both `{}` and `{}` are the default", a.name(), b.name()));
            }
            ([route], _) | ([], [route]) => Some(**route),
            ([], []) if self.raw.is_empty() => {
                return wrong("there is no `#[one_way]` operation for a queue to serve".into());
            }
            ([], _) => None,
        };
        if self.raw.len() > 1 {
            return wrong("an endpoint takes only one raw handler".into());
        }
        let (services, raw) = (self.services, self.raw.pop());
        Ok(Routes { services, routes, actions, default, raw, codecs })
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contracts = self.services.iter().map(|service| service.contract().name);
        f.debug_list().entries(contracts).entries(self.raw.iter().map(|_| "(raw)")).finish()
    }
}

/// A checked [`Router`], which finds each message's operation and decodes its arguments.
pub(crate) struct Routes {
    services: Vec<Box<dyn Dispatch>>,
    /// Sorted by name.
    routes: Vec<Route>,
    actions: HashMap<&'static str, Route>,
    default: Option<Route>,
    raw: Option<Raw>,
    codecs: Vec<Arc<dyn AnyCodec>>,
}

#[derive(Clone, Copy)]
struct Route {
    service: usize,
    index: usize,
    operation: &'static Operation,
}

impl Route {
    fn name(&self) -> &'static str {
        self.operation.name
    }
}

/// Why a message has no route.
enum Miss<'a> {
    Unnamed,
    Name(&'a str),
    Action(String),
    Unreadable(BoxError),
}

impl Routes {
    pub(crate) fn dispatch<'a>(&'a self, cx: &'a Context) -> Result<Handling<'a>, Fault> {
        if let (Some(raw), []) = (&self.raw, &self.routes[..]) {
            return Ok(raw(cx.clone()));
        }
        let message = cx.message();
        let body = Body::new(message.body(), message.content_type(), &self.codecs);
        // The body itself would be tried first, so there is no need to look for a wrapper yet.
        if let Some(route) = message.op().and_then(|name| self.find(name))
            && route.operation.one_way
            && route.operation.takes_whole_body()
            && let Ok(handling) = self.services[route.service].dispatch(route.index, cx, body)
        {
            return Ok(handling);
        }
        let wrapped = body.unwrapped();
        let route = match (self.choose(message, body, wrapped.as_ref()), &self.raw) {
            (Ok(route), _) if route.operation.one_way => route,
            (Ok(route), _) => {
                let text = format!("`{}` is two-way, and a queue carries no reply", route.name());
                return Err(Fault::giving_up(Reason::UnknownOperation, text));
            }
            (Err(_), Some(raw)) => return Ok(raw(cx.clone())),
            (Err(miss), None) => return Err(self.explain(miss)),
        };

        let start = |body| self.services[route.service].dispatch(route.index, cx, body);
        let started = match &wrapped {
            None => start(body),
            Some(inner) => {
                let content_type = inner.content_type.as_deref();
                let payload = || match &inner.body {
                    Ok(bytes) => start(Body::new(bytes, content_type, &self.codecs)),
                    Err(why) => Err(BoxError::from(*why)),
                };
                // The operation may want the wrapper itself. That is likeliest when a sender
                // named it and it takes a whole body, and out of the question when neither holds.
                match (message.op().is_some(), route.operation.takes_whole_body()) {
                    (true, true) => start(body).or_else(|error| payload().or(Err(error))),
                    (false, false) => payload(),
                    _ => payload().or_else(|error| start(body).or(Err(error))),
                }
            }
        };
        started.map_err(|error: BoxError| {
            let text = format!("cannot decode the arguments of `{}`: {error}", route.name());
            Fault::giving_up(Reason::Undecodable, text)
        })
    }

    /// The name of each operation.
    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.routes.iter().map(Route::name)
    }

    /// The place among the [`names`](Self::names) of the operation that `message` goes to.
    pub(crate) fn place_of(&self, message: &Message) -> Option<usize> {
        let named = message.op().and_then(|name| self.place(name));
        if named.is_some() || self.routes.is_empty() {
            return named;
        }
        let body = Body::new(message.body(), message.content_type(), &self.codecs);
        self.place(self.choose(message, body, body.unwrapped().as_ref()).ok()?.name())
    }

    /// The route that `message` takes.
    fn choose<'a>(
        &self,
        message: &'a Message,
        body: Body<'_>,
        wrapped: Option<&'a Unwrapped>,
    ) -> Result<Route, Miss<'a>> {
        let name = message.op().or_else(|| wrapped?.op.as_deref());
        if let Some(route) =
            name.or_else(|| wrapped?.event_type.as_deref()).and_then(|it| self.find(it))
        {
            return Ok(route);
        }
        let payload =
            wrapped.and_then(|it| Some((it.body.as_ref().ok()?, it.content_type.as_deref())));
        let body = payload.map_or(body, |(bytes, kind)| Body::new(bytes, kind, &self.codecs));
        // Another program may have other Rust names for the same actions.
        match (body.action(), name) {
            (Ok(Some(action)), _) => {
                self.actions.get(&*action).copied().ok_or(Miss::Action(action))
            }
            (_, Some(name)) => Err(Miss::Name(name)),
            (Ok(None), None) => self.default.ok_or(Miss::Unnamed),
            (Err(error), None) => Err(Miss::Unreadable(error)),
        }
    }

    fn find(&self, name: &str) -> Option<Route> {
        Some(self.routes[self.place(name)?])
    }

    fn place(&self, name: &str) -> Option<usize> {
        self.routes.binary_search_by(|route| route.name().cmp(name)).ok()
    }

    fn explain(&self, miss: Miss<'_>) -> Fault {
        let served = |name: fn(&Route) -> Option<&str>| {
            let one_way = self.routes.iter().filter(|route| route.operation.one_way);
            one_way.filter_map(name).collect::<Vec<_>>().join(", ")
        };
        let names = served(|route| Some(route.name()));
        let text = match miss {
            Miss::Unnamed => {
                format!("the message names no operation, and none of {names} is the default")
            }
            Miss::Name(name) => {
                format!("there is no operation {name:?}; the endpoint serves {names}")
            }
            Miss::Action(action) => {
                let actions = served(|route| Some(route.operation.foreign.as_ref()?.action));
                format!("no operation has the action {action:?}; the endpoint serves {actions}")
            }
            Miss::Unreadable(error) => {
                return Fault::giving_up(
                    Reason::Undecodable,
                    format!("cannot read the envelope: {error}"),
                );
            }
        };
        Fault::giving_up(Reason::UnknownOperation, text)
    }
}
