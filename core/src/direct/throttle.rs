//! Limits how many calls run at once. The limit can change, or be paused, while calls run.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

pub(super) struct Throttle {
    permits: Semaphore,
    concurrency: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_paused: bool,
    running: usize,
    /// Permits that are in use beyond the current limit. They are forgotten when they are returned.
    excess: usize,
}

pub(super) struct Permit<'a>(&'a Throttle, Option<SemaphorePermit<'a>>);

impl Throttle {
    pub(super) fn new(concurrency: usize) -> Self {
        let permits = Semaphore::new(concurrency);
        Self { permits, concurrency: concurrency.into(), state: Mutex::default() }
    }

    /// Waits for a permit. Callers are served in their order of arrival.
    pub(super) async fn acquire(&self) -> Permit<'_> {
        loop {
            let permit = self.permits.acquire().await.expect("it is never closed");
            let mut state = self.state.lock();
            if state.excess == 0 {
                state.running += 1;
                return Permit(self, Some(permit));
            }
            state.excess -= 1;
            permit.forget();
        }
    }

    pub(super) fn concurrency(&self) -> usize {
        self.concurrency.load(Relaxed)
    }

    /// How many calls are running, and whether the throttle is paused.
    pub(super) fn running_and_paused(&self) -> (usize, bool) {
        let state = self.state.lock();
        (state.running, state.is_paused)
    }

    /// Changes the limit, the pause or both. `None` leaves a setting unchanged.
    pub(super) fn update(&self, concurrency: Option<usize>, is_paused: Option<bool>) {
        let mut state = self.state.lock();
        let permits = |state: &State| if state.is_paused { 0 } else { self.concurrency() };
        let before = permits(&state) + state.excess;
        concurrency.inspect(|&count| self.concurrency.store(count, Relaxed));
        state.is_paused = is_paused.unwrap_or(state.is_paused);
        let after = permits(&state);
        self.permits.add_permits(after.saturating_sub(before));
        let excess = before.saturating_sub(after);
        state.excess = excess - self.permits.forget_permits(excess);
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.running -= 1;
        if state.excess > 0 {
            state.excess -= 1;
            self.1.take().into_iter().for_each(SemaphorePermit::forget);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn fill(throttle: &Throttle) -> Vec<Permit<'_>> {
        std::iter::from_fn(|| throttle.acquire().now_or_never()).collect()
    }

    #[test]
    fn a_lower_limit_and_a_pause_take_effect_as_calls_end() {
        let throttle = Throttle::new(4);
        let mut running = fill(&throttle);
        throttle.update(Some(2), None);
        running.truncate(2);
        assert!(fill(&throttle).is_empty());
        throttle.update(Some(5), Some(true));
        running.truncate(1);
        assert!(fill(&throttle).is_empty());
        throttle.update(None, Some(false));
        assert_eq!(fill(&throttle).len(), 4);
    }
}
