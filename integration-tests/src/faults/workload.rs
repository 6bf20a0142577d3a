//! What each message is, which follows from the seed and its id alone.

use std::time::Duration;

use fastrand::Rng;

const ID_DIGITS: usize = 10;
const BODY_SIZE: usize = 200;

/// What the handler makes of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// It fails so many attempts, and then succeeds.
    SucceedsAfter(u32),
    /// It fails every attempt.
    Exhausted,
    /// It fails permanently.
    Rejected,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Job {
    pub(super) keyed: bool,
    pub(super) fate: Fate,
    /// How long an attempt takes. Some are long, so that a fault always finds one running.
    pub(super) work: Duration,
}

impl Job {
    pub(super) fn of(seed: u64, id: u32) -> Self {
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ u64::from(id));
        let fate = match rng.u32(..1000) {
            0..2 => Fate::Exhausted,
            2..6 => Fate::Rejected,
            6..12 => Fate::SucceedsAfter(2),
            12..30 => Fate::SucceedsAfter(1),
            _ => Fate::SucceedsAfter(0),
        };
        let work = if rng.u32(..100) == 0 { 300 } else { rng.u64(..16) };
        Self { keyed: rng.u32(..3) > 0, fate, work: Duration::from_millis(work) }
    }

    pub(super) fn is_doomed(self) -> bool {
        !matches!(self.fate, Fate::SucceedsAfter(_))
    }
}

/// A body is its message's id, over and over.
pub(super) fn body(id: u32) -> String {
    format!("{id:0ID_DIGITS$}").repeat(BODY_SIZE / ID_DIGITS)
}

/// The id that a body belongs to, if it is intact.
pub(super) fn id_of(bytes: &[u8]) -> Option<u32> {
    let id = str::from_utf8(bytes.get(..ID_DIGITS)?).ok()?.parse().ok()?;
    (body(id).as_bytes() == bytes).then_some(id)
}
