//! The tests that need a real broker. They are one binary, so that they can share nodes.
//!
//! `rabbitmq`, `kafka` and `sqs` each have the conformance suite and that broker's own tests.
//! `wcf`, `faults`, `crash_guard`, `memory_use` and `samples` cover several brokers. The `launcher`
//! modules and `launch_modes` test the code that starts the brokers, and `harness` is what the
//! tests share.

mod crash_guard;
mod faults;
mod harness;
mod kafka;
mod kafka_launcher;
mod launch_modes;
mod launcher;
mod memory_use;
mod rabbitmq;
mod samples;
mod sqs;
mod sqs_launcher;
mod wcf;
