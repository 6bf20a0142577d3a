//! The lock around the worker's state, and how the driver and the runners wake each other.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::{
    runtime::Handle,
    sync::{Notify, Semaphore},
    time::Instant,
};

use super::{
    attempt::{Attempt, AttemptResult},
    single_runner::SingleRunner,
    state::WorkerState,
};
use crate::outcome::Status;

pub(super) struct SharedState {
    inner: Mutex<Inner>,
    /// Idle runners wait for a permit.
    work: Semaphore,
    /// Wakes the driver.
    driver: Notify,
    /// How many threads the runtime has.
    threads: usize,
}

struct Inner {
    state: WorkerState,
    /// How many runners wait for a permit.
    idle: usize,
    /// How many runners have been woken and have not looked for work yet.
    waking: usize,
    /// Whether a runner has woken the driver since the driver last took the lock.
    driver_woken: bool,
    single_runner: SingleRunner,
}

impl Inner {
    fn start(&mut self, slot: usize, now: Instant) -> Option<Attempt> {
        let attempt = self.single_runner.allows(slot).then(|| self.state.start(slot, now))??;
        Some(Attempt { is_single_runner: self.single_runner.start(slot, now), ..attempt })
    }
}

impl SharedState {
    pub(super) fn new(state: WorkerState) -> Self {
        let inner = Inner {
            state,
            idle: 0,
            waking: 0,
            driver_woken: false,
            single_runner: SingleRunner::default(),
        };
        Self {
            inner: Mutex::new(inner),
            work: Semaphore::new(0),
            driver: Notify::new(),
            threads: Handle::current().metrics().num_workers(),
        }
    }

    pub(super) fn status(&self) -> Status {
        self.inner.lock().state.status(Instant::now())
    }

    /// Changes the state for the driver.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut WorkerState) -> T) -> T {
        let mut inner = self.inner.lock();
        inner.driver_woken = false;
        let result = change(&mut inner.state);
        self.unlock(inner, false);
        result
    }

    /// As [`update`](Self::update), and also returns when the driver must next check on the runners.
    pub(super) fn step<T>(
        &self,
        now: Instant,
        change: impl FnOnce(&mut WorkerState) -> T,
    ) -> (T, Option<Instant>) {
        let mut inner = self.inner.lock();
        inner.driver_woken = false;
        let result = change(&mut inner.state);
        let has_work = inner.state.startable() > 0;
        let due = inner.single_runner.check(has_work, now);
        self.unlock(inner, false);
        (result, due)
    }

    /// Changes the state for a [`WorkerHandle`](super::WorkerHandle), and wakes the driver.
    pub(super) fn control(&self, change: impl FnOnce(&mut WorkerState)) {
        let mut inner = self.inner.lock();
        change(&mut inner.state);
        self.unlock(inner, true);
    }

    /// Tells the circuit breaker of a runner's fault. Returns whether the message is suspended.
    pub(super) fn fault(&self, slot: usize, now: Instant) -> bool {
        self.inner.lock().state.fault(slot, now)
    }

    /// Waits until a runner has finished something, or a handle has changed something.
    pub(super) async fn changed(&self) {
        self.driver.notified().await;
    }

    /// Lets the other runners go on, since the single runner's handler has to wait.
    pub(super) fn end_single_runner_mode(&self) {
        let mut inner = self.inner.lock();
        inner.single_runner.end();
        self.unlock(inner, true);
    }

    /// Ends a runner's attempt, and starts its next if one is ready. `busy_for` is how long the
    /// attempt took, unless it waited. `go_on` is told whether this call wakes the driver, and says
    /// whether to start another attempt.
    pub(super) fn finish(
        &self,
        slot: usize,
        result: AttemptResult,
        busy_for: Option<Duration>,
        now: Instant,
        go_on: impl FnOnce(bool) -> bool,
    ) -> Option<Attempt> {
        let mut inner = self.inner.lock();
        inner.state.finish(slot, result, now);
        match busy_for {
            Some(elapsed) => inner.single_runner.count(elapsed),
            None => inner.single_runner.end(),
        }
        let next = if go_on(!inner.driver_woken) { inner.start(slot, now) } else { None };
        // In single-runner mode the driver is not woken for each message. It gets the whole batch,
        // and this thread, when the runner yields.
        let wake_driver =
            !inner.driver_woken && !next.as_ref().is_some_and(|next| next.is_single_runner);
        inner.driver_woken |= wake_driver;
        self.unlock(inner, wake_driver);
        next
    }

    /// Waits for a runner's next attempt, and returns it with the time.
    pub(super) async fn next(&self, slot: usize) -> (Attempt, Instant) {
        let mut woken = false;
        loop {
            {
                let mut inner = self.inner.lock();
                inner.waking -= usize::from(woken);
                if let Some(now) = (inner.state.startable() > 0).then(Instant::now)
                    && let Some(attempt) = inner.start(slot, now)
                {
                    // The driver must store the next suspect's count now, not when this attempt ends.
                    let wake_driver = inner.state.waits_for_crash_guard();
                    self.unlock(inner, wake_driver);
                    return (attempt, now);
                }
                inner.single_runner.idle(slot);
                inner.idle += 1;
            }
            self.work.acquire().await.expect("it is never closed").forget();
            woken = true;
        }
    }

    /// Unlocks the state, and wakes only enough runners to keep each thread busy. Each of those
    /// runners unlocks it here too. So slow handlers soon fill every slot, while quick ones take a
    /// whole batch with no wake at all.
    fn unlock(&self, mut inner: MutexGuard<'_, Inner>, wake_driver: bool) {
        let wanted = inner.state.startable().min(inner.single_runner.runners_wanted(self.threads));
        let runners = wanted.saturating_sub(inner.waking).min(inner.idle);
        inner.idle -= runners;
        inner.waking += runners;
        drop(inner);
        if wake_driver {
            self.driver.notify_one();
        }
        self.work.add_permits(runners);
    }
}
