use std::{env, time::Duration};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// How long a message that has failed waits for its second attempt.
pub const RETRY_WAIT: Duration = Duration::from_millis(100);

/// One run of one contender.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub broker: Broker,
    /// `127.0.0.1:PORT`, or the path of a SQLite file.
    pub host: String,
    /// The queue or topic, which exists.
    pub queue: String,
    /// On Kafka, the consumer group, which is new.
    pub group: String,
    /// More options for wirecall's address, as in a query string.
    pub options: String,
    pub task: Task,
    pub variant: Variant,
    pub load: Load,
    /// How many handlers may run at once, where they wait. With handlers that never wait, each
    /// contender uses what suits it best.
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
    /// Send every message, from so many tasks that each wait for their confirmation.
    Send { tasks: u32 },
    /// Handle a backlog.
    Drain,
    /// Send so many messages a second, and handle them.
    Latency { rate: u32 },
    /// Handle messages beside other workers and print each one's number, until the input ends.
    Share,
}

/// A way to run other than a contender's best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    Best,
    /// wirecall with its crash guard off.
    Unguarded,
    /// The handler yields to the runtime once.
    Yielding,
    /// wirecall with a buffer of 128 messages.
    Lean,
    /// The bare client, sending an id, an operation and a content type as wirecall does. On SQS it
    /// also asks for each message's attributes.
    Labelled,
    /// The plain SQLite table with SQLite's default journal, in place of wirecall's log.
    Stock,
    /// The plain SQLite table with one commit for every 256 inserts, which no caller waits for.
    Batched,
    /// The handler alone, with no broker.
    Ceiling,
}

/// The messages, and what handling them takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Load {
    pub messages: u32,
    /// Bodies of some 70 bytes, in place of 1 KiB.
    pub small: bool,
    /// How many keys there are. With any, each key must be handled in order.
    pub keys: u32,
    /// The nth key has 1/n of the first one's messages, and one message in 100 fails once.
    pub skewed: bool,
    /// How long the handler waits, in milliseconds.
    pub wait_ms: u64,
}

impl Job {
    pub fn from_args() -> Result<Self> {
        let argument = env::args().nth(1).context("expected a job; run scripts/bench instead")?;
        serde_json::from_str(&argument).context("cannot read the job")
    }

    pub fn amqp_url(&self) -> String {
        format!("amqp://guest:guest@{}/%2f", self.host)
    }

    /// Where the SQS emulator is. The credentials and the region are in the environment.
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
