//! The metrics, and the targets that wirecall is measured against.

use harness::Measurement;

#[derive(Clone, Copy, PartialEq)]
pub enum Metric {
    Rate,
    Cpu,
    Memory,
    P50,
    P99,
}

impl Metric {
    pub fn of(self, measurement: &Measurement) -> f64 {
        match self {
            Self::Rate => measurement.per_second,
            Self::Cpu => measurement.cpu_us,
            Self::Memory => measurement.peak_mib,
            Self::P50 => measurement.p50_ms,
            Self::P99 => measurement.p99_ms,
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
pub enum Baseline {
    /// The entry with this label.
    Entry(&'static str),
    /// The peer with the best median for the target's metric.
    BestPeer,
    Nothing,
}

/// A bound on the ratio between an entry's metric and its baseline's. For a latency, it is a bound
/// on their difference.
#[derive(Clone, Copy)]
pub struct Target {
    pub label: &'static str,
    pub metric: Metric,
    pub baseline: Baseline,
    pub bound: f64,
}

impl Target {
    /// Creates a target for wirecall's entry.
    pub fn new(metric: Metric, bound: f64, baseline: Baseline) -> Self {
        Self { label: "wirecall", metric, baseline, bound }
    }

    pub fn is_difference(self) -> bool {
        self.metric == Metric::P99
    }

    pub fn is_met_by(self, value: f64) -> bool {
        if self.metric.more_is_better() { value >= self.bound } else { value <= self.bound }
    }
}
