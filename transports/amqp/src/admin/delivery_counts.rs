//! Works out the original order of a quorum queue's redelivered messages. It does no I/O.
//!
//! A quorum queue delivers returned messages ahead of new ones, in the order in which they were
//! returned. So a consumer that receives only some of them, and returns those, rotates their order.
//! But an older message never has a lower delivery count than a newer one, and is ahead of it if
//! their counts are equal. A stable sort by descending count therefore restores the original order.

use std::cmp::Reverse;

/// The delivery counts of the messages at the head of a queue, in delivery order.
#[derive(Default)]
pub(crate) struct DeliveryCounts {
    groups: Vec<EqualCounts>,
}

/// Consecutive messages with the same delivery count.
struct EqualCounts {
    delivery_count: u64,
    messages: u64,
}

/// Consecutive messages that one channel must receive.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The channel's position in the order of closing.
    pub(crate) channel: usize,
    pub(crate) messages: u64,
}

impl DeliveryCounts {
    pub(crate) fn record(&mut self, delivery_count: u64) {
        match self.groups.last_mut() {
            Some(group) if group.delivery_count == delivery_count => group.messages += 1,
            _ => self.groups.push(EqualCounts { delivery_count, messages: 1 }),
        }
    }

    /// Whether a new message has been recorded, which means that all redelivered ones have been.
    pub(crate) fn is_complete(&self) -> bool {
        self.groups.last().is_some_and(|group| group.delivery_count == 0)
    }

    /// Estimates the distance to the first new message, if an earlier scan stopped at the last
    /// recorded message.
    ///
    /// Each scan stops at a new message, which is then requeued too. So earlier scans leave a
    /// series of messages whose counts fall by one. Following that series keeps this scan from
    /// receiving many more messages than it needs.
    pub(crate) fn distance_to_new(&self) -> Option<u64> {
        let [.., before, last] = &self.groups[..] else { return None };
        (last.messages == 1 && last.delivery_count < before.delivery_count)
            .then_some(last.delivery_count)
    }

    /// Divides the messages among channels, so that closing the channels in order sorts the queue.
    /// Messages with equal counts share a channel, so if the channels close in another order, a
    /// later sort can still restore the original order.
    pub(crate) fn segments(&self) -> Vec<Segment> {
        let mut sorted: Vec<_> = (0..self.groups.len()).collect();
        sorted.sort_by_key(|&index| Reverse(self.groups[index].delivery_count));
        let mut channels = vec![0; sorted.len()];
        for pair in sorted.windows(2) {
            channels[pair[1]] = channels[pair[0]] + usize::from(pair[1] < pair[0]);
        }
        let mut segments = Vec::<Segment>::new();
        for (channel, &EqualCounts { messages, .. }) in channels.into_iter().zip(&self.groups) {
            match segments.last_mut() {
                Some(last) if last.channel == channel => last.messages += messages,
                _ => segments.push(Segment { channel, messages }),
            }
        }
        segments
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const COUNT: usize = 40;

    /// A model of a quorum queue. It holds each message's original position and its delivery count.
    struct QueueModel(Vec<(usize, u64)>);

    impl QueueModel {
        fn requeue(&mut self, held: Vec<(usize, u64)>) {
            let end = self.0.iter().take_while(|(_, delivery_count)| *delivery_count > 0).count();
            self.0.splice(
                end..end,
                held.into_iter().map(|(n, delivery_count)| (n, delivery_count + 1)),
            );
        }

        fn take(&mut self, count: usize) -> Vec<(usize, u64)> {
            self.0.drain(..count).collect()
        }

        fn is_in_order(&self) -> bool {
            self.0.iter().map(|(number, _)| *number).eq(0..COUNT)
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn closing_channels_in_order_sorts_the_queue_and_any_order_keeps_it_sortable(
            scans in prop::collection::vec(1..=COUNT, 0..12),
            killed in any::<bool>(),
        ) {
            let mut queue = QueueModel((0..COUNT).map(|number| (number, 0)).collect());
            for count in scans {
                let held = queue.take(count);
                queue.requeue(held);
            }
            let mut counts = DeliveryCounts::default();
            queue.0.iter().for_each(|(_, delivery_count)| counts.record(*delivery_count));

            let mut channels = vec![Vec::new(); COUNT];
            for Segment { channel, messages } in counts.segments() {
                channels[channel].extend(queue.take(messages as usize));
            }
            if killed {
                channels.reverse();
            }
            channels.into_iter().for_each(|held| queue.requeue(held));
            prop_assert!(killed || queue.is_in_order());
            queue.0.sort_by_key(|(_, delivery_count)| Reverse(*delivery_count));
            prop_assert!(queue.is_in_order());
        }
    }
}
