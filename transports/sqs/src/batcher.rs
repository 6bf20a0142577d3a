//! Which messages share a request. No I/O.

use std::collections::{HashMap, VecDeque};

use wirecall_core::Bytes;

use crate::limits::BATCH;

pub(crate) trait Entry {
    fn key(&self) -> Option<&Bytes>;
    fn size(&self) -> usize;
}

/// Sends that wait for a request. Requests overtake each other, so a key is in only one at a time.
pub(crate) struct Batcher<E> {
    turns: VecDeque<Turn<E>>,
    /// Each key that has a turn or is in a request.
    lines: HashMap<Bytes, Line<E>>,
    /// How many entries could go now.
    ready: usize,
}

enum Turn<E> {
    Single(E),
    Key(Bytes),
}

struct Line<E> {
    entries: VecDeque<E>,
    in_request: bool,
}

impl<E: Entry> Batcher<E> {
    pub(crate) fn new() -> Self {
        Self { turns: VecDeque::new(), lines: HashMap::new(), ready: 0 }
    }

    pub(crate) fn ready(&self) -> usize {
        self.ready
    }

    pub(crate) fn push(&mut self, entry: E) {
        let Some(key) = entry.key() else {
            self.ready += 1;
            return self.turns.push_back(Turn::Single(entry));
        };
        let line = self.lines.entry(key.clone()).or_insert_with(|| {
            self.turns.push_back(Turn::Key(key.clone()));
            Line { entries: VecDeque::new(), in_request: false }
        });
        self.ready += usize::from(!line.in_request);
        line.entries.push_back(entry);
    }

    /// The next request's entries, within `max_bytes` unless one alone is larger. Their keys wait
    /// until they are [`answered`](Self::answered).
    pub(crate) fn take(&mut self, max_bytes: usize) -> Vec<E> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let mut fits = |entry: &E, count: usize| {
            let fits = count == 0 || (count < BATCH && bytes + entry.size() <= max_bytes);
            bytes += if fits { entry.size() } else { 0 };
            fits
        };
        while let Some(turn) = self.turns.pop_front() {
            match turn {
                Turn::Single(entry) if fits(&entry, batch.len()) => {
                    self.ready -= 1;
                    batch.push(entry);
                    continue;
                }
                Turn::Single(_) => {}
                Turn::Key(ref key) => {
                    let line = self.lines.get_mut(key).expect("a key with a turn has a line");
                    let waiting = line.entries.len();
                    while let Some(entry) = line.entries.pop_front_if(|it| fits(it, batch.len())) {
                        batch.push(entry);
                    }
                    if line.entries.len() < waiting {
                        line.in_request = true;
                        self.ready -= waiting;
                        continue;
                    }
                }
            }
            self.turns.push_front(turn);
            break;
        }
        batch
    }

    /// Lets the rest of `key` go, now that its request has ended.
    pub(crate) fn answered(&mut self, key: &Bytes) {
        let Some(line) = self.lines.get_mut(key).filter(|line| line.in_request) else { return };
        if line.entries.is_empty() {
            self.lines.remove(key);
        } else {
            line.in_request = false;
            self.ready += line.entries.len();
            self.turns.push_back(Turn::Key(key.clone()));
        }
    }

    /// Drops the entries that nobody waits for. Returns how many are left.
    pub(crate) fn retain(&mut self, is_wanted: impl Fn(&E) -> bool) -> usize {
        self.lines.retain(|_, line| {
            line.entries.retain(&is_wanted);
            line.in_request || !line.entries.is_empty()
        });
        self.turns.retain(|turn| match turn {
            Turn::Single(entry) => is_wanted(entry),
            Turn::Key(key) => self.lines.contains_key(key),
        });
        let singles = self.turns.iter().filter(|turn| matches!(turn, Turn::Single(_))).count();
        let keyed = |in_request| -> usize {
            let lines = self.lines.values().filter(|line| line.in_request == in_request);
            lines.map(|line| line.entries.len()).sum()
        };
        let (free, held_back) = (singles + keyed(false), keyed(true));
        self.ready = free;
        free + held_back
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[derive(Clone, Debug, PartialEq)]
    struct Send {
        number: usize,
        key: Option<Bytes>,
        size: usize,
    }

    impl Entry for Send {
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
                Send { number, key: key.map(|key| vec![key].into()), size }
            });
            let (mut batcher, mut open, mut taken) = (Batcher::new(), VecDeque::new(), Vec::new());
            let is_wanted = |send: &Send| send.number % 7 != 3;
            let to_the_end = [0, 5, 6].into_iter().cycle().take(3 * 200);
            for step in steps.into_iter().chain(to_the_end) {
                match step {
                    0..5 => unsent.next().into_iter().for_each(|send| batcher.push(send)),
                    5 => {
                        let ready = batcher.ready();
                        let batch: Vec<Send> = batcher.take(100);
                        prop_assert!(batch.len() <= BATCH.min(ready) && batch.is_empty() == (ready == 0));
                        prop_assert!(batch.len() < 2 || batch.iter().map(Send::size).sum::<usize>() <= 100);
                        let busy: Vec<_> = open.iter().flatten().filter_map(Send::key).collect();
                        prop_assert!(batch.iter().filter_map(Send::key).all(|key| !busy.contains(&key)));
                        taken.extend(batch.clone());
                        open.extend((!batch.is_empty()).then_some(batch));
                    }
                    6 => {
                        let batch = open.pop_back().unwrap_or_default();
                        batch.iter().filter_map(Send::key).for_each(|key| batcher.answered(key));
                    }
                    _ => _ = batcher.retain(is_wanted),
                }
                if unsent.len() == 0 && step == 0 {
                    let batch = open.pop_front().unwrap_or_default();
                    batch.iter().filter_map(Send::key).for_each(|key| batcher.answered(key));
                }
            }
            let wanted = (0..sends.len()).filter(|number| number % 7 != 3).count();
            prop_assert_eq!(taken.iter().filter(|send| is_wanted(send)).count(), wanted);
            for key in (0..3).map(|key| Some(Bytes::from(vec![key]))) {
                let line = taken.iter().filter(|send| send.key == key);
                prop_assert!(line.map(|send| send.number).is_sorted());
            }
        }
    }
}
