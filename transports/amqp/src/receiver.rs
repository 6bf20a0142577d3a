use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    task::JoinSet,
    time::{Instant, sleep},
};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{
        Delivery, Extent, Intent, Mark, Progress, Receipt, Receiver, Room, Settlement, async_trait,
    },
};

use crate::{
    Properties,
    address::Settings,
    connection::Link,
    copies::{Copies, Outgoing},
    error::gone,
    intake::{Intake, Shared},
    journal::{self, Fingerprint, Taken},
    subscription::Acker,
    topology::{self, Queue, Tier},
};

/// The task, which ends when this is dropped, and the way to ask it to close.
type IntakeTask = (JoinSet<Result<()>>, oneshot::Sender<()>);

pub(crate) struct AmqpReceiver {
    shared: Arc<Shared>,
    intake: Mutex<Option<IntakeTask>>,
    taken: Mutex<Taken>,
    /// When deliveries were last acked as handled.
    last_acks: Mutex<Instant>,
    warned_of_journal: AtomicBool,
}

impl AmqpReceiver {
    pub(crate) async fn connect(settings: Arc<Settings>, intent: Intent) -> Result<Self> {
        let link = Link::connect(&settings, "receiver").await?;
        topology::provision(&link, &settings, Extent::Queue).await?;
        if intent.dead_letters
            && let Err(error) = Queue::DeadLetters.ensure(&link, &settings).await
        {
            tracing::warn!(%error, "a message that is given up on will stay in the queue");
        }
        if settings.single_active
            && let Err(error) = Queue::Main.check_is_ours(&link, &settings).await
            && error.to_string().contains("x-single-active-consumer")
        {
            let text = "the queue exists without a single active consumer, so keys would not be \
                        in order across workers; drop `single-active`, or make the queue anew";
            return Err(Error::new(ErrorKind::Config, text));
        }

        let shared = Arc::new(Shared {
            acker: Arc::new(Acker::new(link.channel().await?, &settings.queue)),
            copies: Copies::new(Arc::clone(&settings)),
            settings,
            intent,
            link,
            stash: Mutex::default(),
            arrived: Notify::new(),
            failed: Notify::new(),
            asked: Notify::new(),
        });
        let (close, closing) = oneshot::channel();
        let intake = JoinSet::from_iter([Intake::begin(Arc::clone(&shared)).await?.run(closing)]);
        let intake = Mutex::new(Some((intake, close)));
        Ok(Self {
            shared,
            intake,
            taken: Mutex::default(),
            last_acks: Mutex::new(Instant::now()),
            warned_of_journal: AtomicBool::new(false),
        })
    }

    /// Stores what must be safe before the settlements take effect, with a result for each.
    async fn copy_first(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = vec![Ok(()); batch.len()];
        let (mut copies, mut copied) = (Vec::new(), Vec::new());
        let (mut entries, mut noted) = (Vec::new(), Vec::new());
        for (index, settlement) in batch.iter().enumerate() {
            match copy_for(settlement) {
                Some(Ok(copy)) => {
                    copies.push(copy);
                    copied.push(index);
                }
                Some(Err(error)) => results[index] = Err(error),
                None => {
                    if let Some(entry) = self.entry_for(settlement) {
                        entries.push(entry);
                        noted.push(index);
                    }
                }
            }
        }
        let taken: Vec<_> = entries.iter().filter(|(_, entry)| *entry == journal::TAKEN).collect();
        if !taken.is_empty() {
            let mut noted = self.taken.lock();
            let safe = noted.cancel(Taken::SAFE_AFTER);
            taken.into_iter().for_each(|(fingerprint, _)| noted.add(*fingerprint));
            entries.splice(..0, safe);
        }
        let (stored, written) =
            tokio::join!(self.shared.copies.store(&copies), self.write(entries));
        copied.into_iter().zip(stored).for_each(|(index, result)| results[index] = result);
        noted.into_iter().for_each(|index| results[index] = written.clone());
        results
    }

    fn entry_for(&self, settlement: &Settlement) -> Option<(Fingerprint, Progress)> {
        let (receipt, progress) = match *settlement {
            Settlement::Hold { receipt, attempts, wait, .. } => {
                (receipt, Progress::after(attempts, wait))
            }
            Settlement::Done(receipt) if self.shared.intent.at_most_once => {
                (receipt, journal::TAKEN)
            }
            _ => return None,
        };
        Some((self.fingerprint(receipt)?, progress))
    }

    fn fingerprint(&self, receipt: Receipt) -> Option<Fingerprint> {
        let message = self.shared.acker.unacked().message(receipt.0)?;
        Some(Fingerprint::of(&message))
    }

    /// The crash counts of those that came with no id. The core's own copy has one, so its mark
    /// could not name them once they are acked.
    fn nameless_suspects(&self, tags: &[u64]) -> Vec<Fingerprint> {
        let originals: Vec<_> = {
            let unacked = self.shared.acker.unacked();
            tags.iter().filter_map(|&tag| unacked.message(tag)).collect()
        };
        let is_suspect = |message: &Message| {
            self.shared.is_suspect(message.properties().is_some_and(Properties::redelivered))
        };
        let nameless = originals.iter().filter(|it| it.id().is_none() && is_suspect(it));
        nameless.map(|message| Fingerprint::of_crashes(message)).collect()
    }

    /// Writes to the journal. A worker that may not have one still works, with a warning.
    async fn write(&self, entries: Vec<(Fingerprint, Progress)>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        match self.shared.copies.store(&[journal::note(entries)]).await.pop() {
            Some(Err(error)) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) => {
                if !self.warned_of_journal.swap(true, Ordering::Relaxed) {
                    tracing::warn!(%error, "going on as with `journal=false`");
                }
                Ok(())
            }
            result => result.unwrap_or(Ok(())),
        }
    }

    /// Spaces out the acks of a busy worker. The core gathers the next batch meanwhile.
    async fn pace(&self, batch: &[Settlement]) {
        let is_done = |settlement: &Settlement| matches!(settlement, Settlement::Done(_));
        // Under at most once, handlers wait for them.
        if self.shared.intent.at_most_once || !batch.iter().all(is_done) {
            return;
        }
        let gap = self.shared.acker.unacked().gap(batch.len());
        let wait = gap.saturating_sub(self.last_acks.lock().elapsed());
        if !wait.is_zero() {
            sleep(wait).await;
        }
        *self.last_acks.lock() = Instant::now();
    }

    async fn settle_second(&self, tags: Vec<u64>) -> Result<()> {
        let acker = &self.shared.acker;
        acker.ack(tags).await?;
        if self.shared.intent.at_most_once {
            // The channel has outlived the note, so any redelivery will find it.
            acker.ready().await?;
        }
        Ok(())
    }
}

fn copy_for(settlement: &Settlement) -> Option<Result<Outgoing>> {
    match settlement {
        Settlement::Retry { message, attempts, wait, .. } => {
            let queue = Tier::within(*wait).map_or(Queue::Main, Queue::Delay);
            Some(Outgoing::copy(queue, message, Progress::after(*attempts, *wait)))
        }
        Settlement::DeadLetter { copy, .. } => {
            Some(Outgoing::copy(Queue::DeadLetters, copy, Progress::default()))
        }
        Settlement::Done(_) | Settlement::Release(_) | Settlement::Hold { .. } => None,
    }
}

/// The tag to ack for a settlement. A release waits for the close, which alone keeps the order.
fn tag_for(settlement: &Settlement) -> Option<u64> {
    match settlement {
        Settlement::Release(_) | Settlement::Hold { .. } => None,
        other => other.receipt().map(|receipt| receipt.0),
    }
}

#[async_trait]
impl Receiver for AmqpReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        let Shared { stash, acker, asked, arrived, .. } = &*self.shared;
        let unacked = acker.unacked().len();
        stash.lock().ask(room, unacked);
        asked.notify_one();
        loop {
            let taken = stash.lock().take(room);
            if !taken.is_empty() {
                return Ok(taken);
            }
            tokio::select! {
                () = arrived.notified() => {}
                Err(error) = self.recalled() => return Err(error),
            }
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            let failed = self.shared.failed.notified();
            if let Some(error) = &self.shared.stash.lock().failure {
                return Err(error.clone());
            }
            failed.await;
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let stale = || Err(Error::new(ErrorKind::Stale, "the channel is closed"));
        self.pace(batch).await;
        if !self.shared.acker.is_open() {
            return vec![stale(); batch.len()];
        }
        let mut results = self.copy_first(batch).await;
        let stored = || batch.iter().zip(&results).filter(|(_, result)| result.is_ok());

        // A dead letter may be sent again, and must not inherit its old count.
        let parked = stored().filter_map(|(settlement, _)| match settlement {
            Settlement::DeadLetter { receipt, .. } => self.fingerprint((*receipt)?),
            _ => None,
        });
        let tags: Vec<_> = stored().filter_map(|(settlement, _)| tag_for(settlement)).collect();
        let cleared = parked.chain(self.nameless_suspects(&tags));
        let cleared: Vec<_> = cleared.map(|cleared| (cleared, Progress::default())).collect();

        if !tags.is_empty() && self.settle_second(tags).await.is_err() {
            // Whatever went wrong, the broker must get these back before the core forgets them.
            self.shared.link.cut();
            let acked = batch.iter().zip(&mut results).filter(|(one, _)| tag_for(one).is_some());
            acked.for_each(|(_, result)| *result = stale());
        } else if let Err(error) = self.write(cleared).await {
            tracing::debug!(%error, "cannot clear the journal's entries");
        }
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        // By the message as it came, since the core gives an id to one that has none.
        let entries = marks.iter().map(|mark| {
            let original = self.shared.acker.unacked().message(mark.receipt.0);
            let fingerprint = Fingerprint::of_crashes(original.as_ref().unwrap_or(&mark.message));
            (fingerprint, Progress::new(mark.crashes, 0))
        });
        self.write(entries.collect()).await
    }

    async fn close(&self) -> Result<()> {
        let Some((mut intake, close)) = self.intake.lock().take() else { return Ok(()) };
        _ = close.send(());
        intake.join_next().await.and_then(Result::ok).unwrap_or_else(|| Err(gone("close")))?;
        let safe = self.taken.lock().cancel(Duration::ZERO);
        self.write(safe).await.and(self.shared.link.close().await)
    }
}

impl Drop for AmqpReceiver {
    fn drop(&mut self) {
        // Before the consumer is dropped: its cancel would send deliveries back out of order.
        self.shared.link.cut();
    }
}
