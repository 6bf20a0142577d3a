//! The message body, which is derived from the message's sequence number.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::Load;

/// The length of the note that makes a body about 1 KiB.
const NOTE_BYTES: usize = 950;

/// Every message's body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The message's sequence number, from 0.
    pub seq: u32,
    /// The number of the message's key, if the load has keys.
    pub customer: u32,
    pub cents: u64,
    pub express: bool,
    pub note: String,
}

impl Order {
    /// The sequence number of the probe, a message that is sent first to find out when the consumer
    /// is ready. It is not counted.
    pub(crate) const PROBE: u32 = u32::MAX;
    /// The sequence number of every message of a blocked key.
    const BLOCKED: u32 = u32::MAX - 1;

    pub fn new(seq: u32, load: Load) -> Self {
        let note = "n".repeat(note_bytes(load));
        Self { seq, customer: customer(seq, load), cents: cents(seq), express: seq % 2 == 1, note }
    }

    /// A message of the blocked key with the number `key`.
    pub(crate) fn blocked(key: u32, load: Load) -> Self {
        Self { customer: key, ..Self::new(Self::BLOCKED, load) }
    }

    /// Whether the message belongs to a blocked key, and so always fails.
    pub fn is_blocked(&self) -> bool {
        self.seq == Self::BLOCKED
    }

    /// The message's key, if it has one.
    pub fn key(&self, load: Load) -> Option<String> {
        if self.is_blocked() {
            return Some(format!("blocked-{}", self.customer));
        }
        (load.keys > 0).then(|| format!("customer-{}", self.customer))
    }

    pub(crate) fn is_intact(&self, load: Load) -> bool {
        self.cents == cents(self.seq) && self.note.len() == note_bytes(load)
    }

    pub(crate) fn fails_once(&self, load: Load) -> bool {
        load.skewed && hash_seq(!self.seq).is_multiple_of(100)
    }
}

fn note_bytes(load: Load) -> usize {
    if load.small { 0 } else { NOTE_BYTES }
}

fn cents(seq: u32) -> u64 {
    u64::from(seq) * 7 + 100
}

fn customer(seq: u32, load: Load) -> u32 {
    if load.keys == 0 {
        return 0;
    }
    if !load.skewed {
        return (hash_seq(seq) % u64::from(load.keys)) as u32;
    }
    // The sums can be cached, because a process runs only one load.
    static SUMS: OnceLock<Vec<f64>> = OnceLock::new();
    let sums = SUMS.get_or_init(|| {
        let add = |sum: &mut f64, rank| {
            *sum += 1.0 / f64::from(rank);
            Some(*sum)
        };
        (1..=load.keys).scan(0.0, add).collect()
    });
    let point = hash_seq(seq) as f64 / u64::MAX as f64 * sums[sums.len() - 1];
    sums.partition_point(|&sum| sum < point) as u32
}

/// Hashes a sequence number. The result is the same in every run, and has no pattern from one
/// number to the next.
fn hash_seq(seq: u32) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one(seq)
}
