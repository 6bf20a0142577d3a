//! Decides when to change the prefetch. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

/// How long the prefetch must have been far too large before it shrinks.
const SHRINK_AFTER: Duration = Duration::from_secs(1);
/// How long to wait before trying again to grow a prefetch that did not fill up, and so was not the
/// bottleneck.
const COOLDOWN: Duration = Duration::from_secs(1);
/// With this many consumers, only a large prefetch may be added to a full one. A quorum queue
/// requeues the deliveries of more than 32 consumers in no fixed order.
const MANY_CONSUMERS: usize = 12;
/// How long a full prefetch must bring no delivery before a smaller one may be added to it.
pub(super) const IDLE_AFTER: Duration = Duration::from_millis(100);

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
    /// Whether no delivery has come for [`IDLE_AFTER`].
    pub(crate) idle: bool,
    /// How many deliveries of replaced consumers are unacked.
    pub(crate) replaced: usize,
    /// How many consumers have unacked deliveries, counting the current one.
    pub(crate) consumers: usize,
    /// The most deliveries that may be unacked, by their number and by their usual size.
    pub(crate) limit: usize,
    pub(crate) limit_by_size: usize,
    /// The endpoint's buffer. It is larger than `limit` while parked messages have a share of it.
    pub(crate) buffer: usize,
}

/// Adjusts the prefetch to the core's demand, in powers of two.
///
/// A consumer is replaced when it is full, and its deliveries stay unacked. So a new prefetch must
/// fit in what they leave of the limit.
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
        let (current, limit) = (usize::from(load.prefetch), load.limit.min(load.limit_by_size));
        let taken = load.replaced + current;
        let target = self.fixed.map_or(load.wanted.next_power_of_two(), usize::from);
        let fitting = u16::try_from(target.min(limit.saturating_sub(taken))).unwrap_or(u16::MAX);
        if target > current / 4 {
            self.too_large_since = None;
        }
        let changes = if current > load.limit && self.fixed.is_none() {
            load.full && taken < load.buffer
        } else if target > current {
            let cooled_down = self.cooldown_until.is_none_or(|until| until <= now);
            let (is_starved, can_fill) = match self.fixed {
                Some(_) => (true, load.full),
                None => (load.starved, load.full || cooled_down),
            };
            // A smaller prefetch brings more deliveries now, and fewer once the old ones are acked.
            let least = if load.consumers < MANY_CONSUMERS { 0 } else { load.limit / 8 };
            let is_stuck = load.full && load.idle && usize::from(fitting) > least && target > taken;
            let grows = fitting > load.prefetch && usize::from(fitting) >= target.min(2 * current);
            is_starved && ((grows && can_fill) || is_stuck)
        } else if self.fixed.is_some() {
            target < current && load.full && fitting > 0
        } else if target <= current / 4 && load.wanted > 0 && load.full {
            now - *self.too_large_since.get_or_insert(now) >= SHRINK_AFTER && taken < load.buffer
        } else {
            false
        };
        changes.then_some(fitting.max(1))
    }

    /// Records that a change was abandoned because the prefetch did not fill up.
    pub(crate) fn start_cooldown(&mut self, now: Instant) {
        self.cooldown_until = Some(now + COOLDOWN);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const UNLIMITED: Load = Load {
        wanted: 0,
        starved: false,
        prefetch: 1,
        full: false,
        idle: false,
        replaced: 0,
        consumers: 1,
        limit: usize::MAX,
        limit_by_size: usize::MAX,
        buffer: usize::MAX,
    };

    #[test]
    fn a_worker_that_acks_nothing_takes_exactly_its_limit() {
        for (limit, fixed) in [(4096, None), (100, None), (3, None), (1, None), (70, Some(70))] {
            let (mut tuner, now) = (PrefetchTuner::new(fixed), Instant::now());
            let mut load = Load { starved: true, full: true, idle: true, limit, ..UNLIMITED };
            let unacked = |load: Load| load.replaced + usize::from(load.prefetch);
            while let Some(prefetch) =
                tuner.next_prefetch(Load { wanted: unacked(load) + 32, ..load }, now)
            {
                load = Load {
                    replaced: unacked(load),
                    consumers: load.consumers + 1,
                    prefetch,
                    ..load
                };
            }
            assert_eq!(unacked(load), limit);
        }
    }

    #[test]
    fn a_slow_key_that_fills_the_limit_needs_few_consumers() {
        let (mut tuner, now) = (PrefetchTuner::default(), Instant::now());
        let mut load =
            Load { wanted: 4096, starved: true, full: true, idle: true, limit: 4096, ..UNLIMITED };
        let mut replaced = VecDeque::<usize>::new();
        for _ in 0..20_000 {
            (load.replaced, load.consumers) = (replaced.iter().sum(), replaced.len() + 1);
            assert!(load.consumers <= 32 && load.replaced + usize::from(load.prefetch) <= 4096);
            if let Some(prefetch) = tuner.next_prefetch(load, now) {
                replaced.push_back(std::mem::replace(&mut load.prefetch, prefetch).into());
            }
            // The oldest delivery is acked.
            if let Some(oldest) = replaced.pop_front().filter(|&count| count > 1) {
                replaced.push_front(oldest - 1);
            }
        }
    }

    #[test]
    fn the_prefetch_makes_room_for_parked_messages() {
        let load =
            Load { wanted: 99, prefetch: 99, full: true, limit: 75, buffer: 100, ..UNLIMITED };
        assert_eq!(PrefetchTuner::default().next_prefetch(load, Instant::now()), Some(1));
    }

    #[test]
    fn a_full_prefetch_grows_at_once_and_one_that_did_not_fill_cools_down() {
        let (mut tuner, now) = (PrefetchTuner::default(), Instant::now());
        let load = Load { wanted: 33, starved: true, prefetch: 32, ..UNLIMITED };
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
        let load = Load { wanted: 4, starved: false, prefetch: 1024, full: true, ..UNLIMITED };
        assert_eq!(tuner.next_prefetch(load, now), None);
        assert_eq!(tuner.next_prefetch(Load { wanted: 900, ..load }, now), None);
        assert_eq!(tuner.next_prefetch(load, now + SHRINK_AFTER), None);
        assert_eq!(tuner.next_prefetch(load, now + SHRINK_AFTER * 2), Some(4));
    }
}
