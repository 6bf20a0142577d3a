//! The deliveries of one channel that are not acked, and the fewest frames that ack some.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use wirecall_core::Message;

/// The longest [gap](Unacked::gap) between acks.
const LONGEST_GAP: Duration = Duration::from_millis(10);
/// The gap for each place that the prefetch will have free. No queue delivers one in less than a few times this.
const GAP_EACH: Duration = Duration::from_micros(5);

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ack {
    pub(crate) tag: u64,
    /// It covers every earlier tag too.
    pub(crate) multiple: bool,
}

#[derive(Default)]
pub(crate) struct Unacked {
    /// By tag, with the message if the journal may have to name it.
    tags: BTreeMap<u64, Option<Arc<Message>>>,
    highest: u64,
    /// The highest tag before the current consumer began.
    before_consumer: u64,
    of_consumer: usize,
    prefetch: u16,
}

impl Unacked {
    pub(crate) fn len(&self) -> usize {
        self.tags.len()
    }

    /// How much of the current consumer's prefetch is in use.
    pub(crate) fn of_consumer(&self) -> usize {
        self.of_consumer
    }

    pub(crate) fn begin_consumer(&mut self, prefetch: u16) {
        (self.before_consumer, self.of_consumer, self.prefetch) = (self.highest, 0, prefetch);
    }

    /// How long after the last ack to send the next, which is for `count` deliveries.
    ///
    /// A quorum queue writes each ack to its log, so it is faster with a few large ones. The gap is
    /// too short for the prefetch to run out in it.
    pub(crate) fn gap(&self, count: usize) -> Duration {
        let free = usize::from(self.prefetch).saturating_sub(self.of_consumer);
        let gap = (GAP_EACH * (free + count) as u32).min(LONGEST_GAP);
        // A timer cannot do less.
        let is_worth_it = gap >= Duration::from_millis(1) && count < usize::from(self.prefetch / 4);
        if is_worth_it { gap } else { Duration::ZERO }
    }

    /// Returns false if a tag was skipped. An ack of many would then cover a message that nobody
    /// has seen, so the channel must not be used again.
    pub(crate) fn deliver(&mut self, tag: u64) -> bool {
        if tag != self.highest + 1 {
            return false;
        }
        self.highest = tag;
        self.of_consumer += 1;
        self.tags.insert(tag, None);
        true
    }

    pub(crate) fn keep(&mut self, tag: u64, message: Arc<Message>) {
        self.tags.entry(tag).and_modify(|kept| *kept = Some(message));
    }

    pub(crate) fn message(&self, tag: u64) -> Option<Arc<Message>> {
        self.tags.get(&tag)?.clone()
    }

    /// The acks to send, in order. A tag that is not unacked is left out: a second ack would close
    /// the channel.
    pub(crate) fn ack(&mut self, mut tags: Vec<u64>) -> Vec<Ack> {
        tags.sort_unstable();
        tags.retain(|tag| self.tags.remove(tag).is_some());
        self.of_consumer -= tags.iter().filter(|&&tag| tag > self.before_consumer).count();

        let lowest_left = self.tags.first_key_value().map_or(u64::MAX, |(tag, _)| *tag);
        let (covered, apart) = tags.split_at(tags.partition_point(|&tag| tag < lowest_left));
        let many = covered.last().map(|&tag| Ack { tag, multiple: true });
        many.into_iter().chain(apart.iter().map(|&tag| Ack { tag, multiple: false })).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn delivered(count: u64) -> Unacked {
        let mut unacked = Unacked::default();
        assert!((1..=count).all(|tag| unacked.deliver(tag)));
        unacked
    }

    #[test]
    fn a_run_from_the_start_takes_one_frame() {
        let acks = delivered(5).ack(vec![5, 2, 1, 3]);
        assert_eq!(acks, [Ack { tag: 3, multiple: true }, Ack { tag: 5, multiple: false }]);
    }

    #[test]
    fn only_a_few_acks_under_a_deep_prefetch_wait_for_more() {
        let gap = |prefetch, held, count| {
            let mut unacked = Unacked::default();
            unacked.begin_consumer(prefetch);
            assert!((1..=held).all(|tag| unacked.deliver(tag)));
            unacked.gap(count).as_millis()
        };
        assert_eq!([gap(1024, 1, 1), gap(u16::MAX, 1, 1)], [5, 10]);
        assert_eq!([gap(128, 1, 1), gap(1024, 256, 256), gap(1024, 1020, 1)], [0; 3]);
    }

    #[test]
    fn a_skipped_tag_is_noticed() {
        assert!(!delivered(2).deliver(4));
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
                prop_assert_eq!(unacked.of_consumer(), expected.len());
            }
        }
    }
}
