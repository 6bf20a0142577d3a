//! Maps a handler's fault to what the caller may see.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Service;
use crate::{
    codec::{self, AnyCodec, SessionCodec},
    error::{ErrorKind, Problem, RemoteFault},
    handler::Context,
    outcome::Fault,
};

impl Service {
    /// Makes the fault that is sent to the caller. Whatever the caller is not told is logged.
    pub(super) fn to_remote_fault(
        &self,
        cx: &Context,
        mut fault: Fault,
        wants_answer: bool,
    ) -> Box<RemoteFault> {
        let (address, id, op) = (&self.0.address, cx.id(), cx.message().op());
        let route = op.and_then(|name| self.0.routes.find(name));
        let declared = |fault: &Fault| route?.operation.declared(fault);
        let is_for_caller = |fault: &Fault| {
            fault.visible_kind().is_some()
                || declared(fault).is_some()
                || fault.error().is::<Problem>()
        };
        if !is_for_caller(&fault) {
            tracing::error!(%address, id, op, error = fault.summary(), "a call has failed");
            if let Some(map) = &self.0.hooks.map_error {
                let mapped = catch_unwind(AssertUnwindSafe(|| map(cx, fault)));
                fault = mapped.unwrap_or_else(|panic| Fault::from_panic(&*panic));
            }
        } else if !wants_answer {
            tracing::warn!(%address, id, op, error = fault.summary(), "a one-way call has failed");
        }

        let (declared, is_unexpected) = (declared(&fault), !is_for_caller(&fault));
        let text = match is_unexpected {
            true if self.0.hooks.reveals_errors => fault.summary(),
            true => format!("the service has failed; its log has the cause under the id {id}"),
            // The error's sources were not written for the caller.
            false => fault.summary_without_sources(),
        };
        let mut remote = RemoteFault::new(fault.visible_kind().unwrap_or(ErrorKind::Fault), text);
        remote.is_unexpected = is_unexpected;
        let trace_id = trace_id(cx);
        remote.problem = fault
            .error()
            .downcast_ref::<Problem>()
            .map(|problem| problem.clone().with_trace_id(problem.trace_id().unwrap_or(trace_id)));
        remote.trace_id = Some(trace_id.to_owned());
        remote.version = route.and_then(|route| route.contract.version).map(String::from);
        remote.name = declared.map(|declared| declared.name.to_owned());
        let detail =
            declared.and_then(|it| Some((it.envelope.as_ref(), (it.find)(fault.error())?)));
        let codec = cx.codec();
        match codec::encode_fault(codec, &remote, detail) {
            Ok(message) => Box::new(RemoteFault { message, ..remote }),
            Err(error) => {
                tracing::error!(%address, id, op, %error, "cannot encode a fault's detail");
                Self::without_detail(codec, RemoteFault { name: None, ..remote })
            }
        }
    }

    /// Makes a fault with which the transport itself refuses a call.
    pub fn refusal(codec: &SessionCodec, kind: ErrorKind, text: String) -> Box<RemoteFault> {
        Self::without_detail(codec.as_deref(), RemoteFault::new(kind, text))
    }

    fn without_detail(codec: Option<&dyn AnyCodec>, fault: RemoteFault) -> Box<RemoteFault> {
        let message = codec::encode_fault(codec, &fault, None).unwrap_or_default();
        Box::new(RemoteFault { message, ..fault })
    }
}

/// The trace id in the call's `traceparent`, or else the call's own id.
fn trace_id(cx: &Context) -> &str {
    let is_id = |id: &&str| id.len() == 32 && id.bytes().all(|it| it.is_ascii_hexdigit());
    cx.header("traceparent").and_then(|it| it.split('-').nth(1)).filter(is_id).unwrap_or(cx.id())
}
