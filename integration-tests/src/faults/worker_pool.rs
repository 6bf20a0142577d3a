//! Starts, signals and stops the worker processes.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use futures_util::FutureExt;
use rustix::process::{Pid, Signal, kill_process};

use super::worker::WorkerConfig;
use crate::process::{Folder, Process};

/// The number of the first worker. No fault ends it, so that a memory leak has the whole run to
/// show.
pub(super) const FIRST_WORKER: u32 = 1;

#[derive(Debug)]
pub(super) struct WorkerPool {
    program: PathBuf,
    folder: Folder,
    /// The configuration of the next worker to start.
    config: WorkerConfig,
    workers: BTreeMap<u32, Process>,
}

impl WorkerPool {
    pub(super) fn new(program: &Path, folder: Folder, config: WorkerConfig) -> Self {
        Self { program: program.to_owned(), folder, config, workers: BTreeMap::new() }
    }

    /// Starts a worker, and returns its number.
    pub(super) fn add(&mut self, address: &str) -> u32 {
        let config = WorkerConfig { address: address.to_owned(), ..self.config.clone() };
        self.config.number += 1;
        let mut command = Command::new(&self.program);
        command.arg("work").arg(serde_json::to_string(&config).expect("the paths are text"));
        command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true");
        command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
        let process = Process::spawn(&format!("worker {}", config.number), command, &self.folder);
        self.workers.insert(config.number, process);
        config.number
    }

    /// The numbers of the workers, oldest first.
    pub(super) fn numbers(&self) -> Vec<u32> {
        self.workers.keys().copied().collect()
    }

    pub(super) fn kill(&mut self, number: u32) {
        self.workers.remove(&number);
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub(super) async fn terminate(&mut self, number: u32) -> Result<(), String> {
        let mut process = self.workers.remove(&number).expect("the worker is in the pool");
        let status = process.terminate().await;
        // A worker that is still starting has not installed its signal handler yet.
        if status.success() || status.signal() == Some(Signal::TERM.as_raw()) {
            return Ok(());
        }
        Err(describe_exit(number, status, &process))
    }

    /// Sends `signal` to the worker whose process id is `pid`.
    pub(super) fn signal(&mut self, pid: u32, signal: Signal) -> Result<(), String> {
        // If no worker in the pool has exited, `pid` cannot have been reused by another process.
        self.check()?;
        let pid = pid.try_into().ok().and_then(Pid::from_raw).expect("a worker wrote its own id");
        kill_process(pid, signal).map_err(|error| format!("cannot signal a worker: {error}"))
    }

    /// Fails if a worker has ended by itself.
    pub(super) fn check(&mut self) -> Result<(), String> {
        self.workers.iter_mut().try_for_each(|(&number, process)| {
            let ended = process.wait().now_or_never();
            ended.map_or(Ok(()), |status| Err(describe_exit(number, status, process)))
        })
    }
}

fn describe_exit(number: u32, status: ExitStatus, process: &Process) -> String {
    format!("worker {number} ended with {status}: {}", process.output())
}
