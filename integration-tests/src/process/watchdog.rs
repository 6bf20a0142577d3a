//! A shell that cleans up after the test process, however that process ends.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;

/// A shell that runs a script when this is dropped or the test process dies.
#[derive(Debug)]
pub(crate) struct Watchdog {
    shell: Child,
}

impl Watchdog {
    /// Starts a watchdog for `script`. It keeps `held` open for as long as it lives.
    pub(crate) fn spawn(script: &str, args: &[&OsStr], held: Stdio) -> Self {
        let shell = Command::new("sh")
            .args(["-c", &format!("read -r _; {script}"), "wirecall-watchdog"])
            .args(args)
            .stdin(Stdio::piped())
            .stdout(held)
            .stderr(Stdio::null())
            // Its own process group keeps it alive through Ctrl-C, and through anything else that
            // ends the test run's group.
            .process_group(0)
            .spawn()
            .expect("cannot start sh");
        Self { shell }
    }

    /// The process group that the watchdog leads. The id cannot be reused before the drop, which
    /// is what reaps the shell.
    pub(super) fn group(&self) -> Pid {
        Pid::from_child(&self.shell)
    }

    /// Another handle on the pipe. The script does not run until this one is closed too.
    pub(super) fn hold(&self) -> Stdio {
        let pipe = self.shell.stdin.as_ref().expect("the pipe is open until the drop");
        pipe.as_fd().try_clone_to_owned().expect("cannot duplicate the watchdog's pipe").into()
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // `wait` closes the pipe first, so a drop cleans up by the same path as a crash.
        let _ = self.shell.wait();
    }
}
