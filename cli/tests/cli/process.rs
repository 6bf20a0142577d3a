//! Runs the binary, and waits for conditions without depending on timing.

use std::{
    fs,
    io::Write,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::NamedTempFile;

/// Only a test that is going to fail waits this long.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(120);

#[track_caller]
pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < WAIT_LIMIT, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A zombie counts as dead, since in a container nothing may reap an orphan.
pub(crate) fn is_alive(pid: &str) -> bool {
    if cfg!(target_os = "linux") {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
    } else {
        let pid = Pid::from_raw(pid.parse().unwrap()).unwrap();
        rustix::process::test_kill_process(pid).is_ok()
    }
}

/// A process in its own process group, as a shell would start it. Dropping this kills the process.
pub(crate) struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// The exit code and the output of a process that has ended.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::start_with(command, None)
    }

    /// Starts a process whose standard output nobody reads.
    pub(crate) fn start_into_closed_pipe(command: &mut Command) -> Self {
        let (reader, mut writer) = std::io::pipe().unwrap();
        drop(reader);
        // A process that another test is starting may hold the other end for a moment.
        until("the pipe is closed", || writer.write(b"?").is_err());
        Self::start_with(command, Some(writer.into()))
    }

    pub(crate) fn start_with(command: &mut Command, other_stdout: Option<Stdio>) -> Self {
        Self::spawn(command, other_stdout, None)
    }

    pub(crate) fn start_with_stderr(command: &mut Command, other_stderr: Stdio) -> Self {
        Self::spawn(command, None, Some(other_stderr))
    }

    pub(crate) fn spawn(
        command: &mut Command,
        other_stdout: Option<Stdio>,
        other_stderr: Option<Stdio>,
    ) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(Stdio::piped());
        command.stdout(other_stdout.unwrap_or_else(|| stdout.reopen().unwrap().into()));
        command.stderr(other_stderr.unwrap_or_else(|| stderr.reopen().unwrap().into()));
        Self { child: command.process_group(0).spawn().unwrap(), stdout, stderr }
    }

    /// Writes to the process's standard input. Returns whether the process was still reading.
    pub(crate) fn feed(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.child.stdin.as_mut().unwrap().write_all(bytes.as_ref()).is_ok()
    }

    pub(crate) fn close_stdin(mut self) -> Self {
        self.child.stdin = None;
        self
    }

    /// Signals the whole process group, as a terminal does.
    pub(crate) fn signal(&self, signal: Signal) {
        kill_process_group(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub(crate) fn stderr(&self) -> String {
        read(&self.stderr)
    }

    #[track_caller]
    pub(crate) fn until_logged(&self, text: &str) {
        until(&format!("it logs `{text}`"), || self.stderr().contains(text));
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Output {
        until("it exits", || self.child.try_wait().unwrap().is_some());
        let code = self.child.wait().unwrap().code();
        Output { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Drains a worker, which must exit cleanly.
    #[track_caller]
    pub(crate) fn stop(self) -> Output {
        self.signal(Signal::TERM);
        self.wait().succeeds()
    }

    pub(crate) fn kill(self) {
        self.signal(Signal::KILL);
        assert_eq!(self.wait().code, None);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if thread::panicking() {
            eprintln!("its standard error:\n{}", self.stderr());
        }
    }
}

impl Output {
    /// Asserts success, and parses each line of standard output as JSON.
    #[track_caller]
    pub(crate) fn json(self) -> Vec<serde_json::Value> {
        self.succeeds().stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn succeeds(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32, expected: &str) -> Self {
        assert!(
            self.code == Some(code) && self.stderr.contains(expected),
            "`{expected}`: {self:?}"
        );
        assert_eq!(self.stdout, "");
        self
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}
