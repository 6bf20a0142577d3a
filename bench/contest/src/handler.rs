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

use crate::{Job, Load, Order, Score, Task, Variant, score::Moment};

static HANDLER: OnceLock<Handler> = OnceLock::new();

/// The process's one handler, which [`play`](crate::play) has made.
pub fn handler() -> &'static Handler {
    HANDLER.get().expect("`play` has begun")
}

/// What every contender calls with each message. It checks them, and keeps the clocks.
pub struct Handler {
    load: Load,
    prints: bool,
    yields: bool,
    handled: Set,
    failed: Set,
    count: AtomicU32,
    /// For each key, one more than the number of its last message.
    next_of_key: Vec<AtomicU32>,
    /// For each key, how many of its messages are running.
    running: Vec<AtomicU32>,
    out_of_order: AtomicU32,
    damaged: AtomicU32,
    repeats: AtomicU32,
    /// Under [`Task::Latency`], when each message reached the handler, in microseconds.
    arrivals: Vec<AtomicU32>,
    epoch: Instant,
    start: OnceLock<Moment>,
    pub(crate) probed: SetOnce<()>,
    end: SetOnce<Moment>,
    settled: OnceLock<Moment>,
}

/// The message must be tried again after [`RETRY_WAIT`](crate::RETRY_WAIT), ahead of the rest of
/// its key.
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
            prints: job.task == Task::Share,
            yields: job.variant == Variant::Yielding,
            handled: Set::new(load.messages),
            failed: Set::new(load.messages),
            count: AtomicU32::new(0),
            next_of_key: zeros(load.keys),
            running: zeros(load.keys),
            out_of_order: AtomicU32::new(0),
            damaged: AtomicU32::new(0),
            repeats: AtomicU32::new(0),
            arrivals: zeros(if is_timed { load.messages } else { 0 }),
            epoch: Instant::now(),
            start: OnceLock::new(),
            probed: SetOnce::new(),
            end: SetOnce::new(),
            settled: OnceLock::new(),
        })
    }

    /// Handles one message. It waits only if the load says so.
    pub async fn handle(&self, order: &Order) -> Result<(), FailedOnce> {
        if order.seq == Order::PROBE {
            _ = self.probed.set(());
            return Ok(());
        }
        self.start.get_or_init(Moment::now);
        if order.seq >= self.load.messages || !order.is_whole(self.load) {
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

    /// Waits until the consumer should stop. It must then settle what it has handled.
    pub async fn finished(&self) {
        self.end.wait().await;
    }

    /// Whether the consumer should stop.
    pub fn is_finished(&self) -> bool {
        self.end.initialized()
    }

    /// Has the clocks stop now, and not at the last message, for a contender that settles late.
    pub fn settled(&self) {
        self.settled.get_or_init(Moment::now);
    }

    pub(crate) fn stop(&self) {
        _ = self.end.set(Moment::now());
    }

    /// The score from the first call to the last, if all messages came once, whole and in order.
    pub(crate) fn score(&self) -> Result<Score> {
        let (count, messages) = (self.count.load(Relaxed), self.load.messages);
        let (damaged, out_of_order) = (self.damaged.load(Relaxed), self.out_of_order.load(Relaxed));
        ensure!(damaged == 0, "{damaged} messages were damaged");
        ensure!(count == messages, "only {count} of {messages} messages were handled");
        ensure!(out_of_order == 0, "{out_of_order} messages ran out of their key's order");
        let repeats = self.repeats.load(Relaxed);
        ensure!(repeats == 0, "{repeats} messages were handled twice");
        let end = self.settled.get().or(self.end.get());
        let (start, end) = self.start.get().zip(end).context("nothing was handled")?;
        Score::between(*start, *end, messages)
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

/// Message numbers, a bit for each.
struct Set(Vec<AtomicU64>);

impl Set {
    fn new(size: u32) -> Self {
        Self((0..size.div_ceil(64)).map(|_| AtomicU64::new(0)).collect())
    }

    /// Returns whether it is new.
    fn insert(&self, seq: u32) -> bool {
        let bit = 1 << (seq % 64);
        self.0[seq as usize / 64].fetch_or(bit, Relaxed) & bit == 0
    }
}
