//! Checks that failing keys with backlogs of any size hold back no other key, and later drain in
//! order.

use std::{
    env,
    future::ready,
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use wirecall::{
    BoxError, Bytes, Context, Endpoint, Fault, Health, Host, Message, Producer, Running,
    admin::Queue, transport,
};

/// Each of these keys has one message, which is sent after all the others.
const HEALTHY_KEYS: usize = 100;
/// The most sends that are under way at once, and the most bytes in them.
const SEND_BATCH: (usize, usize) = (2000, 16 << 20);

#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub(super) keys: usize,
    /// How many messages each failing key has.
    pub(super) messages: usize,
    pub(super) bytes: usize,
}

/// What the handler has seen. A failing key's message has the id `round * keys + key`.
#[derive(Default)]
struct Tally {
    has_recovered: bool,
    healthy: usize,
    /// Whether each message of the failing keys has succeeded, by id.
    succeeded: Vec<bool>,
    /// How many messages of each failing key have succeeded.
    counts: Vec<usize>,
    drained: usize,
    repeated: usize,
    /// Runs of a message while an earlier one of its key had not succeeded.
    out_of_order: usize,
    first_success: Option<Instant>,
}

impl Tally {
    /// Records a run, and returns whether it succeeds.
    fn record(&mut self, cx: &Context) -> bool {
        let Ok(id) = cx.id().parse::<usize>() else {
            self.healthy += 1;
            return true;
        };
        let (round, key) = (id / self.counts.len(), id % self.counts.len());
        self.out_of_order += usize::from(round > self.counts[key]);
        if !self.has_recovered {
            return false;
        }
        self.first_success.get_or_insert_with(Instant::now);
        if std::mem::replace(&mut self.succeeded[id], true) {
            self.repeated += 1;
        } else {
            self.counts[key] += 1;
            self.drained += 1;
        }
        true
    }
}

/// Sends the failing keys' messages, with the keys taking turns, and then the healthy ones.
pub(super) async fn send(address: &str, sizes: Sizes) -> Result<(), BoxError> {
    let producer = Producer::connect(address).await?;
    // Random letters are text, which SQS sends as it is, and hardly compress.
    let body = Bytes::from_iter((0..sizes.bytes).map(|_| fastrand::alphanumeric() as u8));
    let failing = (0..sizes.keys * sizes.messages).map(|id| {
        let key = format!("failing-{}", id % sizes.keys);
        Message::new(body.clone()).with_id(id.to_string()).with_key(key)
    });
    let healthy = (0..HEALTHY_KEYS)
        .map(|n| Message::new("healthy").with_id(format!("healthy-{n}")).with_key(n.to_string()));
    let batch_size = (SEND_BATCH.1 / sizes.bytes.max(1)).clamp(1, SEND_BATCH.0);
    let mut messages = failing.chain(healthy).peekable();
    while messages.peek().is_some() {
        let batch = messages.by_ref().take(batch_size);
        try_join_all(batch.map(|message| producer.send(message).into_future())).await?;
    }
    Ok(())
}

/// Fills the empty queue at `address`, and runs a default worker until all is handled. It fails if
/// the worker stalls, or if a message runs twice or out of order.
pub(super) async fn check(address: &str, sizes: Sizes) -> Result<(), BoxError> {
    wirecall::provision(address).await?;
    let parsed = address.parse()?;
    let capabilities = transport::find(&parsed)?.capabilities(&parsed)?;
    let started = Instant::now();
    fill(address, sizes).await?;
    println!("sent in: {:.2?}", started.elapsed());

    let total = sizes.keys * sizes.messages;
    let (succeeded, counts) = (vec![false; total], vec![0; sizes.keys]);
    let tally = Arc::new(Mutex::new(Tally { succeeded, counts, ..Tally::default() }));
    // Where no command can end a wait, the keys recover at their next retry.
    let wait = Duration::from_secs(if capabilities.manages_blocked_keys { 86_400 } else { 120 });
    let shared = Arc::clone(&tally);
    let handler = wirecall::raw(move |cx| {
        let succeeds = shared.lock().record(&cx);
        ready(if succeeds { Ok(()) } else { Err(Fault::retry_after(wait, "as planned")) })
    });
    let started = Instant::now();
    let worker = Host::new().serve(Endpoint::new(address).attempts(1000), handler).start().await?;
    until(&worker, || tally.lock().healthy >= HEALTHY_KEYS).await?;
    println!("healthy keys ran after: {:.2?}", started.elapsed());
    println!("peak KiB while blocked: {}", super::peak_kib()?);

    tally.lock().has_recovered = true;
    let freed = Instant::now();
    if capabilities.manages_blocked_keys {
        free(address, &worker, &tally).await?;
    }
    until(&worker, || tally.lock().drained == total).await?;
    let first_success = tally.lock().first_success.unwrap_or(freed);
    println!("first retry succeeded after: {:.2?}", first_success - freed);
    println!("then drained in: {:.2?}", first_success.elapsed());
    println!("peak KiB: {}", super::peak_kib()?);
    worker.shutdown().await?;

    let Tally { repeated, out_of_order, .. } = *tally.lock();
    println!("ran twice: {repeated}");
    if capabilities.unordered {
        println!("out of order: not checked, since this queue has no order");
    } else {
        println!("out of order: {out_of_order}");
    }
    if repeated > 0 || (out_of_order > 0 && !capabilities.unordered) {
        return Err("the keys did not run in order, once each".into());
    }
    Ok(())
}

/// Sends from another process, so that the peak resident size is the worker's alone. Only this
/// process can reach a queue in its memory.
async fn fill(address: &str, sizes: Sizes) -> Result<(), BoxError> {
    if address.starts_with("net.memory:") {
        return send(address, sizes).await;
    }
    let mut command = Command::new(env::current_exe()?);
    command.args(["send-blocked", address]);
    command.args([sizes.keys, sizes.messages, sizes.bytes].map(|size| size.to_string()));
    let status = tokio::task::spawn_blocking(move || command.status()).await??;
    if status.success() { Ok(()) } else { Err("cannot fill the queue".into()) }
}

/// Asks for a retry of each key, once all of them are blocked or have already recovered.
async fn free(address: &str, worker: &Running, tally: &Mutex<Tally>) -> Result<(), BoxError> {
    let queue = Queue::connect(address).await?;
    loop {
        let keys = queue.blocked_keys().await?;
        let waiting = tally.lock().counts.iter().filter(|&&count| count == 0).count();
        if keys.len() >= waiting {
            queue.retry_keys(keys.iter().map(|blocked| &blocked.key)).await?;
            return Ok(());
        }
        check_health(worker)?;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

async fn until(worker: &Running, condition: impl Fn() -> bool) -> Result<(), BoxError> {
    while !condition() {
        check_health(worker)?;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

fn check_health(worker: &Running) -> Result<(), BoxError> {
    let status = worker.status().remove(0);
    if status.health == Health::Stalled || status.dead_lettered > 0 {
        return Err(
            format!("the worker has stalled or dead-lettered a message: {status:#?}").into()
        );
    }
    Ok(())
}
