//! The job: what the runner asks a subject to do. Its JSON form is shared with the Go subject, and
//! with subjects that were built from other commits.

use std::{env, time::Duration};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Blocked;

/// How long a failed message waits before its second attempt.
pub const RETRY_WAIT: Duration = Duration::from_millis(100);

/// One run of one subject.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub broker: Broker,
    /// `127.0.0.1:PORT`, or the path of a SQLite file.
    pub host: String,
    /// The name of the queue or topic, which the runner has created.
    pub queue: String,
    /// The Kafka consumer group, which has no committed offsets yet.
    pub group: String,
    /// More options for wirecall's address, as in a query string.
    pub options: String,
    pub task: Task,
    pub variant: Variant,
    pub load: Load,
    /// How many handlers may run at once if the handler sleeps. If it does not sleep, each subject
    /// uses the concurrency that is fastest for it.
    pub concurrency: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Broker {
    Memory,
    Sqlite,
    RabbitMq,
    Kafka,
    Sqs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "lowercase")]
pub enum Task {
    /// Send every message from `tasks` tasks, each of which waits for the broker's confirmation.
    Send { tasks: u32 },
    /// Handle a backlog.
    Drain,
    /// Send `rate` messages per second, and handle them.
    Latency { rate: u32 },
    /// Handle messages as one of several workers, and print each message's sequence number, until
    /// standard input ends.
    #[serde(rename = "share")]
    ScaleOut,
    /// Send `length` messages for each of `keys` blocked keys, and consume until all are parked.
    /// This prepares a queue, and measures nothing.
    Park { keys: u32, length: u32 },
}

/// The configuration that a subject runs with. `Best` is its fastest, and the others each change
/// one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    Best,
    /// wirecall with its crash guard off.
    #[serde(rename = "unguarded")]
    NoCrashGuard,
    /// The handler yields to the runtime once.
    Yielding,
    /// wirecall with a buffer of 128 messages.
    #[serde(rename = "lean")]
    SmallBuffer,
    /// The bare client, sending an id, an operation and a content type as wirecall does. On SQS it
    /// also asks for each message's attributes.
    #[serde(rename = "labelled")]
    WithHeaders,
    /// The plain SQLite table with SQLite's default rollback journal, instead of the write-ahead
    /// log that wirecall uses.
    #[serde(rename = "stock")]
    DefaultJournal,
    /// The plain SQLite table with one commit for every 256 inserts, which no caller waits for.
    Batched,
    /// The handler alone, with no broker.
    #[serde(rename = "ceiling")]
    HandlerOnly,
}

/// The messages of a run, and the work that handling each one takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Load {
    pub messages: u32,
    /// Whether bodies have about 70 bytes instead of 1 KiB.
    pub small: bool,
    /// How many keys there are, or 0 for none. The messages of each key must be handled in order.
    pub keys: u32,
    /// Whether the keys follow a Zipf distribution, in which the nth key has 1/n as many messages
    /// as the first. One message in 100 then fails once.
    pub skewed: bool,
    /// How long the handler waits, in milliseconds.
    pub wait_ms: u64,
    /// The keys that are blocked meanwhile. Only wirecall is set up for these.
    pub blocked: Option<Blocked>,
}

impl Job {
    pub fn from_args() -> Result<Self> {
        let argument = env::args().nth(1).context("expected a job; run scripts/bench instead")?;
        serde_json::from_str(&argument).context("cannot read the job")
    }

    pub fn amqp_url(&self) -> String {
        format!("amqp://guest:guest@{}/%2f", self.host)
    }

    /// The URL of the SQS emulator. The credentials and the region come from the environment.
    pub fn sqs_endpoint(&self) -> String {
        format!("http://{}", self.host)
    }

    pub fn wirecall_address(&self) -> String {
        let Self { host, queue, group, options, .. } = self;
        match self.broker {
            Broker::Memory => format!("net.memory://{queue}?capacity={}", self.load.messages),
            Broker::Sqlite => format!("net.sqlite:{host}#{queue}"),
            Broker::RabbitMq => format!("net.amqp://{host}/{queue}?{options}"),
            Broker::Kafka => format!("net.kafka://{host}/{queue}?group={group}&{options}"),
            Broker::Sqs => {
                format!("net.sqs://us-east-1/{queue}?endpoint={}&{options}", self.sqs_endpoint())
            }
        }
    }
}
