//! Tracks a channel's unacked deliveries, and computes the fewest ack frames for some of them. It
//! does no I/O.

use std::{collections::BTreeMap, mem, time::Duration};

use crate::receiver::parking::state::key::Slot;

/// The longest [interval](Unacked::ack_interval) between acks.
const MAX_ACK_INTERVAL: Duration = Duration::from_millis(10);
/// The interval for each prefetch slot that will be free. Any queue takes a few times this long to
/// deliver a message.
const INTERVAL_PER_SLOT: Duration = Duration::from_micros(5);

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ack {
    pub(crate) tag: u64,
    /// Whether the ack also covers every earlier tag.
    pub(crate) multiple: bool,
}

#[derive(Default)]
pub(crate) struct Unacked {
    /// The unacked delivery tags. A tag has its delivery if the journal or parking may need it.
    tags: BTreeMap<u64, Option<Slot>>,
    highest: u64,
    /// The highest tag that was delivered before the current consumer started.
    before_consumer: u64,
    /// The same for each replaced consumer that may still have unacked deliveries, newest first.
    replaced: Vec<u64>,
    prefetch_used: usize,
    prefetch: u16,
}

impl Unacked {
    pub(crate) fn len(&self) -> usize {
        self.tags.len()
    }

    /// How much of the current consumer's prefetch is in use.
    pub(crate) fn prefetch_used(&self) -> usize {
        self.prefetch_used
    }

    /// Whether the whole prefetch is in use, so that no more deliveries are on their way.
    pub(crate) fn is_full(&self) -> bool {
        self.prefetch_used >= self.prefetch.into()
    }

    /// The tag of the last delivery, or zero.
    pub(crate) fn highest(&self) -> u64 {
        self.highest
    }

    /// Counts the current consumer, and the replaced ones that have unacked deliveries.
    pub(crate) fn consumers(&mut self) -> usize {
        self.forget_finished_consumers();
        1 + self.replaced.len()
    }

    fn forget_finished_consumers(&mut self) {
        let mut end = self.before_consumer;
        self.replaced.retain(|&before| {
            let last = mem::replace(&mut end, before);
            before < last && self.tags.range(before + 1..=last).next().is_some()
        });
    }

    pub(crate) fn begin_consumer(&mut self, prefetch: u16) {
        self.forget_finished_consumers();
        self.replaced.insert(0, self.before_consumer);
        (self.before_consumer, self.prefetch_used, self.prefetch) = (self.highest, 0, prefetch);
    }

    /// Returns how long after the last ack to send the next one, which covers `count` deliveries.
    ///
    /// A quorum queue writes each ack to its log, so it is faster with a few large acks. The
    /// interval is too short for the prefetch to run out during it.
    pub(crate) fn ack_interval(&self, count: usize) -> Duration {
        let free = usize::from(self.prefetch).saturating_sub(self.prefetch_used);
        let interval = (INTERVAL_PER_SLOT * (free + count) as u32).min(MAX_ACK_INTERVAL);
        // A timer cannot wait less than a millisecond.
        let is_worth_it =
            interval >= Duration::from_millis(1) && count < usize::from(self.prefetch / 4);
        if is_worth_it { interval } else { Duration::ZERO }
    }

    /// Records a delivery. Returns false if a tag was skipped, and then the channel must not be
    /// used again: a `multiple` ack would cover a message that nobody has seen.
    pub(crate) fn record_delivery(&mut self, tag: u64) -> bool {
        if tag != self.highest + 1 {
            return false;
        }
        self.highest = tag;
        self.prefetch_used += 1;
        self.tags.insert(tag, None);
        true
    }

    /// Keeps an unacked delivery, for [`get`](Self::get) and [`kept`](Self::kept) to return.
    pub(crate) fn keep(&mut self, tag: u64, slot: Slot) {
        self.tags.entry(tag).and_modify(|kept| *kept = Some(slot));
    }

    pub(crate) fn get(&self, tag: u64) -> Option<&Slot> {
        self.tags.get(&tag)?.as_ref()
    }

    pub(crate) fn kept(&self) -> impl Iterator<Item = &Slot> {
        self.tags.values().flatten()
    }

    /// Removes `tags`, and returns the acks to send, in order. A tag that is not unacked is
    /// ignored, because a second ack would close the channel.
    pub(crate) fn ack(&mut self, mut tags: Vec<u64>) -> Vec<Ack> {
        tags.sort_unstable();
        tags.retain(|tag| self.tags.remove(tag).is_some());
        self.prefetch_used -= tags.iter().filter(|&&tag| tag > self.before_consumer).count();

        let lowest_left = self.tags.first_key_value().map_or(u64::MAX, |(tag, _)| *tag);
        let (covered, individual) = tags.split_at(tags.partition_point(|&tag| tag < lowest_left));
        let cumulative = covered.last().map(|&tag| Ack { tag, multiple: true });
        cumulative
            .into_iter()
            .chain(individual.iter().map(|&tag| Ack { tag, multiple: false }))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn delivered(count: u64) -> Unacked {
        let mut unacked = Unacked::default();
        assert!((1..=count).all(|tag| unacked.record_delivery(tag)));
        unacked
    }

    #[test]
    fn the_oldest_tags_are_acked_with_one_frame() {
        let acks = delivered(5).ack(vec![5, 2, 1, 3]);
        assert_eq!(acks, [Ack { tag: 3, multiple: true }, Ack { tag: 5, multiple: false }]);
    }

    #[test]
    fn only_a_small_ack_under_a_large_prefetch_is_delayed() {
        let interval = |prefetch, held, count| {
            let mut unacked = Unacked::default();
            unacked.begin_consumer(prefetch);
            assert!((1..=held).all(|tag| unacked.record_delivery(tag)));
            unacked.ack_interval(count).as_millis()
        };
        assert_eq!([interval(1024, 1, 1), interval(u16::MAX, 1, 1)], [5, 10]);
        assert_eq!(
            [interval(128, 1, 1), interval(1024, 256, 256), interval(1024, 1020, 1)],
            [0; 3]
        );
    }

    #[test]
    fn a_skipped_tag_is_noticed() {
        assert!(!delivered(2).record_delivery(4));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_broker_acks_exactly_what_was_asked_and_nothing_twice(
            batches in prop::collection::vec(prop::collection::vec(0..24u64, 0..8), 0..12),
        ) {
            let mut unacked = delivered(20);
            let mut broker: BTreeSet<u64> = (1..=20).collect();
            let mut expected = broker.clone();
            for batch in batches {
                expected.retain(|tag| !batch.contains(tag));
                for Ack { tag, multiple } in unacked.ack(batch) {
                    prop_assert!(broker.remove(&tag), "unknown delivery tag {tag}");
                    broker.retain(|&other| !multiple || other > tag);
                }
                prop_assert_eq!(&broker, &expected);
                prop_assert_eq!(unacked.prefetch_used(), expected.len());
            }
        }
    }
}
