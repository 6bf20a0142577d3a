//! Collects the services and the raw handler that one endpoint serves.

use std::fmt;

use super::{Context, Dispatch, Handling};
use crate::outcome::Fault;

pub(crate) type RawHandler = Box<dyn Fn(Context) -> Handling<'static> + Send + Sync>;

/// What an endpoint serves: any number of contracts, and at most one [`raw`] handler.
///
/// A generated service converts into a router, so you need this type only to serve several things:
/// `Router::new().with(OrdersService::new(shop)).with(BillingService::new(till))`.
#[derive(Default)]
#[must_use]
pub struct Router {
    pub(crate) services: Vec<Box<dyn Dispatch>>,
    pub(crate) raw: Vec<RawHandler>,
}

/// Makes a handler for undecoded messages. It gets every message that no contract in the same
/// router takes.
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

    /// Adds a service, a raw handler or another router. If two of them conflict, the host fails to
    /// start.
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
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contracts = self.services.iter().map(|service| service.contract().name);
        f.debug_list().entries(contracts).entries(self.raw.iter().map(|_| "(raw)")).finish()
    }
}
