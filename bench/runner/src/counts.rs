//! Instructions and allocations for each message on the memory transport, counted by Valgrind.

use anyhow::{Context, Result, ensure};
use contest::{Broker, Load, Task};
use scoreboard::{
    case::{Entry, grouped},
    program::Program,
};
use tokio::process::Command;

use crate::program;

pub const NAME: &str = "counts";
/// Each task runs with this many and with twice as many, and the difference has no start-up in it.
const MESSAGES: u32 = 50_000;

/// One of Valgrind's tools, and the words around the total in what it prints.
struct Tool {
    arguments: [&'static str; 2],
    before: &'static str,
    after: &'static str,
}

const INSTRUCTIONS: Tool = Tool {
    arguments: ["--tool=callgrind", "--callgrind-out-file=/dev/null"],
    before: "Collected :",
    after: "\n",
};
const ALLOCATIONS: Tool = Tool {
    arguments: ["--tool=memcheck", "--undef-value-errors=no"],
    before: "total heap usage:",
    after: "allocs",
};

pub async fn report() -> Result<String> {
    let mut table = "### Counts for each small message in memory\n\n".to_owned();
    table += "| | Send | Receive, decode, handle and settle |\n|---|---|---|\n";
    let (send, drain) = INSTRUCTIONS.each().await?;
    table += &format!("| Instructions | {} | {} |\n", grouped(send as u64), grouped(drain as u64));
    let (send, drain) = ALLOCATIONS.each().await?;
    Ok(table + &format!("| Allocations | {send:.2} | {drain:.2} |\n"))
}

impl Tool {
    /// The count for one send, and for one message of a drain, which sends them first.
    async fn each(&self) -> Result<(f64, f64)> {
        let each = async |task| {
            let more = self.total(task, 2 * MESSAGES).await? - self.total(task, MESSAGES).await?;
            anyhow::Ok(more / f64::from(MESSAGES))
        };
        let send = each(Task::Send { tasks: 1 }).await?;
        Ok((send, each(Task::Drain).await? - send))
    }

    async fn total(&self, task: Task, messages: u32) -> Result<f64> {
        let load = Load { messages, small: true, ..Load::default() };
        let mut job = Entry::new(Broker::Memory, task, load).job;
        job.queue = NAME.into();
        let mut valgrind = Command::new("valgrind");
        valgrind.args(self.arguments).arg(program::path(Program::Wirecall)?);
        let output = valgrind.arg(serde_json::to_string(&job)?).output().await;
        let output = output.context("cannot run valgrind, which the counts need")?;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "valgrind failed: {said}");
        let total = || {
            let (total, _) = said.split_once(self.before)?.1.split_once(self.after)?;
            total.trim().replace(',', "").parse().ok()
        };
        total().with_context(|| format!("valgrind printed no total: {said}"))
    }
}
