//! A case's measurements, their medians and ranges, and their comparison with the targets.

use harness::Measurement;

use crate::{
    case::{Case, Entry},
    target::{Baseline, Metric, Target},
};

pub struct Results {
    pub case: Case,
    /// For each entry, the measurement of each round, or the error that stopped the entry.
    pub rows: Vec<Result<Vec<Measurement>, String>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    pub fn new(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { low: values[0], median, high: values[last] }
    }

    pub fn of(measurements: &[Measurement], metric: Metric) -> Self {
        Self::new(measurements.iter().map(|measurement| metric.of(measurement)))
    }
}

impl Results {
    pub fn new(case: Case) -> Self {
        Self { rows: vec![Ok(Vec::new()); case.entries.len()], case }
    }

    /// Returns the entries that ran, with their measurements.
    pub fn measured(&self) -> impl Iterator<Item = (&Entry, &[Measurement])> {
        let rows = self.case.entries.iter().zip(&self.rows);
        rows.filter_map(|(entry, row)| Some((entry, row.as_deref().ok()?)))
    }

    /// Returns the target's baseline entry, and the ratio to it (for a latency, the difference).
    /// Returns `None` if either entry did not run.
    ///
    /// The machine's speed drifts, so only measurements from the same round are compared.
    pub fn evaluate(&self, target: Target) -> Option<(Option<&Entry>, Spread)> {
        let named = |label| self.measured().find(|(entry, _)| entry.label == label);
        let (metric, (_, ours)) = (target.metric, named(target.label)?);
        let (other, theirs) = match target.baseline {
            Baseline::Nothing => return Some((None, Spread::of(ours, metric))),
            Baseline::Entry(label) => named(label)?,
            Baseline::BestPeer => {
                let sign = if metric.more_is_better() { 1.0 } else { -1.0 };
                let rank = |measurements| sign * Spread::of(measurements, metric).median;
                let peers = self.measured().filter(|(entry, _)| entry.subject.is_peer());
                peers.max_by(|a, b| rank(a.1).total_cmp(&rank(b.1)))?
            }
        };
        let rounds = ours.iter().zip(theirs).map(|(a, b)| (metric.of(a), metric.of(b)));
        let compare = |(a, b): (f64, f64)| if target.is_difference() { a - b } else { a / b };
        Some((Some(other), Spread::new(rounds.map(compare))))
    }
}

#[cfg(test)]
mod tests {
    use harness::{Broker, Load, Task};

    use super::*;
    use crate::subject::Subject;

    #[test]
    fn the_best_peer_is_chosen_for_each_metric_and_compared_round_by_round() {
        let ours = Entry::new(Broker::Kafka, Task::Drain, Load::default());
        let others =
            [Subject::Bare, Subject::Shove, Subject::Ruststream].map(|it| ours.for_subject(it));
        let entries = [ours].into_iter().chain(others).collect();
        let case = Case { name: String::new(), title: String::new(), entries, targets: Vec::new() };
        let row = |rates: [f64; 3], cpu_us| {
            Ok(rates
                .map(|per_second| Measurement { per_second, cpu_us, ..Measurement::default() })
                .into())
        };
        let rows = vec![
            row([10.0, 40.0, 30.0], 2.0),
            row([99.0; 3], 0.1),
            row([10.0, 10.0, 20.0], 8.0),
            row([1.0; 3], 4.0),
        ];
        let results = Results { case, rows };
        let evaluate =
            |metric| results.evaluate(Target::new(metric, 1.0, Baseline::BestPeer)).unwrap();

        let (peer, ratio) = evaluate(Metric::Rate);
        assert_eq!(peer.unwrap().subject, Subject::Shove);
        assert_eq!(ratio, Spread { low: 1.0, median: 1.5, high: 4.0 });
        let (peer, ratio) = evaluate(Metric::Cpu);
        assert_eq!((peer.unwrap().subject, ratio.median), (Subject::Ruststream, 0.5));
    }
}
