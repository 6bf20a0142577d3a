//! A case: the entries that are compared in one table.

use harness::{Broker, Job, Load, Task, Variant};

use crate::{subject::Subject, target::Target};

pub struct Case {
    pub name: String,
    pub title: String,
    pub entries: Vec<Entry>,
    pub targets: Vec<Target>,
}

/// One row of a case's table.
#[derive(Clone)]
pub struct Entry {
    pub label: String,
    pub subject: Subject,
    /// The job to run. The runner fills in its host, queue and group.
    pub job: Job,
    /// The subject that fills the queue before a drain.
    pub backlog_sender: Subject,
    pub partitions: i32,
    pub workers: u32,
}

impl Entry {
    /// Creates an entry for wirecall.
    pub fn new(broker: Broker, task: Task, load: Load) -> Self {
        let (host, queue, group, options) = Default::default();
        let variant = Variant::Best;
        Self {
            label: Subject::Wirecall.name().into(),
            subject: Subject::Wirecall,
            job: Job { broker, host, queue, group, options, task, variant, load, concurrency: 64 },
            backlog_sender: if broker == Broker::Sqlite {
                Subject::Wirecall
            } else {
                Subject::Bare
            },
            partitions: 1,
            workers: 1,
        }
    }

    /// Copies the entry for another subject.
    pub fn for_subject(&self, subject: Subject) -> Self {
        Self { label: subject.name().into(), subject, ..self.clone() }
    }

    /// Copies the entry under another label, and applies `change` to the copy.
    pub fn modified(&self, label: impl Into<String>, change: impl FnOnce(&mut Self)) -> Self {
        let mut other = Self { label: label.into(), ..self.clone() };
        change(&mut other);
        other
    }

    /// Lowers the number of messages, for a subject that would take minutes over the full load.
    pub fn with_messages(self, messages: u32) -> Self {
        let label = format!("{} ({} messages)", self.label, with_commas(messages.into()));
        self.modified(label, |entry| entry.job.load.messages = messages)
    }
}

/// Formats a number with commas between the thousands.
pub fn with_commas(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}

pub fn broker_name(broker: Broker) -> &'static str {
    match broker {
        Broker::Memory => "memory",
        Broker::Sqlite => "SQLite",
        Broker::RabbitMq => "RabbitMQ",
        Broker::Kafka => "Kafka",
        Broker::Sqs => "SQS",
    }
}
