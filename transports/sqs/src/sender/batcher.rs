//! Decides which messages share a request. It does no I/O.

use std::collections::{HashMap, VecDeque};

use wirecall_core::Bytes;

use crate::limits::BATCH;

pub(crate) trait Entry {
    fn key(&self) -> Option<&Bytes>;
    fn size(&self) -> usize;
}

/// The sends that are waiting for a request. Requests can overtake each other, so each key is in at
/// most one request at a time.
pub(crate) struct Batcher<E> {
    /// What can be sent now, oldest first.
    order: VecDeque<Ready<E>>,
    /// The waiting entries of each key that is in `order` or in a request.
    keys: HashMap<Bytes, KeyQueue<E>>,
    /// How many entries could be sent now.
    ready: usize,
}

enum Ready<E> {
    Unkeyed(E),
    Key(Bytes),
}

struct KeyQueue<E> {
    entries: VecDeque<E>,
    in_request: bool,
}

impl<E: Entry> Batcher<E> {
    pub(crate) fn new() -> Self {
        Self { order: VecDeque::new(), keys: HashMap::new(), ready: 0 }
    }

    pub(crate) fn ready(&self) -> usize {
        self.ready
    }

    pub(crate) fn push(&mut self, entry: E) {
        let Some(key) = entry.key() else {
            self.ready += 1;
            return self.order.push_back(Ready::Unkeyed(entry));
        };
        let key_queue = self.keys.entry(key.clone()).or_insert_with(|| {
            self.order.push_back(Ready::Key(key.clone()));
            KeyQueue { entries: VecDeque::new(), in_request: false }
        });
        self.ready += usize::from(!key_queue.in_request);
        key_queue.entries.push_back(entry);
    }

    /// Removes and returns the next request's entries. They fit in `max_bytes`, unless a single
    /// entry is larger. Their keys are blocked until [`unblock`](Self::unblock) is called.
    pub(crate) fn take(&mut self, max_bytes: usize) -> Vec<E> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let mut fits = |entry: &E, count: usize| {
            let fits = count == 0 || (count < BATCH && bytes + entry.size() <= max_bytes);
            bytes += if fits { entry.size() } else { 0 };
            fits
        };
        while let Some(next) = self.order.pop_front() {
            match next {
                Ready::Unkeyed(entry) if fits(&entry, batch.len()) => {
                    self.ready -= 1;
                    batch.push(entry);
                    continue;
                }
                Ready::Unkeyed(_) => {}
                Ready::Key(ref key) => {
                    let key_queue = self.keys.get_mut(key).expect("a ready key has a queue");
                    let waiting = key_queue.entries.len();
                    while let Some(entry) =
                        key_queue.entries.pop_front_if(|it| fits(it, batch.len()))
                    {
                        batch.push(entry);
                    }
                    if key_queue.entries.len() < waiting {
                        key_queue.in_request = true;
                        self.ready -= waiting;
                        continue;
                    }
                }
            }
            self.order.push_front(next);
            break;
        }
        batch
    }

    /// Makes the remaining entries of `key` ready, once its request has ended.
    pub(crate) fn unblock(&mut self, key: &Bytes) {
        let Some(key_queue) = self.keys.get_mut(key).filter(|key_queue| key_queue.in_request)
        else {
            return;
        };
        if key_queue.entries.is_empty() {
            self.keys.remove(key);
        } else {
            key_queue.in_request = false;
            self.ready += key_queue.entries.len();
            self.order.push_back(Ready::Key(key.clone()));
        }
    }

    /// Drops the entries that nobody waits for. Returns how many are left.
    pub(crate) fn retain(&mut self, is_wanted: impl Fn(&E) -> bool) -> usize {
        self.keys.retain(|_, key_queue| {
            key_queue.entries.retain(&is_wanted);
            key_queue.in_request || !key_queue.entries.is_empty()
        });
        self.order.retain(|next| match next {
            Ready::Unkeyed(entry) => is_wanted(entry),
            Ready::Key(key) => self.keys.contains_key(key),
        });
        let unkeyed = self.order.iter().filter(|next| matches!(next, Ready::Unkeyed(_))).count();
        let keyed = |in_request| -> usize {
            let keys = self.keys.values().filter(|key_queue| key_queue.in_request == in_request);
            keys.map(|key_queue| key_queue.entries.len()).sum()
        };
        let (free, held_back) = (unkeyed + keyed(false), keyed(true));
        self.ready = free;
        free + held_back
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[derive(Clone, Debug, PartialEq)]
    struct TestEntry {
        number: usize,
        key: Option<Bytes>,
        size: usize,
    }

    impl Entry for TestEntry {
        fn key(&self) -> Option<&Bytes> {
            self.key.as_ref()
        }

        fn size(&self) -> usize {
            self.size
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn batches_keep_their_limits_and_each_key_its_order(
            sends in vec((proptest::option::of(0..3u8), prop_oneof![1..5usize, 50..120usize]), 0..80),
            steps in vec(0..8u8, 0..200),
        ) {
            let mut unsent = sends.iter().enumerate().map(|(number, &(key, size))| {
                TestEntry { number, key: key.map(|key| vec![key].into()), size }
            });
            let (mut batcher, mut open, mut taken) = (Batcher::new(), VecDeque::new(), Vec::new());
            let is_wanted = |send: &TestEntry| send.number % 7 != 3;
            let to_the_end = [0, 5, 6].into_iter().cycle().take(3 * 200);
            for step in steps.into_iter().chain(to_the_end) {
                match step {
                    0..5 => unsent.next().into_iter().for_each(|send| batcher.push(send)),
                    5 => {
                        let ready = batcher.ready();
                        let batch: Vec<TestEntry> = batcher.take(100);
                        prop_assert!(batch.len() <= BATCH.min(ready) && batch.is_empty() == (ready == 0));
                        prop_assert!(batch.len() < 2 || batch.iter().map(TestEntry::size).sum::<usize>() <= 100);
                        let busy: Vec<_> = open.iter().flatten().filter_map(TestEntry::key).collect();
                        prop_assert!(batch.iter().filter_map(TestEntry::key).all(|key| !busy.contains(&key)));
                        taken.extend(batch.clone());
                        open.extend((!batch.is_empty()).then_some(batch));
                    }
                    6 => {
                        let batch = open.pop_back().unwrap_or_default();
                        batch.iter().filter_map(TestEntry::key).for_each(|key| batcher.unblock(key));
                    }
                    _ => _ = batcher.retain(is_wanted),
                }
                if unsent.len() == 0 && step == 0 {
                    let batch = open.pop_front().unwrap_or_default();
                    batch.iter().filter_map(TestEntry::key).for_each(|key| batcher.unblock(key));
                }
            }
            let wanted = (0..sends.len()).filter(|number| number % 7 != 3).count();
            prop_assert_eq!(taken.iter().filter(|send| is_wanted(send)).count(), wanted);
            for key in (0..3).map(|key| Some(Bytes::from(vec![key]))) {
                let key_queue = taken.iter().filter(|send| send.key == key);
                prop_assert!(key_queue.map(|send| send.number).is_sorted());
            }
        }
    }
}
