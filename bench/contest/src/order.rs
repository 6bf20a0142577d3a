use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::Load;

/// With it, a body has about 1 KiB.
const NOTE_BYTES: usize = 950;

/// Every message's body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// Its number, from 0.
    pub seq: u32,
    /// The number of its key, if the load has keys.
    pub customer: u32,
    pub cents: u64,
    pub express: bool,
    pub note: String,
}

impl Order {
    /// The number of the message that shows that a consumer is ready. It is not counted.
    pub(crate) const PROBE: u32 = u32::MAX;

    pub fn new(seq: u32, load: Load) -> Self {
        let note = "n".repeat(note_bytes(load));
        Self { seq, customer: customer(seq, load), cents: cents(seq), express: seq % 2 == 1, note }
    }

    /// The key to send it with, if the load has keys.
    pub fn key(&self, load: Load) -> Option<String> {
        (load.keys > 0).then(|| format!("customer-{}", self.customer))
    }

    pub(crate) fn is_whole(&self, load: Load) -> bool {
        self.cents == cents(self.seq) && self.note.len() == note_bytes(load)
    }

    pub(crate) fn fails_once(&self, load: Load) -> bool {
        load.skewed && scatter(!self.seq).is_multiple_of(100)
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
        return (scatter(seq) % u64::from(load.keys)) as u32;
    }
    // A process has one load.
    static SUMS: OnceLock<Vec<f64>> = OnceLock::new();
    let sums = SUMS.get_or_init(|| {
        let add = |sum: &mut f64, rank| {
            *sum += 1.0 / f64::from(rank);
            Some(*sum)
        };
        (1..=load.keys).scan(0.0, add).collect()
    });
    let point = scatter(seq) as f64 / u64::MAX as f64 * sums[sums.len() - 1];
    sums.partition_point(|&sum| sum < point) as u32
}

/// The same bits for a number on every run, with no pattern from one number to the next.
fn scatter(seq: u32) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::default().hash_one(seq)
}
