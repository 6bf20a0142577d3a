//! The circuit breaker.
//!
//! An outage and a run of bad messages look alike until some message succeeds. So a fault costs no
//! attempt while the breaker is open: the message is *suspended* in the scheduler, until the breaker
//! resumes it. A success shows that the dependency is up, and then faults count again.

use std::time::Duration;

use tokio::time::Instant;

/// How many suspended jobs each success resumes. If all were resumed at once, the bad messages
/// among them would fail in a row, and open the breaker again.
const RESUMED_BY_A_SUCCESS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Closed,
    /// Nothing starts until the pause is over.
    Open,
    /// One attempt may start, as a probe.
    HalfOpen,
    /// The probe is running.
    Probing,
}

/// What the breaker remembers about one job. The job carries it, and only the breaker reads it.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::worker) struct BreakerFlags {
    /// The job's present attempt is the probe.
    is_probe: bool,
    /// The job's last fault did not count.
    was_suspended: bool,
}

pub(in crate::worker) struct CircuitBreaker {
    threshold: u32,
    pause: Duration,
    state: State,
    /// When the present pause is over.
    pause_ends: Instant,
    /// How many faults there have been since the last success.
    faults: u32,
    /// The id of the message that had the first of those faults.
    first_failed_id: String,
    /// Whether another message had one of them too.
    several_failed: bool,
    /// Whether the next probe is a suspended job, even if a job that has not run is ready.
    probe_with_suspended: bool,
}

impl CircuitBreaker {
    pub(super) fn new(threshold: u32, pause: Duration, now: Instant) -> Self {
        Self {
            threshold,
            pause,
            state: State::Closed,
            pause_ends: now,
            faults: 0,
            first_failed_id: String::new(),
            several_failed: false,
            probe_with_suspended: false,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    /// How many attempts may start.
    pub(super) fn permits(&self) -> usize {
        match self.state {
            State::Closed => usize::MAX,
            State::HalfOpen => 1,
            State::Open | State::Probing => 0,
        }
    }

    pub(super) fn attempt_started(&mut self, job: &mut BreakerFlags) {
        job.is_probe = self.state == State::HalfOpen;
        if job.is_probe {
            self.state = State::Probing;
        }
    }

    /// Takes a retryable fault, before its [`attempt_ended`](Self::attempt_ended). Returns whether
    /// to suspend the job, and not count the fault.
    pub(in crate::worker) fn retryable_fault(
        &mut self,
        id: &str,
        job: &mut BreakerFlags,
        now: Instant,
    ) -> bool {
        let suspend = if self.is_open() {
            if job.is_probe {
                self.open(now);
            }
            true
        } else {
            self.count_fault(id, now);
            // If the job was suspended before, another has succeeded since. So its fault is likely
            // its own, and counts.
            self.is_open() && !job.was_suspended
        };
        *job = BreakerFlags { is_probe: false, was_suspended: suspend };
        suspend
    }

    fn count_fault(&mut self, id: &str, now: Instant) {
        if self.faults == 0 {
            id.clone_into(&mut self.first_failed_id);
            self.several_failed = self.threshold == 1;
        }
        self.faults = self.faults.saturating_add(1);
        // One message that fails alone does not open the breaker, and uses up its attempts. If it
        // were suspended, it could block its key for ever.
        self.several_failed |= id != self.first_failed_id;
        if self.faults >= self.threshold && self.several_failed {
            self.open(now);
        }
    }

    /// Takes the end of any attempt. Returns how many suspended jobs to resume.
    pub(in crate::worker) fn attempt_ended(&mut self, job: BreakerFlags, succeeded: bool) -> usize {
        // The success of an attempt that started before the breaker opened shows nothing.
        if succeeded && (job.is_probe || self.state == State::Closed) {
            (self.state, self.faults) = (State::Closed, 0);
            return RESUMED_BY_A_SUCCESS;
        }
        // This probe was cancelled or rejected, which says nothing of the dependency. The next
        // probe need not wait.
        if job.is_probe {
            self.state = State::HalfOpen;
        }
        0
    }

    /// Ends the pause if it is due. Returns whether to resume one suspended job. `has_ready` says
    /// whether any other job could start.
    ///
    /// The timer also runs while the breaker is closed, so that suspended jobs are resumed even if
    /// no message succeeds.
    pub(super) fn advance(&mut self, now: Instant, has_ready: bool) -> bool {
        if self.state == State::Probing || now < self.pause_ends {
            return false;
        }
        self.pause_ends = now + self.pause;
        if self.state == State::Open {
            self.state = State::HalfOpen;
        }
        // Probes alternate between suspended jobs and new ones, since either may all be bad.
        let resume = !self.is_open() || self.probe_with_suspended || !has_ready;
        self.probe_with_suspended = self.is_open() && !self.probe_with_suspended;
        resume
    }

    pub(super) fn next_due(&self, has_suspended: bool) -> Option<Instant> {
        let matters = self.state == State::Open || (has_suspended && self.state != State::Probing);
        matters.then_some(self.pause_ends)
    }

    fn open(&mut self, now: Instant) {
        (self.state, self.pause_ends) = (State::Open, now + self.pause);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PAUSE: Duration = Duration::from_secs(10);

    #[derive(Clone, Debug)]
    enum Step {
        Start,
        Succeed(usize),
        Fail(usize),
        Reject(usize),
        Pass(u64),
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            6 => Just(Step::Start),
            1 => any::<usize>().prop_map(Step::Succeed),
            4 => any::<usize>().prop_map(Step::Fail),
            1 => any::<usize>().prop_map(Step::Reject),
            3 => (0..15u64).prop_map(Step::Pass),
        ]
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn it_counts_few_faults_probes_one_at_a_time_and_never_sticks(
            threshold in 1..6u32,
            steps in prop::collection::vec(step(), 0..200),
        ) {
            let mut now = Instant::now();
            let mut breaker = CircuitBreaker::new(threshold, PAUSE, now);
            // Whether each running attempt is a probe.
            let mut running: Vec<bool> = Vec::new();
            let (mut counted, mut quiet_until) = (0, now);
            for (id, step) in steps.into_iter().enumerate() {
                let was_open = breaker.is_open();
                let mut end = |which: usize| Some(running.remove(which.checked_rem(running.len())?));
                match step {
                    Step::Start => if breaker.permits() > 0 {
                        prop_assert!(now >= quiet_until);
                        prop_assert!(!running.contains(&true));
                        let mut job = BreakerFlags::default();
                        breaker.attempt_started(&mut job);
                        running.push(job.is_probe);
                        prop_assert_eq!(running.last(), Some(&was_open));
                    },
                    Step::Succeed(which) => if let Some(is_probe) = end(which) {
                        breaker.attempt_ended(BreakerFlags { is_probe, was_suspended: false }, true);
                        prop_assert_eq!(breaker.is_open(), was_open && !is_probe);
                        counted = if breaker.is_open() { counted } else { 0 };
                    },
                    Step::Fail(which) => if let Some(is_probe) = end(which) {
                        let mut job = BreakerFlags { is_probe, was_suspended: false };
                        counted += u32::from(!breaker.retryable_fault(&id.to_string(), &mut job, now));
                        breaker.attempt_ended(job, false);
                        prop_assert!(counted < threshold);
                        if is_probe || breaker.is_open() != was_open {
                            prop_assert_eq!(counted, threshold - 1);
                            quiet_until = now + PAUSE;
                        }
                    },
                    Step::Reject(which) => if let Some(is_probe) = end(which) {
                        breaker.attempt_ended(BreakerFlags { is_probe, was_suspended: false }, false);
                    },
                    Step::Pass(seconds) => now += Duration::from_secs(seconds),
                }
                breaker.advance(now, false);
                let waits = breaker.next_due(false).is_some_and(|due| due <= now + PAUSE);
                prop_assert!(breaker.permits() > 0 || waits || running.contains(&true));
            }
        }
    }
}
