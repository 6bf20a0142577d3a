//! What wirecall aims for.

use contest::Score;

#[derive(Clone, Copy, PartialEq)]
pub enum Figure {
    Rate,
    Cpu,
    Memory,
    P50,
    P99,
}

impl Figure {
    pub fn of(self, score: &Score) -> f64 {
        match self {
            Self::Rate => score.per_second,
            Self::Cpu => score.cpu_us,
            Self::Memory => score.peak_mib,
            Self::P50 => score.p50_ms,
            Self::P99 => score.p99_ms,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Rate => "Messages a second",
            Self::Cpu => "CPU, µs each",
            Self::Memory => "Peak MiB",
            Self::P50 => "p50, ms",
            Self::P99 => "p99, ms",
        }
    }

    pub fn more_is_better(self) -> bool {
        self == Self::Rate
    }
}

#[derive(Clone, Copy)]
pub enum Against {
    /// The entry with this label.
    Entry(&'static str),
    /// The peer whose median is best in this figure.
    BestPeer,
    Nothing,
}

/// A bound on the ratio of two entries' figures, or for a latency on their difference.
#[derive(Clone, Copy)]
pub struct Target {
    pub label: &'static str,
    pub figure: Figure,
    pub against: Against,
    pub bound: f64,
}

impl Target {
    /// wirecall's.
    pub fn new(figure: Figure, bound: f64, against: Against) -> Self {
        Self { label: "wirecall", figure, against, bound }
    }

    pub fn is_difference(self) -> bool {
        self.figure == Figure::P99
    }

    pub fn is_met_by(self, value: f64) -> bool {
        if self.figure.more_is_better() { value >= self.bound } else { value <= self.bound }
    }
}
