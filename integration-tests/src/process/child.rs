//! A child process that is killed with its test.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::NamedTempFile;

use super::Folder;
use super::watchdog::Watchdog;

/// Long enough for a broker on a busy machine. A process that dies is noticed at once.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const LINES_IN_A_PANIC: usize = 100;

/// A child in a process group of its own. Dropping it kills the whole group with SIGKILL.
///
/// It belongs to no async runtime, so it may outlive the test that started it. A descendant that
/// leaves the group has to end by itself. Erlang's `erl_child_setup` is one, and it does: it exits
/// when its socket to the virtual machine closes.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    output: NamedTempFile,
    watchdog: Watchdog,
    _folder: Folder,
}

impl Process {
    /// Starts `command`, with its output going to a file in `folder`. Panic messages call the
    /// process `name`.
    pub fn spawn(name: &str, mut command: Command, folder: &Folder) -> Self {
        // The watchdog starts first and the child joins its group, so the child is never unwatched.
        // The watchdog also holds the folder, which is therefore removed only after the group is
        // killed.
        let watchdog = Watchdog::spawn("kill -s KILL 0", &[], folder.hold());

        let output = NamedTempFile::with_prefix_in("output-", folder.path())
            .unwrap_or_else(|error| panic!("cannot create a file for {name}'s output: {error}"));
        let to_output = || output.as_file().try_clone().expect("cannot duplicate an open file");
        let child = command
            .stdin(Stdio::null())
            .stdout(to_output())
            .stderr(to_output())
            .process_group(watchdog.group().as_raw_nonzero().get())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name} with {command:?}: {error}"));

        Self { name: name.to_owned(), child, output, watchdog, _folder: folder.clone() }
    }

    /// Everything written to stdout and stderr so far.
    pub fn output(&self) -> String {
        let bytes = fs::read(self.output.path())
            .unwrap_or_else(|error| panic!("cannot read {}'s output: {error}", self.name));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Polls `is_ready` until it returns true.
    ///
    /// # Panics
    ///
    /// With the end of the output, if the process exits first or two minutes pass.
    pub async fn wait_until_ready<F: Future<Output = bool>>(&mut self, is_ready: impl Fn() -> F) {
        let deadline = Instant::now() + TIMEOUT;
        while !is_ready().await {
            if let Some(status) = self.status() {
                self.fail(&format!("ended before it was ready ({status})"));
            }
            self.pause(deadline, "was not ready").await;
        }
    }

    /// Waits until the output contains `text`. Panics in the same cases as
    /// [`wait_until_ready`](Self::wait_until_ready).
    pub async fn wait_for_output(&mut self, text: &str) {
        let path = self.output.path().to_owned();
        let has_printed =
            || fs::read(&path).is_ok_and(|it| String::from_utf8_lossy(&it).contains(text));
        self.wait_until_ready(|| std::future::ready(has_printed())).await;
    }

    /// Waits for the process to exit.
    ///
    /// # Panics
    ///
    /// With the end of the output, if two minutes pass.
    pub async fn wait(&mut self) -> ExitStatus {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            match self.status() {
                Some(status) => return status,
                None => self.pause(deadline, "did not exit").await,
            }
        }
    }

    /// Sends SIGTERM to the process, though not to its children, and [waits](Self::wait) for it.
    pub async fn terminate(&mut self) -> ExitStatus {
        // Once the child is reaped, its id may be someone else's.
        if self.status().is_none() {
            kill_process(Pid::from_child(&self.child), Signal::TERM)
                .unwrap_or_else(|error| panic!("cannot signal {}: {error}", self.name));
        }
        self.wait().await
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("nothing else reaps this child")
    }

    async fn pause(&self, deadline: Instant, problem: &str) {
        if Instant::now() > deadline {
            self.fail(&format!("{problem} within {TIMEOUT:?}"));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }

    fn fail(&self, problem: &str) -> ! {
        let output = self.output();
        let lines: Vec<_> = output.lines().collect();
        let end = lines[lines.len().saturating_sub(LINES_IN_A_PANIC)..].join("\n");
        panic!("{} {problem}. Its output ends:\n{end}", self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The watchdog would do this too, but the caller needs the ports free on return.
        let _ = kill_process_group(self.watchdog.group(), Signal::KILL);
        let _ = self.child.wait();
    }
}
