//! Decides when to change the prefetch. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

/// How long the prefetch must have been far too large before it shrinks.
const SHRINK_AFTER: Duration = Duration::from_secs(1);
/// How long to wait before trying again to grow a prefetch that did not fill up, and so was not the
/// bottleneck.
const COOLDOWN: Duration = Duration::from_secs(1);

/// The core's demand and the consumer's state at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// How many messages the core wants to hold in total.
    pub(crate) wanted: usize,
    /// Whether the core has asked for more messages than have arrived.
    pub(crate) starved: bool,
    pub(crate) prefetch: u16,
    /// Whether all of the prefetch is in use.
    pub(crate) full: bool,
}

/// Adjusts the prefetch to the core's demand, in powers of two.
#[derive(Default)]
pub(crate) struct PrefetchTuner {
    /// A prefetch to keep, or to return to, regardless of demand.
    fixed: Option<u16>,
    too_large_since: Option<Instant>,
    cooldown_until: Option<Instant>,
}

impl PrefetchTuner {
    pub(crate) fn new(fixed: Option<u16>) -> Self {
        Self { fixed, ..Self::default() }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.fixed.is_some()
    }

    /// Returns the new prefetch, if it should change.
    pub(crate) fn next_prefetch(&mut self, load: Load, now: Instant) -> Option<u16> {
        if let Some(fixed) = self.fixed {
            return (load.prefetch != fixed && load.full).then_some(fixed);
        }
        let target = u16::try_from(load.wanted.next_power_of_two()).unwrap_or(u16::MAX);
        if target > load.prefetch / 4 {
            self.too_large_since = None;
        }
        if target > load.prefetch {
            let cooled_down = self.cooldown_until.is_none_or(|until| until <= now);
            (load.starved && (load.full || cooled_down)).then_some(target)
        } else if target <= load.prefetch / 4 && load.wanted > 0 && load.full {
            let since = *self.too_large_since.get_or_insert(now);
            (now - since >= SHRINK_AFTER).then_some(target)
        } else {
            None
        }
    }

    /// Records that a change was abandoned because the prefetch did not fill up.
    pub(crate) fn start_cooldown(&mut self, now: Instant) {
        self.cooldown_until = Some(now + COOLDOWN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_prefetch_grows_at_once_and_one_that_did_not_fill_cools_down() {
        let (mut tuner, now) = (PrefetchTuner::default(), Instant::now());
        let load = Load { wanted: 33, starved: true, prefetch: 32, full: false };
        assert_eq!(tuner.next_prefetch(load, now), Some(64));
        assert_eq!(tuner.next_prefetch(Load { starved: false, ..load }, now), None);
        tuner.start_cooldown(now);
        assert_eq!(tuner.next_prefetch(load, now), None);
        assert_eq!(tuner.next_prefetch(Load { full: true, ..load }, now), Some(64));
        assert_eq!(
            tuner.next_prefetch(Load { wanted: 1 << 20, ..load }, now + COOLDOWN),
            Some(u16::MAX)
        );
    }

    #[test]
    fn the_prefetch_shrinks_only_after_being_too_large_for_a_while() {
        let (mut tuner, now) = (PrefetchTuner::default(), Instant::now());
        let load = Load { wanted: 4, starved: false, prefetch: 1024, full: true };
        assert_eq!(tuner.next_prefetch(load, now), None);
        assert_eq!(tuner.next_prefetch(Load { wanted: 900, ..load }, now), None);
        assert_eq!(tuner.next_prefetch(load, now + SHRINK_AFTER), None);
        assert_eq!(tuner.next_prefetch(load, now + SHRINK_AFTER * 2), Some(4));
    }
}
