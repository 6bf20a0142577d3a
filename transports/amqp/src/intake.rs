//! The task that takes deliveries off the channel and gets them ready for the core.

use std::{cmp::Reverse, collections::VecDeque, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Intent, Progress, Receipt, Room},
};

use crate::{
    Properties,
    address::Settings,
    connection::Link,
    copies::Copies,
    journal,
    renewal::Renewal,
    subscription::{Acker, PATIENCE, Subscription},
    window::{Load, Window},
    wire::Incoming,
};

/// How many times the endpoint's own buffer may wait here, in bytes.
const OVERSHOOT: usize = 4;
/// So that a small buffer, which a few ordinary messages overshoot, causes no reconnects.
pub(crate) const LEAST_BYTE_LIMIT: usize = 32 << 20;
/// A new consumer would hand the active role to another worker, so it cannot change.
pub(crate) const SINGLE_ACTIVE_PREFETCH: u16 = 1024;
/// The client passes on a stream of deliveries one by one. When fewer than this many come together,
/// the next are left to gather, so that the worker's threads are not woken for each.
const TRICKLE: usize = 128;
const GATHER: Duration = Duration::from_millis(1);
/// The most redeliveries that are gathered to be put back in order.
pub(crate) const MAX_GATHERED: usize = 16_384;
/// How long a run of redeliveries may pause before the queue is asked whether it has more.
const LULL: Duration = Duration::from_millis(20);
/// Likewise while the backlog from the start has not all come, unless another worker has taken it.
const LONG_LULL: Duration = Duration::from_secs(2);

/// What the receiver and its intake task share.
pub(crate) struct Shared {
    pub(crate) settings: Arc<Settings>,
    pub(crate) intent: Intent,
    pub(crate) link: Link,
    pub(crate) acker: Arc<Acker>,
    pub(crate) copies: Copies,
    pub(crate) stash: Mutex<Stash>,
    /// The stash has grown, or intake has failed.
    pub(crate) arrived: Notify,
    pub(crate) failed: Notify,
    /// The core has asked for more.
    pub(crate) asked: Notify,
}

/// Deliveries that the core has not taken yet. The prefetch bounds it.
#[derive(Default)]
pub(crate) struct Stash {
    deliveries: VecDeque<(Delivery, Progress)>,
    bytes: usize,
    wanted: usize,
    starved: bool,
    /// Whether the core has seen a message. Until then its appetite says nothing of their size.
    informed: bool,
    pub(crate) failure: Option<Error>,
}

impl Stash {
    /// `unacked` counts what is here too.
    pub(crate) fn ask(&mut self, room: Room, unacked: usize) {
        self.wanted = unacked.saturating_sub(self.deliveries.len()) + room.messages;
        self.starved = self.informed && self.deliveries.len() < room.messages;
    }

    pub(crate) fn take(&mut self, room: Room) -> Vec<Delivery> {
        let (mut taken, mut bytes) =
            (Vec::with_capacity(room.messages.min(self.deliveries.len())), 0);
        while taken.len() < room.messages
            && bytes < room.bytes
            && let Some((mut delivery, progress)) = self.deliveries.pop_front()
        {
            (delivery.attempts, delivery.wait) = (progress.attempts, progress.wait());
            bytes += delivery.message.body().len();
            taken.push(delivery);
        }
        self.bytes -= bytes;
        self.informed |= !taken.is_empty();
        taken
    }
}

pub(crate) struct Intake {
    shared: Arc<Shared>,
    subscription: Subscription,
    /// How many messages were ready when it subscribed.
    backlog: u64,
    window: Window,
    /// Whether the prefetch was last set from the core's appetite, and so from messages' sizes.
    paced: bool,
    journal: journal::Reader,
    renewal: Renewal,
}

impl Intake {
    pub(crate) async fn begin(shared: Arc<Shared>) -> Result<Self> {
        let Settings { prefetch, single_active, .. } = *shared.settings;
        let fixed = prefetch.map(u16::from).or(single_active.then_some(SINGLE_ACTIVE_PREFETCH));
        let backlog = shared.acker.ready().await?.into();
        // Nothing is known yet of the messages' size or the handlers' pace, so it starts at one.
        let subscription =
            Subscription::begin(Arc::clone(&shared.acker), fixed.unwrap_or(1)).await?;
        let (window, journal) = (Window::new(fixed), journal::Reader::default());
        Ok(Self {
            shared,
            subscription,
            backlog,
            window,
            paced: false,
            journal,
            renewal: Renewal::default(),
        })
    }

    /// Runs until it fails, or until `closing` asks it to close the channel.
    pub(crate) async fn run(mut self, mut closing: oneshot::Receiver<()>) -> Result<()> {
        let error = loop {
            let mut batch = Vec::new();
            let taken = tokio::select! {
                biased;
                _ = &mut closing => return self.subscription.close().await,
                taken = self.subscription.take(&mut batch) => taken,
                () = self.shared.asked.notified() => Ok(()),
            };
            let is_trickle = (1..TRICKLE).contains(&batch.len());
            let stepped = match taken {
                Ok(()) => self.step(batch).await,
                failed => failed,
            };
            if let Err(error) = stepped {
                break error;
            }
            if is_trickle && self.subscription.is_streaming() {
                sleep(GATHER).await;
            }
        };
        self.shared.link.cut();
        self.shared.stash.lock().failure = Some(error.clone());
        self.shared.failed.notify_waiters();
        Err(error)
    }

    async fn step(&mut self, mut batch: Vec<Incoming>) -> Result<()> {
        loop {
            self.prepare(batch).await?;
            let (stash, subscription) = (&self.shared.stash, &self.subscription);
            let (wanted, starved) = {
                let stash = stash.lock();
                (stash.wanted, stash.starved)
            };
            let (prefetch, full) = (subscription.prefetch(), subscription.is_full());
            let load = Load { wanted, starved, prefetch, full };
            let Some(prefetch) = self.window.review(load, Instant::now()) else { return Ok(()) };

            batch = Vec::new();
            if self.resize(prefetch, &mut batch).await? {
                self.paced = !self.window.is_fixed();
            } else {
                self.window.rest(Instant::now());
            }
        }
    }

    /// Holds acks back until the prefetch is full, and changes it. Returns false if it did not fill.
    ///
    /// What comes meanwhile goes to the core at once. From the first redelivery on it is left in
    /// `batch`, since preparing those may take an ack.
    async fn resize(&mut self, prefetch: u16, batch: &mut Vec<Incoming>) -> Result<bool> {
        let acker = Arc::clone(&self.shared.acker);
        let (no_acks, deadline) = (acker.hold().await, Instant::now() + PATIENCE);
        while !self.subscription.is_full() {
            if !self.subscription.take_by(deadline, batch).await? {
                return Ok(false);
            }
            if !batch.iter().any(|incoming| incoming.redelivered) {
                self.stash(mem::take(batch))?;
            }
        }
        self.subscription.resize(prefetch, &no_acks).await.map(|()| true)
    }

    async fn prepare(&mut self, mut batch: Vec<Incoming>) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        if batch.iter().any(|incoming| incoming.redelivered) {
            self.restore_order(&mut batch).await?;
            self.restore_progress(&mut batch).await?;
            let Shared { settings, intent, link, acker, copies, .. } = &*self.shared;
            // A crash could leave both a copy and its original to run.
            if !intent.at_most_once {
                acker.ack(self.renewal.renew(&mut batch, settings, link, copies).await).await?;
            }
        }
        self.stash(batch)
    }

    /// Puts keyed redeliveries back in their first order.
    ///
    /// A quorum queue puts returned messages ahead of new ones, but behind those that were returned
    /// earlier. So a worker that takes only some of them, and then stops, rotates them. Those that
    /// came first have then been returned more often, which undoes it, once all are at hand.
    async fn restore_order(&mut self, batch: &mut Vec<Incoming>) -> Result<()> {
        if !batch.iter().any(|one| one.returns > 0 && one.message.key_bytes().is_some()) {
            return Ok(());
        }
        while batch.last().is_some_and(|last| last.redelivered) {
            let sizes = batch.iter().map(|incoming| incoming.message.body().len());
            let (bytes, largest) = (sizes.clone().sum::<usize>(), sizes.max().unwrap_or(0));
            let room = self.byte_limit().saturating_sub(bytes) / largest.max(1);
            if room == 0 || batch.len() >= MAX_GATHERED {
                tracing::warn!("too many redeliveries to check their order");
                break;
            }
            if self.subscription.is_full() {
                // Every worker of such a queue takes all that was returned in one go.
                if self.shared.settings.single_active {
                    break;
                }
                let more = batch.len().clamp(16, 2048).min(room);
                self.resize(more as u16, batch).await?;
                self.paced = false;
            } else if !self.take_within(LULL, batch).await? && self.shared.acker.ready().await? == 0
            {
                // The queue has handed out all that it had, and some may still be on their way.
                let all_came = batch.last().is_some_and(|last| last.tag >= self.backlog);
                if !self.take_within(if all_came { LULL } else { LONG_LULL }, batch).await? {
                    self.backlog = 0;
                    break;
                }
            }
        }
        batch.sort_by_key(|incoming| Reverse(incoming.returns));
        Ok(())
    }

    async fn take_within(&mut self, lull: Duration, batch: &mut Vec<Incoming>) -> Result<bool> {
        self.subscription.take_by(Instant::now() + lull, batch).await
    }

    /// Applies what the journal says of redeliveries.
    async fn restore_progress(&mut self, batch: &mut Vec<Incoming>) -> Result<()> {
        let Shared { settings, intent, acker, copies, .. } = &*self.shared;
        let in_doubt = |one: &Incoming| one.redelivered && self.shared.is_journaled(&one.message);
        let is_suspect = |one: &Incoming| self.shared.is_suspect(one.redelivered);
        if !batch.iter().any(|one| in_doubt(one) || is_suspect(one)) {
            return Ok(());
        }
        match self.journal.catch_up(settings, copies).await {
            Err(error) if intent.at_most_once && error.kind() != ErrorKind::Denied => {
                return Err(error);
            }
            Err(error) => tracing::warn!(%error, "redelivered messages count their attempts anew"),
            Ok(()) => {}
        }
        let mut taken = Vec::new();
        batch.retain_mut(|one| match self.journal.get(&one.message).filter(|_| in_doubt(one)) {
            Some(journal::TAKEN) if intent.at_most_once => {
                tracing::warn!(id = one.message.id(), "dropping a redelivery that may have run");
                taken.push(one.tag);
                false
            }
            Some(noted) if noted != journal::TAKEN && noted.attempts > one.progress.attempts => {
                one.progress = noted;
                true
            }
            _ => true,
        });
        acker.ack(taken).await
    }

    fn stash(&self, batch: Vec<Incoming>) -> Result<()> {
        let mut stash = self.shared.stash.lock();
        let mut unacked = self.shared.acker.unacked();
        for Incoming { tag, message, progress, redelivered, .. } in batch {
            let mut delivery = Delivery::new(Receipt(tag), message);
            delivery.redelivered = redelivered;
            delivery.sent_at = delivery.message.properties().and_then(Properties::timestamp);
            if self.shared.is_suspect(redelivered) {
                delivery.crashes = self.journal.crashes(&delivery.message).max(1);
            }
            if delivery.crashes > 0 || self.shared.is_journaled(&delivery.message) {
                unacked.keep(tag, Arc::clone(&delivery.message));
            }
            stash.bytes += delivery.message.body().len();
            stash.deliveries.push_back((delivery, progress));
        }
        self.shared.arrived.notify_one();
        // The broker cannot be told to stop, and it counts messages and not bytes.
        if self.paced && stash.bytes > self.byte_limit() && self.subscription.prefetch() > 8 {
            let text = "messages have grown too large for the prefetch, which will start anew";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        Ok(())
    }

    fn byte_limit(&self) -> usize {
        self.shared.intent.buffer_bytes.saturating_mul(OVERSHOOT).max(LEAST_BYTE_LIMIT)
    }
}

impl Shared {
    /// Whether the crash guard has to know of a delivery.
    pub(crate) fn is_suspect(&self, redelivered: bool) -> bool {
        redelivered && self.intent.guards && self.settings.journal
    }

    /// Whether the journal may have, or come to need, an entry for `message`.
    pub(crate) fn is_journaled(&self, message: &wirecall_core::Message) -> bool {
        // Without an id, a message that was taken cannot be told from its twin.
        let needs = if self.intent.at_most_once {
            message.id().is_some()
        } else {
            message.key_bytes().is_some()
        };
        needs && self.settings.journal
    }
}
