//! The circuit breaker.
//!
//! An outage and a run of bad messages look alike until some message succeeds. So a fault costs no
//! attempt while the breaker is open: the message is *spared*, and waits on the scheduler's bench.
//! A success shows that the dependency is up, and faults are charged again.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Closed,
    /// Nothing starts until the pause is over.
    Open,
    /// One attempt may start, as a probe.
    Ajar,
    Probing,
}

pub(super) struct Breaker {
    threshold: u32,
    pause: Duration,
    state: State,
    /// When the present pause is over.
    until: Instant,
    /// The faults since the last success.
    streak: u32,
    /// The id of the message that had the first of them.
    first: String,
    /// Whether another message had one too.
    widespread: bool,
}

impl Breaker {
    pub(super) fn new(threshold: u32, pause: Duration, now: Instant) -> Self {
        Self {
            threshold,
            pause,
            state: State::Closed,
            until: now,
            streak: 0,
            first: String::new(),
            widespread: false,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    /// How many attempts may start.
    pub(super) fn allowance(&self) -> usize {
        match self.state {
            State::Closed => usize::MAX,
            State::Ajar => 1,
            State::Open | State::Probing => 0,
        }
    }

    /// Returns whether the attempt is a probe.
    pub(super) fn start(&mut self) -> bool {
        let is_probe = self.state == State::Ajar;
        if is_probe {
            self.state = State::Probing;
        }
        is_probe
    }

    /// Takes a success. One that started before the breaker opened says nothing of the present.
    pub(super) fn succeeded(&mut self, is_probe: bool) {
        if is_probe || self.state == State::Closed {
            (self.state, self.streak) = (State::Closed, 0);
        }
    }

    /// Takes a fault that a retry could mend. Returns whether to spare the message.
    pub(super) fn failed(&mut self, id: &str, run: Run, now: Instant) -> bool {
        if self.is_open() {
            if run.is_probe {
                self.open(now);
            }
            return true;
        }
        if self.streak == 0 {
            id.clone_into(&mut self.first);
            self.widespread = self.threshold == 1;
        }
        self.streak = self.streak.saturating_add(1);
        // A message that fails alone is left to its attempts. Spared, it could block its key for ever.
        self.widespread |= id != self.first;
        if self.streak >= self.threshold && self.widespread {
            self.open(now);
        }
        // Another message has succeeded since this one was spared, so the fault is likely its own.
        self.is_open() && !run.was_spared
    }

    /// Takes the end of a probe that said nothing of the dependency, so the next need not wait.
    pub(super) fn inconclusive(&mut self) {
        self.state = State::Ajar;
    }

    /// Returns whether a pause has ended. They go on while it is closed, to pace the bench.
    pub(super) fn advance(&mut self, now: Instant) -> bool {
        let is_over = self.state != State::Probing && self.until <= now;
        if is_over {
            self.until = now + self.pause;
            if self.state == State::Open {
                self.state = State::Ajar;
            }
        }
        is_over
    }

    pub(super) fn next_due(&self, has_benched: bool) -> Option<Instant> {
        let matters = self.state == State::Open || (has_benched && self.state != State::Probing);
        matters.then_some(self.until)
    }

    fn open(&mut self, now: Instant) {
        (self.state, self.until) = (State::Open, now + self.pause);
    }
}

/// What the breaker needs to know of a job's present attempt.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Run {
    pub(super) is_probe: bool,
    /// The job has been spared since it was last charged.
    pub(super) was_spared: bool,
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
        fn it_charges_few_faults_probes_one_at_a_time_and_never_sticks(
            threshold in 1..6u32,
            steps in prop::collection::vec(step(), 0..200),
        ) {
            let mut now = Instant::now();
            let mut breaker = Breaker::new(threshold, PAUSE, now);
            // Whether each running attempt is a probe.
            let mut running: Vec<bool> = Vec::new();
            let (mut charged, mut quiet_until) = (0, now);
            for (id, step) in steps.into_iter().enumerate() {
                let was_open = breaker.is_open();
                let mut end = |which: usize| Some(running.remove(which.checked_rem(running.len())?));
                match step {
                    Step::Start => if breaker.allowance() > 0 {
                        prop_assert!(now >= quiet_until);
                        prop_assert!(!running.contains(&true));
                        running.push(breaker.start());
                        prop_assert_eq!(running.last(), Some(&was_open));
                    },
                    Step::Succeed(which) => if let Some(is_probe) = end(which) {
                        breaker.succeeded(is_probe);
                        prop_assert_eq!(breaker.is_open(), was_open && !is_probe);
                        charged = if breaker.is_open() { charged } else { 0 };
                    },
                    Step::Fail(which) => if let Some(is_probe) = end(which) {
                        let run = Run { is_probe, was_spared: false };
                        charged += u32::from(!breaker.failed(&id.to_string(), run, now));
                        prop_assert!(charged < threshold);
                        if is_probe || breaker.is_open() != was_open {
                            prop_assert_eq!(charged, threshold - 1);
                            quiet_until = now + PAUSE;
                        }
                    },
                    Step::Reject(which) => if end(which) == Some(true) {
                        breaker.inconclusive();
                    },
                    Step::Pass(seconds) => now += Duration::from_secs(seconds),
                }
                breaker.advance(now);
                let waits = breaker.next_due(false).is_some_and(|due| due <= now + PAUSE);
                prop_assert!(breaker.allowance() > 0 || waits || running.contains(&true));
            }
        }
    }
}
