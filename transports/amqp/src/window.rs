//! When to change the prefetch.

use std::time::Duration;

use tokio::time::Instant;

/// How long the prefetch must have been far too large before it shrinks.
const SHRINK_AFTER: Duration = Duration::from_secs(1);
/// How long to leave a prefetch that did not fill, and so was not the bottleneck.
const REST: Duration = Duration::from_secs(1);

/// What the core and the broker are doing now.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// How many messages the core would like to hold in all.
    pub(crate) wanted: usize,
    /// Whether the core has asked for more than has arrived.
    pub(crate) starved: bool,
    pub(crate) prefetch: u16,
    /// Whether all of the prefetch is in use.
    pub(crate) full: bool,
}

/// Makes the prefetch follow the core's appetite, in powers of two.
#[derive(Default)]
pub(crate) struct Window {
    /// The prefetch to keep, or go back to, whatever the appetite.
    fixed: Option<u16>,
    too_large_since: Option<Instant>,
    resting_until: Option<Instant>,
}

impl Window {
    pub(crate) fn new(fixed: Option<u16>) -> Self {
        Self { fixed, ..Self::default() }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.fixed.is_some()
    }

    /// The prefetch to change to, if any.
    pub(crate) fn review(&mut self, load: Load, now: Instant) -> Option<u16> {
        if let Some(fixed) = self.fixed {
            return (load.prefetch != fixed && load.full).then_some(fixed);
        }
        let fitting = u16::try_from(load.wanted.next_power_of_two()).unwrap_or(u16::MAX);
        if fitting > load.prefetch / 4 {
            self.too_large_since = None;
        }
        if fitting > load.prefetch {
            let rested = self.resting_until.is_none_or(|until| until <= now);
            (load.starved && (load.full || rested)).then_some(fitting)
        } else if fitting <= load.prefetch / 4 && load.wanted > 0 && load.full {
            let since = *self.too_large_since.get_or_insert(now);
            (now - since >= SHRINK_AFTER).then_some(fitting)
        } else {
            None
        }
    }

    /// Notes that a change was dropped because the prefetch did not fill.
    pub(crate) fn rest(&mut self, now: Instant) {
        self.resting_until = Some(now + REST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_window_grows_at_once_and_one_that_did_not_fill_rests() {
        let (mut window, now) = (Window::default(), Instant::now());
        let load = Load { wanted: 33, starved: true, prefetch: 32, full: false };
        assert_eq!(window.review(load, now), Some(64));
        assert_eq!(window.review(Load { starved: false, ..load }, now), None);
        window.rest(now);
        assert_eq!(window.review(load, now), None);
        assert_eq!(window.review(Load { full: true, ..load }, now), Some(64));
        assert_eq!(window.review(Load { wanted: 1 << 20, ..load }, now + REST), Some(u16::MAX));
    }

    #[test]
    fn a_window_shrinks_only_after_hoarding_for_a_while() {
        let (mut window, now) = (Window::default(), Instant::now());
        let load = Load { wanted: 4, starved: false, prefetch: 1024, full: true };
        assert_eq!(window.review(load, now), None);
        assert_eq!(window.review(Load { wanted: 900, ..load }, now), None);
        assert_eq!(window.review(load, now + SHRINK_AFTER), None);
        assert_eq!(window.review(load, now + SHRINK_AFTER * 2), Some(4));
    }
}
