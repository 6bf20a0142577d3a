//! One queue's messages and their order. No I/O.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque, hash_map},
    sync::Arc,
};

use tokio::time::Instant;
use wirecall_core::{Bytes, Message, transport::Room};

pub(crate) struct Item {
    /// Its place in the order of arrival.
    place: u64,
    pub(crate) message: Arc<Message>,
    pub(crate) attempts: u32,
    pub(crate) due: Option<Instant>,
    pub(crate) redelivered: bool,
    pub(crate) crashes: u32,
}

/// The messages of one key.
#[derive(Default)]
struct Line {
    waiting: VecDeque<Item>,
    lent: usize,
}

/// What is lent next, when its turn comes.
enum Turn {
    One(Item),
    /// A key that has none lent, and whose first message is due.
    Line(Bytes),
}

enum Sleeper {
    /// A delayed send, which takes its place in the order when it wakes.
    Arrival(Arc<Message>),
    Turn(Turn),
}

#[derive(Default)]
pub(crate) struct Queue {
    places: u64,
    len: usize,
    /// Turns that came on arrival, which are in order already.
    fresh: VecDeque<(u64, Turn)>,
    /// Turns that have come again, by place.
    returned: BTreeMap<u64, Turn>,
    asleep: BTreeMap<(Instant, u64), Sleeper>,
    lines: HashMap<Bytes, Line>,
    /// Every message that was put in, if a harness is watching.
    pub(crate) history: Option<Vec<Arc<Message>>>,
}

impl Queue {
    /// Every message that is not finished: ready, waiting or lent.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push(&mut self, message: Arc<Message>, due: Option<Instant>) {
        // What is due takes its place first. Most queues have no sleeper, and skip the clock.
        if !self.asleep.is_empty() {
            self.wake(Instant::now());
        }
        self.len += 1;
        if let Some(history) = &mut self.history {
            history.push(Arc::clone(&message));
        }
        match due {
            None => self.arrive(message),
            Some(due) => {
                self.places += 1;
                self.asleep.insert((due, self.places), Sleeper::Arrival(message));
            }
        }
    }

    fn arrive(&mut self, message: Arc<Message>) {
        self.places += 1;
        let (place, key) = (self.places, message.key_bytes().cloned());
        let item = Item { place, message, attempts: 0, due: None, redelivered: false, crashes: 0 };
        let Some(key) = key else { return self.fresh.push_back((place, Turn::One(item))) };
        match self.lines.entry(key) {
            hash_map::Entry::Occupied(line) => line.into_mut().waiting.push_back(item),
            hash_map::Entry::Vacant(free) => {
                self.fresh.push_back((place, Turn::Line(free.key().clone())));
                free.insert(Line::default()).waiting.push_back(item);
            }
        }
    }

    /// Lends what fits in `room`: the first message of as many keys as can be, then their runs.
    pub(crate) fn lend(&mut self, room: Room, now: Instant) -> Vec<Item> {
        self.wake(now);
        let (mut lent, mut keys, mut bytes) = (Vec::new(), VecDeque::new(), 0);
        while lent.len() < room.messages && bytes < room.bytes {
            let item = match self.next_turn().or_else(|| keys.pop_front().map(Turn::Line)) {
                None => break,
                Some(Turn::One(item)) => item,
                Some(Turn::Line(key)) => {
                    let Some(line) = self.lines.get_mut(&key) else { continue };
                    let is_due = |item: &mut Item| item.due.is_none_or(|due| due <= now);
                    let Some(item) = line.waiting.pop_front_if(is_due) else { continue };
                    line.lent += 1;
                    keys.push_back(key);
                    item
                }
            };
            bytes += item.message.body().len();
            lent.push(item);
        }
        lent
    }

    /// Forgets a message that was lent.
    pub(crate) fn remove(&mut self, item: &Item) {
        self.len -= 1;
        if let Some(key) = item.message.key_bytes() {
            self.end_loan(key);
        }
    }

    /// Puts a message that was lent back in its place.
    pub(crate) fn give_back(&mut self, item: Item) {
        let Some(key) = item.message.key_bytes().cloned() else {
            return self.schedule(item.place, item.due, Turn::One(item));
        };
        let waiting = &mut self.lines.entry(key.clone()).or_default().waiting;
        waiting.insert(waiting.partition_point(|other| other.place < item.place), item);
        self.end_loan(&key);
    }

    /// Each message that is not lent, with its place and when it is due, in no order.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = (u64, &Arc<Message>, Option<Instant>)> {
        let (mut turns, mut arrivals) = (Vec::new(), Vec::new());
        for (&(due, place), sleeper) in &self.asleep {
            match sleeper {
                Sleeper::Arrival(message) => arrivals.push((place, message, Some(due))),
                Sleeper::Turn(turn) => turns.push(turn),
            }
        }
        let turns =
            self.fresh.iter().map(|(_, turn)| turn).chain(self.returned.values()).chain(turns);
        let singles =
            turns.filter_map(|turn| if let Turn::One(item) = turn { Some(item) } else { None });
        let items = singles.chain(self.lines.values().flat_map(|line| &line.waiting));
        items.map(|item| (item.place, &item.message, item.due)).chain(arrivals)
    }

    /// Removes the messages at `places`, unless they are lent.
    pub(crate) fn take_out(&mut self, places: &HashSet<u64>) {
        self.len -= self.waiting().filter(|(place, ..)| places.contains(place)).count();
        // A line's turn has the place of its first message.
        self.fresh.retain(|(place, _)| !places.contains(place));
        self.returned.retain(|place, _| !places.contains(place));
        self.asleep.retain(|(_, place), _| !places.contains(place));
        let mut beheaded = Vec::new();
        for (key, line) in &mut self.lines {
            if line.waiting.front().is_some_and(|first| places.contains(&first.place)) {
                beheaded.push(key.clone());
            }
            line.waiting.retain(|item| !places.contains(&item.place));
        }
        beheaded.iter().for_each(|key| self.pass_turn(key));
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.asleep.first_key_value().map(|((due, _), _)| *due)
    }

    fn end_loan(&mut self, key: &Bytes) {
        let Some(line) = self.lines.get_mut(key) else { return };
        line.lent -= 1;
        self.pass_turn(key);
    }

    /// Gives a turn to a line that has none, unless some of it is lent.
    fn pass_turn(&mut self, key: &Bytes) {
        let Some(line) = self.lines.get(key) else { return };
        match line.waiting.front() {
            _ if line.lent > 0 => {}
            Some(&Item { place, due, .. }) => self.schedule(place, due, Turn::Line(key.clone())),
            None => drop(self.lines.remove(key)),
        }
    }

    fn schedule(&mut self, place: u64, due: Option<Instant>, turn: Turn) {
        match due {
            Some(due) => drop(self.asleep.insert((due, place), Sleeper::Turn(turn))),
            None => drop(self.returned.insert(place, turn)),
        }
    }

    fn wake(&mut self, now: Instant) {
        while let Some(first) = self.asleep.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove_entry() {
                (_, Sleeper::Arrival(message)) => self.arrive(message),
                ((_, place), Sleeper::Turn(turn)) => self.schedule(place, None, turn),
            }
        }
    }

    fn next_turn(&mut self) -> Option<Turn> {
        let oldest_fresh = self.fresh.front().map_or(u64::MAX, |(place, _)| *place);
        match self.returned.first_entry() {
            Some(returned) if *returned.key() < oldest_fresh => Some(returned.remove()),
            _ => self.fresh.pop_front().map(|(_, turn)| turn),
        }
    }
}
