//! One run of one entry, with the checks that the contender cannot make itself.

use std::{
    collections::HashSet,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use contest::{Broker, Job, Load, Score, Task, Variant};
use scoreboard::{
    case::{Case, Entry, grouped},
    program::Program,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::{
    arena::Arena,
    program::{self, TIME_LIMIT},
};

/// How long a run at a fixed rate sends for.
const LATENCY_SECONDS: u32 = 3;
/// For workers to connect and to share out the partitions.
const MUSTER: Duration = Duration::from_millis(1500);

pub async fn run(entry: &Entry, samples: Option<&Path>, arena: &mut Arena) -> Result<Score> {
    let (Job { broker, task, variant, load, .. }, program) = (&entry.job, entry.program);
    if *broker == Broker::Memory || *variant == Variant::Ceiling {
        let job = Job { queue: "bench".into(), ..entry.job.clone() };
        return program::score(program::sampled(program, &job, samples)?).await;
    }
    let job = match task {
        Task::Drain => arena.backlog(entry).await?,
        _ => arena.empty_queue(entry).await?,
    };
    let score = match task {
        Task::Share => share(entry, &job).await?,
        _ => program::score(program::sampled(program, &job, samples)?).await?,
    };
    // A plain table is no queue, and each of its inserts has a result.
    if (*broker, program) != (Broker::Sqlite, Program::Bare) {
        let expected = if matches!(task, Task::Send { .. }) { load.messages.into() } else { 0 };
        let left = arena.unsettled(&job, entry.partitions).await?;
        ensure!(left == expected, "the broker has {left} messages, and should have {expected}");
    }
    arena.discard(&job).await?;
    Ok(score)
}

/// Runs the bare client once for nothing, since a broker is slow at what it has not done before.
pub async fn warm_up(case: &Case, arena: &mut Arena) -> Result<()> {
    let is_bare = |entry: &&Entry| {
        entry.program == Program::Bare && !matches!(entry.job.task, Task::Latency { .. })
    };
    match case.entries.iter().find(is_bare) {
        Some(bare) => run(bare, None, arena).await.map(drop),
        None => Ok(()),
    }
}

/// Sets a latency case's rate to half of what the bare client can both send and handle.
pub async fn calibrate(case: &mut Case, arena: &mut Arena) -> Result<()> {
    if !matches!(case.entries[0].job.task, Task::Latency { .. }) {
        return Ok(());
    }
    let mut seconds_each = 0.0;
    for task in [Task::Send { tasks: 256 }, Task::Drain] {
        let bare = case.entries[0].of(Program::Bare).but("", |entry| entry.job.task = task);
        seconds_each += run(&bare, None, arena).await?.per_second.recip();
    }
    let rate = (0.5 / seconds_each / 100.0).round().max(1.0) as u32 * 100;
    case.title += &format!(", at {} a second", grouped(rate.into()));
    for Entry { job, .. } in &mut case.entries {
        job.task = Task::Latency { rate };
        job.load = Load { messages: rate * LATENCY_SECONDS, ..job.load };
    }
    Ok(())
}

/// Starts the workers and then sends, so that the first to start has no head start.
async fn share(entry: &Entry, job: &Job) -> Result<Score> {
    let (tell, mut handled) = mpsc::unbounded_channel();
    let mut workers = Vec::new();
    for _ in 0..entry.workers {
        let mut worker = program::command(entry.program, job)?.stdin(Stdio::piped()).spawn()?;
        let mut lines = BufReader::new(worker.stdout.take().context("no output")?).lines();
        let tell = tell.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                _ = tell.send((line, Instant::now()));
            }
        });
        workers.push(worker);
    }
    drop(tell);
    sleep(MUSTER).await;
    Arena::fill(entry.filler, job).await?;

    let (mut seen, mut first) = (HashSet::new(), None);
    let seconds = loop {
        let Ok(Some((number, at))) = timeout(TIME_LIMIT, handled.recv()).await else {
            bail!("only {} of {} messages were handled", seen.len(), job.load.messages);
        };
        let first = *first.get_or_insert(at);
        seen.insert(number);
        if seen.len() == job.load.messages as usize {
            break (at - first).as_secs_f64();
        }
    };
    workers.iter_mut().for_each(|worker| drop(worker.stdin.take()));
    for mut worker in workers {
        ensure!(timeout(TIME_LIMIT, worker.wait()).await??.success(), "a worker failed");
    }
    Ok(Score { per_second: f64::from(job.load.messages) / seconds, ..Score::default() })
}
