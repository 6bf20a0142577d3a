//! Builds the routing table from a router, and refuses conflicts and missing policies.

use std::{collections::HashMap, sync::Arc};

use super::{Route, Routes};
use crate::{
    codec::EnvelopeInfo,
    endpoint::Endpoint,
    error::{Error, ErrorKind, Result},
    handler::Router,
};

impl Routes {
    pub(crate) fn new(mut router: Router, endpoint: &Endpoint) -> Result<Self> {
        let config_error = |text: String| Err(Error::new(ErrorKind::Config, text));
        let mut routes = Vec::new();
        for (service, dispatch) in router.services.iter().enumerate() {
            let contract = dispatch.contract();
            let has_start = contract.operations.iter().any(|it| it.starts_session);
            for (operation_index, operation) in contract.operations.iter().enumerate() {
                let needs_start = has_start && !operation.starts_session;
                routes.push(Route {
                    service,
                    operation_index,
                    index: 0,
                    contract,
                    operation,
                    needs_start,
                });
            }
        }
        routes.sort_by_key(Route::name);
        routes.iter_mut().enumerate().for_each(|(index, route)| route.index = index);
        let mut policies = Vec::new();
        for route in &routes {
            let named = |name| endpoint.policies.iter().rfind(|(other, _)| other == name);
            policies.push(match route.operation.policy.map(|name| (name, named(name))) {
                None => None,
                Some((_, Some((_, policy)))) => Some(Arc::clone(policy)),
                Some((name, None)) => {
                    let operation = route.name();
                    return config_error(format!(
                        "`{operation}` needs the policy {name:?}; give it with `Endpoint::policy`"
                    ));
                }
            });
        }
        if let Some(pair) = routes.windows(2).find(|pair| pair[0].name() == pair[1].name()) {
            return config_error(format!("`{}` is served twice on one endpoint", pair[0].name()));
        }

        let mut actions = HashMap::new();
        let with_envelope =
            || routes.iter().filter_map(|it| Some((*it, it.operation.envelope.as_ref()?)));
        for (route, EnvelopeInfo { action, .. }) in with_envelope() {
            if let Some(other) = actions.insert(*action, route) {
                let (a, b) = (other.name(), route.name());
                return config_error(format!("both `{a}` and `{b}` have the action {action:?}"));
            }
        }
        let mut codecs = endpoint.codecs.clone();
        codecs.extend(with_envelope().next().map(|(_, envelope)| (envelope.reader)()));

        let one_way: Vec<_> = routes.iter().filter(|route| route.operation.one_way).collect();
        let marked: Vec<_> = routes.iter().filter(|route| route.operation.default).collect();
        let default = match (&marked[..], &one_way[..]) {
            ([a, b, ..], _) => {
                return config_error(format!(
                    "both `{}` and `{}` are the default",
                    a.name(),
                    b.name()
                ));
            }
            ([route], _) | ([], [route]) => Some(**route),
            ([], _) => None,
        };
        if router.raw.len() > 1 {
            return config_error("an endpoint takes only one raw handler".into());
        }
        let (services, raw) = (router.services, router.raw.pop());
        Ok(Self { services, routes, policies, actions, default, raw, codecs })
    }

    /// Fails unless these routes can be served from a queue.
    pub(crate) fn for_queue(self) -> Result<Self> {
        let needs_start = |route: &Route| route.operation.one_way && route.needs_start;
        let config_error =
            if self.raw.is_none() && !self.routes.iter().any(|it| it.operation.one_way) {
                "there is no `#[one_way]` operation for a queue to serve"
            } else if self.services.iter().any(|service| service.needs_sessions()) {
                "a queue has no sessions, so its service cannot be `per_session`"
            } else if self.routes.iter().any(needs_start) {
                "a queue has no sessions, so its contract cannot have `starts_session`"
            } else {
                return Ok(self);
            };
        Err(Error::new(ErrorKind::Config, config_error))
    }
}
