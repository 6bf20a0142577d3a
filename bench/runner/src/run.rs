//! One run of one entry, with the checks that the subject cannot make itself.

use std::{
    collections::HashSet,
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use harness::{Broker, Job, Load, Measurement, Task, Variant};
use report::{
    case::{Case, Entry, with_commas},
    subject::Subject,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    sync::mpsc,
    time::{sleep, timeout},
};
use wirecall::admin::Queue;

use crate::{
    brokers::Brokers,
    process::{self, TIME_LIMIT},
};

/// How long a run at a fixed rate sends for.
const LATENCY_SECONDS: u32 = 3;
/// How long workers get to connect and to divide the partitions among themselves.
const WORKER_STARTUP: Duration = Duration::from_millis(1500);

/// Runs `entry` on a fresh queue, and checks how many messages the broker has afterwards. With
/// `samples`, the subject runs under `perf`, which writes to that file.
pub async fn once(
    entry: &Entry,
    samples: Option<&Path>,
    brokers: &mut Brokers,
) -> Result<Measurement> {
    let (Job { broker, task, variant, load, .. }, subject) = (&entry.job, entry.subject);
    if *broker == Broker::Memory || *variant == Variant::HandlerOnly {
        let job = Job { queue: "bench".into(), ..entry.job.clone() };
        return process::measure(process::profiled_command(subject, &job, samples)?).await;
    }
    let job = match task {
        Task::Drain => brokers.backlog(entry).await?,
        _ => brokers.empty_queue(entry).await?,
    };
    let measurement = match task {
        Task::ScaleOut => scale_out(entry, &job).await?,
        _ => process::measure(process::profiled_command(subject, &job, samples)?).await?,
    };
    if let Some(blocked) = load.blocked {
        let keys = Queue::connect(job.wirecall_address()).await?.blocked_keys().await?.len();
        let expected = blocked.keys() as usize;
        ensure!(keys == expected, "the broker has {keys} blocked keys, and should have {expected}");
    } else if (*broker, subject) != (Broker::Sqlite, Subject::Bare) {
        // The bare SQLite subject writes to a plain table, which has no queue to count. It checks
        // each insert itself.
        let expected = if matches!(task, Task::Send { .. }) { load.messages.into() } else { 0 };
        let left = brokers.unsettled(&job, entry.partitions).await?;
        ensure!(left == expected, "the broker has {left} messages, and should have {expected}");
    }
    brokers.delete_queue(&job).await?;
    Ok(measurement)
}

/// Runs the bare client once and discards the result, because a broker is slow the first time that
/// it does something.
pub async fn warm_up(case: &Case, brokers: &mut Brokers) -> Result<()> {
    let is_bare = |entry: &&Entry| {
        entry.subject == Subject::Bare && !matches!(entry.job.task, Task::Latency { .. })
    };
    match case.entries.iter().find(is_bare) {
        Some(bare) => once(bare, None, brokers).await.map(drop),
        None => Ok(()),
    }
}

/// Sets a latency case's rate to half of what the bare client can both send and handle.
pub async fn calibrate(case: &mut Case, brokers: &mut Brokers) -> Result<()> {
    if !matches!(case.entries[0].job.task, Task::Latency { .. }) {
        return Ok(());
    }
    let mut seconds_per_message = 0.0;
    for task in [Task::Send { tasks: 256 }, Task::Drain] {
        let bare =
            case.entries[0].for_subject(Subject::Bare).modified("", |entry| entry.job.task = task);
        seconds_per_message += once(&bare, None, brokers).await?.per_second.recip();
    }
    let rate = (0.5 / seconds_per_message / 100.0).round().max(1.0) as u32 * 100;
    case.title += &format!(", at {} a second", with_commas(rate.into()));
    for Entry { job, .. } in &mut case.entries {
        job.task = Task::Latency { rate };
        job.load = Load { messages: rate * LATENCY_SECONDS, ..job.load };
    }
    Ok(())
}

/// Runs several workers on one queue. They are started before anything is sent, so that the first
/// worker has no head start.
async fn scale_out(entry: &Entry, job: &Job) -> Result<Measurement> {
    let (handled_tx, mut handled) = mpsc::unbounded_channel();
    let mut workers = Vec::new();
    for _ in 0..entry.workers {
        let mut worker = process::command(entry.subject, job)?.stdin(Stdio::piped()).spawn()?;
        let mut lines = BufReader::new(worker.stdout.take().context("no output")?).lines();
        let handled_tx = handled_tx.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                _ = handled_tx.send((line, Instant::now()));
            }
        });
        workers.push(worker);
    }
    drop(handled_tx);
    sleep(WORKER_STARTUP).await;
    Brokers::fill(entry.backlog_sender, job).await?;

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
    Ok(Measurement { per_second: f64::from(job.load.messages) / seconds, ..Measurement::default() })
}
