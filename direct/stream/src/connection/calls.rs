//! The calls that have come in on a session, until their answers are written.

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
    line::Line,
    order::{Claim, Order, Verdict},
};
use crate::wire::Tag;

pub(crate) enum Side {
    /// Its calls wait for `on_connect`.
    Service,
    /// With whom to tell that `on_connect` has returned. If they have left, the session closes.
    Client(oneshot::Sender<()>),
}

pub(super) struct Calls {
    /// Shared with each call that runs.
    place: Arc<(Service, Session)>,
    line: Arc<Line>,
    order: Order<Box<Job>>,
    tasks: JoinSet<Done>,
    /// The two-way calls that have not ended.
    open: HashMap<Tag, CancellationToken>,
    is_service: bool,
    is_connecting: bool,
    /// How many calls have come in and not ended, and their bytes.
    count: usize,
    bytes: usize,
    /// The bytes of answers that are not written yet.
    owed: usize,
    /// Nobody is left to answer.
    is_cut_off: bool,
    has_failed: bool,
    pub(super) refuses_two_way: bool,
}

struct Job {
    ticket: Ticket,
    call: Incoming,
}

struct Ticket {
    tag: Option<Tag>,
    size: usize,
}

#[expect(clippy::large_enum_variant, reason = "all but one of a session's are the large one")]
enum Done {
    /// With whether `on_connect` came to its end.
    Connected(bool),
    Call(Ticket, Claim, Option<Answer>),
}

impl Calls {
    pub(super) fn new(service: Service, session: Session, line: Arc<Line>, side: Side) -> Self {
        let (place, mut tasks) = (Arc::new((service, session)), JoinSet::new());
        let (own, is_service) = (Arc::clone(&place), matches!(side, Side::Service));
        tasks.spawn(async move {
            let (service, session) = &*own;
            let has_ended = service.connected(session).await;
            if let Side::Client(ready) = side
                && has_ended
                && ready.send(()).is_err()
            {
                session.close();
            }
            Done::Connected(has_ended)
        });
        Self {
            place,
            line,
            order: Order::new(),
            tasks,
            open: HashMap::new(),
            is_service,
            is_connecting: true,
            count: 0,
            bytes: 0,
            owed: 0,
            is_cut_off: false,
            has_failed: false,
            refuses_two_way: false,
        }
    }

    pub(super) fn service(&self) -> &Service {
        &self.place.0
    }

    pub(super) fn session(&self) -> &Session {
        &self.place.1
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && !self.is_connecting
    }

    pub(super) fn are_running(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Whether to read more.
    pub(super) fn have_room(&self) -> bool {
        let Line { dialect, limits, .. } = &*self.line;
        // A peer that keeps to our window is read always. Its last call may go over the bytes.
        let slack =
            if dialect.has_signals() { dialect.max_envelope(limits.max_message_size) } else { 0 };
        self.count <= limits.calls && self.bytes < limits.bytes.saturating_add(slack)
    }

    /// Why the session cannot go on, if it cannot.
    pub(super) fn failure(&self) -> Option<Error> {
        let text = "`on_connect` panicked or timed out, or a handler panicked as it was dropped";
        self.has_failed.then(|| Error::new(ErrorKind::Connection, text))
    }

    /// `size` is that of its envelope.
    pub(super) fn push(
        &mut self,
        tag: Option<Tag>,
        timeout: Option<Duration>,
        operation: Option<Operation>,
        message: Message,
        size: usize,
    ) -> Result<(), &'static str> {
        let cancel = CancellationToken::new();
        if let Some(tag) = &tag
            && let Some(other) = self.open.insert(tag.clone(), cancel.clone())
        {
            other.cancel();
            return Err("two calls have one id");
        }
        let contract = |is: fn(&Operation) -> bool| operation.filter(is).map(|it| it.contract);
        let claim = Claim {
            // One-way calls keep their order unless keys part them, as nothing else could give it.
            lane: message.key_bytes().cloned().or_else(|| tag.is_none().then(Bytes::new)),
            starts: contract(|it| it.starts_session),
            needs: contract(|it| it.needs_start),
            is_last: operation.is_some_and(|it| it.ends_session),
        };
        let ticket = Ticket { size: size.max(message.body().len()), tag };
        (self.count, self.bytes) = (self.count + 1, self.bytes + ticket.size);
        let is_late = (self.is_service && self.line.is_dismissed())
            || (self.refuses_two_way && ticket.tag.is_some());
        let (wants_answer, deadline) =
            (ticket.tag.is_some(), timeout.map(|it| Instant::now() + it));
        let call = Incoming { message, operation, wants_answer, deadline, cancel };
        self.order.push(claim, Box::new(Job { ticket, call }), is_late);
        self.start_all();
        Ok(())
    }

    pub(super) fn cancel(&self, number: u64) {
        self.open.get(&Tag::Number(number)).inspect(|cancel| cancel.cancel());
    }

    /// Notes that so many bytes of answers are written.
    pub(super) fn paid(&mut self, bytes: usize) {
        self.owed -= bytes;
    }

    /// Answers the calls that have ended, and starts those that can. Returns whether any did either.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_moved = self.start_all();
        while let Poll::Ready(Some(done)) = self.tasks.poll_join_next(cx) {
            match done {
                Ok(done) => self.take(done),
                Err(_) => self.has_failed = true,
            }
            self.start_all();
            has_moved = true;
        }
        has_moved
    }

    /// A session has at most the concurrency in the endpoint's line, so it cannot shut others out.
    fn start_all(&mut self) -> bool {
        let mut has_moved = false;
        while !(self.is_service && self.is_connecting)
            && self.tasks.len() < self.service().concurrency() + usize::from(self.is_connecting)
            && (self.is_cut_off || self.owed < self.line.limits.bytes)
            && let Some((verdict, claim, job)) = self.order.next()
        {
            match verdict {
                Verdict::Run => self.start(claim, *job),
                refusal => {
                    if claim.is_last && refusal == Verdict::NotStarted {
                        self.line.retire(false);
                    }
                    self.refuse(job.ticket, &job.call.message, &refusal);
                }
            }
            has_moved = true;
        }
        has_moved
    }

    /// A handler that was quick last time begins here, and gets a task only if it has to wait.
    fn start(&mut self, claim: Claim, Job { ticket, call }: Job) {
        let is_quick = call.operation.is_some_and(|it| self.service().is_quick(&it));
        let place = Arc::clone(&self.place);
        let mut answering =
            Box::pin(async move { place.0.answer(Origin::Session(&place.1), call).await });
        if is_quick
            && let Poll::Ready(answer) =
                answering.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return self.take(Done::Call(ticket, claim, answer));
        }
        self.tasks.spawn(async { Done::Call(ticket, claim, answering.await) });
    }

    fn take(&mut self, done: Done) {
        match done {
            Done::Connected(has_ended) => {
                (self.is_connecting, self.has_failed) = (false, self.has_failed || !has_ended);
                if !has_ended || (self.is_service && self.line.is_dismissed()) {
                    self.order.end();
                }
            }
            Done::Call(ticket, claim, answer) => {
                if claim.is_last {
                    self.line.retire(false);
                }
                self.order.done(claim, matches!(answer, Some(Ok(_))));
                self.answer(ticket, answer);
            }
        }
    }

    fn refuse(&mut self, ticket: Ticket, message: &Message, verdict: &Verdict) {
        let why = match verdict {
            Verdict::NotStarted => "it has not run, since no call has started the session",
            _ => "it has not run, since the session is ending",
        };
        if ticket.tag.is_none() {
            let (address, op) = (self.service().address(), message.op());
            tracing::warn!(%address, op, why, "a one-way call is dropped");
        }
        let refusal = Service::refusal(self.session().codec(), ErrorKind::Refused, why.into());
        self.answer(ticket, Some(Err(refusal)));
    }

    fn answer(&mut self, Ticket { tag, size }: Ticket, answer: Option<Answer>) {
        (self.count, self.bytes) = (self.count - 1, self.bytes - size);
        self.line.make_room(size);
        let Some(tag) = tag else { return };
        self.open.remove(&tag);
        let Some(answer) = answer.filter(|_| !self.is_cut_off) else { return };
        let payload = self.encode(&tag, &answer).or_else(|(kind, why)| {
            let why = format!("it has run, but its answer cannot be sent: {why}");
            self.line
                .dialect
                .answer(&tag, &Err(Service::refusal(self.session().codec(), kind, why)))
        });
        match payload {
            Ok(payload) => self.owed += self.line.push_answer(&payload),
            Err(why) => tracing::error!(address = %self.service().address(), why, "cannot answer"),
        }
    }

    fn encode(&self, tag: &Tag, answer: &Answer) -> Result<Vec<u8>, (ErrorKind, String)> {
        let size = answer.as_ref().unwrap_or_else(|fault| &fault.message).body().len();
        let limit = self.line.peers_room.max_body.min(self.line.limits.max_message_size);
        if size > limit {
            return Err((
                ErrorKind::TooLarge,
                format!("it has {size} bytes; the limit is {limit}"),
            ));
        }
        self.line.dialect.answer(tag, answer).map_err(|why| (ErrorKind::InvalidMessage, why))
    }

    /// Drops the two-way calls, since their answers have nowhere to go.
    pub(super) fn cancel_two_way(&mut self) {
        self.is_cut_off = true;
        self.open.values().for_each(CancellationToken::cancel);
    }

    /// Runs the one-way calls that are left until `cutoff`, and then `on_disconnect`.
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
        self.order.shrink();
        self.open.shrink_to_fit();
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        self.service().end(self.session());
    }
}
