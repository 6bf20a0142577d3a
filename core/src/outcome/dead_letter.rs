//! Dead letters, and the record in their `wirecall-fault` header.

use std::{
    fmt::{self, Write},
    str::FromStr,
    time::SystemTime,
};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::value::{self, StrDeserializer},
};
use serde_json::Value;

use crate::{
    error::{Error, ErrorKind, Result},
    message::{Message, header},
};

/// Why a message was given up on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// Every attempt failed.
    Exhausted,
    /// The handler returned a permanent fault.
    Rejected,
    /// The body is not what the operation takes.
    Undecodable,
    /// The endpoint serves no such operation.
    UnknownOperation,
    /// The body is over the endpoint's size limit.
    TooLarge,
    /// The message killed the process too often.
    Crashed,
    /// The message has a format that only a later version reads.
    NewerFormat,
    /// The broker dropped it for its age.
    Expired,
    /// The broker dropped it from a queue that was full.
    Overflow,
    /// The message has no record of a fault that this version understands.
    Unknown,
    /// An operator skipped the message, so that the rest of its key could run.
    Skipped,
}

/// Parses the name that is used on the wire, such as `unknown-operation`.
impl FromStr for Reason {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::deserialize(StrDeserializer::<value::Error>::new(name)).map_err(|error| {
            Error::new(ErrorKind::Config, error.to_string().replace("variant", "reason"))
        })
    }
}

/// Shows the name on the wire, such as `unknown-operation`.
impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The broker's own record of why it dead-lettered a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[doc(alias("x-death", "DeadLetterReason"))]
pub struct Verdict {
    /// The closest of wirecall's reasons.
    pub reason: Reason,
    /// What happened, in words.
    pub error: String,
    /// How many times the message was delivered, or zero if the broker does not say.
    pub attempts: u32,
    /// The broker's name for the queue that the message came from.
    pub source: String,
    /// When the broker dead-lettered the message.
    pub at: Option<SystemTime>,
}

impl Verdict {
    /// A verdict with no count and no time.
    pub fn new(reason: Reason, error: impl Into<String>, source: impl Into<String>) -> Self {
        Self { reason, error: error.into(), attempts: 0, source: source.into(), at: None }
    }
}

/// A message that was given up on, with the record from its `wirecall-fault` header.
#[derive(Clone, Debug)]
pub struct DeadLetter {
    message: Message,
    record: FaultRecord,
}

/// The JSON in the `wirecall-fault` header.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct FaultRecord {
    version: u64,
    #[serde(deserialize_with = "any_reason")]
    reason: Reason,
    error: String,
    attempts: u32,
    source: String,
    at: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    blocks_key: bool,
}

/// A later version may add reasons. The rest of such a record is still valid.
fn any_reason<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Reason, D::Error> {
    Ok(String::deserialize(deserializer)?.parse().unwrap_or(Reason::Unknown))
}

impl DeadLetter {
    const VERSION: u64 = 1;

    /// Reads the record of a message from a dead-letter queue. Returns `None` if the message has no
    /// record that this version understands.
    pub fn parse(message: Message) -> Option<Self> {
        Some(Self { record: Self::record_of(&message)?, message })
    }

    fn record_of(message: &Message) -> Option<FaultRecord> {
        let record: FaultRecord = serde_json::from_str(message.header(header::FAULT)?).ok()?;
        (record.version == Self::VERSION).then_some(record)
    }

    /// If a later version wrote the message's record, returns why the message must be left
    /// unchanged.
    pub(crate) fn newer_version_error(message: &Message) -> Option<String> {
        #[derive(Deserialize)]
        struct Head {
            version: u64,
        }
        let Head { version } = serde_json::from_str(message.header(header::FAULT)?).ok()?;
        (version > Self::VERSION).then(|| {
            format!("its record has version {version}, and this wirecall reads only 1; upgrade it")
        })
    }

    /// Reads any message from a dead-letter queue, using wirecall's record if it has one, and else
    /// the broker's.
    pub(crate) fn of(message: Message, verdict: Option<Verdict>) -> Self {
        let record = Self::record_of(&message).unwrap_or_else(|| {
            let newer_version_error = Self::newer_version_error(&message);
            let verdict =
                newer_version_error.map(|why| Verdict::new(Reason::Unknown, why, "")).or(verdict);
            let none = || Verdict::new(Reason::Unknown, "it carries no record of a fault", "");
            let Verdict { reason, error, attempts, source, at } = verdict.unwrap_or_else(none);
            let mut time = String::new();
            // A broker may give a time that RFC 3339 cannot express.
            if let Some(at) = at.filter(|&at| at >= SystemTime::UNIX_EPOCH) {
                _ = write!(time, "{}", humantime::format_rfc3339_millis(at));
            }
            FaultRecord {
                version: Self::VERSION,
                reason,
                error,
                attempts,
                source,
                at: time,
                blocks_key: false,
            }
        });
        Self { message, record }
    }

    /// Returns the message.
    pub fn into_message(self) -> Message {
        self.message
    }

    /// The message, with its body as it was sent.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// Why the message was given up on.
    pub fn reason(&self) -> Reason {
        self.record.reason
    }

    /// The text of the last fault, cut to 2 KiB.
    pub fn error(&self) -> &str {
        &self.record.error
    }

    /// How many attempts were made.
    pub fn attempts(&self) -> u32 {
        self.record.attempts
    }

    /// The address of the endpoint that gave up, without any password. If the broker made the dead
    /// letter, this is the name of the queue.
    pub fn source(&self) -> &str {
        &self.record.source
    }

    /// When the message was given up on. It is `None` if the broker made the dead letter and does
    /// not say.
    pub fn at(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339(&self.record.at).ok()
    }

    /// Whether the original stayed in its queue, to [block its
    /// key](crate::Endpoint::block_key_on_dead_letter) until this dead letter is redriven.
    pub fn blocks_key(&self) -> bool {
        self.record.blocks_key
    }

    /// Makes the copy of `message` that goes to the dead-letter queue.
    pub(crate) fn copy(
        message: &Message,
        reason: Reason,
        error: String,
        attempts: u32,
        source: String,
        blocks_key: bool,
    ) -> Message {
        let at = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let record =
            FaultRecord { version: Self::VERSION, reason, error, attempts, source, at, blocks_key };
        let json = serde_json::to_vec(&record).expect("text and numbers always serialize");
        message.clone().with_header(header::FAULT, json)
    }
}

/// Returns a dead letter with the error text removed from its record, for a broker that has no room
/// for that text. If this version cannot read the record, the dead letter is returned unchanged.
pub fn without_error_text(letter: &Message) -> Message {
    // The record is edited as JSON, to keep any fields and reasons that a later version has added.
    let json = DeadLetter::record_of(letter).and(letter.header(header::FAULT));
    let Some(Ok(Value::Object(mut record))) = json.map(serde_json::from_str) else {
        return letter.clone();
    };
    record.insert("error".into(), "".into());
    letter.clone().with_header(header::FAULT, Value::Object(record).to_string())
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn the_record_reads_back_and_the_message_is_intact() {
        let original = Message::new(&b"\xff\x00"[..]).with_key("k").with_header("tenant", "7");
        let copy = DeadLetter::copy(
            &original,
            Reason::UnknownOperation,
            "a \"b\"\n".into(),
            3,
            "q".into(),
            false,
        );
        assert!(copy.header(header::FAULT).unwrap().contains(r#""reason":"unknown-operation""#));

        let letter = DeadLetter::parse(copy).unwrap();
        assert_eq!(letter.reason().to_string(), "unknown-operation");
        assert_eq!((letter.error(), letter.attempts(), letter.source()), ("a \"b\"\n", 3, "q"));
        assert!(letter.at().is_some());
        assert_eq!(letter.message().body(), original.body());
        assert_eq!(letter.message().header("tenant"), Some("7"));
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn any_record_reads_back_and_no_damage_to_it_panics(
            (error, source, attempts) in any::<(String, String, u32)>(),
            damage in vec(any::<(prop::sample::Index, u8)>(), 0..3),
        ) {
            let copy = DeadLetter::copy(&Message::default(), Reason::Crashed, error.clone(), attempts, source.clone(), false);
            let letter = DeadLetter::of(copy.clone(), None);
            prop_assert_eq!((letter.error(), letter.attempts(), letter.source()), (&*error, attempts, &*source));

            let mut record = Vec::from(copy.header(header::FAULT).unwrap());
            damage.into_iter().for_each(|(index, byte)| *index.get_mut(&mut record) = byte);
            let letter = DeadLetter::of(copy.with_header(header::FAULT, record), None);
            prop_assert!([Reason::Crashed, Reason::Unknown].contains(&letter.reason()));
        }
    }
}
