use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use wirecall_core::{
    ErrorKind, Result,
    transport::{Delivery, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    address::{MIN_VISIBILITY, Settings},
    book::{Book, Terms},
    client::Client,
    intake, keeper,
    limits::BATCH,
    marks,
    memory::Memory,
    pace::Pace,
    publisher::Publisher,
    session::{BUSY_POLL, LAST_POLLS, Session, State},
    settle::settle,
    topology::{self, Queue},
};

pub(crate) struct SqsReceiver {
    session: Arc<Session>,
    /// The polls, the keeper and, once intake stops, the task that gives back what they bring.
    tasks: Mutex<JoinSet<()>>,
}

impl SqsReceiver {
    pub(crate) async fn connect(
        client: Client,
        settings: Settings,
        intent: Intent,
        memory: Arc<Memory>,
    ) -> Result<Self> {
        let (queue, dead_letters) = tokio::try_join!(
            topology::ensure(&client, &settings),
            dead_letters(&client, &settings, &intent),
        )?;
        warn_of_redrive(&queue, &intent);
        let terms = Terms {
            fifo: settings.is_fifo(),
            at_most_once: intent.at_most_once,
            attempts: intent.attempts,
            guards: intent.guards,
            visibility: settings.visibility.unwrap_or(queue.visibility).max(MIN_VISIBILITY),
        };
        let state = State {
            book: Book::new(terms, Arc::clone(&memory)),
            pace: Pace::new(settings.polls),
            unanswered: Vec::new(),
            no_copies_until: Instant::now(),
            no_tags_until: Instant::now(),
            stopped: false,
            failure: None,
        };
        let session = Arc::new(Session {
            copies: Publisher::new(client.clone(), settings.clone(), Some(queue.clone())),
            state: Mutex::new(state),
            changed: Default::default(),
            client,
            settings,
            queue,
            terms,
            began: Instant::now(),
            memory,
            dead_letters,
        });
        intake::probe(&session).await?;
        let tasks = JoinSet::from_iter([keeper::keep(Arc::clone(&session))]);
        Ok(Self { session, tasks: Mutex::new(tasks) })
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while let Some(ended) = tasks.try_join_next() {
            // Without its task, a poll would count as open for ever, and leases would lapse.
            if let Some(panic) = ended.err().and_then(|error| error.try_into_panic().ok()) {
                std::panic::resume_unwind(panic);
            }
        }
        tasks.spawn(task);
    }

    /// Waits until an open poll ends, if one is about to. Returns whether one did.
    async fn a_poll_ends(&self) -> bool {
        let (session, now) = (&self.session, Instant::now());
        let open = session.state.lock().pace.open().to_vec();
        let ends = open.iter().map(|ticket| session.end_of(ticket));
        let limit = ends.filter(|&end| end <= now + LAST_POLLS).fold(now + BUSY_POLL, Instant::max);
        let ended = session.until(|state| (state.pace.open().len() < open.len()).then_some(()));
        !open.is_empty() && timeout_at(limit, ended).await.is_ok()
    }
}

/// Without `provision`, a worker may lack even the permission to look for its dead-letter queue.
async fn dead_letters(
    client: &Client,
    settings: &Settings,
    intent: &Intent,
) -> Result<Option<Publisher>> {
    if !intent.dead_letters {
        return Ok(None);
    }
    let settings = topology::dead_letters(settings)?;
    let queue = match topology::ensure(client, &settings).await {
        Err(error)
            if !settings.provision
                && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) =>
        {
            tracing::warn!(%error, "until this is mended, messages that fail for good stay in the queue");
            None
        }
        found => Some(found?),
    };
    Ok(Some(Publisher::new(client.clone(), settings, queue)))
}

fn warn_of_redrive(queue: &Queue, intent: &Intent) {
    let attempts = intent.attempts;
    if let Some(limit) = queue.max_receives.filter(|&limit| limit < attempts.into()) {
        tracing::warn!(
            queue = queue.url,
            "the queue's redrive policy has a maxReceiveCount of {limit}, so SQS will move failing \
             messages away, with no reason, before their {attempts} attempts; raise it well above that",
        );
    }
}

async fn release(session: &Session, receipts: Vec<Receipt>) -> Result<()> {
    let batch: Vec<_> = receipts.iter().copied().map(Settlement::Release).collect();
    let mut results = settle(session, &batch).await;
    session.update(|state| receipts.into_iter().for_each(|receipt| state.book.end(receipt)));
    results.retain(|result| result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Stale));
    results.into_iter().collect()
}

/// Gives back what the core has not had, and then whatever the last polls bring.
async fn turn_away(session: Arc<Session>) {
    loop {
        let undelivered =
            |state: &mut State| Some(state.book.take_undelivered()).filter(|it| !it.is_empty());
        if let Err(error) = release(&session, session.until(undelivered).await).await {
            tracing::warn!(%error, "cannot give a message back; it may run twice");
        }
    }
}

#[async_trait]
impl Receiver for SqsReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        let take = |state: &mut State| {
            if let Some(error) = &state.failure {
                return Some(Err(error.clone()));
            }
            let now = Instant::now();
            let deliveries = state.book.deliver(room, now);
            let left = room.messages.saturating_sub(deliveries.len() + state.book.undelivered());
            // With deliveries at hand, the next call will have room for a fuller poll.
            let left = if deliveries.is_empty() { left } else { left - left % BATCH };
            while let Some(ticket) = state.pace.start(left, now) {
                self.spawn(intake::poll(Arc::clone(&self.session), ticket));
            }
            (!deliveries.is_empty()).then_some(Ok(deliveries))
        };
        self.session.until(take).await
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        let take = |state: &mut State| match &state.failure {
            Some(error) => Some(Err(error.clone())),
            None => Some(state.book.take_recalls()).filter(|it| !it.is_empty()).map(Ok),
        };
        self.session.until(take).await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        settle(&self.session, batch).await
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        marks::write(&self.session, marks).await
    }

    fn stop_intake(&self) {
        if !std::mem::replace(&mut self.session.state.lock().stopped, true) {
            self.spawn(turn_away(Arc::clone(&self.session)));
        }
    }

    async fn close(&self) -> Result<()> {
        self.stop_intake();
        let session = &self.session;
        let unsettled = session.state.lock().book.abandon();
        let released = release(session, unsettled).await;
        // What is given back may go straight to a poll of our own, and must then go back again.
        loop {
            session.until(|state| state.book.is_empty().then_some(())).await;
            if !self.a_poll_ends().await && session.state.lock().book.is_empty() {
                return released;
            }
        }
    }
}
