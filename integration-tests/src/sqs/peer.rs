//! Runs `python/peer.py`, whose own comment describes its commands.

use std::collections::BTreeMap;
use std::{env, fs};

use serde::{Deserialize, Serialize};

use crate::process::{Folder, Process};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/python/peer.py");

/// A message as boto3 sends or receives it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BotoMessage {
    /// The id that SQS or SNS gave it.
    pub id: String,
    /// The body.
    pub body: String,
    /// The data type and the value of each attribute.
    pub attributes: BTreeMap<String, (String, Vec<u8>)>,
}

impl BotoMessage {
    /// A message with nothing but a body.
    pub fn new(body: impl Into<String>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// Adds an attribute.
    #[must_use]
    pub fn with(mut self, name: &str, data_type: &str, value: impl Into<Vec<u8>>) -> Self {
        self.attributes.insert(name.to_owned(), (data_type.to_owned(), value.into()));
        self
    }
}

/// One run of Python's AWS SDK against a standard queue, from [`Sqs::boto`](super::Sqs::boto).
#[derive(Debug)]
pub struct Boto {
    port: u16,
    queue: String,
    folder: Folder,
}

impl Boto {
    pub(super) fn new(port: u16, queue: &str) -> Self {
        Self { port, queue: queue.to_owned(), folder: Folder::new_in(&env::temp_dir()) }
    }

    /// Sends `message`, and returns the id that SQS gave it.
    pub async fn send(self, message: &BotoMessage) -> String {
        self.put("send", message).await
    }

    /// Publishes `message` to an SNS topic that feeds the queue, and returns SNS's id for it.
    pub async fn publish(self, message: &BotoMessage) -> String {
        self.put("publish", message).await
    }

    /// Like [`publish`](Self::publish), with raw message delivery.
    pub async fn publish_raw(self, message: &BotoMessage) -> String {
        self.put("publish-raw", message).await
    }

    /// Receives and deletes `count` messages.
    ///
    /// # Panics
    ///
    /// If they do not come within two minutes.
    pub async fn receive(self, count: usize) -> Vec<BotoMessage> {
        self.run("receive", &count.to_string()).await
    }

    async fn put(self, command: &str, message: &BotoMessage) -> String {
        let json = serde_json::to_vec(&[message]).expect("text and numbers always serialize");
        let input = self.folder.write("input", json).display().to_string();
        self.run(command, &input).await.remove(0).id
    }

    async fn run(self, command: &str, argument: &str) -> Vec<BotoMessage> {
        let output = self.folder.path().join("output");
        let mut python = crate::python::command("python", &self.folder);
        python.args([SCRIPT, &self.port.to_string(), &self.queue]);
        python.arg(&output).args([command, argument]);

        let mut process = Process::spawn("boto3", python, &self.folder);
        let status = process.wait().await;
        assert!(status.success(), "boto3's {command} failed ({status}):\n{}", process.output());
        let json = fs::read(output).expect("a peer that succeeds writes its output");
        serde_json::from_slice(&json).expect("the peer writes a list of messages")
    }
}
