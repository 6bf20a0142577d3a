//! Looks up a service's operations for its transport.

use std::sync::atomic::Ordering::Relaxed;

use super::Service;
use crate::endpoint::Route;

/// What a transport must know about an operation before it runs a call.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// The full name, such as `Orders.place`.
    pub name: &'static str,
    /// The name of the operation's contract.
    pub contract: &'static str,
    /// The operation has no reply.
    pub is_one_way: bool,
    /// A successful call starts the session.
    pub starts_session: bool,
    /// The operation may run only in a session that has started.
    pub needs_start: bool,
    /// The session closes after a call to this operation.
    pub ends_session: bool,
    pub(super) route_index: usize,
}

impl Service {
    /// The operation of this name.
    pub fn operation(&self, name: &str) -> Option<Operation> {
        self.0.routes.find(name).map(|route| self.describe(route))
    }

    /// The operation that has this SOAP action.
    pub fn operation_with_action(&self, action: &str) -> Option<Operation> {
        self.0.routes.with_action(action).map(|route| self.describe(route))
    }

    fn describe(&self, route: Route) -> Operation {
        let operation = route.operation;
        Operation {
            name: operation.name,
            contract: route.contract.name,
            is_one_way: operation.one_way,
            starts_session: operation.starts_session,
            needs_start: route.needs_start,
            ends_session: operation.ends_session,
            route_index: route.index,
        }
    }

    /// Whether the operation's last call finished or yielded quickly. If so, the next call can
    /// start in the task that read it.
    pub fn is_quick(&self, operation: &Operation) -> bool {
        self.0.was_quick[operation.route_index].load(Relaxed)
    }
}
