//! What is compared with what.

use contest::{Broker, Job, Load, Task, Variant};

use crate::{program::Program, target::Target};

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
    pub program: Program,
    /// The arena fills in its host, queue and group.
    pub job: Job,
    /// Whose client sends the backlog.
    pub filler: Program,
    pub partitions: i32,
    pub workers: u32,
}

impl Entry {
    /// wirecall's.
    pub fn new(broker: Broker, task: Task, load: Load) -> Self {
        let (host, queue, group, options) = Default::default();
        let variant = Variant::Best;
        Self {
            label: Program::Wirecall.name().into(),
            program: Program::Wirecall,
            job: Job { broker, host, queue, group, options, task, variant, load, concurrency: 64 },
            filler: if broker == Broker::Sqlite { Program::Wirecall } else { Program::Bare },
            partitions: 1,
            workers: 1,
        }
    }

    /// The same for another contender.
    pub fn of(&self, program: Program) -> Self {
        Self { label: program.name().into(), program, ..self.clone() }
    }

    pub fn but(&self, label: impl Into<String>, change: impl FnOnce(&mut Self)) -> Self {
        let mut other = Self { label: label.into(), ..self.clone() };
        change(&mut other);
        other
    }

    /// For a contender that would take minutes over them all.
    pub fn with_fewer(self, messages: u32) -> Self {
        let label = format!("{} ({} messages)", self.label, grouped(messages.into()));
        self.but(label, |entry| entry.job.load.messages = messages)
    }
}

/// With commas between the thousands.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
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
