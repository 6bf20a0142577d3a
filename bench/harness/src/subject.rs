//! The traits that a subject implements, and the code that drives a subject through a job.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Ok, Result};
use tokio::{
    runtime::Handle,
    sync::mpsc,
    task::{JoinSet, spawn_blocking},
};

use crate::{
    Broker, Handler, Job, Load, Measurement, Order, Task, blocked::stop_when_parked,
    measurement::ClockReading,
};

/// At a fixed rate, messages are sent in bursts that are this far apart.
const TICK: Duration = Duration::from_millis(1);
/// How many messages of blocked keys are sent at once.
const PARK_BATCH: usize = 2000;

/// A framework or a client library under test, set up for at-least-once delivery.
pub trait Subject {
    /// Connects for sending to the job's queue.
    fn sender(job: &Job) -> impl Future<Output = Result<impl Sender + use<Self>>>;

    /// Decodes each message of the job's queue and passes it to [`handler`](crate::handler()),
    /// until the handler has [finished](Handler::finished). Returns once the broker has received
    /// every settlement.
    fn consume(job: &Job) -> impl Future<Output = Result<()>>;
}

/// A subject's producer, which all sending tasks share.
pub trait Sender: Send + Sync + 'static {
    /// Sends `order` as persistent JSON, and waits for the broker to confirm it.
    fn send(&self, order: Order, key: Option<String>) -> impl Future<Output = Result<()>> + Send;
}

/// Runs the job, and prints its measurement as JSON.
pub async fn run_job<C: Subject>(job: &Job) -> Result<()> {
    let handler = Handler::install(job);
    let measurement = match job.task {
        Task::Send { tasks } => send(C::sender(job).await?, job.load, tasks).await?,
        Task::Drain => {
            // An in-memory queue cannot be filled by another process.
            if job.broker == Broker::Memory {
                send(C::sender(job).await?, job.load, 1).await?;
            }
            C::consume(job).await?;
            handler.measurement()?
        }
        Task::Latency { rate } => {
            let sending =
                async { send_at_rate(C::sender(job).await?, handler, job.load, rate).await };
            let (schedule, ()) = tokio::try_join!(sending, C::consume(job))?;
            latencies(handler, schedule, job.load.messages)?
        }
        Task::Park { keys, length } => {
            let (sender, load) = (Arc::new(C::sender(job).await?), job.load);
            let send_blocked = |sender: Arc<_>, n: u32| async move {
                send_order(&*sender, Order::blocked(n % keys, load), load).await
            };
            for batch in Vec::from_iter(0..keys * length).chunks(PARK_BATCH) {
                let sends = batch.iter().map(|&n| send_blocked(Arc::clone(&sender), n));
                JoinSet::from_iter(sends).join_all().await.into_iter().collect::<Result<()>>()?;
            }
            tokio::try_join!(stop_when_parked(&*sender, handler, load, keys), C::consume(job))?;
            Measurement::default()
        }
        Task::ScaleOut => {
            thread::spawn(|| {
                _ = io::copy(&mut io::stdin(), &mut io::sink());
                handler.stop();
            });
            return C::consume(job).await;
        }
    };
    println!("{}", serde_json::to_string(&measurement)?);
    Ok(())
}

async fn send_one(sender: &impl Sender, seq: u32, load: Load) -> Result<()> {
    // The measured message goes first, or a later one of its key could overtake it meanwhile.
    send_order(sender, Order::new(seq, load), load).await?;
    if load.blocked.is_some_and(|blocked| blocked.follows(seq)) {
        send_order(sender, Order::blocked(0, load), load).await?;
    }
    Ok(())
}

async fn send_order(sender: &impl Sender, order: Order, load: Load) -> Result<()> {
    let key = order.key(load);
    sender.send(order, key).await
}

async fn send(sender: impl Sender, load: Load, tasks: u32) -> Result<Measurement> {
    let shared = Arc::new((sender, AtomicU32::new(1)));
    // The first send may have to find the queue.
    send_one(&shared.0, 0, load).await?;
    let start = ClockReading::now();
    let mut sending = JoinSet::new();
    for _ in 0..tasks {
        let shared = Arc::clone(&shared);
        sending.spawn(async move {
            let (sender, next) = &*shared;
            loop {
                let seq = next.fetch_add(1, Ordering::Relaxed);
                if seq >= load.messages {
                    return Ok(());
                }
                send_one(sender, seq, load).await?;
            }
        });
    }
    sending.join_all().await.into_iter().collect::<Result<()>>()?;
    Measurement::between(start, ClockReading::now(), load.messages - 1)
}

#[derive(Clone, Copy)]
struct Schedule {
    start: Instant,
    rate: u32,
}

impl Schedule {
    fn due(self, seq: u32) -> Instant {
        let ticks = (Duration::from_secs(seq.into()) / self.rate).as_nanos() / TICK.as_nanos();
        self.start + TICK * ticks as u32
    }
}

/// Starts each send when it is due, however late the earlier ones are.
async fn send_at_rate(
    sender: impl Sender,
    handler: &Handler,
    load: Load,
    rate: u32,
) -> Result<Schedule> {
    send_one(&sender, Order::PROBE, load).await?;
    handler.probe_received.wait().await;

    let (sender, runtime) = (Arc::new(sender), Handle::current());
    let schedule = Schedule { start: Instant::now() + 10 * TICK, rate };
    let (report, mut errors) = mpsc::unbounded_channel();
    // The schedule runs on its own thread, because tokio's timer can be a millisecond late.
    spawn_blocking(move || {
        for seq in 0..load.messages {
            thread::sleep(schedule.due(seq).saturating_duration_since(Instant::now()));
            let (sender, report) = (Arc::clone(&sender), report.clone());
            runtime.spawn(async move {
                if let Err(error) = send_one(&*sender, seq, load).await {
                    _ = report.send(error);
                }
            });
        }
    });
    errors.recv().await.map_or(Ok(schedule), Err)
}

/// Adds the latency percentiles to the measurement. The first quarter of the messages is a warm-up,
/// and is left out.
fn latencies(handler: &Handler, schedule: Schedule, messages: u32) -> Result<Measurement> {
    let measurement = handler.measurement()?;
    let mut all: Vec<_> =
        (messages / 4..messages).map(|seq| handler.latency(seq, schedule.due(seq))).collect();
    all.sort_unstable();
    let percentile = |percent: usize| all[all.len() * percent / 100].as_secs_f64() * 1e3;
    Ok(Measurement { p50_ms: percentile(50), p99_ms: percentile(99), ..measurement })
}
