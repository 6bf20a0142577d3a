//! A second process, which kills the running commands if the worker dies.
//!
//! After a SIGKILL, the worker's messages are redelivered. Its old commands would keep running
//! beside the new ones, with no timeout and out of key order. `PR_SET_PDEATHSIG` does not solve
//! this: it needs `unsafe`, exists only on Linux, and does not kill a command's own children.
//!
//! So the worker writes the id of each process group to a pipe, and the negated id when the command
//! has ended. The kernel closes the pipe however the worker dies, and the reaper then kills the
//! groups that are left.

use std::{
    collections::HashSet,
    env,
    io::{self, Read, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::failure::Failure;

/// The first argument that makes this program [`run`] as the reaper.
pub(crate) const ARGUMENT: &str = "__reaper";

/// The worker's handle on its reaper.
pub(super) struct Reaper(Mutex<Child>);

impl Reaper {
    pub(super) fn start() -> Result<Self, Failure> {
        let child = env::current_exe().and_then(|this| {
            let mut command = Command::new(this);
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            // In its own process group, the reaper survives a signal to the worker's group.
            command.arg(ARGUMENT).process_group(0).spawn()
        });
        let child = child.map_err(|e| Failure::new(format!("cannot start the reaper: {e}")))?;
        Ok(Self(Mutex::new(child)))
    }

    pub(super) fn register(&self, group: Pid) {
        self.send(group.as_raw_pid());
    }

    pub(super) fn unregister(&self, group: Pid) {
        self.send(-group.as_raw_pid());
    }

    /// Closes the pipe, and waits for the reaper, so that the worker leaves no process behind.
    pub(super) fn stop(&self) {
        _ = self.0.lock().wait();
    }

    fn send(&self, record: i32) {
        let pipe = &mut self.0.lock().stdin;
        if let Some(Err(error)) = pipe.as_mut().map(|pipe| pipe.write_all(&record.to_ne_bytes())) {
            *pipe = None;
            tracing::warn!(%error, "the reaper is gone; commands would outlive a killed worker");
        }
    }
}

/// The main function of the reaper process.
pub(crate) fn run() {
    // The set has at most as many groups as the worker's concurrency.
    let mut groups = HashSet::new();
    let mut record = [0; 4];
    while io::stdin().read_exact(&mut record).is_ok() {
        match i32::from_ne_bytes(record) {
            // Killing "group 1" would kill every process.
            id @ 2.. => groups.insert(id),
            negated => groups.remove(&negated.wrapping_neg()),
        };
    }
    for group in groups.into_iter().filter_map(Pid::from_raw) {
        _ = kill_process_group(group, Signal::KILL);
    }
}
