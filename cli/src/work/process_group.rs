//! A command's process group.

use std::{
    io,
    process::{ExitStatus, Stdio},
    sync::Arc,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};

use super::reaper::Reaper;

/// A running command and every process that it starts. Dropping this kills them all, unless the
/// command has exited.
///
/// A terminal sends Ctrl-C to one process group, so the worker receives it and the command does
/// not.
pub(super) struct ProcessGroup {
    leader: Child,
    id: Pid,
    reaper: Arc<Reaper>,
}

/// Our ends of a command's standard streams.
pub(super) struct Pipes {
    pub(super) stdin: ChildStdin,
    pub(super) stdout: ChildStdout,
    pub(super) stderr: ChildStderr,
}

impl ProcessGroup {
    /// Starts the command in a new process group. Blocks until the program is loaded.
    pub(super) fn spawn(mut command: Command, reaper: Arc<Reaper>) -> io::Result<(Self, Pipes)> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut leader = command.process_group(0).spawn()?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let id = id.expect("a child has an id until it is waited for");
        reaper.register(id);
        let pipes = Pipes {
            stdin: leader.stdin.take().expect("it is piped"),
            stdout: leader.stdout.take().expect("it is piped"),
            stderr: leader.stderr.take().expect("it is piped"),
        };
        Ok((Self { leader, id, reaper }, pipes))
    }

    /// Waits for the command itself, and not for what it has started. This is cancel-safe.
    pub(super) async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.leader.wait().await
    }

    pub(super) fn kill(&mut self) {
        // Once the leader is reaped, its id may belong to an unrelated process.
        if self.leader.id().is_some() {
            _ = kill_process_group(self.id, Signal::KILL);
            // The leader may have moved to another group.
            _ = self.leader.start_kill();
        }
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.kill();
        self.reaper.unregister(self.id);
    }
}
