//! The worker processes.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use futures_util::FutureExt;
use rustix::process::{Pid, Signal, kill_process};

use super::worker::Orders;
use crate::process::{Folder, Process};

/// The first worker. It is never ended, so that a leak has the whole run to show.
pub(super) const VETERAN: u32 = 1;

#[derive(Debug)]
pub(super) struct Crew {
    program: PathBuf,
    folder: Folder,
    /// Those of the next worker.
    orders: Orders,
    workers: BTreeMap<u32, Process>,
}

impl Crew {
    pub(super) fn new(program: &Path, folder: Folder, orders: Orders) -> Self {
        Self { program: program.to_owned(), folder, orders, workers: BTreeMap::new() }
    }

    /// Starts a worker, and returns its number.
    pub(super) fn add(&mut self, address: &str) -> u32 {
        let orders = Orders { address: address.to_owned(), ..self.orders.clone() };
        self.orders.number += 1;
        let mut command = Command::new(&self.program);
        command.arg("work").arg(serde_json::to_string(&orders).expect("the paths are text"));
        command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true");
        command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
        let process = Process::spawn(&format!("worker {}", orders.number), command, &self.folder);
        self.workers.insert(orders.number, process);
        orders.number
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
        let mut process = self.workers.remove(&number).expect("the worker is in the crew");
        let status = process.terminate().await;
        // One that is still starting does not catch the signal yet.
        if status.success() || status.signal() == Some(Signal::TERM.as_raw()) {
            return Ok(());
        }
        Err(obituary(number, status, &process))
    }

    /// Signals the worker, whose process has the id `pid`.
    pub(super) fn signal(&mut self, pid: u32, signal: Signal) -> Result<(), String> {
        // No worker of the crew has been reaped, so the id is still its own.
        self.check()?;
        let pid = pid.try_into().ok().and_then(Pid::from_raw).expect("a worker wrote its own id");
        kill_process(pid, signal).map_err(|error| format!("cannot signal a worker: {error}"))
    }

    /// Fails if a worker has ended by itself.
    pub(super) fn check(&mut self) -> Result<(), String> {
        self.workers.iter_mut().try_for_each(|(&number, process)| {
            let ended = process.wait().now_or_never();
            ended.map_or(Ok(()), |status| Err(obituary(number, status, process)))
        })
    }
}

fn obituary(number: u32, status: ExitStatus, process: &Process) -> String {
    format!("worker {number} ended with {status}: {}", process.output())
}
