//! A session's incoming calls, from when they are read until their answers are written.

use std::{
    collections::HashMap,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use tokio::{sync::oneshot, task::JoinSet, time::Instant};
use tokio_util::sync::CancellationToken;
use wirecall_core::{
    __private::direct::{Answer, Incoming, Operation, Origin, Service},
    Bytes, Error, ErrorKind, Message, Session,
};

use super::{
    outbound::Outbound,
    scheduler::{Constraints, Decision, Scheduler},
};
use crate::wire::CallId;

/// Which end of the connection this process is.
pub(crate) enum Side {
    /// On a service, incoming calls wait until `on_connect` has returned.
    Service,
    /// On a client, the sender reports that `on_connect` has returned. If the receiver is gone, the
    /// session closes.
    Client(oneshot::Sender<()>),
}

pub(super) struct Inbound {
    /// The service and session that the calls run in, shared with each running call.
    target: Arc<(Service, Session)>,
    outbound: Arc<Outbound>,
    scheduler: Scheduler<Box<Job>>,
    tasks: JoinSet<TaskResult>,
    /// The cancellation tokens of the two-way calls that have not ended.
    two_way: HashMap<CallId, CancellationToken>,
    is_service: bool,
    /// Whether `on_connect` is still running.
    is_connecting: bool,
    /// How many calls have been read and have not ended, and their total size.
    count: usize,
    bytes: usize,
    /// The size of the answers that are queued and not yet written.
    unwritten_answer_bytes: usize,
    /// The connection has ended, so no answer can be sent.
    is_disconnected: bool,
    has_failed: bool,
    pub(super) refuses_two_way: bool,
}

struct Job {
    info: CallInfo,
    call: Incoming,
}

/// What is needed to answer a call and release its flow-control credit.
struct CallInfo {
    call_id: Option<CallId>,
    size: usize,
}

#[expect(
    clippy::large_enum_variant,
    reason = "all but one result of a session are the large variant"
)]
enum TaskResult {
    /// `on_connect` has ended. The flag is false if it panicked or timed out.
    Connected(bool),
    Call(CallInfo, Constraints, Option<Answer>),
}

impl Inbound {
    pub(super) fn new(
        service: Service,
        session: Session,
        outbound: Arc<Outbound>,
        side: Side,
    ) -> Self {
        let (target, mut tasks) = (Arc::new((service, session)), JoinSet::new());
        let (task_target, is_service) = (Arc::clone(&target), matches!(side, Side::Service));
        tasks.spawn(async move {
            let (service, session) = &*task_target;
            let has_completed = service.connected(session).await;
            if let Side::Client(ready) = side
                && has_completed
                && ready.send(()).is_err()
            {
                session.close();
            }
            TaskResult::Connected(has_completed)
        });
        Self {
            target,
            outbound,
            scheduler: Scheduler::new(),
            tasks,
            two_way: HashMap::new(),
            is_service,
            is_connecting: true,
            count: 0,
            bytes: 0,
            unwritten_answer_bytes: 0,
            is_disconnected: false,
            has_failed: false,
            refuses_two_way: false,
        }
    }

    pub(super) fn service(&self) -> &Service {
        &self.target.0
    }

    pub(super) fn session(&self) -> &Session {
        &self.target.1
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && !self.is_connecting
    }

    pub(super) fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Whether the connection may read more calls.
    pub(super) fn has_capacity(&self) -> bool {
        let Outbound { protocol, limits, .. } = &*self.outbound;
        // Reading never pauses for a peer that respects our window. Such a peer's last call may
        // exceed the window's bytes, so one envelope of slack is allowed.
        let slack = if protocol.has_control_frames() {
            protocol.max_envelope(limits.max_message_size)
        } else {
            0
        };
        self.count <= limits.calls && self.bytes < limits.bytes.saturating_add(slack)
    }

    /// Returns the error that must end the session, if there is one.
    pub(super) fn failure(&self) -> Option<Error> {
        let text = "`on_connect` panicked or timed out, or a handler panicked as it was dropped";
        self.has_failed.then(|| Error::new(ErrorKind::Connection, text))
    }

    /// Accepts a call that was read, and starts it if it can run. `size` is the size of its
    /// envelope.
    pub(super) fn push(
        &mut self,
        call_id: Option<CallId>,
        timeout: Option<Duration>,
        operation: Option<Operation>,
        message: Message,
        size: usize,
    ) -> Result<(), &'static str> {
        let cancel = CancellationToken::new();
        if let Some(call_id) = &call_id
            && let Some(other) = self.two_way.insert(call_id.clone(), cancel.clone())
        {
            other.cancel();
            return Err("two calls have one id");
        }
        let contract = |is: fn(&Operation) -> bool| operation.filter(is).map(|it| it.contract);
        let constraints = Constraints {
            // One-way calls with no key share the empty key, and so run in order. Their caller gets
            // no answer, so it has no other way to order them.
            key: message.key_bytes().cloned().or_else(|| call_id.is_none().then(Bytes::new)),
            starts: contract(|it| it.starts_session),
            needs: contract(|it| it.needs_start),
            is_last: operation.is_some_and(|it| it.ends_session),
        };
        let info = CallInfo { size: size.max(message.body().len()), call_id };
        (self.count, self.bytes) = (self.count + 1, self.bytes + info.size);
        let is_late = (self.is_service && self.outbound.is_closed_locally())
            || (self.refuses_two_way && info.call_id.is_some());
        let (wants_answer, deadline) =
            (info.call_id.is_some(), timeout.map(|it| Instant::now() + it));
        let call = Incoming { message, operation, wants_answer, deadline, cancel };
        self.scheduler.push(constraints, Box::new(Job { info, call }), is_late);
        self.start_ready();
        Ok(())
    }

    pub(super) fn cancel(&self, number: u64) {
        self.two_way.get(&CallId::Number(number)).inspect(|cancel| cancel.cancel());
    }

    /// Records that `bytes` bytes of answers have been written.
    pub(super) fn on_answers_written(&mut self, bytes: usize) {
        self.unwritten_answer_bytes -= bytes;
    }

    /// Answers the calls that have ended, and starts those that can run. Returns whether any call
    /// ended or started.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> bool {
        let mut made_progress = self.start_ready();
        while let Poll::Ready(Some(result)) = self.tasks.poll_join_next(cx) {
            match result {
                Ok(result) => self.on_result(result),
                Err(_) => self.has_failed = true,
            }
            self.start_ready();
            made_progress = true;
        }
        made_progress
    }

    /// Starts or refuses every call that the scheduler releases. A session runs at most as many
    /// calls as the endpoint's concurrency, so it cannot fill the endpoint's wait queue and starve
    /// other sessions.
    fn start_ready(&mut self) -> bool {
        let mut made_progress = false;
        while !(self.is_service && self.is_connecting)
            && self.tasks.len() < self.service().concurrency() + usize::from(self.is_connecting)
            && (self.is_disconnected || self.unwritten_answer_bytes < self.outbound.limits.bytes)
            && let Some((decision, constraints, job)) = self.scheduler.next()
        {
            match decision {
                Decision::Run => self.start(constraints, *job),
                refusal => {
                    if constraints.is_last && refusal == Decision::NotStarted {
                        self.outbound.begin_close(false);
                    }
                    self.refuse(job.info, &job.call.message, &refusal);
                }
            }
            made_progress = true;
        }
        made_progress
    }

    /// Starts a call. A handler that was quick last time is polled inline, and gets a task only if
    /// it has to wait.
    fn start(&mut self, constraints: Constraints, Job { info, call }: Job) {
        let is_quick = call.operation.is_some_and(|it| self.service().is_quick(&it));
        let target = Arc::clone(&self.target);
        let mut answering =
            Box::pin(async move { target.0.answer(Origin::Session(&target.1), call).await });
        if is_quick
            && let Poll::Ready(answer) =
                answering.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return self.on_result(TaskResult::Call(info, constraints, answer));
        }
        self.tasks.spawn(async { TaskResult::Call(info, constraints, answering.await) });
    }

    fn on_result(&mut self, result: TaskResult) {
        match result {
            TaskResult::Connected(has_completed) => {
                (self.is_connecting, self.has_failed) = (false, self.has_failed || !has_completed);
                if !has_completed || (self.is_service && self.outbound.is_closed_locally()) {
                    self.scheduler.end();
                }
            }
            TaskResult::Call(info, constraints, answer) => {
                if constraints.is_last {
                    self.outbound.begin_close(false);
                }
                self.scheduler.done(constraints, matches!(answer, Some(Ok(_))));
                self.answer(info, answer);
            }
        }
    }

    fn refuse(&mut self, info: CallInfo, message: &Message, decision: &Decision) {
        let why = match decision {
            Decision::NotStarted => "it has not run, since no call has started the session",
            _ => "it has not run, since the session is ending",
        };
        if info.call_id.is_none() {
            let (address, op) = (self.service().address(), message.op());
            tracing::warn!(%address, op, why, "a one-way call is dropped");
        }
        let refusal = Service::refusal(self.session().codec(), ErrorKind::Refused, why.into());
        self.answer(info, Some(Err(refusal)));
    }

    fn answer(&mut self, CallInfo { call_id, size }: CallInfo, answer: Option<Answer>) {
        (self.count, self.bytes) = (self.count - 1, self.bytes - size);
        self.outbound.on_call_ended(size);
        let Some(call_id) = call_id else { return };
        self.two_way.remove(&call_id);
        let Some(answer) = answer.filter(|_| !self.is_disconnected) else { return };
        let payload = self.encode(&call_id, &answer).or_else(|(kind, why)| {
            let why = format!("it has run, but its answer cannot be sent: {why}");
            self.outbound
                .protocol
                .answer(&call_id, &Err(Service::refusal(self.session().codec(), kind, why)))
        });
        match payload {
            Ok(payload) => self.unwritten_answer_bytes += self.outbound.push_answer(&payload),
            Err(why) => tracing::error!(address = %self.service().address(), why, "cannot answer"),
        }
    }

    fn encode(&self, call_id: &CallId, answer: &Answer) -> Result<Vec<u8>, (ErrorKind, String)> {
        let size = answer.as_ref().unwrap_or_else(|fault| &fault.message).body().len();
        let limit = self.outbound.peer_limits.max_body.min(self.outbound.limits.max_message_size);
        if size > limit {
            return Err((
                ErrorKind::TooLarge,
                format!("it has {size} bytes; the limit is {limit}"),
            ));
        }
        self.outbound
            .protocol
            .answer(call_id, answer)
            .map_err(|why| (ErrorKind::InvalidMessage, why))
    }

    /// Cancels the two-way calls, since their answers can no longer be sent.
    pub(super) fn cancel_two_way(&mut self) {
        self.is_disconnected = true;
        self.two_way.values().for_each(CancellationToken::cancel);
    }

    /// Runs the remaining one-way calls until `cutoff`, and then runs `on_disconnect`.
    pub(super) async fn finish(mut self, cutoff: impl Future<Output = ()>) {
        let rest = poll_fn(|cx| {
            self.poll(cx);
            if self.tasks.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        });
        tokio::select! {
            biased;
            () = cutoff => {}
            () = rest => {}
        }
        if self.count > 0 {
            let (address, session) = (self.service().address(), self.session().id());
            tracing::warn!(%address, session, calls = self.count, "calls are dropped at shutdown");
        }
        self.tasks.shutdown().await;
        self.service().disconnected(self.session()).await;
    }

    pub(super) fn shrink(&mut self) {
        self.scheduler.shrink();
        self.two_way.shrink_to_fit();
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.service().end(self.session());
    }
}
