//! The endpoint's health: whether it is stalled, and which handlers run unusually long.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::WorkerState;
use crate::{
    error::{Error, ErrorKind},
    message::Message,
    outcome::{Health, Status},
    telemetry::GaugeValues,
    transport::{ReceiverStatus, STALL_AFTER},
};

/// What a periodic check has found.
pub(in crate::worker) struct Findings {
    /// Why the endpoint is stalled, if it is.
    pub(in crate::worker) stall: Option<Error>,
    /// The attempts that should be logged now, each with how long it has run.
    pub(in crate::worker) long_running: Vec<(Arc<Message>, Duration)>,
}

impl WorkerState {
    /// Whether a stall or a long attempt can arise or end with no further event, so that
    /// [`check_health`](Self::check_health) must be called from time to time.
    pub(in crate::worker) fn needs_health_check(&self) -> bool {
        self.status.running + self.startable() > 0
            || self.prefetch.full_since().is_some()
            || self.receiver.stall.is_some()
    }

    /// Takes in what the receiver reports, and looks for a stall and for long attempts.
    pub(in crate::worker) fn check_health(
        &mut self,
        receiver: ReceiverStatus,
        now: Instant,
    ) -> Findings {
        self.receiver = receiver;
        let has_idle_handlers = self.scheduler.ready_count() == 0
            && self.free_slots() > 0
            && !self.draining
            && !self.throttle.is_breaker_open();
        let can_stall = has_idle_handlers || self.receiver.stalls_when_busy;
        let stall = self.receiver.stall.take().or_else(|| self.full_buffer_error(now));
        self.receiver.stall = stall.filter(|_| can_stall).or_else(|| self.isolation_error(now));
        Findings { stall: self.receiver.stall.clone(), long_running: self.slots.long_running(now) }
    }

    fn isolation_error(&self, now: Instant) -> Option<Error> {
        self.crash_guard.lock_wanted_since.filter(|&since| now - since >= STALL_AFTER)?;
        let text = "the crash guard must run a message alone, and waits for another endpoint of \
                    this host that is doing the same; if that handler hangs, set a `timeout` there";
        Some(Error::new(ErrorKind::Other, text))
    }

    /// Says what fills the buffer, if messages that cannot run have filled it for too long.
    fn full_buffer_error(&self, now: Instant) -> Option<Error> {
        self.prefetch.full_since().filter(|&since| now - since >= STALL_AFTER)?;
        let (timed, longest) = (self.scheduler.timed_count(), self.scheduler.most_followers());
        let callbacks = self.unfinished_callbacks;
        let cause = match longest {
            _ if callbacks > longest.map_or(timed, |(_, followers)| followers.max(timed)) => {
                format!(
                    "{callbacks} of them wait for `on_success`, `on_failure` or `report_to`. Make those \
                 faster, or raise `buffer`"
                )
            }
            Some((key, followers)) if followers >= timed => format!(
                "{followers} of them wait behind the key {:.100?}. If its handler is slow or hangs, \
                 set a `timeout`; if it fails, see `wirecall keys list`; or raise `buffer`",
                String::from_utf8_lossy(key),
            ),
            _ if timed > 0 => {
                format!("{timed} of them wait for a retry or a delay. Raise `buffer`")
            }
            _ => return None,
        };
        let held = self.prefetch.held();
        let text = format!(
            "the buffer is full, so no other message can run: it holds {held} messages, and {cause}"
        );
        Some(Error::new(ErrorKind::Other, text))
    }

    pub(in crate::worker) fn status(&self, now: Instant) -> Status {
        let GaugeValues { health, held, blocked_keys, parked, .. } = self.gauge_values(now);
        let mut status = Status { health, held, blocked_keys, parked, ..self.status.clone() };
        let error = match health {
            Health::Degraded => self.settle_queue.error(now).or(self.receiver.error.clone()),
            Health::Stalled => self.receiver.stall.clone(),
            _ => return status,
        };
        status.error = error.map(|error| error.at(&status.address));
        status
    }

    /// The values for the endpoint's gauges.
    pub(in crate::worker) fn gauge_values(&self, now: Instant) -> GaugeValues {
        let ReceiverStatus { blocked_keys, parked, ref stall, ref error, .. } = self.receiver;
        let health = match self.status.health {
            Health::Stopped => Health::Stopped,
            _ if self.draining => Health::Draining,
            Health::Reconnecting => Health::Reconnecting,
            _ if error.is_some() || self.settle_queue.error(now).is_some() => Health::Degraded,
            _ if self.throttle.is_paused() => Health::Paused,
            _ if self.throttle.is_breaker_open() => Health::Tripped,
            _ if stall.is_some() => Health::Stalled,
            _ => Health::Consuming,
        };
        GaugeValues {
            health,
            is_stalled: stall.is_some(),
            held: self.prefetch.held(),
            concurrency: self.status.concurrency,
            long_running: self.slots.long_running_count(),
            blocked_keys,
            parked,
        }
    }
}
