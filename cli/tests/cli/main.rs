//! Tests that run the real binary, on SQLite files in temporary folders.

mod blocking_dead_letters;
#[cfg(feature = "stream")]
mod call;
mod crashes;
mod dlq;
mod fixture;
mod keys;
mod lines;
mod listener;
mod move_queue;
mod output;
mod process;
mod pty;
mod queues;
#[cfg(feature = "http")]
mod released;
mod send;
mod shutdown;
mod soap;
mod stats_and_peek;
mod terminal;
#[cfg(feature = "otel")]
mod traces;
mod usage;
mod work;
