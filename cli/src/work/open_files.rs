//! Raises the limit on open files. Reaching the limit would otherwise show up as failed attempts.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::failure::Failure;

/// Both ends of three pipes while a command starts, and a handle on its process.
const PER_COMMAND: u64 = 7;
/// The files kept for the broker, the listener and the runtime.
const RESERVE: u64 = 128;

/// Raises the limit to what this many concurrent commands need, and no further, since the commands
/// inherit it.
pub(super) fn raise_limit_for(commands: u32) -> Result<(), Failure> {
    let needed = u64::from(commands) * PER_COMMAND + RESERVE;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_none_or(|current| current >= needed) {
        return Ok(());
    }
    setrlimit(Resource::Nofile, Rlimit { current: Some(needed), ..limit }).map_err(|_| {
        Failure::new(format!(
            "{commands} commands need {needed} open files; lower --concurrency or raise `ulimit -n`"
        ))
    })
}
