//! The messages of a run. Each one's key, outcome and body follow from the seed and its id alone.

use std::time::Duration;

use fastrand::Rng;
use wirecall::Message;

const ID_DIGITS: usize = 10;
const BODY_SIZE: usize = 200;

/// What the handler does with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ExpectedOutcome {
    /// The message fails this many attempts, and then succeeds.
    SucceedsAfter(u32),
    /// The message fails every attempt.
    Exhausted,
    /// The message fails permanently at its first attempt.
    Rejected,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct MessageSpec {
    pub(super) keyed: bool,
    pub(super) outcome: ExpectedOutcome,
    /// How long an attempt takes. Some are long, so that a fault always finds one running.
    pub(super) work: Duration,
}

impl MessageSpec {
    pub(super) fn of(seed: u64, id: u32) -> Self {
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ u64::from(id));
        let outcome = match rng.u32(..1000) {
            0..2 => ExpectedOutcome::Exhausted,
            2..6 => ExpectedOutcome::Rejected,
            6..12 => ExpectedOutcome::SucceedsAfter(2),
            12..30 => ExpectedOutcome::SucceedsAfter(1),
            _ => ExpectedOutcome::SucceedsAfter(0),
        };
        let work = if rng.u32(..100) == 0 { 300 } else { rng.u64(..16) };
        Self { keyed: rng.u32(..3) > 0, outcome, work: Duration::from_millis(work) }
    }

    /// Whether the message never succeeds, and so must end in the dead-letter queue.
    pub(super) fn is_poison(self) -> bool {
        !matches!(self.outcome, ExpectedOutcome::SucceedsAfter(_))
    }
}

pub(super) fn message(id: u32, key: Option<u32>) -> Message {
    let message = Message::new(body(id)).with_id(id.to_string());
    match key {
        Some(key) => message.with_key(key.to_string()),
        None => message,
    }
}

/// Returns a message's body, which is its id repeated.
fn body(id: u32) -> String {
    format!("{id:0ID_DIGITS$}").repeat(BODY_SIZE / ID_DIGITS)
}

/// The id that a body belongs to, if it is intact.
pub(super) fn id_of(bytes: &[u8]) -> Option<u32> {
    let id = str::from_utf8(bytes.get(..ID_DIGITS)?).ok()?.parse().ok()?;
    (body(id).as_bytes() == bytes).then_some(id)
}
