//! The endpoint's connection to the broker. Every receive, ack, retry and dead letter goes to the
//! transport from here, and a connection that is lost is made again.

use std::{
    iter,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use tokio::time::{Instant, sleep, timeout};

use super::state::{BatchKind, Event, Requests};
use crate::{
    client::Producer,
    error::{Error, ErrorKind, Result},
    message::Message,
    transport::{
        Intent, Mark, Receiver, ReceiverStatus, Room, STABLE_AFTER, Settlement, Target, pause_after,
    },
};

/// How long handlers and settlements wait for the crash guard's counts to be stored.
const MARK_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Connection {
    target: Target,
    intent: Intent,
    /// Where dead letters go, if not to the queue's own dead-letter queue.
    dead_letters: Option<Producer>,
    /// The batch of dead letters that is on its way there.
    forwarding: Option<BoxFuture<'static, Vec<Result<()>>>>,
    /// How many connections in a row have failed, for the back-off.
    failures: u32,
    state: ConnectionState,
}

enum ConnectionState {
    Connected(Connected),
    Reconnecting(BoxFuture<'static, Result<Arc<dyn Receiver>>>),
}

/// One receiver and the calls in flight on it. They are dropped together, so that no receipt ever
/// reaches a receiver that did not issue it.
struct Connected {
    receiver: Arc<dyn Receiver>,
    since: Instant,
    calls: Calls,
}

type Call = Option<BoxFuture<'static, Result<Event>>>;

/// The calls in flight, in the order in which they are polled. So a revocation is seen before the
/// settlements that it makes stale, and before the redeliveries that follow it.
#[derive(Default)]
struct Calls {
    recalled: Call,
    /// By [`BatchKind`].
    settle: [Call; 3],
    mark: Call,
    receive: Call,
}

impl Requests for Connection {
    fn receive(&mut self, room: Room) {
        let Some(Connected { receiver, calls, .. }) = self.state.connected() else { return };
        calls.receive.get_or_insert_with(|| {
            let receiver = Arc::clone(receiver);
            Box::pin(async move { receiver.receive(room).await.map(Event::Received) })
        });
    }

    fn can_settle(&self, kind: BatchKind) -> bool {
        matches!(self.state, ConnectionState::Connected(_)) || self.forwarder(kind).is_some()
    }

    fn settle(&mut self, kind: BatchKind, batch: Vec<Settlement>) {
        if let Some(producer) = self.forwarder(kind) {
            self.forwarding = Some(Box::pin(forward(producer.clone(), batch)));
        } else if let Some(Connected { receiver, calls, .. }) = self.state.connected() {
            let receiver = Arc::clone(receiver);
            let call = async move { Ok(Event::Settled(kind, receiver.settle(&batch).await)) };
            calls.settle[kind as usize] = Some(Box::pin(call));
        }
    }

    fn mark(&mut self, marks: Vec<Mark>) {
        // The crash guard has no counts to store while there is no connection.
        let Some(Connected { receiver, calls, .. }) = self.state.connected() else { return };
        let (receiver, address) = (Arc::clone(receiver), self.target.address.clone());
        calls.mark = Some(Box::pin(async move {
            let late = |_| Err(Error::new(ErrorKind::Timeout, "the broker has not answered"));
            if let Err(error) =
                timeout(MARK_TIMEOUT, receiver.mark(&marks)).await.unwrap_or_else(late)
            {
                tracing::warn!(%address, %error, "cannot store the crash guard's counts");
            }
            Ok(Event::Marked)
        }));
    }
}

impl Connection {
    pub(super) async fn open(
        target: Target,
        intent: Intent,
        dead_letters: Option<Producer>,
    ) -> Result<Self> {
        let state = ConnectionState::new(target.receiver(intent.clone()).await?);
        tracing::info!(address = %target.address, "consuming");
        Ok(Self { target, intent, dead_letters, forwarding: None, failures: 0, state })
    }

    /// The producer that takes batches of this kind in place of the receiver, if one does.
    fn forwarder(&self, kind: BatchKind) -> Option<&Producer> {
        self.dead_letters.as_ref().filter(|_| kind == BatchKind::DeadLetter)
    }

    /// What the receiver reports, if there is one and it reports anything.
    pub(super) fn status(&self) -> Option<ReceiverStatus> {
        match &self.state {
            ConnectionState::Connected(connected) => connected.receiver.status(),
            ConnectionState::Reconnecting(_) => None,
        }
    }

    pub(super) fn stop_intake(&mut self) {
        if let Some(connected) = self.state.connected() {
            connected.calls.receive = None;
            connected.receiver.stop_intake();
        }
    }

    pub(super) async fn close(&mut self) -> Result<()> {
        let Some(connected) = self.state.connected() else { return Ok(()) };
        connected.calls = Calls::default();
        connected.receiver.close().await.map_err(|error| error.at(&self.target.address))
    }

    pub(super) fn poll_event(&mut self, cx: &mut task::Context<'_>) -> Poll<Event> {
        if let Some(Poll::Ready(results)) = self.forwarding.as_mut().map(|f| f.poll_unpin(cx)) {
            self.forwarding = None;
            return Poll::Ready(Event::Settled(BatchKind::DeadLetter, results));
        }
        let result = match &mut self.state {
            ConnectionState::Connected(connected) => task::ready!(connected.poll(cx)),
            ConnectionState::Reconnecting(connecting) => task::ready!(connecting.poll_unpin(cx))
                .map(|receiver| {
                    tracing::info!(address = %self.target.address, "consuming again");
                    self.state = ConnectionState::new(receiver);
                    Event::Reconnected
                }),
        };
        Poll::Ready(result.unwrap_or_else(|error| self.reconnect(error)))
    }

    fn reconnect(&mut self, error: Error) -> Event {
        if self.state.connected().is_some_and(|connected| connected.since.elapsed() >= STABLE_AFTER)
        {
            self.failures = 0;
        }
        // The broker requeues the originals of these dead letters, unless they are acked already.
        self.forwarding.take_if(|_| !self.intent.at_most_once);
        self.failures = self.failures.saturating_add(1);
        let (target, intent, pause) =
            (self.target.clone(), self.intent.clone(), pause_after(self.failures));
        let error = error.at(&target.address);
        tracing::warn!(%error, ?pause, "not consuming; will reconnect");
        self.state = ConnectionState::Reconnecting(Box::pin(async move {
            sleep(pause).await;
            target.receiver(intent).await
        }));
        Event::Disconnected(error)
    }
}

impl ConnectionState {
    fn new(receiver: Arc<dyn Receiver>) -> Self {
        Self::Connected(Connected { receiver, since: Instant::now(), calls: Calls::default() })
    }

    fn connected(&mut self) -> Option<&mut Connected> {
        match self {
            Self::Connected(connected) => Some(connected),
            Self::Reconnecting(_) => None,
        }
    }
}

impl Connected {
    fn poll(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Event>> {
        let Calls { recalled, settle, mark, receive } = &mut self.calls;
        recalled.get_or_insert_with(|| {
            let receiver = Arc::clone(&self.receiver);
            Box::pin(async move { receiver.recalled().await.map(Event::Revoked) })
        });
        for call in iter::once(recalled).chain(settle).chain([mark, receive]) {
            if let Some(Poll::Ready(event)) = call.as_mut().map(|call| call.poll_unpin(cx)) {
                *call = None;
                return Poll::Ready(event);
            }
        }
        Poll::Pending
    }
}

/// Sends dead letters to an address of the user's choosing. The originals are acked afterwards.
async fn forward(producer: Producer, batch: Vec<Settlement>) -> Vec<Result<()>> {
    let sends = batch.into_iter().map(|settlement| async {
        let Settlement::DeadLetter { copy, .. } = settlement else {
            unreachable!("the batch has only dead letters");
        };
        producer.send_unchecked(Message::clone(&copy), Duration::ZERO).await
    });
    let results = join_all(sends).await;
    let missing = |result: &Result<()>| matches!(result, Err(e) if e.kind() == ErrorKind::NotFound);
    if results.iter().any(missing)
        && let Err(error) = producer.provision().await
    {
        tracing::warn!(%error, "cannot create the dead-letter queue");
    }
    results
}
