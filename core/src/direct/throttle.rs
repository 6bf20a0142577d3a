//! How many calls run at once, which can change while they do.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

pub(super) struct Throttle {
    places: Semaphore,
    concurrency: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_paused: bool,
    running: usize,
    /// Places that are taken, and go when they are given back.
    surplus: usize,
}

pub(super) struct Place<'a>(&'a Throttle, Option<SemaphorePermit<'a>>);

impl Throttle {
    pub(super) fn new(concurrency: usize) -> Self {
        let places = Semaphore::new(concurrency);
        Self { places, concurrency: concurrency.into(), state: Mutex::default() }
    }

    /// First come, first served.
    pub(super) async fn enter(&self) -> Place<'_> {
        loop {
            let permit = self.places.acquire().await.expect("it is never closed");
            let mut state = self.state.lock();
            if state.surplus == 0 {
                state.running += 1;
                return Place(self, Some(permit));
            }
            state.surplus -= 1;
            permit.forget();
        }
    }

    pub(super) fn concurrency(&self) -> usize {
        self.concurrency.load(Relaxed)
    }

    /// How many run, and whether it is paused.
    pub(super) fn reading(&self) -> (usize, bool) {
        let state = self.state.lock();
        (state.running, state.is_paused)
    }

    pub(super) fn change(&self, concurrency: Option<usize>, is_paused: Option<bool>) {
        let mut state = self.state.lock();
        let places = |state: &State| if state.is_paused { 0 } else { self.concurrency() };
        let before = places(&state) + state.surplus;
        concurrency.inspect(|&count| self.concurrency.store(count, Relaxed));
        state.is_paused = is_paused.unwrap_or(state.is_paused);
        let after = places(&state);
        self.places.add_permits(after.saturating_sub(before));
        let surplus = before.saturating_sub(after);
        state.surplus = surplus - self.places.forget_permits(surplus);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.running -= 1;
        if state.surplus > 0 {
            state.surplus -= 1;
            self.1.take().into_iter().for_each(SemaphorePermit::forget);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn fill(throttle: &Throttle) -> Vec<Place<'_>> {
        std::iter::from_fn(|| throttle.enter().now_or_never()).collect()
    }

    #[test]
    fn a_lower_limit_and_a_pause_take_effect_as_calls_end() {
        let throttle = Throttle::new(4);
        let mut running = fill(&throttle);
        throttle.change(Some(2), None);
        running.truncate(2);
        assert!(fill(&throttle).is_empty());
        throttle.change(Some(5), Some(true));
        running.truncate(1);
        assert!(fill(&throttle).is_empty());
        throttle.change(None, Some(false));
        assert_eq!(fill(&throttle).len(), 4);
    }
}
