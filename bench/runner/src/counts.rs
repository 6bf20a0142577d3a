//! Instructions and allocations for each message on the memory transport, counted by Valgrind.

use anyhow::{Context, Result, ensure};
use harness::{Broker, Load, Task};
use report::{
    case::{Entry, with_commas},
    subject::Subject,
};
use tokio::process::Command;

use crate::process;

pub const NAME: &str = "counts";
/// Each task runs once with this many messages and once with twice as many. The difference between
/// the two totals excludes the start-up cost.
const MESSAGES: u32 = 50_000;

/// A Valgrind tool, and the text before and after the total in its output.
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

pub async fn table() -> Result<String> {
    let mut table = "### Counts for each small message in memory\n\n".to_owned();
    table += "| | Send | Receive, decode, handle and settle |\n|---|---|---|\n";
    let (send, drain) = INSTRUCTIONS.per_message().await?;
    table += &format!(
        "| Instructions | {} | {} |\n",
        with_commas(send as u64),
        with_commas(drain as u64)
    );
    let (send, drain) = ALLOCATIONS.per_message().await?;
    Ok(table + &format!("| Allocations | {send:.2} | {drain:.2} |\n"))
}

impl Tool {
    /// Returns the count per sent message and per drained message. A drain sends its messages
    /// first, so the cost of sending is subtracted.
    async fn per_message(&self) -> Result<(f64, f64)> {
        let per_message = async |task| {
            let more = self.total(task, 2 * MESSAGES).await? - self.total(task, MESSAGES).await?;
            anyhow::Ok(more / f64::from(MESSAGES))
        };
        let send = per_message(Task::Send { tasks: 1 }).await?;
        Ok((send, per_message(Task::Drain).await? - send))
    }

    async fn total(&self, task: Task, messages: u32) -> Result<f64> {
        let load = Load { messages, small: true, ..Load::default() };
        let mut job = Entry::new(Broker::Memory, task, load).job;
        job.queue = NAME.into();
        let mut valgrind = Command::new("valgrind");
        valgrind.args(self.arguments).arg(process::path(Subject::Wirecall)?);
        let output = valgrind.arg(serde_json::to_string(&job)?).output().await;
        let output = output.context("cannot run valgrind, which the counts need")?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "valgrind failed: {stderr}");
        let total = || {
            let (total, _) = stderr.split_once(self.before)?.1.split_once(self.after)?;
            total.trim().replace(',', "").parse().ok()
        };
        total().with_context(|| format!("valgrind printed no total: {stderr}"))
    }
}
