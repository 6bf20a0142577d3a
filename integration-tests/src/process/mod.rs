//! Child processes and temporary folders that never outlive the test run.
//!
//! `Drop` cannot promise that: it does not run for a value in a static, or when the test process
//! is killed. So each [`Process`] and [`Folder`] has a watchdog, a shell that blocks on a pipe from
//! the test process. The kernel closes that pipe however the test process ends, and the watchdog
//! then cleans up.

mod child;
mod folder;
mod watchdog;

pub use child::Process;
pub use folder::Folder;
pub(crate) use watchdog::Watchdog;
