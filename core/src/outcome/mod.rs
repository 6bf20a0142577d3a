//! How an attempt ends: a handler's fault, a dead letter, the report that callbacks get, and the
//! status that counts them.

mod dead_letter;
mod fault;
mod report;
mod status;

pub use dead_letter::{DeadLetter, Reason, Verdict, without_error_text};
pub use fault::Fault;
pub(crate) use fault::RetryAction;
pub use report::{Outcome, Report};
pub use status::{Health, Status};
