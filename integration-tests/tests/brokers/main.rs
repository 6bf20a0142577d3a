//! The tests that need a real broker. They are one binary, so that they can share nodes.

mod crash_guard;
mod faults;
mod kafka;
mod kafka_launcher;
mod launcher;
mod memory_use;
mod rabbitmq;
mod runs;
mod samples;
mod sources;
mod sqs;
mod sqs_launcher;
mod wcf;
