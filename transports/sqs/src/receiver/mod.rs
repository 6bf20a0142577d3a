//! The [`Receiver`]: [`poll`] receives messages, [`lease`] keeps them invisible while the worker
//! has them, and [`settle`] acks or retries them.
//!
//! # Tasks
//!
//! - The core's task calls the `Receiver` methods. Up to three calls to `settle` interleave on it.
//! - Each open poll is a task, which `receive` spawns. It adds what it receives to the lease table.
//! - The visibility extender runs for as long as the receiver does.
//! - After `stop_intake`, one task releases the messages that the core will not take.
//! - Each `Publisher` has a task that sends: one for copies, and one for dead letters.
//!
//! # Locks
//!
//! - `ReceiverShared::state` guards the lease table, the poll scaler and the failure. Tasks change
//!   it with `update` and wait on it with `wait_until`.
//! - `SqsReceiver::tasks` guards the set of spawned tasks.
//! - `AttemptCache` has a lock of its own, because all receivers of a transport share it.
//!
//! `state` is taken first. The other two may be taken under it, and never under each other. No lock
//! is held across an await.

mod crash_tags;
mod lease;
mod poll;
mod settle;
mod shared;
mod stall;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use wirecall_core::{
    ErrorKind, Result,
    transport::{
        Delivery, Intent, Mark, Receipt, Receiver, ReceiverStatus, Room, Settlement, async_trait,
    },
};

pub(crate) use self::{lease::attempt_cache::AttemptCache, shared::MAX_REQUESTS};
use self::{
    lease::{extender, table::LeaseTable},
    poll::scaler::PollScaler,
    shared::{POLL_LATENCY, ReceiverConfig, ReceiverShared, ReceiverState, SHUTDOWN_POLL_WAIT},
};
use crate::{
    address::{MIN_VISIBILITY, Settings},
    client::Client,
    limits::BATCH,
    sender::publisher::Publisher,
    topology::{self, QueueInfo},
};

pub(crate) struct SqsReceiver {
    shared: Arc<ReceiverShared>,
    /// The polls, the visibility extender and, after `stop_intake`, the task that releases
    /// undelivered messages.
    tasks: Mutex<JoinSet<()>>,
}

impl SqsReceiver {
    pub(crate) async fn connect(
        client: Client,
        settings: Settings,
        intent: Intent,
        attempt_cache: Arc<AttemptCache>,
    ) -> Result<Self> {
        let (queue, dead_letters) = tokio::try_join!(
            topology::ensure(&client, &settings),
            dead_letter_publisher(&client, &settings, &intent),
        )?;
        warn_of_redrive(&queue, &intent);
        let config = ReceiverConfig {
            fifo: settings.is_fifo(),
            at_most_once: intent.at_most_once,
            attempts: intent.attempts,
            has_crash_guard: intent.guards,
            visibility: settings.visibility.unwrap_or(queue.visibility).max(MIN_VISIBILITY),
        };
        let state = ReceiverState {
            leases: LeaseTable::new(config, Arc::clone(&attempt_cache)),
            scaler: PollScaler::new(settings.polls),
            unanswered: Vec::new(),
            no_copies_until: Instant::now(),
            no_tags_until: Instant::now(),
            stall_detector: Default::default(),
            stopped: false,
            failure: None,
        };
        let shared = Arc::new(ReceiverShared {
            publisher: Publisher::new(client.clone(), settings.clone(), Some(queue.clone())),
            state: Mutex::new(state),
            changed: Default::default(),
            client,
            settings,
            queue,
            config,
            started_at: Instant::now(),
            attempt_cache,
            dead_letters,
        });
        poll::probe(&shared).await?;
        let tasks = JoinSet::from_iter([extender::run(Arc::clone(&shared))]);
        Ok(Self { shared, tasks: Mutex::new(tasks) })
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while let Some(ended) = tasks.try_join_next() {
            // A task's panic must not be ignored: its poll would count as open for ever, or leases
            // would expire.
            if let Some(panic) = ended.err().and_then(|error| error.try_into_panic().ok()) {
                std::panic::resume_unwind(panic);
            }
        }
        tasks.spawn(task);
    }

    /// Waits until an open poll ends, if one is about to. Returns whether one did.
    async fn wait_for_ending_poll(&self) -> bool {
        let (shared, now) = (&self.shared, Instant::now());
        let open = shared.state.lock().scaler.open().to_vec();
        let ends = open.iter().map(|open_poll| shared.end_of(open_poll));
        let limit = ends
            .filter(|&end| end <= now + SHUTDOWN_POLL_WAIT)
            .fold(now + POLL_LATENCY, Instant::max);
        let ended =
            shared.wait_until(|state| (state.scaler.open().len() < open.len()).then_some(()));
        !open.is_empty() && timeout_at(limit, ended).await.is_ok()
    }
}

/// Returns the publisher for the dead-letter queue, if the endpoint uses that queue.
///
/// With `provision=false`, a worker may lack even the permission to look the queue up. That is only
/// a warning.
async fn dead_letter_publisher(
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

fn warn_of_redrive(queue: &QueueInfo, intent: &Intent) {
    let attempts = intent.attempts;
    if let Some(limit) = queue.max_receives.filter(|&limit| limit < attempts.into()) {
        tracing::warn!(
            queue = queue.url,
            "the queue's redrive policy has a maxReceiveCount of {limit}, so SQS will move failing \
             messages away, with no reason, before their {attempts} attempts; raise it well above that",
        );
    }
}

/// Releases `receipts` to the queue, and forgets their leases even if that fails.
async fn release(shared: &ReceiverShared, receipts: Vec<Receipt>) -> Result<()> {
    let batch: Vec<_> = receipts.iter().copied().map(Settlement::Release).collect();
    let mut results = settle::apply(shared, &batch).await;
    shared.update(|state| receipts.into_iter().for_each(|receipt| state.leases.remove(receipt)));
    results.retain(|result| result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Stale));
    results.into_iter().collect()
}

/// Releases the messages that the core has not taken, and then any that the last polls receive.
async fn release_undelivered(shared: Arc<ReceiverShared>) {
    loop {
        let undelivered = |state: &mut ReceiverState| {
            Some(state.leases.take_undelivered()).filter(|it| !it.is_empty())
        };
        if let Err(error) = release(&shared, shared.wait_until(undelivered).await).await {
            tracing::warn!(%error, "cannot give a message back; it may run twice");
        }
    }
}

#[async_trait]
impl Receiver for SqsReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        let take = |state: &mut ReceiverState| {
            if let Some(error) = &state.failure {
                return Some(Err(error.clone()));
            }
            let now = Instant::now();
            let deliveries = state.leases.deliver(room, now);
            let left = room.messages.saturating_sub(deliveries.len() + state.leases.undelivered());
            // If there are deliveries to return, start only full polls. The next call will have
            // room for a fuller one.
            let left = if deliveries.is_empty() { left } else { left - left % BATCH };
            while let Some(open_poll) = state.scaler.start(left, now) {
                self.spawn(poll::run(Arc::clone(&self.shared), open_poll));
            }
            (!deliveries.is_empty()).then_some(Ok(deliveries))
        };
        self.shared.wait_until(take).await
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        let take = |state: &mut ReceiverState| match &state.failure {
            Some(error) => Some(Err(error.clone())),
            None => Some(state.leases.take_recalls()).filter(|it| !it.is_empty()).map(Ok),
        };
        self.shared.wait_until(take).await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        settle::apply(&self.shared, batch).await
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        crash_tags::write(&self.shared, marks).await
    }

    fn status(&self) -> Option<ReceiverStatus> {
        let mut status = ReceiverStatus::default();
        status.stall.clone_from(&self.shared.state.lock().stall_detector.stall);
        Some(status)
    }

    fn stop_intake(&self) {
        if !std::mem::replace(&mut self.shared.state.lock().stopped, true) {
            self.spawn(release_undelivered(Arc::clone(&self.shared)));
        }
    }

    async fn close(&self) -> Result<()> {
        self.stop_intake();
        let shared = &self.shared;
        let unsettled = shared.state.lock().leases.abandon_delivered();
        let released = release(shared, unsettled).await;
        // One of our own open polls may receive a released message at once, and it must then be
        // released again.
        loop {
            shared.wait_until(|state| state.leases.is_empty().then_some(())).await;
            if !self.wait_for_ending_poll().await && shared.state.lock().leases.is_empty() {
                return released;
            }
        }
    }
}
