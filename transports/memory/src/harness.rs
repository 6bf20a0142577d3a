//! A harness that runs an application's handlers on memory queues, for its tests.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use wirecall_core::{
    DeadLetter, Endpoint, Host, Message, Outcome, Report, Result, Router, Running, transport,
};

use crate::{
    Memory,
    address::Settings,
    topology::{self, SharedQueue},
};

/// Runs handlers on the real core with no broker, and remembers what happened.
///
/// Its queues are its own, so tests can run in parallel with the same names. Under
/// `#[tokio::test(start_paused = true)]`, back-off and delays pass at once.
///
/// ```
/// use std::time::Duration;
/// # use wirecall_core::{self as wirecall, Endpoint, Fault, Message, Producer};
/// # use wirecall_memory::Harness;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> wirecall::Result<()> {
/// let mut harness = Harness::new();
/// let hour = Duration::from_secs(3600);
/// let endpoint = Endpoint::new(harness.address("jobs")).attempts(2).backoff(hour, hour);
/// harness.serve(endpoint, wirecall::raw(|_| async { Err(Fault::new("no")) })).await?;
///
/// Producer::connect(harness.address("jobs")).await?.send(Message::new("job")).await?;
/// harness.idle().await;
///
/// assert_eq!(harness.dead_letters("jobs")[0].attempts(), 2);
/// # Ok(()) }
/// ```
pub struct Harness {
    prefix: String,
    served: Vec<ServedEndpoint>,
}

struct ServedEndpoint {
    name: String,
    queue: Arc<SharedQueue>,
    reports: Arc<Mutex<Vec<Report>>>,
    host: Running,
}

impl Harness {
    /// Creates a harness with no queues.
    pub fn new() -> Self {
        static NEXT_HARNESS: AtomicU64 = AtomicU64::new(0);
        transport::register(Memory);
        let number = NEXT_HARNESS.fetch_add(1, Ordering::Relaxed);
        Self { prefix: format!("harness-{number}."), served: Vec::new() }
    }

    /// The address of this harness's queue called `name`, for an endpoint or a client.
    pub fn address(&self, name: &str) -> String {
        let name = self.full_name(name);
        for queue in [topology::get_or_create(&name), topology::dead_letters(&name)] {
            queue.state.lock().history.get_or_insert_default();
        }
        format!("net.memory://{name}")
    }

    /// Starts serving an endpoint, whose address is one of [`address`](Self::address). It stops
    /// with the harness.
    pub async fn serve(&mut self, endpoint: Endpoint, service: impl Into<Router>) -> Result<()> {
        let address = endpoint.address()?;
        let name = Settings::parse(&address).ok().map(|settings| settings.name);
        let Some(name) = name.filter(|name| name.starts_with(&self.prefix)) else {
            return Err(address.error("take the endpoint's address from `Harness::address`"));
        };
        let reports = Arc::<Mutex<Vec<Report>>>::default();
        let record = {
            let reports = Arc::clone(&reports);
            move |report| {
                reports.lock().push(report);
                std::future::ready(())
            }
        };
        let endpoint = endpoint.on_success(record.clone()).on_failure(record);
        let host = Host::new().serve(endpoint, service).start().await?;
        self.served.push(ServedEndpoint {
            queue: topology::get_or_create(&name),
            name,
            reports,
            host,
        });
        Ok(())
    }

    /// Waits until every queue that is served is empty: no retry or delay is pending, and every
    /// handler and callback has ended.
    ///
    /// It does not wait for keys that are [blocked by a dead
    /// letter](Endpoint::block_key_on_dead_letter).
    pub async fn idle(&self) {
        loop {
            for ServedEndpoint { queue, .. } in &self.served {
                loop {
                    let changed = queue.changed.notified();
                    if queue.state.lock().is_idle(Instant::now()) {
                        break;
                    }
                    changed.await;
                }
            }
            // One endpoint can send to another while the queues are being checked, so the harness
            // is idle only if two readings in a row are equal.
            let before = self.attempts_if_idle();
            if before.is_some() && before == self.attempts_if_idle() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// The number of attempts so far, or `None` if any endpoint still has a message.
    fn attempts_if_idle(&self) -> Option<usize> {
        let attempts = self.served.iter().map(|served| {
            let busy = !served.queue.state.lock().is_idle(Instant::now())
                || served.host.status()[0].held > 0;
            (!busy).then(|| served.reports.lock().len())
        });
        attempts.sum()
    }

    /// Every attempt on the queue `name`, failed ones too.
    pub fn attempts(&self, name: &str) -> Vec<Report> {
        let name = self.full_name(name);
        let served = self.served.iter().filter(|served| served.name == name);
        served.flat_map(|served| served.reports.lock().clone()).collect()
    }

    /// The messages of the queue `name` that were handled.
    pub fn handled(&self, name: &str) -> Vec<Message> {
        let handled = self.attempts(name).into_iter().filter(|r| r.outcome() == Outcome::Handled);
        handled.map(|report| report.message().clone()).collect()
    }

    /// Every message that was sent to the queue `name`, served or not, in order.
    pub fn sent(&self, name: &str) -> Vec<Message> {
        let queue = topology::get_or_create(&self.full_name(name));
        let history = queue.state.lock().history.clone().unwrap_or_default();
        history.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// The messages in the dead-letter queue of the queue `name`. Those that `dead_letter_to` sent
    /// elsewhere are not included.
    pub fn dead_letters(&self, name: &str) -> Vec<DeadLetter> {
        self.sent(&format!("{name}.dlq")).into_iter().filter_map(DeadLetter::parse).collect()
    }

    fn full_name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

impl Default for Harness {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Harness {
    fn drop(&mut self) {
        topology::remove_all(&self.prefix);
    }
}

impl fmt::Debug for Harness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.served.iter().map(|served| &served.name)).finish()
    }
}
