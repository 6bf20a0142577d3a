//! The journal: durable state for messages that are still in the queue.
//!
//! AMQP has no way to change a message in place, and an ack has no confirm. So these facts go into
//! a stream, `QUEUE.journal`, which is read only when such a message is redelivered:
//!
//! - the attempts and due time of a keyed message that is held for a retry,
//! - the fact that a message was taken for its one run, under at most once,
//! - the crash guard's count.
//!
//! Each message in the stream is a record, which error texts call a note. A record is a version
//! byte followed by entries of 28 bytes: a fingerprint (16), the attempts (4) and the due time in
//! Unix milliseconds (8). Both numbers are big-endian. A crash count is a separate entry under [a
//! different fingerprint](Fingerprint::for_crash_count), with the count in place of the attempts.

use std::{
    collections::{HashMap, VecDeque},
    mem,
    pin::pin,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt};
use lapin::{
    BasicProperties, Consumer,
    options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions},
    types::{AMQPValue, FieldTable},
};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, pause_after},
};

use super::republish::{Outgoing, Republisher};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::{as_connection_error, connection_closed, failed},
    topology::QueueRole,
    wire,
};

const VERSION: u8 = 1;
const ENTRY_SIZE: usize = 28;
const OFFSET: &str = "x-stream-offset";
const PREFETCH: u16 = 1024;
/// A reader caches at least this many of the newest entries, and at most twice as many.
const CACHE_SIZE: usize = 100_000;
/// How many times a failed read is retried, each time on a new connection.
const RETRIES: u32 = 4;
/// A read also ends after this long with no record, because the reader cannot publish its end
/// marker during a resource alarm.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// The entry that says a message was taken for its one run, under at most once.
pub(crate) const TAKEN: Progress = Progress::new(u32::MAX, 0);

/// Identifies a message by its content, because an id can be missing or be used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint(pub(crate) [u8; 16]);

impl Fingerprint {
    pub(crate) fn of(message: &Message) -> Self {
        Self::with_body(message, message.body())
    }

    /// The fingerprint under which a message's crash count is stored.
    ///
    /// Every redelivery needs one, so it must be cheap: if the message has an id, only the length
    /// and both ends of the body are hashed. Without an id the whole body is hashed, because its
    /// middle may be all that tells the message that crashes workers from a harmless one.
    pub(crate) fn for_crash_count(message: &Message) -> Self {
        let (body, length) = (message.body(), message.body().len());
        let (head, tail) = if message.id().is_some() { (2048, 2048) } else { (length, 0) };
        let (head, tail) = (&body[..length.min(head)], &body[length.saturating_sub(tail)..]);
        let sample = [b"crashes", &(length as u64).to_be_bytes()[..], head, tail];
        Self::with_body(message, &sample.concat())
    }

    fn with_body(message: &Message, body: &[u8]) -> Self {
        let fields = [message.id(), message.op()].map(|text| text.unwrap_or_default().as_bytes());
        let key = message.key_bytes().map_or(&[][..], |key| key);
        let headers = message.headers().flat_map(|(name, value)| [name.as_bytes(), value]);
        let parts = fields.into_iter().chain([key, body]).chain(headers);
        Self(parts.fold(Uuid::nil(), |hash, part| Uuid::new_v5(&hash, part)).into_bytes())
    }
}

/// Encodes `entries` as one record. An entry with zero attempts cancels earlier entries for the
/// same fingerprint.
pub(crate) fn record(entries: impl IntoIterator<Item = (Fingerprint, Progress)>) -> Outgoing {
    let mut body = vec![VERSION];
    for (fingerprint, progress) in entries {
        body.extend(fingerprint.0);
        body.extend(progress.attempts.to_be_bytes());
        body.extend(progress.due.to_be_bytes());
    }
    let properties = BasicProperties::default().with_delivery_mode(2);
    Outgoing { queue: QueueRole::Journal, properties, body: body.into() }
}

/// Decodes the entries of a record. A record of another version yields none, because its layout is
/// unknown.
fn entries(record: &[u8]) -> impl Iterator<Item = (Fingerprint, Progress)> {
    let (entries, _) =
        record.strip_prefix(&[VERSION]).unwrap_or_default().as_chunks::<ENTRY_SIZE>();
    entries.iter().filter_map(|entry| {
        let (fingerprint, rest) = entry.split_first_chunk()?;
        let attempts = u32::from_be_bytes(*rest.first_chunk()?);
        let due = u64::from_be_bytes(*rest.last_chunk()?);
        Some((Fingerprint(*fingerprint), Progress::new(attempts, due)))
    })
}

/// The messages for which this receiver has written a [`TAKEN`] entry. Each entry is cancelled once
/// its ack is safe. Otherwise a later message with the same content would be dropped too.
#[derive(Default)]
pub(crate) struct TakenEntries(VecDeque<(Instant, Fingerprint)>);

impl TakenEntries {
    /// If the broker is still running this long after an ack, it has written the ack to disk.
    pub(crate) const SAFE_AFTER: Duration = Duration::from_secs(10);

    pub(crate) fn add(&mut self, fingerprint: Fingerprint) {
        self.0.push_back((Instant::now(), fingerprint));
    }

    /// Forgets the entries that are at least `age` old, and returns the entries that cancel them.
    pub(crate) fn cancel(&mut self, age: Duration) -> Vec<(Fingerprint, Progress)> {
        let old = self.0.drain(..self.0.partition_point(|(at, _)| at.elapsed() >= age));
        old.map(|(_, fingerprint)| (fingerprint, Progress::default())).collect()
    }
}

/// Reads the journal for one receiver, and caches its entries.
#[derive(Default)]
pub(crate) struct JournalReader {
    /// The reader's own connection, opened on first use. The broker closes a connection that reads
    /// a stream which is still being created, or which has no replica on this node. That must not
    /// happen to the connection that carries the acks.
    connection: Option<AmqpConnection>,
    next_offset: Option<u64>,
    /// The highest record version that the reader has seen and cannot read.
    too_new: Option<u8>,
    newer: HashMap<Fingerprint, Progress>,
    older: HashMap<Fingerprint, Progress>,
}

impl JournalReader {
    pub(crate) fn get(&self, message: &Message) -> Option<Progress> {
        self.find(|| Fingerprint::of(message))
    }

    /// Returns the crash guard's count for `message`.
    pub(crate) fn crashes(&self, message: &Message) -> u32 {
        self.find(|| Fingerprint::for_crash_count(message)).map_or(0, |entry| entry.attempts)
    }

    fn find(&self, fingerprint: impl FnOnce() -> Fingerprint) -> Option<Progress> {
        if self.newer.is_empty() && self.older.is_empty() {
            return None;
        }
        let fingerprint = fingerprint();
        self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).copied()
    }

    /// Reads every record that was written before now. A stream does not report where it ends, so
    /// this publishes a marker and reads up to it.
    ///
    /// If it has ever seen a record of a newer version, it still reads the other records, and then
    /// fails.
    pub(crate) async fn catch_up(
        &mut self,
        settings: &Settings,
        republisher: &Republisher,
    ) -> Result<()> {
        let mut failures = 0;
        loop {
            let connection = match self.connection.take() {
                Some(connection) => connection,
                None => AmqpConnection::connect(settings, "journal")
                    .await
                    .map_err(as_connection_error)?,
            };
            match self.read_once(&connection, settings, republisher).await {
                Err(error) if error.kind() == ErrorKind::Connection => {
                    failures += 1;
                    if failures > RETRIES {
                        return Err(error);
                    }
                    sleep(pause_after(failures)).await;
                }
                result => {
                    self.connection = Some(connection);
                    return result;
                }
            }
        }
    }

    async fn read_once(
        &mut self,
        connection: &AmqpConnection,
        settings: &Settings,
        republisher: &Republisher,
    ) -> Result<()> {
        let failed = failed("read the journal");
        let channel = connection.channel().await?;
        channel.basic_qos(PREFETCH, BasicQosOptions::default()).await.map_err(&failed)?;
        let mut arguments = FieldTable::default();
        let from = self.next_offset.and_then(|offset| offset.try_into().ok());
        let from =
            from.map_or_else(|| AMQPValue::LongString("first".into()), AMQPValue::LongLongInt);
        arguments.insert(OFFSET.into(), from);
        let (name, options) = (QueueRole::Journal.name(settings), BasicConsumeOptions::default());
        let consuming = channel.basic_consume(name.into(), "".into(), options, arguments);
        let mut consumer = match consuming.await.map_err(&failed) {
            // The stream does not exist, because no worker has written a record yet.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            consumer => consumer?,
        };

        let marker = Fingerprint(Uuid::now_v7().into_bytes());
        let marking = [record([(marker, Progress::default())])];
        let mut marking = pin!(republisher.publish(&marking).fuse());
        let mut reading = pin!(self.read_to_marker(marker, &mut consumer));
        let too_new = loop {
            tokio::select! {
                result = &mut reading => break result?,
                _ = &mut marking => {}
            }
        };
        channel.close(200, "OK".into()).await.map_err(&failed)?;
        too_new.map_or(Ok(()), |version| {
            let text = format!(
                "the journal has a note of version {version}, and this program knows only version \
                 {VERSION}; build it with a newer wirecall, or delete the journal"
            );
            Err(Error::new(ErrorKind::Unsupported, text))
        })
    }

    /// Reads records until `marker` arrives. Returns the version of any record that was too new to
    /// read.
    async fn read_to_marker(
        &mut self,
        marker: Fingerprint,
        consumer: &mut Consumer,
    ) -> Result<Option<u8>> {
        let failed = failed("read the journal");
        while let Ok(delivery) = timeout(IDLE_TIMEOUT, consumer.next()).await {
            let delivery =
                delivery.ok_or_else(|| connection_closed("read the journal"))?.map_err(&failed)?;
            let headers = delivery.properties.headers().as_ref();
            let offset = headers.and_then(|headers| headers.inner().get(OFFSET)).map(wire::number);
            self.next_offset = offset.map(|offset| offset + 1);
            self.too_new =
                self.too_new.max(delivery.data.first().copied().filter(|&it| it > VERSION));
            for (fingerprint, progress) in entries(&delivery.data) {
                if fingerprint == marker {
                    return Ok(self.too_new);
                }
                self.cache(fingerprint, progress);
            }
            if delivery.delivery_tag.is_multiple_of(u64::from(PREFETCH / 2)) {
                delivery.ack(BasicAckOptions { multiple: true }).await.map_err(&failed)?;
            }
        }
        Ok(self.too_new)
    }

    fn cache(&mut self, fingerprint: Fingerprint, progress: Progress) {
        if progress.attempts == 0 {
            self.newer.remove(&fingerprint);
            self.older.remove(&fingerprint);
            return;
        }
        if self.newer.len() >= CACHE_SIZE {
            self.older = mem::take(&mut self.newer);
        }
        self.newer.insert(fingerprint, progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_entry_for_a_message_counts() {
        let [a, b, c] = ["a", "b", "c"].map(|id| Message::new("body").with_id(id));
        let progress = |attempts| Progress::new(attempts, 1 << 40);
        let written = [(&a, 1), (&b, 1), (&a, 2), (&b, 0)];
        let record = record(written.map(|(message, n)| (Fingerprint::of(message), progress(n))));

        let mut reader = JournalReader::default();
        entries(&record.body).for_each(|(fingerprint, entry)| reader.cache(fingerprint, entry));
        assert_eq!(
            [&a, &b, &c].map(|message| reader.get(message)),
            [Some(progress(2)), None, None]
        );
        assert_eq!(entries(&[&[VERSION + 1], &record.body[1..]].concat()).count(), 0);
    }

    #[test]
    fn fingerprints_are_a_stored_format_and_never_change() {
        let message = Message::new("body").with_id("1").with_key("k").with_header("h", "v");
        assert_eq!(
            Uuid::from_bytes(Fingerprint::of(&message).0).to_string(),
            "a59d5c7e-c948-54ab-b56f-516ada163023"
        );
        let record = record([(Fingerprint::for_crash_count(&message), Progress::new(2, 1 << 40))]);
        let hex: String = record.body.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "014dd5b1ef903b51aba680ced7b9c0fb2a000000020000010000000000");
    }
}
