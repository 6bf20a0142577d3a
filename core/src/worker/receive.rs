//! The endpoint's connection, which is made anew whenever it is lost.

use std::{
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use tokio::time::{Instant, sleep, timeout};

use super::settle::Lane;
use crate::{
    client::Producer,
    error::{Error, ErrorKind, Result},
    message::Message,
    transport::{
        Delivery, Intent, Mark, Receipt, Receiver, Room, STABLE_AFTER, Settlement, Target,
        pause_after,
    },
};

/// How long handlers and settlements wait for the guard's marks.
const MARK_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Event {
    Received(Vec<Delivery>),
    Recalled(Vec<Receipt>),
    Settled(Lane, Vec<Result<()>>),
    /// The guard's marks are stored, or will not be.
    Marked,
    /// The connection is gone, or a try to make it anew has failed.
    Disconnected(Error),
    Reconnected,
}

pub(super) struct Connection {
    target: Target,
    intent: Intent,
    /// Where dead letters go, if not to the queue's own.
    dead_letters: Option<Producer>,
    /// The batch on its way there.
    forwarding: Option<BoxFuture<'static, Vec<Result<()>>>>,
    failures: u32,
    link: Link,
}

enum Link {
    Up(Open),
    Down(BoxFuture<'static, Result<Arc<dyn Receiver>>>),
}

/// One receiver and the calls under way on it. They end together, so that no receipt ever reaches
/// a receiver that did not issue it.
struct Open {
    receiver: Arc<dyn Receiver>,
    since: Instant,
    calls: [Option<BoxFuture<'static, Result<Event>>>; 6],
}

/// Places in [`Open::calls`], which are polled in order. The lanes come between these.
const RECALLING: usize = 0;
const MARKING: usize = 4;
const RECEIVING: usize = 5;

impl Connection {
    pub(super) async fn open(
        target: Target,
        intent: Intent,
        dead_letters: Option<Producer>,
    ) -> Result<Self> {
        let link = Link::Up(Open::new(target.receiver(intent.clone()).await?));
        tracing::info!(address = %target.address, "consuming");
        Ok(Self { target, intent, dead_letters, forwarding: None, failures: 0, link })
    }

    pub(super) fn can_settle(&self, lane: Lane) -> bool {
        matches!(self.link, Link::Up(_)) || self.forwarder(lane).is_some()
    }

    fn forwarder(&self, lane: Lane) -> Option<&Producer> {
        self.dead_letters.as_ref().filter(|_| lane == Lane::DeadLetter)
    }

    /// Asks for messages, unless it is asking already.
    pub(super) fn receive(&mut self, room: Room) {
        let Link::Up(Open { receiver, calls, .. }) = &mut self.link else { return };
        calls[RECEIVING].get_or_insert_with(|| {
            let receiver = Arc::clone(receiver);
            Box::pin(async move { receiver.receive(room).await.map(Event::Received) })
        });
    }

    pub(super) fn settle(&mut self, lane: Lane, batch: Vec<Settlement>) {
        if let Some(producer) = self.forwarder(lane) {
            self.forwarding = Some(Box::pin(forward(producer.clone(), batch)));
        } else if let Link::Up(Open { receiver, calls, .. }) = &mut self.link {
            let receiver = Arc::clone(receiver);
            let settling = async move { Ok(Event::Settled(lane, receiver.settle(&batch).await)) };
            calls[1 + lane as usize] = Some(Box::pin(settling));
        }
    }

    /// There are marks only while there is a connection.
    pub(super) fn mark(&mut self, marks: Vec<Mark>) {
        let Link::Up(Open { receiver, calls, .. }) = &mut self.link else { return };
        let (receiver, address) = (Arc::clone(receiver), self.target.address.clone());
        calls[MARKING] = Some(Box::pin(async move {
            let late = |_| Err(Error::new(ErrorKind::Timeout, "the broker has not answered"));
            if let Err(error) =
                timeout(MARK_TIMEOUT, receiver.mark(&marks)).await.unwrap_or_else(late)
            {
                tracing::warn!(%address, %error, "cannot store the crash guard's counts");
            }
            Ok(Event::Marked)
        }));
    }

    pub(super) fn stop_intake(&mut self) {
        if let Link::Up(open) = &mut self.link {
            open.calls[RECEIVING] = None;
            open.receiver.stop_intake();
        }
    }

    pub(super) async fn close(&mut self) -> Result<()> {
        let Link::Up(open) = &mut self.link else { return Ok(()) };
        open.calls = Default::default();
        open.receiver.close().await.map_err(|error| error.at(&self.target.address))
    }

    pub(super) fn poll_event(&mut self, cx: &mut task::Context<'_>) -> Poll<Event> {
        if let Some(Poll::Ready(results)) = self.forwarding.as_mut().map(|f| f.poll_unpin(cx)) {
            self.forwarding = None;
            return Poll::Ready(Event::Settled(Lane::DeadLetter, results));
        }
        let result = match &mut self.link {
            Link::Up(open) => task::ready!(open.poll(cx)),
            Link::Down(connecting) => task::ready!(connecting.poll_unpin(cx)).map(|receiver| {
                tracing::info!(address = %self.target.address, "consuming again");
                self.link = Link::Up(Open::new(receiver));
                Event::Reconnected
            }),
        };
        Poll::Ready(result.unwrap_or_else(|error| self.reconnect(error)))
    }

    fn reconnect(&mut self, error: Error) -> Event {
        if matches!(&self.link, Link::Up(open) if open.since.elapsed() >= STABLE_AFTER) {
            self.failures = 0;
        }
        // The broker has the originals back, unless they were removed before they ran.
        self.forwarding.take_if(|_| !self.intent.at_most_once);
        self.failures = self.failures.saturating_add(1);
        let (target, intent, pause) =
            (self.target.clone(), self.intent.clone(), pause_after(self.failures));
        let error = error.at(&target.address);
        tracing::warn!(%error, ?pause, "not consuming; will reconnect");
        self.link = Link::Down(Box::pin(async move {
            sleep(pause).await;
            target.receiver(intent).await
        }));
        Event::Disconnected(error)
    }
}

impl Open {
    fn new(receiver: Arc<dyn Receiver>) -> Self {
        Self { receiver, since: Instant::now(), calls: Default::default() }
    }

    fn poll(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Event>> {
        self.calls[RECALLING].get_or_insert_with(|| {
            let receiver = Arc::clone(&self.receiver);
            Box::pin(async move { receiver.recalled().await.map(Event::Recalled) })
        });
        for place in &mut self.calls {
            if let Some(call) = place
                && let Poll::Ready(event) = call.poll_unpin(cx)
            {
                *place = None;
                return Poll::Ready(event);
            }
        }
        Poll::Pending
    }
}

/// Sends dead letters to an address of the user's choosing. The originals are removed afterwards.
async fn forward(producer: Producer, batch: Vec<Settlement>) -> Vec<Result<()>> {
    let sends = batch.into_iter().map(|settlement| async {
        let Settlement::DeadLetter { copy, .. } = settlement else {
            unreachable!("the lane carries only dead letters");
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
