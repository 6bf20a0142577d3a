//! One run of the command, for one message.

use std::{future::pending, io, pin::pin, process::ExitStatus, sync::Arc, time::Duration};

use tokio::{
    io::AsyncWriteExt, process::ChildStdin, sync::SetOnce, task::spawn_blocking, time::sleep,
};
use wirecall::{Context, Fault};

use super::{
    environment,
    output::{self, LineReader, Stdout},
    process_group::ProcessGroup,
    program::Program,
    reaper::Reaper,
    tail::Tail,
};

/// `EX_DATAERR` of `sysexits.h`: the input is wrong, so no retry can help.
const EXIT_PERMANENT: i32 = 65;
/// How long a command's pipes are read after it exits, if one of its children holds them open. This
/// lets a filter such as `tee` finish, and does not wait for a daemon.
const LINGER: Duration = Duration::from_millis(100);

/// What all attempts share.
pub(super) struct Runner {
    pub(super) program: Program,
    pub(super) timeout: Option<Duration>,
    pub(super) reaper: Arc<Reaper>,
    pub(super) stdout: Arc<Stdout>,
}

enum Outcome {
    Exited(ExitStatus),
    TimedOut(Duration),
    Cancelled,
}

impl Runner {
    pub(super) async fn attempt(self: Arc<Self>, cx: Context) -> Result<(), Fault> {
        let mut command = self.program.command();
        command.envs(environment::variables(&cx));
        for (name, value) in environment::trace_context(&cx) {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        let reaper = Arc::clone(&self.reaper);
        let spawned = spawn_blocking(|| ProcessGroup::spawn(command, reaper)).await?;
        let (group, pipes) = spawned.map_err(|e| format!("cannot start the command: {e}"))?;

        let ended = SetOnce::new();
        let cutoff = || async {
            ended.wait().await;
            sleep(LINGER).await;
        };
        let supervise = async {
            let outcome = self.supervise(group, pipes.stdin, &cx).await;
            _ = ended.set(());
            outcome
        };
        let forward_stdout = async {
            let (mut reader, mut forwarded) = (LineReader::new(pipes.stdout, cutoff()), Ok(()));
            while let Some(data) = reader.next().await {
                forwarded = self.stdout.write(data).await;
            }
            forwarded
        };
        let forward_stderr = async {
            let (mut reader, mut tail) = (LineReader::new(pipes.stderr, cutoff()), Tail::default());
            while let Some(lines) = reader.next().await {
                tail.push(&lines);
                output::write_stderr(lines).await;
            }
            tail
        };
        // These run concurrently, or a command that writes before it has read all its input would
        // deadlock.
        let (outcome, forwarded, tail) = tokio::join!(supervise, forward_stdout, forward_stderr);
        to_result(outcome?, tail)?;
        Ok(forwarded?)
    }

    /// Writes the body to the command, and waits until the command exits or has to be killed. In
    /// both cases the command has ended when this returns.
    async fn supervise(
        &self,
        mut group: ProcessGroup,
        mut stdin: ChildStdin,
        cx: &Context,
    ) -> io::Result<Outcome> {
        // Standard input stays open until after the kill, so that the command never mistakes part
        // of a body for the whole.
        let mut feed = pin!(async move {
            // A command need not read its input.
            _ = stdin.write_all(cx.message().body()).await;
            drop(stdin);
            pending().await
        });
        let timed_out = async {
            let Some(limit) = self.timeout else { return pending().await };
            sleep(limit).await;
            Outcome::TimedOut(limit)
        };
        let outcome = tokio::select! {
            biased;
            status = group.wait() => return status.map(Outcome::Exited),
            () = cx.cancelled() => Outcome::Cancelled,
            outcome = timed_out => outcome,
            never = &mut feed => never,
        };
        group.kill();
        group.wait().await?;
        Ok(outcome)
    }
}

fn to_result(outcome: Outcome, tail: Tail) -> Result<(), Fault> {
    let what = match outcome {
        Outcome::Exited(status) if status.success() => return Ok(()),
        Outcome::Exited(status) => match status.code() {
            Some(code) => format!("exit code {code}"),
            None => format!("killed by {status}"),
        },
        Outcome::TimedOut(limit) => {
            format!("timed out after {}", humantime::format_duration(limit))
        }
        // The library does not count a fault after the drain deadline as an attempt.
        Outcome::Cancelled => "cancelled at shutdown".into(),
    };
    let text = match tail.into_text() {
        tail if tail.is_empty() => what,
        tail => format!("{what}: {tail}"),
    };
    Err(match outcome {
        Outcome::Exited(status) if status.code() == Some(EXIT_PERMANENT) => Fault::permanent(text),
        _ => Fault::new(text),
    })
}
