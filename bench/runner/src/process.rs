//! Starts the subjects' binaries, which are in the same folder as the runner's.

use std::{
    env,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use harness::{Job, Measurement};
use report::subject::Subject;
use tokio::{process::Command, time::timeout};

pub const TIME_LIMIT: Duration = Duration::from_secs(120);

pub fn path(subject: Subject) -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name(format!("with-{subject:?}").to_lowercase()))
}

pub fn command(subject: Subject, job: &Job) -> Result<Command> {
    profiled_command(subject, job, None)
}

/// Like [`command`], but runs the subject under `perf` if `samples` names an output file.
pub fn profiled_command(subject: Subject, job: &Job, samples: Option<&Path>) -> Result<Command> {
    let mut command = Command::new(samples.map_or_else(|| path(subject), |_| Ok("perf".into()))?);
    if let Some(samples) = samples {
        command.args(["record", "--quiet", "--event=cpu-clock", "--freq=5000", "--output"]);
        command.arg(samples).arg(path(subject)?);
    }
    command.arg(serde_json::to_string(job)?).kill_on_drop(true).stdout(Stdio::piped());
    command.env_remove("AWS_SESSION_TOKEN").env_remove("AWS_PROFILE").envs([
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("AWS_REGION", "us-east-1"),
    ]);
    Ok(command)
}

/// Runs a subject until it exits, and parses its measurement. If the subject fails, the error is
/// the last line of its standard error.
pub async fn measure(mut command: Command) -> Result<Measurement> {
    let output = timeout(TIME_LIMIT, command.output()).await;
    let output = output.ok().context(format!("it had not finished after {TIME_LIMIT:?}"))?;
    let output = output.context("it is not built")?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() {
        eprint!("{stderr}");
    }
    ensure!(output.status.success(), "{}", stderr.lines().last().unwrap_or("it failed").trim());
    serde_json::from_slice(&output.stdout).context("it printed no measurement")
}
