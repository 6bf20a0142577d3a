//! The order of the messages that a quorum queue has had back.
//!
//! It hands them out ahead of new ones, in the order of their return. So whoever takes only some
//! of them, and gives those back, rotates them. But an older message has never been returned less
//! often than a newer one, and comes ahead of it if their counts are equal. A stable sort by the
//! count gives the first order.

use std::cmp::Reverse;

/// The delivery counts at the head of a queue, as they came.
#[derive(Default)]
pub(crate) struct Survey {
    runs: Vec<Run>,
}

struct Run {
    returns: u64,
    messages: u64,
}

/// Neighbouring messages that one channel takes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Stretch {
    pub(crate) lane: usize,
    pub(crate) messages: u64,
}

impl Survey {
    pub(crate) fn note(&mut self, returns: u64) {
        match self.runs.last_mut() {
            Some(run) if run.returns == returns => run.messages += 1,
            _ => self.runs.push(Run { returns, messages: 1 }),
        }
    }

    /// Whether it has come to a new message, and so has seen all that were returned.
    pub(crate) fn is_complete(&self) -> bool {
        self.runs.last().is_some_and(|run| run.returns == 0)
    }

    /// How far off the first new message is, if the last one was the end of an earlier survey.
    ///
    /// Each survey ends on a new message, which then is a returned one too. So surveys leave a
    /// trail whose counts fall by one, and following it keeps the next from taking many more.
    pub(crate) fn trail(&self) -> Option<u64> {
        let [.., before, last] = &self.runs[..] else { return None };
        (last.messages == 1 && last.returns < before.returns).then_some(last.returns)
    }

    /// How to take the messages on several channels, so that closing those in the order of their
    /// lanes sorts the queue. Equal counts share a lane, so closing them in another spoils nothing.
    pub(crate) fn stretches(&self) -> Vec<Stretch> {
        let mut sorted: Vec<_> = (0..self.runs.len()).collect();
        sorted.sort_by_key(|&index| Reverse(self.runs[index].returns));
        let mut lanes = vec![0; sorted.len()];
        for pair in sorted.windows(2) {
            lanes[pair[1]] = lanes[pair[0]] + usize::from(pair[1] < pair[0]);
        }
        let mut stretches = Vec::<Stretch>::new();
        for (lane, &Run { messages, .. }) in lanes.into_iter().zip(&self.runs) {
            match stretches.last_mut() {
                Some(last) if last.lane == lane => last.messages += messages,
                _ => stretches.push(Stretch { lane, messages }),
            }
        }
        stretches
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const COUNT: usize = 40;

    /// Each message's number, and how often it was returned.
    struct Model(Vec<(usize, u64)>);

    impl Model {
        fn give_back(&mut self, held: Vec<(usize, u64)>) {
            let end = self.0.iter().take_while(|(_, returns)| *returns > 0).count();
            self.0.splice(end..end, held.into_iter().map(|(n, returns)| (n, returns + 1)));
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
        fn lanes_sort_the_queue_and_spoil_nothing_if_they_close_in_another_order(
            looks in prop::collection::vec(1..=COUNT, 0..12),
            killed in any::<bool>(),
        ) {
            let mut queue = Model((0..COUNT).map(|number| (number, 0)).collect());
            for count in looks {
                let held = queue.take(count);
                queue.give_back(held);
            }
            let mut survey = Survey::default();
            queue.0.iter().for_each(|(_, returns)| survey.note(*returns));

            let mut lanes = vec![Vec::new(); COUNT];
            for Stretch { lane, messages } in survey.stretches() {
                lanes[lane].extend(queue.take(messages as usize));
            }
            if killed {
                lanes.reverse();
            }
            lanes.into_iter().for_each(|held| queue.give_back(held));
            prop_assert!(killed || queue.is_in_order());
            queue.0.sort_by_key(|(_, returns)| Reverse(*returns));
            prop_assert!(queue.is_in_order());
        }
    }
}
