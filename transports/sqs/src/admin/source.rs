//! A scan's state for one queue: which messages it holds, and which of them it should show.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::SystemTime,
};

use wirecall_core::{Message, transport::Progress};

use crate::{
    address::Settings,
    topology::QueueInfo,
    wire::{Incoming, properties::Properties},
};

/// The queue whose dead letters a scan is looking for.
pub(crate) struct DeadLetterOrigin {
    pub(crate) name: String,
    /// Whether other queues may use the same dead-letter queue. If so, only the messages that SQS
    /// marks as coming from this queue are shown.
    pub(crate) is_shared: bool,
}

/// One of the queues that a scan reads.
pub(crate) struct ScanSource {
    pub(super) settings: Settings,
    pub(super) queue: QueueInfo,
    pub(super) origin: Option<DeadLetterOrigin>,
    /// The messages that the scan keeps invisible, by SQS message id. SQS bounds their number,
    /// because it allows at most 120,000 in flight.
    pub(super) held: HashMap<String, HeldMessage>,
    /// How many of the messages that were there at the start have been received.
    pub(super) seen: u64,
    /// The deduplication ids of the copies that the scan has sent to the back of a FIFO queue.
    pub(super) rotated: HashSet<String>,
    /// Whether a received message was moved here by a redrive policy.
    pub(super) has_source_arns: bool,
}

pub(super) struct HeldMessage {
    pub(super) handle: String,
    /// The message and its position in the order of arrival, if it may have to be rotated.
    pub(super) original: Option<(u64, Arc<Message>)>,
}

impl ScanSource {
    pub(crate) fn new(
        settings: Settings,
        queue: QueueInfo,
        origin: Option<DeadLetterOrigin>,
    ) -> Self {
        Self {
            settings,
            queue,
            origin,
            held: HashMap::new(),
            seen: 0,
            rotated: HashSet::new(),
            has_source_arns: false,
        }
    }

    /// How many messages the queue had at the start. In a dead-letter queue those in flight count
    /// too, because only another scan can be holding them.
    pub(super) fn total(&self) -> Option<u64> {
        let counts = &self.queue.counts;
        Some(counts.ready? + if self.origin.is_some() { counts.in_flight? } else { 0 })
    }

    pub(super) fn missing(&self) -> u64 {
        self.total().unwrap_or(0).saturating_sub(self.seen)
    }

    /// Holds a received message, and returns it if the scan should show it.
    pub(super) fn hold(
        &mut self,
        incoming: Incoming,
        started_at: SystemTime,
        may_rotate: bool,
    ) -> Option<(Arc<Message>, Progress)> {
        let Incoming { handle, message, mut progress, .. } = incoming;
        let properties = Properties::of(&message);
        if let Some(held) = self.held.get_mut(properties.message_id()) {
            held.handle = handle;
            return None;
        }
        let is_copy = properties.deduplication_id().is_some_and(|id| self.rotated.contains(id));
        let is_old = !is_copy && properties.sent_at().is_none_or(|at| at <= started_at);
        self.seen += u64::from(is_old);
        // A copy would lose the source ARN, by which SQS knows where to redrive the message. So
        // such a message is copied only as a last resort, to finish a rotation that has begun.
        let has_source_arn = is_old && properties.source_queue().is_some();
        self.has_source_arns |= has_source_arn;
        let rotates = may_rotate && is_old;
        let original = rotates.then(|| (self.seen, Arc::clone(&message)));
        self.held.insert(properties.message_id().to_owned(), HeldMessage { handle, original });
        let is_wanted = self.origin.as_ref().is_none_or(|origin| {
            properties.source_queue().map_or(!origin.is_shared, |source| source == origin.name)
        });
        // Every earlier receive counts as an attempt. The last receive is the scan's own.
        progress.attempts =
            progress.attempts.saturating_add(properties.receive_count().saturating_sub(1));
        (is_old && is_wanted).then_some((message, progress))
    }
}
