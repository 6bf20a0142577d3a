//! A case's scores, and the arithmetic on them.

use contest::Score;

use crate::{
    case::{Case, Entry},
    target::{Against, Figure, Target},
};

pub struct Results {
    pub case: Case,
    /// For each entry, a score for each round, or why it has none.
    pub rows: Vec<Result<Vec<Score>, String>>,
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

    pub fn of(scores: &[Score], figure: Figure) -> Self {
        Self::new(scores.iter().map(|score| figure.of(score)))
    }
}

impl Results {
    pub fn new(case: Case) -> Self {
        Self { rows: vec![Ok(Vec::new()); case.entries.len()], case }
    }

    /// The entries that ran.
    pub fn scored(&self) -> impl Iterator<Item = (&Entry, &[Score])> {
        let rows = self.case.entries.iter().zip(&self.rows);
        rows.filter_map(|(entry, row)| Some((entry, row.as_deref().ok()?)))
    }

    /// What a target is held against and what came of it, unless that entry did not run.
    ///
    /// The machine's speed drifts, so each round is compared within itself.
    pub fn judge(&self, target: Target) -> Option<(Option<&Entry>, Spread)> {
        let named = |label| self.scored().find(|(entry, _)| entry.label == label);
        let (figure, (_, ours)) = (target.figure, named(target.label)?);
        let (other, theirs) = match target.against {
            Against::Nothing => return Some((None, Spread::of(ours, figure))),
            Against::Entry(label) => named(label)?,
            Against::BestPeer => {
                let sign = if figure.more_is_better() { 1.0 } else { -1.0 };
                let merit = |scores| sign * Spread::of(scores, figure).median;
                let peers = self.scored().filter(|(entry, _)| entry.program.is_peer());
                peers.max_by(|a, b| merit(a.1).total_cmp(&merit(b.1)))?
            }
        };
        let rounds = ours.iter().zip(theirs).map(|(a, b)| (figure.of(a), figure.of(b)));
        let compare = |(a, b): (f64, f64)| if target.is_difference() { a - b } else { a / b };
        Some((Some(other), Spread::new(rounds.map(compare))))
    }
}

#[cfg(test)]
mod tests {
    use contest::{Broker, Load, Task};

    use super::*;
    use crate::program::Program;

    #[test]
    fn the_best_peer_is_chosen_for_each_figure_and_compared_round_by_round() {
        let ours = Entry::new(Broker::Kafka, Task::Drain, Load::default());
        let others = [Program::Bare, Program::Shove, Program::Ruststream].map(|it| ours.of(it));
        let entries = [ours].into_iter().chain(others).collect();
        let case = Case { name: String::new(), title: String::new(), entries, targets: Vec::new() };
        let row = |rates: [f64; 3], cpu_us| {
            Ok(rates.map(|per_second| Score { per_second, cpu_us, ..Score::default() }).into())
        };
        let rows = vec![
            row([10.0, 40.0, 30.0], 2.0),
            row([99.0; 3], 0.1),
            row([10.0, 10.0, 20.0], 8.0),
            row([1.0; 3], 4.0),
        ];
        let results = Results { case, rows };
        let judge = |figure| results.judge(Target::new(figure, 1.0, Against::BestPeer)).unwrap();

        let (peer, ratio) = judge(Figure::Rate);
        assert_eq!(peer.unwrap().program, Program::Shove);
        assert_eq!(ratio, Spread { low: 1.0, median: 1.5, high: 4.0 });
        let (peer, ratio) = judge(Figure::Cpu);
        assert_eq!((peer.unwrap().program, ratio.median), (Program::Ruststream, 0.5));
    }
}
