//! The state that a receiver shares with its tasks.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirecall_core::{
    Error, Message, Result,
    transport::{Intent, Receipt},
};

use super::{
    SINGLE_ACTIVE_PREFETCH,
    ack::ConsumerChannel,
    consume::buffer::DeliveryBuffer,
    parking::{
        self, ParkingShared, parked_tag,
        state::{
            Keys, Limits,
            key::{Slot, Usage},
        },
    },
    retry::republish::Republisher,
};
use crate::{
    address::Settings, connection::AmqpConnection, error::connection_closed,
    topology::parking::GROUPS,
};

/// The buffer of an [`Intent`] that names none.
const DEFAULT_BUFFER: Usage = Usage { messages: 4096, bytes: 32 << 20 };

/// The connection, the channel and the delivery buffer of one receiver.
pub(crate) struct ReceiverShared {
    pub(crate) settings: Arc<Settings>,
    pub(crate) intent: Intent,
    pub(crate) connection: AmqpConnection,
    pub(crate) channel: Arc<ConsumerChannel>,
    pub(crate) republisher: Republisher,
    pub(crate) buffer: Mutex<DeliveryBuffer>,
    pub(crate) parking: ParkingShared,
    /// Notified when deliveries are added to the buffer.
    pub(crate) arrived: Notify,
    /// Notified when a task fails.
    pub(crate) failed: Notify,
    /// Notified when there are deliveries to recall.
    pub(crate) recalls: Notify,
    /// Notified when the core asks for more deliveries.
    pub(crate) demand_changed: Notify,
}

impl ReceiverShared {
    pub(crate) async fn new(
        settings: Arc<Settings>,
        mut intent: Intent,
        connection: AmqpConnection,
    ) -> Result<Self> {
        if intent.buffer_messages == 0 {
            intent.buffer_messages = DEFAULT_BUFFER.messages;
        }
        if intent.buffer_bytes == 0 {
            intent.buffer_bytes = DEFAULT_BUFFER.bytes;
        }
        let buffer = Usage { messages: intent.buffer_messages, bytes: intent.buffer_bytes };
        let prefetch = fixed_prefetch(&settings, &intent).map_or(buffer.messages, usize::from);
        let limits = Limits {
            held: Usage { messages: prefetch, ..buffer }.share(4),
            window: Usage { messages: reserve(&intent), bytes: buffer.bytes / 2 }.share(GROUPS + 1),
            drains: intent.at_most_once || intent.moves,
        };
        Ok(Self {
            channel: Arc::new(ConsumerChannel::new(connection.channel().await?, &settings.queue)),
            republisher: Republisher::new(Arc::clone(&settings)),
            settings,
            intent,
            connection,
            buffer: Mutex::new(DeliveryBuffer::new(Keys::new(limits, parking::writer_id()))),
            parking: ParkingShared::default(),
            arrived: Notify::new(),
            failed: Notify::new(),
            recalls: Notify::new(),
            demand_changed: Notify::new(),
        })
    }

    /// The prefetch, unless it follows the load.
    pub(crate) fn fixed_prefetch(&self) -> Option<u16> {
        fixed_prefetch(&self.settings, &self.intent)
    }

    /// How many deliveries from the main queue may be unacked.
    pub(crate) fn unacked_limit(&self) -> usize {
        let is_owner = self.parking.channel().is_some();
        self.intent.buffer_messages - if is_owner { reserve(&self.intent) } else { 0 }
    }

    /// Whether the main queue has delivered anything. A standby's has not.
    pub(crate) fn has_had_deliveries(&self) -> bool {
        self.channel.unacked().highest() > 0
    }

    /// Whether a delivery may have crashed a worker, so that the crash guard needs its count.
    pub(crate) fn is_suspect(&self, redelivered: bool) -> bool {
        redelivered && self.intent.guards && self.settings.journal
    }

    /// Whether the journal may have an entry for `message`, or may need one later.
    pub(crate) fn is_journaled(&self, message: &Message) -> bool {
        // Without an id, a message that already ran cannot be told from another with the same
        // content.
        let needs = if self.intent.at_most_once {
            message.id().is_some()
        } else {
            message.key_bytes().is_some()
        };
        needs && self.settings.journal
    }

    /// Returns an unacked delivery, if it was [kept](super::ack::unacked::Unacked::keep).
    pub(crate) fn kept(&self, receipt: Receipt) -> Option<Slot> {
        match parked_tag(receipt) {
            Some(tag) => self.parking.channel()?.unacked().get(tag).cloned(),
            None => self.channel.unacked().get(receipt.0).cloned(),
        }
    }

    /// Acks deliveries, each on its own channel.
    pub(crate) async fn ack(&self, receipts: Vec<Receipt>) -> Result<()> {
        let main = receipts.iter().filter(|&&it| parked_tag(it).is_none()).map(|it| it.0).collect();
        let parked: Vec<_> = receipts.into_iter().filter_map(parked_tag).collect();
        self.ack_on(&self.channel, main).await?;
        if !parked.is_empty() {
            let channel = self.parking.channel().ok_or_else(|| connection_closed("acknowledge"))?;
            self.ack_on(&channel, parked).await?;
        }
        Ok(())
    }

    async fn ack_on(&self, channel: &ConsumerChannel, tags: Vec<u64>) -> Result<()> {
        if tags.is_empty() {
            return Ok(());
        }
        channel.ack(tags).await?;
        if self.intent.at_most_once {
            // A reply proves that the channel was still open after the journal entry was written.
            // So any redelivery comes later, and will find the entry.
            channel.ready_count().await?;
        }
        Ok(())
    }

    /// Tells the blocked keys of an event, or asks them something. `event` also gets the time.
    pub(crate) fn with_keys<T>(&self, event: impl FnOnce(&mut Keys, u64) -> T) -> T {
        let mut buffer = self.buffer.lock();
        let result = event(&mut buffer.keys, parking::now());
        self.follow_up(&mut buffer);
        result
    }

    /// Buffers and recalls the deliveries that the keys' last events call for. Returns whether
    /// there were any events.
    pub(crate) fn follow_up(&self, buffer: &mut DeliveryBuffer) -> bool {
        if !buffer.keys.has_events() {
            return false;
        }
        let offers = buffer.keys.step(self.channel.unacked().kept().cloned(), parking::now());
        if !offers.is_empty() {
            buffer.offer(offers);
            self.arrived.notify_one();
        }
        if buffer.keys.has_recalls() {
            self.recalls.notify_one();
        }
        true
    }

    /// Ends the receiver with `error`, unless it has failed already.
    pub(crate) fn fail(&self, error: Error) {
        self.buffer.lock().failure.get_or_insert(error);
        self.connection.abort();
        self.failed.notify_waiters();
    }
}

/// How much of the buffer is kept for messages from the parking queues.
fn reserve(intent: &Intent) -> usize {
    intent.buffer_messages / 4
}

/// A fixed prefetch cannot make room when parking begins, so it always leaves the [`reserve`].
fn fixed_prefetch(settings: &Settings, intent: &Intent) -> Option<u16> {
    let wanted = settings.prefetch.map(u16::from);
    let wanted = wanted.or(settings.single_active.then_some(SINGLE_ACTIVE_PREFETCH))?;
    // A move must get all redeliveries at once to restore their order, whatever its batch size.
    let most = if intent.moves { usize::MAX } else { intent.buffer_messages - reserve(intent) };
    Some(wanted.min(most.try_into().unwrap_or(u16::MAX)))
}
