//! What the tests of every broker share: handlers, a record of their runs, messages and waits.

mod handler_runs;
mod handlers;
mod messages;
mod wait;

pub(crate) use handler_runs::HandlerRuns;
pub(crate) use handlers::{Latch, fail, fail_once, hang, reject, succeed};
pub(crate) use messages::{numbered, send};
pub(crate) use wait::{TIMEOUT, eventually, wait_for_health};
