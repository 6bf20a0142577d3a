//! The job that every subject is given, and the code that runs and measures it.
//!
//! A subject is a program under test. It takes a [`Job`] as JSON in its only argument, and prints a
//! [`Measurement`] as JSON. A Rust subject implements [`Subject`] and calls [`run_job`], so that
//! all subjects use the same messages, handler, clocks and checks.

mod blocked;
mod handler;
mod job;
mod measurement;
mod order;
mod subject;

pub use blocked::{BLOCKED_WAIT, Blocked};
pub use handler::{FailedOnce, Handler, handler};
pub use job::{Broker, Job, Load, RETRY_WAIT, Task, Variant};
pub use measurement::Measurement;
pub use order::Order;
pub use subject::{Sender, Subject, run_job};
