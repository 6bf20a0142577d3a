//! What every contender is asked to do, and how it is measured.
//!
//! A contender is a program that takes a [`Job`] as JSON in its one argument, and prints a
//! [`Score`] as JSON. One in Rust implements [`Contender`] and calls [`play`], so that all share
//! the messages, the handler, the clocks and the checks.

mod handler;
mod job;
mod order;
mod play;
mod score;

pub use handler::{FailedOnce, Handler, handler};
pub use job::{Broker, Job, Load, RETRY_WAIT, Task, Variant};
pub use order::Order;
pub use play::{Contender, Sender, play};
pub use score::Score;
