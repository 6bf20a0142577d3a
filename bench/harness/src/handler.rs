//! The message handler that every subject calls, which checks the messages and times the run.

use std::{
    fmt,
    sync::{
        OnceLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tokio::sync::SetOnce;

use crate::{Blocked, Job, Load, Measurement, Order, Task, Variant, measurement::ClockReading};

static HANDLER: OnceLock<Handler> = OnceLock::new();

/// Returns the process's only handler, which [`run_job`](crate::run_job) has created.
pub fn handler() -> &'static Handler {
    HANDLER.get().expect("`run_job` has begun")
}

/// The handler that every subject calls with each message. It checks the messages, and reads the
/// clocks at the first and the last.
pub struct Handler {
    load: Load,
    prints: bool,
    yields: bool,
    handled: BitSet,
    failed: BitSet,
    count: AtomicU32,
    /// For each key, one more than the sequence number of its last handled message.
    next_of_key: Vec<AtomicU32>,
    /// For each key, how many of its messages are running.
    running: Vec<AtomicU32>,
    out_of_order: AtomicU32,
    damaged: AtomicU32,
    repeats: AtomicU32,
    blocked_runs: AtomicU32,
    /// Under [`Task::Latency`], when each message reached the handler, in microseconds.
    arrivals: Vec<AtomicU32>,
    epoch: Instant,
    start: OnceLock<ClockReading>,
    pub(crate) probe_received: SetOnce<()>,
    end: SetOnce<ClockReading>,
    settled: OnceLock<ClockReading>,
}

/// The handler's error. The subject must retry the message after [`RETRY_WAIT`](crate::RETRY_WAIT),
/// before any later message of the same key.
#[derive(Debug)]
pub struct FailedOnce;

impl fmt::Display for FailedOnce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this message fails once")
    }
}

impl std::error::Error for FailedOnce {}

impl Handler {
    pub(crate) fn install(job: &Job) -> &'static Self {
        let load = job.load;
        let zeros = |count| (0..count).map(|_| AtomicU32::new(0)).collect();
        let is_timed = matches!(job.task, Task::Latency { .. });
        HANDLER.get_or_init(|| Self {
            load,
            prints: job.task == Task::ScaleOut,
            yields: job.variant == Variant::Yielding,
            handled: BitSet::new(load.messages),
            failed: BitSet::new(load.messages),
            count: AtomicU32::new(0),
            next_of_key: zeros(load.keys),
            running: zeros(load.keys),
            out_of_order: AtomicU32::new(0),
            damaged: AtomicU32::new(0),
            repeats: AtomicU32::new(0),
            blocked_runs: AtomicU32::new(0),
            arrivals: zeros(if is_timed { load.messages } else { 0 }),
            epoch: Instant::now(),
            start: OnceLock::new(),
            probe_received: SetOnce::new(),
            end: SetOnce::new(),
            settled: OnceLock::new(),
        })
    }

    /// Handles one message. It sleeps only if the load has a `wait_ms`.
    pub async fn handle(&self, order: &Order) -> Result<(), FailedOnce> {
        if order.seq == Order::PROBE {
            _ = self.probe_received.set(());
            return Ok(());
        }
        self.start.get_or_init(ClockReading::now);
        if order.seq >= self.load.messages || !order.is_intact(self.load) {
            self.damaged.fetch_add(1, Relaxed);
            self.stop();
            return Ok(());
        }
        if let Some(arrival) = self.arrivals.get(order.seq as usize) {
            arrival.store(self.micros(Instant::now()), Relaxed);
        }
        if self.load.wait_ms > 0 {
            self.wait(order).await;
        } else if self.yields {
            tokio::task::yield_now().await;
        }
        if order.fails_once(self.load) && self.failed.insert(order.seq) {
            return Err(FailedOnce);
        }
        self.count(order);
        Ok(())
    }

    /// Counts a run of a [blocked](Order::is_blocked) message, which the subject must then retry
    /// after [`BLOCKED_WAIT`](crate::BLOCKED_WAIT).
    pub fn count_blocked_run(&self) {
        self.blocked_runs.fetch_add(1, Relaxed);
    }

    pub(crate) fn blocked_runs(&self) -> u32 {
        self.blocked_runs.load(Relaxed)
    }

    async fn wait(&self, order: &Order) {
        let running = self.running.get(order.customer as usize);
        if running.is_some_and(|running| running.fetch_add(1, Relaxed) > 0) {
            self.out_of_order.fetch_add(1, Relaxed);
        }
        tokio::time::sleep(Duration::from_millis(self.load.wait_ms)).await;
        running.map(|running| running.fetch_sub(1, Relaxed));
    }

    fn count(&self, order: &Order) {
        if !self.handled.insert(order.seq) {
            self.repeats.fetch_add(1, Relaxed);
            return;
        }
        if let Some(next) = self.next_of_key.get(order.customer as usize)
            && next.swap(order.seq + 1, Relaxed) > order.seq
        {
            self.out_of_order.fetch_add(1, Relaxed);
        }
        if self.prints {
            println!("{}", order.seq);
        } else if self.count.fetch_add(1, Relaxed) + 1 == self.load.messages {
            self.stop();
        }
    }

    /// Waits until the consumer should stop. The consumer must then settle the messages that it has
    /// handled.
    pub async fn finished(&self) {
        self.end.wait().await;
    }

    /// Whether the consumer should stop.
    pub fn is_finished(&self) -> bool {
        self.end.initialized()
    }

    /// Ends the measurement at this call instead of at the last message, for a subject whose
    /// settlements lag behind its handlers.
    pub fn settled(&self) {
        self.settled.get_or_init(ClockReading::now);
    }

    pub(crate) fn stop(&self) {
        _ = self.end.set(ClockReading::now());
    }

    /// Returns the measurement from the first message to the last. Fails unless every message was
    /// handled exactly once, intact and in its key's order.
    pub(crate) fn measurement(&self) -> Result<Measurement> {
        let (count, messages) = (self.count.load(Relaxed), self.load.messages);
        let (damaged, out_of_order) = (self.damaged.load(Relaxed), self.out_of_order.load(Relaxed));
        ensure!(damaged == 0, "{damaged} messages were damaged");
        ensure!(count == messages, "only {count} of {messages} messages were handled");
        ensure!(out_of_order == 0, "{out_of_order} messages ran out of their key's order");
        let repeats = self.repeats.load(Relaxed);
        ensure!(repeats == 0, "{repeats} messages were handled twice");
        // Only a key's first message runs, and only in the worker that first sees the key.
        let expected = u32::from(matches!(self.load.blocked, Some(Blocked::Interleaved { .. })));
        let runs = self.blocked_runs();
        ensure!(runs == expected, "{runs} messages of blocked keys ran, and not {expected}");
        let end = self.settled.get().or(self.end.get());
        let (start, end) = self.start.get().zip(end).context("nothing was handled")?;
        Measurement::between(*start, *end, messages)
    }

    /// How long after `due` the message reached the handler.
    pub(crate) fn latency(&self, seq: u32, due: Instant) -> Duration {
        let arrival = self.arrivals[seq as usize].load(Relaxed);
        Duration::from_micros(arrival.saturating_sub(self.micros(due)).into())
    }

    fn micros(&self, instant: Instant) -> u32 {
        (instant - self.epoch).as_micros() as u32
    }
}

/// A set of sequence numbers, with one bit for each.
struct BitSet(Vec<AtomicU64>);

impl BitSet {
    fn new(size: u32) -> Self {
        Self((0..size.div_ceil(64)).map(|_| AtomicU64::new(0)).collect())
    }

    /// Returns whether `seq` was not yet in the set.
    fn insert(&self, seq: u32) -> bool {
        let bit = 1 << (seq % 64);
        self.0[seq as usize / 64].fetch_or(bit, Relaxed) & bit == 0
    }
}
