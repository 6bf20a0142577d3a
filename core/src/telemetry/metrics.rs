//! Every metric. All are registered at the start, so they report zero before their first event, and
//! a message needs no look-up.
//!
//! Gauges are only incremented and decremented, never set, so that endpoints which share an address
//! add up.

use std::{
    cell::Cell,
    time::{Duration, SystemTime},
};

use metrics::{Counter, Gauge, Histogram, IntoF64, Label, Unit};
use uuid::{Uuid, Version};

use crate::{
    outcome::{Health, Outcome, Reason},
    transport::{Address, Delivery},
};

/// The `operation` of every message that no contract's operation takes.
const OTHER: &str = "other";

/// The reasons for which a worker gives up.
const REASONS: [Reason; 8] = [
    Reason::Exhausted,
    Reason::Rejected,
    Reason::Undecodable,
    Reason::UnknownOperation,
    Reason::TooLarge,
    Reason::Crashed,
    Reason::NewerFormat,
    Reason::Skipped,
];

/// The counters of a queue's endpoint.
pub(crate) struct Counters {
    handled: Counter,
    retried: Counter,
    dead_lettered: [Counter; REASONS.len()],
    discarded: Counter,
    /// Faults that used up no attempt, because the circuit breaker was open.
    pub(crate) uncounted_faults: Counter,
    pub(crate) reconnects: Counter,
}

impl Counters {
    pub(crate) fn new(address: &Address) -> Self {
        let at = Labels::of(address);
        Self {
            handled: at.counter("wirecall_handled_total", "Messages that were handled."),
            retried: at
                .counter("wirecall_retried_total", "Attempts that failed and will be retried."),
            dead_lettered: REASONS.map(|reason| {
                at.and("reason", reason)
                    .counter("wirecall_dead_lettered_total", "Messages that were dead-lettered.")
            }),
            discarded: at.counter("wirecall_discarded_total", "Messages that were discarded."),
            uncounted_faults: at.counter(
                "wirecall_spared_total",
                "Faults that cost no attempt, because the circuit breaker was open.",
            ),
            reconnects: at.counter(
                "wirecall_reconnects_total",
                "Times that the endpoint has lost the broker and connected again.",
            ),
        }
    }

    pub(crate) fn count(&self, outcome: Outcome) {
        match outcome {
            Outcome::Handled => self.handled.increment(1),
            Outcome::Retrying(_) => self.retried.increment(1),
            Outcome::Discarded(_) => self.discarded.increment(1),
            Outcome::DeadLettered(reason) => {
                if let Some(index) = REASONS.iter().position(|&known| known == reason) {
                    self.dead_lettered[index].increment(1);
                }
            }
        }
    }
}

/// The part of an endpoint's state that its gauges report.
#[derive(Clone, Copy)]
pub(crate) struct GaugeValues {
    pub(crate) health: Health,
    /// Whether the endpoint is stalled, even if `health` shows something more urgent.
    pub(crate) is_stalled: bool,
    pub(crate) held: usize,
    pub(crate) concurrency: usize,
    pub(crate) long_running: usize,
    pub(crate) blocked_keys: Option<u64>,
    pub(crate) parked: Option<u64>,
}

/// Reports an endpoint's latest [`GaugeValues`], and takes them back when it is dropped.
pub(crate) struct Gauges {
    gauges: [Gauge; 10],
    shown: [u64; 10],
}

impl Gauges {
    /// Returns `None` if no recorder is installed. The gauges of blocked keys exist only if the
    /// receiver `counts_blocked_keys`, so that they never show zero for what is unknown.
    pub(crate) fn new(address: &Address, counts_blocked_keys: bool) -> Option<Self> {
        let at = Labels::of(address);
        let if_counted = |name, description| {
            if counts_blocked_keys { at.gauge(name, description) } else { Gauge::noop() }
        };
        let gauges = [
            at.gauge("wirecall_consuming", "Whether the endpoint is consuming."),
            at.gauge("wirecall_paused", "Whether the endpoint is paused by its handle."),
            at.gauge("wirecall_tripped", "Whether the endpoint is stopped by its circuit breaker."),
            at.gauge("wirecall_degraded", "Whether the endpoint has trouble with its broker."),
            at.gauge("wirecall_stalled", "Whether waiting messages keep all others from running."),
            at.gauge("wirecall_held", "Messages that the worker holds, running or not."),
            at.gauge("wirecall_concurrency", "Handlers that may run at once."),
            at.gauge("wirecall_long_running", "Handlers that have run unusually long."),
            if_counted("wirecall_blocked_keys", "Keys whose first message waits for a retry."),
            if_counted("wirecall_parked", "Messages of blocked keys that wait at the broker."),
        ];
        gauges.iter().any(is_recorded).then_some(Self { gauges, shown: [0; 10] })
    }

    pub(crate) fn update(&mut self, values: GaugeValues) {
        let is = |state| u64::from(values.health == state);
        self.set([
            is(Health::Consuming),
            is(Health::Paused),
            is(Health::Tripped),
            is(Health::Degraded),
            values.is_stalled.into(),
            values.held as u64,
            values.concurrency as u64,
            values.long_running as u64,
            values.blocked_keys.unwrap_or(0),
            values.parked.unwrap_or(0),
        ]);
    }

    fn set(&mut self, values: [u64; 10]) {
        for ((gauge, old), new) in self.gauges.iter().zip(self.shown).zip(values) {
            if new > old {
                gauge.increment((new - old) as f64);
            } else if new < old {
                gauge.decrement((old - new) as f64);
            }
        }
        self.shown = values;
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.set([0; 10]);
    }
}

/// The metrics of an endpoint's attempts.
pub(crate) struct AttemptMetrics {
    running: Gauge,
    age: Histogram,
    /// Indexed by operation, with [`OTHER`] last, and then by whether the attempt succeeded.
    durations: Vec<[Histogram; 2]>,
}

impl AttemptMetrics {
    /// Returns `None` if no recorder is installed.
    pub(crate) fn new(
        address: &Address,
        operations: impl Iterator<Item = &'static str>,
    ) -> Option<Self> {
        let at = Labels::of(address);
        let durations = operations.chain([OTHER]).map(|operation| {
            ["fault", "ok"].map(|result| {
                at.and("operation", operation)
                    .and("result", result)
                    .seconds("wirecall_attempt_duration_seconds", "How long an attempt took.")
            })
        });
        let metrics = Self {
            running: at.gauge("wirecall_running", "Handlers that are running."),
            age: at.seconds(
                "wirecall_message_age_seconds",
                "The time from a message's send to the start of its first attempt.",
            ),
            durations: durations.collect(),
        };
        is_recorded(&metrics.running).then_some(metrics)
    }

    /// Counts a handler as running until the result is dropped.
    pub(crate) fn start(&self, sent_at: Option<SystemTime>) -> RunningAttempt<'_> {
        if let Some(sent_at) = sent_at {
            // The sender's clock may be ahead of ours.
            self.age.record(sent_at.elapsed().unwrap_or_default());
        }
        self.running.increment(1);
        RunningAttempt(self)
    }
}

pub(crate) struct RunningAttempt<'a>(&'a AttemptMetrics);

impl RunningAttempt<'_> {
    /// Records the attempt's duration. `operation` is an index into the operations that were passed
    /// to [`AttemptMetrics::new`].
    pub(crate) fn end(self, operation: Option<usize>, succeeded: bool, elapsed: Duration) {
        let durations = &self.0.durations;
        durations[operation.unwrap_or(durations.len() - 1)][usize::from(succeeded)].record(elapsed);
    }
}

impl Drop for RunningAttempt<'_> {
    fn drop(&mut self) {
        self.0.running.decrement(1);
    }
}

/// If the broker does not say when a message was sent, takes the time from its id, if that is a
/// UUIDv7.
pub(crate) fn fill_in_sent_at(delivery: &mut Delivery) {
    delivery.sent_at = delivery.sent_at.or_else(|| {
        let id = Uuid::try_parse(delivery.message.id()?).ok()?;
        let made = id.get_timestamp().filter(|_| id.get_version() == Some(Version::SortRand))?;
        let (seconds, nanos) = made.to_unix();
        SystemTime::UNIX_EPOCH.checked_add(Duration::new(seconds, nanos))
    });
}

/// How many sessions a direct endpoint or client has open.
pub(crate) struct SessionGauge(Gauge);

impl SessionGauge {
    pub(crate) fn new(address: &Address) -> Self {
        Self(Labels::of(address).gauge("wirecall_sessions", "Sessions that are open."))
    }

    pub(crate) fn add(&self, sessions: f64) {
        self.0.increment(sessions);
    }
}

/// The metrics of a producer's sends.
pub(crate) struct SendMetrics {
    sending: Gauge,
    sent: Counter,
    failed: Counter,
    duration: Histogram,
}

impl SendMetrics {
    /// Returns `None` if no recorder is installed.
    pub(crate) fn new(address: &Address) -> Option<Self> {
        let at = Labels::of(address);
        let metrics = Self {
            sending: at.gauge("wirecall_sending", "Sends that wait for the broker."),
            sent: at.counter("wirecall_sent_total", "Sends that the broker confirmed."),
            failed: at.counter("wirecall_send_errors_total", "Sends that returned an error."),
            duration: at.seconds("wirecall_send_duration_seconds", "How long a send took."),
        };
        is_recorded(&metrics.sending).then_some(metrics)
    }

    /// Counts a send as pending until the result is dropped.
    pub(crate) fn start(&self) -> PendingSend<'_> {
        self.sending.increment(1);
        PendingSend(self, tokio::time::Instant::now())
    }
}

pub(crate) struct PendingSend<'a>(&'a SendMetrics, tokio::time::Instant);

impl PendingSend<'_> {
    pub(crate) fn end(self, succeeded: bool) {
        if succeeded { &self.0.sent } else { &self.0.failed }.increment(1);
        self.0.duration.record(self.1.elapsed());
    }
}

impl Drop for PendingSend<'_> {
    fn drop(&mut self) {
        self.0.sending.decrement(1);
    }
}

struct Labels(Vec<Label>);

impl Labels {
    fn of(address: &Address) -> Self {
        Self(Vec::new()).and("address", address)
    }

    fn and(&self, name: &'static str, value: impl ToString) -> Self {
        Self([&self.0[..], &[Label::new(name, value.to_string())]].concat())
    }

    fn counter(&self, name: &'static str, description: &'static str) -> Counter {
        metrics::describe_counter!(name, Unit::Count, description);
        metrics::counter!(name, self.0.clone())
    }

    fn gauge(&self, name: &'static str, description: &'static str) -> Gauge {
        metrics::describe_gauge!(name, Unit::Count, description);
        metrics::gauge!(name, self.0.clone())
    }

    fn seconds(&self, name: &'static str, description: &'static str) -> Histogram {
        metrics::describe_histogram!(name, Unit::Seconds, description);
        metrics::histogram!(name, self.0.clone())
    }
}

/// Whether a recorder is installed. The `metrics` crate has no way to ask, but it converts a
/// gauge's value only if there is one.
fn is_recorded(gauge: &Gauge) -> bool {
    struct Zero<'a>(&'a Cell<bool>);

    impl IntoF64 for Zero<'_> {
        fn into_f64(self) -> f64 {
            self.0.set(true);
            0.0
        }
    }

    let converted = Cell::new(false);
    gauge.increment(Zero(&converted));
    converted.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_recorder_nothing_is_measured() {
        let address = "net.memory://orders".parse().unwrap();
        assert!(Gauges::new(&address, true).is_none());
        assert!(AttemptMetrics::new(&address, ["Orders.place"].into_iter()).is_none());
        assert!(SendMetrics::new(&address).is_none());
    }
}
