//! One run of the command, for one message.

use std::{future::pending, io, pin::pin, process::ExitStatus, sync::Arc, time::Duration};

use tokio::{
    io::AsyncWriteExt, process::ChildStdin, sync::SetOnce, task::spawn_blocking, time::sleep,
};
use wirecall::{Context, Fault};

use super::{
    environment,
    group::Group,
    output::{self, Reader, Stdout},
    program::Program,
    reaper::Reaper,
    tail::Tail,
};

/// `EX_DATAERR` of `sysexits.h`: the input is wrong, so no retry can help.
const PERMANENT: i32 = 65;
/// How long a command's pipes are read after its exit, if something that it started holds them
/// open. It lets a filter such as `tee` finish, and does not wait for a daemon.
const LINGER: Duration = Duration::from_millis(100);

/// What all attempts share.
pub(super) struct Runner {
    pub(super) program: Program,
    pub(super) timeout: Option<Duration>,
    pub(super) reaper: Arc<Reaper>,
    pub(super) stdout: Arc<Stdout>,
}

enum Ending {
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
        let spawned = spawn_blocking(|| Group::spawn(command, reaper)).await?;
        let (group, pipes) = spawned.map_err(|e| format!("cannot start the command: {e}"))?;

        let ended = SetOnce::new();
        let cut_off = || async {
            ended.wait().await;
            sleep(LINGER).await;
        };
        let supervise = async {
            let ending = self.supervise(group, pipes.stdin, &cx).await;
            _ = ended.set(());
            ending
        };
        let pass_stdout = async {
            let (mut reader, mut passed) = (Reader::new(pipes.stdout, cut_off()), Ok(()));
            while let Some(data) = reader.next().await {
                passed = self.stdout.write(data).await;
            }
            passed
        };
        let pass_stderr = async {
            let (mut reader, mut tail) = (Reader::new(pipes.stderr, cut_off()), Tail::default());
            while let Some(lines) = reader.next().await {
                tail.push(&lines);
                output::write_stderr(lines).await;
            }
            tail
        };
        // All at once, or a command that writes before it has read everything would deadlock.
        let (ending, passed, tail) = tokio::join!(supervise, pass_stdout, pass_stderr);
        judge(ending?, tail)?;
        Ok(passed?)
    }

    /// Feeds the command until it exits or has to be killed. Either way, it is gone on return.
    async fn supervise(
        &self,
        mut group: Group,
        mut stdin: ChildStdin,
        cx: &Context,
    ) -> io::Result<Ending> {
        // This outlives the kill, so that the command never takes half of a body for the whole.
        let mut feed = pin!(async move {
            // A command is free not to read.
            _ = stdin.write_all(cx.message().body()).await;
            drop(stdin);
            pending().await
        });
        let time_is_up = async {
            let Some(limit) = self.timeout else { return pending().await };
            sleep(limit).await;
            Ending::TimedOut(limit)
        };
        let ending = tokio::select! {
            biased;
            status = group.wait() => return status.map(Ending::Exited),
            () = cx.cancelled() => Ending::Cancelled,
            ending = time_is_up => ending,
            never = &mut feed => never,
        };
        group.kill();
        group.wait().await?;
        Ok(ending)
    }
}

fn judge(ending: Ending, tail: Tail) -> Result<(), Fault> {
    let what = match ending {
        Ending::Exited(status) if status.success() => return Ok(()),
        Ending::Exited(status) => match status.code() {
            Some(code) => format!("exit code {code}"),
            None => format!("killed by {status}"),
        },
        Ending::TimedOut(limit) => format!("timed out after {}", humantime::format_duration(limit)),
        // The library charges no fault that comes after the drain deadline.
        Ending::Cancelled => "cancelled at shutdown".into(),
    };
    let text = match tail.into_text() {
        tail if tail.is_empty() => what,
        tail => format!("{what}: {tail}"),
    };
    Err(match ending {
        Ending::Exited(status) if status.code() == Some(PERMANENT) => Fault::permanent(text),
        _ => Fault::new(text),
    })
}
