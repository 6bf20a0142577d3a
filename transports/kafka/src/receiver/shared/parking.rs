//! What the threads and the task that serve parking call.

use std::time::Duration;

use super::{SharedState, SystemClock};
use crate::receiver::state::{Clock, ConsumerState, ReadRequest};

impl SharedState {
    /// Calls `change` with the state and the time, and wakes whoever that may concern.
    pub(in crate::receiver) fn update<T>(
        &self,
        change: impl FnOnce(&mut ConsumerState, u64) -> T,
    ) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state, SystemClock.now());
        self.wake_parking(&state);
        self.wake_committers(&state);
        self.deliverable.notify_waiters();
        result
    }

    /// Calls `call` with the state, for something that gives nobody else any work.
    pub(in crate::receiver) fn inspect<T>(&self, call: impl FnOnce(&mut ConsumerState) -> T) -> T {
        call(&mut self.state.lock())
    }

    /// Wakes whoever has work because of blocked keys.
    pub(super) fn wake_parking(&self, state: &ConsumerState) {
        if !state.needs_keys_topic() {
            return;
        }
        if !self.parking_needed.initialized() {
            _ = self.parking_needed.set(());
        }
        if state.has_recalls() {
            self.revoked.notify_waiters();
        }
        if state.wants_read(SystemClock.now()) {
            self.read_wanted.notify_all();
        }
    }

    /// Waits until the receiver first has a blocked key or a parked record.
    pub(in crate::receiver) async fn wait_until_parking_needed(&self) {
        self.parking_needed.wait().await;
    }

    /// Waits for up to `timeout` until a parked key needs the log to be read.
    pub(in crate::receiver) fn next_read(&self, timeout: Duration) -> Option<ReadRequest> {
        let mut state = self.state.lock();
        let is_idle =
            |state: &mut ConsumerState| !state.is_closing() && !state.wants_read(SystemClock.now());
        self.read_wanted.wait_while_for(&mut state, is_idle, timeout);
        state.next_read(SystemClock.now()).filter(|_| !state.is_closing())
    }

    /// Waits for `interval`. Returns `false` as soon as the receiver is closing.
    pub(in crate::receiver) fn is_open_after(&self, interval: Duration) -> bool {
        let mut state = self.state.lock();
        self.closed.wait_while_for(&mut state, |state| !state.is_closing(), interval);
        !state.is_closing()
    }
}
