//! The contenders' programs, which lie beside this one.

use std::{
    env,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use contest::{Job, Score};
use scoreboard::program::Program;
use tokio::{process::Command, time::timeout};

pub const TIME_LIMIT: Duration = Duration::from_secs(120);

pub fn path(program: Program) -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name(format!("with-{program:?}").to_lowercase()))
}

pub fn command(program: Program, job: &Job) -> Result<Command> {
    sampled(program, job, None)
}

/// As [`command`], but under `perf` if there is a file for the `samples`.
pub fn sampled(program: Program, job: &Job, samples: Option<&Path>) -> Result<Command> {
    let mut command = Command::new(samples.map_or_else(|| path(program), |_| Ok("perf".into()))?);
    if let Some(samples) = samples {
        command.args(["record", "--quiet", "--event=cpu-clock", "--freq=5000", "--output"]);
        command.arg(samples).arg(path(program)?);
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

/// Runs a contender to its end. If it fails, the error is the last line that it printed.
pub async fn score(mut command: Command) -> Result<Score> {
    let output = timeout(TIME_LIMIT, command.output()).await;
    let output = output.ok().context(format!("it had not finished after {TIME_LIMIT:?}"))?;
    let output = output.context("it is not built")?;
    let said = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() {
        eprint!("{said}");
    }
    ensure!(output.status.success(), "{}", said.lines().last().unwrap_or("it failed").trim());
    serde_json::from_slice(&output.stdout).context("it printed no score")
}
