//! Durable notes on messages that are still in the queue.
//!
//! AMQP has no way to change a message in place, and an ack has no confirm. So the count and due
//! time of a keyed message that is held for a retry, and the fact that a message was taken at most
//! once, go into a stream, `QUEUE.journal`. It is read only when such a message is redelivered.
//!
//! A note is a version byte, then entries of 28 bytes: a fingerprint (16), the attempts (4) and the
//! due time in Unix milliseconds (8), both big-endian. The crash guard's count for a message is an
//! entry of its own, in place of the attempts, under [another fingerprint](Fingerprint::of_crashes).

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

use crate::{
    address::Settings,
    connection::Link,
    copies::{Copies, Outgoing},
    error::{failed, gone, unconnected},
    topology::Queue,
    wire,
};

const VERSION: u8 = 1;
const ENTRY: usize = 28;
const OFFSET: &str = "x-stream-offset";
const PREFETCH: u16 = 1024;
/// A reader remembers at least this many of the newest entries, and at most twice as many.
const REMEMBERED: usize = 100_000;
/// How often a read is tried again, on a new connection.
const RETRIES: u32 = 4;
/// In an alarm the reader's marker cannot be published, so this much silence is the end too.
const SILENCE: Duration = Duration::from_secs(2);

/// The entry of a message that was taken at most once.
pub(crate) const TAKEN: Progress = Progress::new(u32::MAX, 0);

/// Names a message by its content, since ids can be missing or be used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint([u8; 16]);

impl Fingerprint {
    pub(crate) fn of(message: &Message) -> Self {
        Self::with_body(message, message.body())
    }

    /// Every redelivery needs one, so beside an id it takes only the length and both ends of the
    /// body. Without an id, the middle may be all that tells a bystander from the culprit.
    pub(crate) fn of_crashes(message: &Message) -> Self {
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

/// A note of these entries. One with no attempts cancels an earlier one.
pub(crate) fn note(entries: impl IntoIterator<Item = (Fingerprint, Progress)>) -> Outgoing {
    let mut body = vec![VERSION];
    for (fingerprint, progress) in entries {
        body.extend(fingerprint.0);
        body.extend(progress.attempts.to_be_bytes());
        body.extend(progress.due.to_be_bytes());
    }
    let properties = BasicProperties::default().with_delivery_mode(2);
    Outgoing { queue: Queue::Journal, properties, body: body.into() }
}

/// The entries of a note. One of another version has none that we could trust.
fn entries(note: &[u8]) -> impl Iterator<Item = (Fingerprint, Progress)> {
    let (entries, _) = note.strip_prefix(&[VERSION]).unwrap_or_default().as_chunks::<ENTRY>();
    entries.iter().filter_map(|entry| {
        let (fingerprint, rest) = entry.split_first_chunk()?;
        let attempts = u32::from_be_bytes(*rest.first_chunk()?);
        let due = u64::from_be_bytes(*rest.last_chunk()?);
        Some((Fingerprint(*fingerprint), Progress::new(attempts, due)))
    })
}

/// The messages that one receiver has noted as taken. Each entry is cancelled once its ack is safe,
/// or it would also swallow a later message with the same content.
#[derive(Default)]
pub(crate) struct Taken(VecDeque<(Instant, Fingerprint)>);

impl Taken {
    /// A broker that is still there this long after an ack has written it.
    pub(crate) const SAFE_AFTER: Duration = Duration::from_secs(10);

    pub(crate) fn add(&mut self, fingerprint: Fingerprint) {
        self.0.push_back((Instant::now(), fingerprint));
    }

    /// Entries that cancel those which are at least `age` old.
    pub(crate) fn cancel(&mut self, age: Duration) -> Vec<(Fingerprint, Progress)> {
        let old = self.0.drain(..self.0.partition_point(|(at, _)| at.elapsed() >= age));
        old.map(|(_, fingerprint)| (fingerprint, Progress::default())).collect()
    }
}

/// What one receiver has read of the journal.
#[derive(Default)]
pub(crate) struct Reader {
    /// Its own, made on first use. To read a stream that is still being created, or has no replica on
    /// this node, has the broker close the connection, and that must not be the one with the acks.
    link: Option<Link>,
    next_offset: Option<u64>,
    /// The version of a note that it has met and cannot read.
    too_new: Option<u8>,
    newer: HashMap<Fingerprint, Progress>,
    older: HashMap<Fingerprint, Progress>,
}

impl Reader {
    pub(crate) fn get(&self, message: &Message) -> Option<Progress> {
        self.find(|| Fingerprint::of(message))
    }

    /// The crash guard's count.
    pub(crate) fn crashes(&self, message: &Message) -> u32 {
        self.find(|| Fingerprint::of_crashes(message)).map_or(0, |entry| entry.attempts)
    }

    fn find(&self, fingerprint: impl FnOnce() -> Fingerprint) -> Option<Progress> {
        if self.newer.is_empty() && self.older.is_empty() {
            return None;
        }
        let fingerprint = fingerprint();
        self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).copied()
    }

    /// Reads every note that was written before now. A stream does not say where it ends, so this
    /// writes a marker and reads up to that.
    ///
    /// Once it has met a note of a newer version, it still reads the others, and then fails.
    pub(crate) async fn catch_up(&mut self, settings: &Settings, copies: &Copies) -> Result<()> {
        let mut failures = 0;
        loop {
            let link = match self.link.take() {
                Some(link) => link,
                None => Link::connect(settings, "journal").await.map_err(unconnected)?,
            };
            match self.read_over(&link, settings, copies).await {
                Err(error) if error.kind() == ErrorKind::Connection => {
                    failures += 1;
                    if failures > RETRIES {
                        return Err(error);
                    }
                    sleep(pause_after(failures)).await;
                }
                result => {
                    self.link = Some(link);
                    return result;
                }
            }
        }
    }

    async fn read_over(&mut self, link: &Link, settings: &Settings, copies: &Copies) -> Result<()> {
        let failed = failed("read the journal");
        let channel = link.channel().await?;
        channel.basic_qos(PREFETCH, BasicQosOptions::default()).await.map_err(&failed)?;
        let mut arguments = FieldTable::default();
        let from = self.next_offset.and_then(|offset| offset.try_into().ok());
        let from =
            from.map_or_else(|| AMQPValue::LongString("first".into()), AMQPValue::LongLongInt);
        arguments.insert(OFFSET.into(), from);
        let (name, options) = (Queue::Journal.name(settings), BasicConsumeOptions::default());
        let consuming = channel.basic_consume(name.into(), "".into(), options, arguments);
        let mut consumer = match consuming.await.map_err(&failed) {
            // Nobody has needed to write a note yet.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            consumer => consumer?,
        };

        let marker = Fingerprint(Uuid::now_v7().into_bytes());
        let marking = [note([(marker, Progress::default())])];
        let mut marking = pin!(copies.store(&marking).fuse());
        let mut reading = pin!(self.read_to(marker, &mut consumer));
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

    /// Returns the version of any note that has been too new to read.
    async fn read_to(
        &mut self,
        marker: Fingerprint,
        consumer: &mut Consumer,
    ) -> Result<Option<u8>> {
        let failed = failed("read the journal");
        while let Ok(delivery) = timeout(SILENCE, consumer.next()).await {
            let delivery = delivery.ok_or_else(|| gone("read the journal"))?.map_err(&failed)?;
            let headers = delivery.properties.headers().as_ref();
            let offset = headers.and_then(|headers| headers.inner().get(OFFSET)).map(wire::number);
            self.next_offset = offset.map(|offset| offset + 1);
            self.too_new =
                self.too_new.max(delivery.data.first().copied().filter(|&it| it > VERSION));
            for (fingerprint, progress) in entries(&delivery.data) {
                if fingerprint == marker {
                    return Ok(self.too_new);
                }
                self.remember(fingerprint, progress);
            }
            if delivery.delivery_tag.is_multiple_of(u64::from(PREFETCH / 2)) {
                delivery.ack(BasicAckOptions { multiple: true }).await.map_err(&failed)?;
            }
        }
        Ok(self.too_new)
    }

    fn remember(&mut self, fingerprint: Fingerprint, progress: Progress) {
        if progress.attempts == 0 {
            self.newer.remove(&fingerprint);
            self.older.remove(&fingerprint);
            return;
        }
        if self.newer.len() >= REMEMBERED {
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
        let note = note(written.map(|(message, n)| (Fingerprint::of(message), progress(n))));

        let mut reader = Reader::default();
        entries(&note.body).for_each(|(fingerprint, entry)| reader.remember(fingerprint, entry));
        assert_eq!(
            [&a, &b, &c].map(|message| reader.get(message)),
            [Some(progress(2)), None, None]
        );
        assert_eq!(entries(&[&[VERSION + 1], &note.body[1..]].concat()).count(), 0);
    }

    #[test]
    fn fingerprints_are_a_stored_format_and_never_change() {
        let message = Message::new("body").with_id("1").with_key("k").with_header("h", "v");
        assert_eq!(
            Uuid::from_bytes(Fingerprint::of(&message).0).to_string(),
            "a59d5c7e-c948-54ab-b56f-516ada163023"
        );
        let note = note([(Fingerprint::of_crashes(&message), Progress::new(2, 1 << 40))]);
        let hex: String = note.body.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "014dd5b1ef903b51aba680ced7b9c0fb2a000000020000010000000000");
    }
}
