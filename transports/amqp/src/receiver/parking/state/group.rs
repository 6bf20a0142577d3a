//! One parking group: when its source is read, and how much of it.

use std::collections::BTreeSet;

use wirecall_core::Bytes;

use super::key::Usage;
use crate::receiver::parking::MAX_FETCH;

/// After a pass, a group rests for a millisecond for each so many messages that the pass copied.
const COPIES_PER_REST_MILLI: u64 = 4;
const MAX_REST: u64 = 30_000;
/// The shortest turn of a key, in milliseconds, while other keys of its group wait.
const MIN_TURN: u64 = 10_000;
/// How long a small fetch is put off, in milliseconds, in case room for a larger one comes free.
pub(super) const LINGER: u64 = 20;
/// A group whose keys have more messages than this on average is deep.
const DEEP: u64 = 256;

/// The messages from one queue that are in the worker, and the sizes that are to be expected.
#[derive(Default)]
pub(super) struct Window {
    pub(super) used: Usage,
    /// An average of the messages' sizes, which rises at once and falls slowly.
    typical: Option<usize>,
    largest: usize,
}

impl Window {
    pub(super) fn add(&mut self, usage: Usage) {
        self.used += usage;
        let typical = self.typical.map_or(0, |typical| typical - typical.div_ceil(16));
        self.typical = Some(typical.max(usage.bytes));
        self.expect(usage.bytes);
    }

    /// Notes that the queue has a message of this size.
    pub(super) fn expect(&mut self, bytes: usize) {
        self.largest = self.largest.max(bytes);
    }

    /// How many more messages fit in `limit`.
    pub(super) fn room(&self, limit: Usage) -> usize {
        let free_bytes = limit.bytes.saturating_sub(self.used.bytes);
        let by_size = self.typical.map_or(1, |typical| free_bytes.div_ceil(typical.max(1)));
        // One large message must not slow down a million small ones too much.
        let by_largest = (limit.bytes / self.largest.max(1)).max(16);
        limit
            .messages
            .saturating_sub(self.used.messages)
            .min(by_size)
            .min(by_largest)
            .min(MAX_FETCH)
    }
}

/// A pair of queues. A *pass* reads the source to its end, and then the two swap.
#[derive(Default)]
pub(super) struct Group {
    /// Which side is the source.
    pub(super) source: usize,
    /// The pass with which copies to the destination are stamped.
    pub(super) pass: u64,
    pub(super) keys: BTreeSet<Bytes>,
    /// The sum of the keys' counts.
    pub(super) stored: u64,
    /// The keys that need the source to be read, by the time from which they do.
    pub(super) waiting: BTreeSet<(u64, Bytes)>,
    pub(super) window: Window,
    /// When a pass must count the keys' messages anew. While this is set, the counts may be wrong,
    /// and no key leaves the group.
    pub(super) recount_at: Option<u64>,
    /// Whether the group may have keys that are not known.
    pub(super) has_unknown_keys: bool,
    /// Whether the destination may have messages that this pass has not counted.
    pub(super) has_unknown_copies: bool,
    /// The side whose first messages the broker has not requeued. While this is set, arrivals are
    /// parked as usual, and nothing is fetched.
    pub(super) stranded: Option<usize>,
    /// The key of each message that was handled and acked since the last fetch began.
    pub(super) acked: Vec<Bytes>,
    /// The same for the fetch that is under way. Its end proves that the broker has these acks.
    pub(super) confirming: Vec<Bytes>,
    /// Since when the window has had no room for the fetch that would confirm `acked`.
    pub(super) full_since: Option<u64>,
    /// Whether the source is to be read once, even if no key needs that.
    pub(super) needs_probe: bool,
    /// Whether the last fetch found the source empty, and nothing has changed since.
    pub(super) is_exhausted: bool,
    /// Whether every earlier delivery was acked when the last fetch began.
    pub(super) was_settled: bool,
    pub(super) rest_until: u64,
    pub(super) last_fetch: u64,
}

impl Group {
    pub(super) fn is_counted(&self) -> bool {
        self.recount_at.is_none()
    }

    pub(super) fn recount_by(&mut self, time: u64) {
        self.recount_at = Some(self.recount_at.map_or(time, |earlier| earlier.min(time)));
    }

    /// From when the pass must go on. A key cannot leave the group until its acks are confirmed, so
    /// a full window counts too: the keys in it that are not due must make way.
    pub(super) fn wanted_at(&self) -> Option<u64> {
        let first = self.waiting.first().map(|(due, _)| *due);
        let times = [first, self.recount_at, self.full_since];
        times.into_iter().flatten().min().map(|time| time.max(self.rest_until))
    }

    pub(super) fn is_wanted(&self, now: u64) -> bool {
        self.wanted_at().is_some_and(|time| time <= now)
    }

    /// From when the source must be read, for a pass or to confirm acks.
    pub(super) fn read_at(&self) -> Option<u64> {
        if self.needs_probe || !self.acked.is_empty() {
            return Some(0);
        }
        self.wanted_at().filter(|_| !self.is_exhausted)
    }

    /// How many messages to fetch now.
    pub(super) fn fetch_size(&self, limit: Usage, now: u64) -> usize {
        let is_roomy = !self.window.used.reaches(limit.share(2));
        let has_lingered = now.abs_diff(self.last_fetch) >= LINGER;
        if self.read_at().is_none_or(|time| now < time) || !(is_roomy || has_lingered) {
            return 0;
        }
        let room = self.window.room(limit);
        if self.is_wanted(now) { room } else { room.min(1) }
    }

    /// How long a key may keep the others waiting. Ending its turn means copying the rest of it, so
    /// a turn is several times as long as that takes.
    pub(super) fn longest_turn(&self) -> u64 {
        (self.stored / 2).max(MIN_TURN)
    }

    pub(super) fn rest(&mut self, copies: u64, now: u64) {
        self.rest_until = now + (copies / COPIES_PER_REST_MILLI).min(MAX_REST);
    }
}

/// How much may be in the worker from the group `index`, if each group has `share`.
///
/// A fetch takes several round trips whatever its size, so a group borrows the messages that the
/// others do not use. Each of those keeps half of its share.
pub(super) fn window_limit(groups: &[Group], index: usize, share: Usage) -> Usage {
    let kept = share.share(2).messages;
    let others = groups.iter().enumerate().filter(|(other, _)| *other != index);
    let taken = others.map(|(_, group)| group.window.used.messages.max(kept)).sum();
    Usage { messages: (groups.len() * share.messages).saturating_sub(taken).max(kept), ..share }
}

/// How long the counts of a group with `stored` messages may stay in doubt while none of its keys
/// is due, in milliseconds. Counting copies every message, so a large group waits longer.
pub(super) fn recount_after(stored: u64) -> u64 {
    (10 * stored).max(300_000)
}

/// Chooses the group for a key. A pass copies every key of its group that is not due, so a key that
/// looks deep gets the emptiest group, and the others keep to the first half of the groups.
pub(super) fn choose(groups: &[Group], looks_deep: bool) -> usize {
    let cost = |&index: &usize| {
        let Group { keys, stored, .. } = &groups[index];
        let (keys, is_reserved) = (keys.len() as u64, index >= groups.len() / 2);
        if looks_deep {
            (false, false, stored + keys, !is_reserved)
        } else {
            (*stored > DEEP * keys, is_reserved, stored + keys, false)
        }
    };
    (0..groups.len()).min_by_key(|it| (groups[*it].stranded.is_some(), cost(it))).unwrap_or(0)
}
