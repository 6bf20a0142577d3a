//! How the driver and the runners share the ledger and wake each other.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::{
    runtime::Handle,
    sync::{Notify, Semaphore},
    time::Instant,
};

use super::{
    job::{Attempt, Ending},
    ledger::Ledger,
    solo::Solo,
};
use crate::outcome::Status;

pub(super) struct Shared {
    state: Mutex<State>,
    /// Idle runners wait for a permit.
    work: Semaphore,
    driver: Notify,
    /// How many threads the runtime has.
    threads: usize,
}

struct State {
    ledger: Ledger,
    idle: usize,
    /// Runners that have been woken and have not looked for work yet.
    waking: usize,
    driver_woken: bool,
    solo: Solo,
}

impl State {
    fn start(&mut self, slot: usize, now: Instant) -> Option<Attempt> {
        let attempt = self.solo.admits(slot).then(|| self.ledger.start(slot, now))??;
        Some(Attempt { is_solo: self.solo.start(slot, now), ..attempt })
    }
}

impl Shared {
    pub(super) fn new(ledger: Ledger) -> Self {
        let state =
            State { ledger, idle: 0, waking: 0, driver_woken: false, solo: Solo::default() };
        Self {
            state: Mutex::new(state),
            work: Semaphore::new(0),
            driver: Notify::new(),
            threads: Handle::current().metrics().num_workers(),
        }
    }

    pub(super) fn status(&self) -> Status {
        self.state.lock().ledger.status(Instant::now())
    }

    /// The driver's way to the ledger.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut state = self.state.lock();
        state.driver_woken = false;
        let result = change(&mut state.ledger);
        self.unlock(state, false);
        result
    }

    /// As [`update`](Self::update), and also returns when the driver must next check on the runners.
    pub(super) fn step<T>(
        &self,
        now: Instant,
        change: impl FnOnce(&mut Ledger) -> T,
    ) -> (T, Option<Instant>) {
        let mut state = self.state.lock();
        state.driver_woken = false;
        let result = change(&mut state.ledger);
        let has_work = state.ledger.startable() > 0;
        let due = state.solo.watch(has_work, now);
        self.unlock(state, false);
        (result, due)
    }

    /// A handle's way to the ledger.
    pub(super) fn steer(&self, change: impl FnOnce(&mut Ledger)) {
        let mut state = self.state.lock();
        change(&mut state.ledger);
        self.unlock(state, true);
    }

    /// Tells the breaker of a runner's fault. Returns whether the message is spared.
    pub(super) fn fault(&self, slot: usize, now: Instant) -> bool {
        self.state.lock().ledger.fault(slot, now)
    }

    /// Waits until a runner has finished something, or a handle has changed something.
    pub(super) async fn changed(&self) {
        self.driver.notified().await;
    }

    /// Lets other runners go on, since the soloist's handler has to wait.
    pub(super) fn end_solo(&self) {
        let mut state = self.state.lock();
        state.solo.end();
        self.unlock(state, true);
    }

    /// Ends a runner's attempt, and starts its next if one is ready. `busy_for` is how long the
    /// attempt took, unless it waited. `go_on` is told whether the driver is yet to be woken, and says
    /// whether to start one.
    pub(super) fn finish(
        &self,
        slot: usize,
        ending: Ending,
        busy_for: Option<Duration>,
        now: Instant,
        go_on: impl FnOnce(bool) -> bool,
    ) -> Option<Attempt> {
        let mut state = self.state.lock();
        state.ledger.finish(slot, ending, now);
        match busy_for {
            Some(elapsed) => state.solo.count(elapsed),
            None => state.solo.end(),
        }
        let next = if go_on(!state.driver_woken) { state.start(slot, now) } else { None };
        // The driver would run beside a soloist for a few messages at a time. It gets the whole
        // batch, and this thread, when the soloist takes a break.
        let wake_driver = !state.driver_woken && !next.as_ref().is_some_and(|next| next.is_solo);
        state.driver_woken |= wake_driver;
        self.unlock(state, wake_driver);
        next
    }

    /// Waits for a runner's next attempt, and returns it with the time.
    pub(super) async fn next(&self, slot: usize) -> (Attempt, Instant) {
        let mut woken = false;
        loop {
            {
                let mut state = self.state.lock();
                state.waking -= usize::from(woken);
                if let Some(now) = (state.ledger.startable() > 0).then(Instant::now)
                    && let Some(attempt) = state.start(slot, now)
                {
                    // Or the suspect behind it would wait for this attempt's end to get its mark.
                    let wake_driver = state.ledger.awaits_the_guard();
                    self.unlock(state, wake_driver);
                    return (attempt, now);
                }
                state.solo.rest(slot);
                state.idle += 1;
            }
            self.work.acquire().await.expect("it is never closed").forget();
            woken = true;
        }
    }

    /// Wakes only enough runners to keep each thread busy. Each of them comes through here too, so
    /// slow handlers soon fill every slot, while quick ones take a whole batch with no wake at all.
    fn unlock(&self, mut state: MutexGuard<'_, State>, wake_driver: bool) {
        let wanted = state.ledger.startable().min(state.solo.wanted(self.threads));
        let runners = wanted.saturating_sub(state.waking).min(state.idle);
        state.idle -= runners;
        state.waking += runners;
        drop(state);
        if wake_driver {
            self.driver.notify_one();
        }
        self.work.add_permits(runners);
    }
}
